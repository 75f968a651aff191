"""Derivatives through `solve`, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from pnup_ppl import problems
from tests.solvers.systems import by_scipy, error_by_range
from tests.support import TS, decay

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]


def logistic(x, solver):
    """x holds the rate, the capacity and the initial value."""
    solution = pnup.solve(lambda t, y, p: p[0] * y * (1 - y / p[1]), x[2], TS, x[:2], solver=solver)
    return jnp.stack([solution.mean, solution.std])


def exact_logistic(x):
    return x[1] / (1 + (x[1] / x[2] - 1) * jnp.exp(-x[0] * TS))


def with_differences(function, mode, x, step):
    """Return the Jacobian and its central differences, from one compiled function."""
    both = jax.jit(mode(lambda x: (function(x),) * 2, has_aux=True))
    differences = [(both(x + e)[1] - both(x - e)[1]) / (2 * step) for e in step * np.eye(len(x))]
    return both(x)[0], np.stack(differences, axis=-1)


X = np.array([2.0, 3.0, 0.2])


@pytest.mark.parametrize(
    ("solver", "mode"),
    [
        (pnup.EK1(rtol=1e-8), jax.jacrev),
        (pnup.EK1(rtol=1e-8), jax.jacfwd),
        (pnup.EK0(order=3, rtol=1e-8, smooth=True), jax.jacrev),
        (pnup.Classical(rtol=1e-8), jax.jacrev),
    ],
    ids=["grad", "jacfwd", "smoother", "classical"],
)
@pytest.mark.slow
@pytest.mark.version_dependent
def test_adaptive_steps(solver, mode):
    jacobian, differences = with_differences(lambda x: logistic(x, solver), mode, X, 1e-4)
    assert_allclose(jacobian[0], differences[0], atol=1e-4)
    assert_allclose(jacobian[0], jax.jacfwd(exact_logistic)(X), atol=1e-6)
    assert np.isfinite(jacobian).all()
    assert_array_equal(jacobian[1, 0], 0)


@pytest.mark.parametrize(
    ("options", "mode"),
    [({}, jax.jacfwd), ({"calibration": "dynamic", "smooth": True}, jax.jacrev)],
)
@pytest.mark.slow
def test_fixed_steps_differentiate_the_std_too(options, mode):
    solver = pnup.EK1(2, 0.15, **options)
    jacobian, differences = with_differences(lambda x: logistic(x, solver), mode, X, 1e-6)
    assert_allclose(jacobian, differences, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_a_stiff_gradient_matches_differences_of_radau():
    f, y0, ts, params = problems.robertson()

    def scaled(logs):
        return {name: x * jnp.exp(log) for (name, x), log in zip(params.items(), logs, strict=True)}

    found = jax.jit(jax.jacfwd(lambda x: pnup.solve(f, y0, ts, scaled(x)).mean))(np.zeros(3))
    for i, step in enumerate(1e-3 * np.eye(3)):
        up, down = (by_scipy(f, y0, ts, scaled(x), "Radau", 1e-10) for x in (step, -step))
        assert error_by_range(found[..., i], (up - down) / 2e-3) < 1e-4


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.optimised
def test_vmap_of_grad_outside_jit():
    def last(k):
        return pnup.solve(decay, 1.0, TS, {"k": k}, solver=pnup.EK1(order=3)).mean[-1]

    rates = jnp.array([0.5, 3.0])
    assert_allclose(jax.vmap(jax.grad(last))(rates), -2 * np.exp(-2 * rates), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_the_times_of_doses_and_switches_and_outputs():
    def solve(x):
        solver = pnup.EK1(order=3, rtol=1e-8, jumps=pnup.Jump(x[0], lambda t, y, p: p[1]))
        return pnup.solve(
            lambda t, y, p: jnp.where(t < p[2], -1, -3) * y, 1, x[3] * TS, x, solver=solver
        ).mean

    def exact(x):
        def decayed(t):
            return jnp.exp(-t - 2 * jnp.maximum(t - x[2], 0))

        return decayed(x[3] * TS) * (1 + (x[3] * TS > x[0]) * x[1] / decayed(x[0]))

    x = np.array([0.3, 2.0, 1.2, 1.1])
    assert_allclose(jax.jit(jax.jacrev(solve))(x), jax.jacfwd(exact)(x), atol=1e-5)


@pytest.mark.parametrize("dt", [None, 0.005])
@pytest.mark.slow
def test_a_hill_term_from_zero(dt):
    def last(x):
        solver = pnup.EK1(order=3, dt=dt)
        return pnup.solve(lambda t, y, p: [p[0], y[0] ** p[1]], [0, 0], TS, x, solver=solver).mean[
            -1, 1
        ]

    x = np.array([0.7, 1.5])
    expected = jax.grad(lambda x: x[0] ** x[1] * 2 ** (x[1] + 1) / (x[1] + 1))(x)
    assert_allclose(jax.jit(jax.grad(last))(x), expected, rtol=1e-4)


def test_a_gradient_across_a_switch_of_the_state_is_right_and_does_not_warn():
    def last(level):
        return pnup.solve(lambda t, y, p: jnp.where(y > p, -1, -3) * y, 1, TS, level).mean[-1]

    assert_allclose(jax.grad(last)(0.5), -2 * np.exp(-6) / 0.5**3, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_propagate_with_adaptive_steps():
    def mean(x):
        params, solver = {"k": dist.Normal(x[0], x[1])}, pnup.EK1(order=3)
        return pnup.propagate(decay, x[2], TS, params, rule=pnup.Gauss(8), solver=solver).mean[-1]

    x = np.array([1.0, 0.2, 3.0])
    expected = jax.grad(lambda x: x[2] * jnp.exp(-2 * x[0] + 2 * x[1] ** 2))(x)
    assert_allclose(jax.jit(jax.grad(mean))(x), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_dropped_node_does_not_spoil_the_gradient():
    def mean(scale):
        options = {"rule": pnup.Gauss(2), "solver": pnup.EK1(order=3), "on_failure": "drop"}
        params = {"k": dist.Uniform(-np.sqrt(3), np.sqrt(3)), "scale": scale}
        return pnup.propagate(
            lambda t, y, p: -p["scale"] * jnp.sqrt(p["k"]) * y, 1, TS, params, **options
        ).mean[-1]

    assert_allclose(jax.jit(jax.grad(mean))(0.5), -2 * np.exp(-1), rtol=1e-5)
