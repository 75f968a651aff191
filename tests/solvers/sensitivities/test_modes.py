"""Forward and reverse mode under JAX's transformations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm_frechet

import pnup_ppl as pnup
from pnup_ppl.solvers.sensitivities import reverse
from tests.support import TS

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

both_modes = pytest.mark.parametrize("mode", ["forward", "reverse"])
X = np.array([2.0, 3.0, 0.2])


def logistic(mode):
    def solve(x):
        solver = pnup.Classical(rtol=1e-9, gradient=mode)
        return pnup.solve(
            lambda t, y, p: p[0] * y * (1 - y / p[1]), x[2], TS, x[:2], solver=solver
        ).mean

    return solve


def exact_logistic(x):
    return x[1] / (1 + (x[1] / x[2] - 1) * jnp.exp(-x[0] * TS))


TRANSFORMATIONS = {
    "grad": lambda f: jax.grad(lambda x: f(x) @ TS)(X),
    "jacrev": lambda f: jax.jit(jax.jacrev(f))(X),
    "jacfwd": lambda f: jax.jacfwd(f)(X),
    "jvp": lambda f: jax.jvp(f, (X,), (np.array([1.0, -2.0, 0.5]),))[1],
    "hessian": lambda f: jax.jit(jax.hessian(lambda x: f(x) @ f(x)))(X),
    "vmap of grad": lambda f: jax.vmap(jax.grad(lambda x: f(x)[-1]))(X * [[1], [3]]),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum())(X * [[1], [3]]),
    "grad of scan": lambda f: jax.grad(lambda x: jax.lax.map(f, x).sum())(X * [[1], [3]]),
}


@pytest.mark.slow
@pytest.mark.version_dependent
@both_modes
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_each_transformation(mode, name):
    transform = TRANSFORMATIONS[name]
    assert_allclose(transform(logistic(mode)), transform(exact_logistic), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@both_modes
def test_random_linear_systems_from_mild_to_stiff(mode):
    ts, rng = np.array([0, 0.01, 0.3, 0.3, 2.0]), np.random.default_rng(0)

    @jax.jit
    @jax.grad
    def gradient(matrix, y0, weights):
        solver = pnup.Classical(gradient=mode)
        field = lambda t, y, a: (a * y).sum(axis=1)  # noqa: E731
        return (pnup.solve(field, y0, ts, matrix, solver=solver).mean * weights).sum()

    for fastest in np.repeat([1, 30, 1e3, 1e5], 5):
        basis = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
        matrix = basis @ np.diag([-fastest, *rng.uniform(-2, 0.5, 2)]) @ np.linalg.inv(basis)
        y0, weights = rng.normal(size=3), rng.normal(size=(5, 3))
        expected = sum(
            t * expm_frechet(t * matrix.T, np.outer(row, y0))[1]
            for t, row in zip(ts, weights, strict=True)
        )
        assert_allclose(gradient(matrix, y0, weights), expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize(
    ("count", "mode", "expected"),
    [(5, "auto", "forward"), (120, "auto", "reverse"), (120, "forward", "forward")],
)
@pytest.mark.parametrize("kind", [pnup.Classical, pnup.EK1])
def test_the_mode_follows_the_number_of_parameters(monkeypatch, kind, count, mode, expected):
    seen = []
    record = reverse.solve_with_tangent
    monkeypatch.setattr(reverse, "solve_with_tangent", lambda *x: seen.append(x) or record(*x))

    def last(rates):
        solver = kind(gradient=mode)
        return pnup.solve(lambda t, y, p: -p.sum() * y, 1.0, TS, rates, solver=solver).mean[-1]

    jax.eval_shape(jax.grad(last), np.ones(count))
    assert ("reverse" if seen else "forward") == expected


def test_a_bad_mode_is_named():
    with pytest.raises(ValueError, match=r"gradient must be.*'reverse'"):
        pnup.EK1(gradient="adjoint")


@pytest.mark.slow
def test_a_while_loop_in_the_field_goes_forward():
    def field(t, y, rates):
        return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, -rates.sum() * y), (0, y))[1]

    def last(rates, mode):
        return pnup.solve(field, 1.0, TS, rates, solver=pnup.Classical(gradient=mode)).mean[-1]

    rates = np.full(40, 0.025)
    assert_allclose(jax.grad(last)(rates, "auto"), -2 * np.exp(-2), rtol=1e-5)
    with pytest.raises(ValueError, match=r"while_loop.*gradient='forward'"):
        jax.grad(last)(rates, "reverse")


@pytest.mark.slow
@pytest.mark.optimised
def test_a_solve_longer_than_the_tape_is_replayed():
    ts, kicks = np.linspace(0, 400, 37), np.arange(7.0, 400, 31)

    def total(x):
        jumps = pnup.Jump(kicks, lambda t, y, p: jnp.array([0, p[1]]))
        solver = pnup.Classical(rtol=1e-9, jumps=jumps, gradient="reverse")
        spring = lambda t, y, p: [y[1], -(p[0] ** 2) * y[0]]  # noqa: E731
        solution = pnup.solve(spring, [x[2], 0.0], ts, x, solver=solver)
        return solution.mean[:, 0].sum(), solution.num_steps

    def exact(x):
        since = jnp.maximum(ts[:, None] - kicks, 0)
        return (x[2] * jnp.cos(x[0] * ts)).sum() + (x[1] / x[0] * jnp.sin(x[0] * since)).sum()

    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(X).compile()
    gradient, steps = compiled(X)
    assert steps > 10_000
    assert_allclose(gradient, jax.grad(exact)(X), rtol=1e-5)
    # A tape of all steps would hold ten numbers for each.
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 3 * steps


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.optimised
@both_modes
def test_a_plate_with_own_and_shared_values_and_own_times(mode):
    x = {
        "rates": np.array([0.5, 1.0, 2.0]),
        "starts": np.array([1.0, 0.0, 3.0]),
        "lags": np.array([0.3, 0.8, 1.1]),
        "inflow": 0.7,
        "ts": np.array([[0.2, 0.7, 2], [0.5, 1, 1.5], [1, 1.2, 4]]),
        "t0": np.array([0.0, 0.1, -0.2]),
    }

    def solved(x):
        solver = pnup.Classical(rtol=1e-9, gradient=mode, jumps=pnup.Jump(lambda p: p["lags"], 2.0))
        params = {name: x[name] for name in ("rates", "lags", "inflow")}
        field = lambda t, y, p: p["inflow"] - p["rates"] * y  # noqa: E731
        with numpyro.plate("subjects", 3):
            return pnup.ode(
                "y", field, x["starts"], x["ts"], params, solver=solver, t0=x["t0"]
            ).mean

    def exact(x):
        rates, starts, lags, t0 = (x[name][:, None] for name in ("rates", "starts", "lags", "t0"))
        level = x["inflow"] / rates
        dosed = jnp.where(x["ts"] > lags, 2 * jnp.exp(-rates * (x["ts"] - lags)), 0)
        return level + (starts - level) * jnp.exp(-rates * (x["ts"] - t0)) + dosed

    found, expected = (
        jax.jit(jax.grad(lambda x, f=f: (f(x) ** 2).sum()))(x) for f in (solved, exact)
    )
    for name in x:
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.slow
@both_modes
def test_a_failed_solve_marks_the_gradient_of_a_model(mode):
    @jax.jit
    @jax.value_and_grad
    def hidden(x):
        solver = pnup.Classical(gradient=mode, max_steps=2000)
        field = lambda t, y, p: p[0] * y**2 + jnp.sin(p[1] * t)  # noqa: E731
        return jnp.nan_to_num(pnup.ode("y", field, 1.0, TS, x, solver=solver).mean[-1])

    assert np.isfinite(hidden(np.array([0.1, 1.0]))[1]).all()
    for hopeless in ([5.0, 1.0], [np.nan, 1.0], [np.inf, 1.0], [0.1, 1e9]):
        value, gradient = hidden(np.array(hopeless))
        assert value == 0
        assert_array_equal(gradient, np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pnup.Classical, pnup.EK1])
def test_reverse_mode_through_propagate_drops_a_failed_node(kind):
    def mean(scales):
        params = {"k": dist.Uniform(-np.sqrt(3), np.sqrt(3)), "scales": scales}
        options = {"rule": pnup.Gauss(2), "solver": kind(), "on_failure": "drop"}
        field = lambda t, y, p: -p["scales"].sum() * jnp.sqrt(p["k"]) * y  # noqa: E731
        return pnup.propagate(field, 1, TS, params, **options).mean[-1]

    assert_allclose(jax.jit(jax.grad(mean))(np.full(100, 0.005)), -2 * np.exp(-1), rtol=1e-5)
