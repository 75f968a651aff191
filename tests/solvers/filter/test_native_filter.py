"""The filter in machine code, against its definition in JAX and against independent truth."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pnup_ppl as pnup
from pnup_ppl.native.code import Code
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Workspace
from pnup_ppl.solvers.native_loop.filter.saddle_point import SaddlePoint

TS = np.linspace(0, 4, 9)
slow = pytest.mark.slow


def pursuit(t, y, p):
    return jnp.stack([p * y[0] - y[0] * y[1] + 0.1 * jnp.sin(t), y[0] * y[1] - 3 * y[1]])


def with_callback(t, y, p):
    return pursuit(t, y, p) * jax.scipy.special.gammainc(2.0, 3 + y[0] ** 2)


def chain(size):
    rates = np.geomspace(1, 1e4, size)
    return np.diag(-1.5 * rates) + np.diag(rates[:-1], -1) + np.diag(rates[1:] / 3, 1)


SAME_STEPS = {
    "plain": (pursuit, [1.0, 1.0], {}),
    "order 1": (pursuit, [1.0, 1.0], {"solver": pnup.EK1(1, rtol=1e-2)}),
    "order 7": (pursuit, [1.0, 1.0], {"solver": pnup.EK1(7, rtol=1e-3)}),
    "backward": (pursuit, [1.0, 1.0], {"t0": 4.0, "ts": TS[::-1]}),
    "outputs": (pursuit, [1.0, 1.0], {"outputs": lambda t, y, p: [y[0] * y[1], y[0], p]}),
    "a jump": (
        lambda t, y, p: pursuit(0.0, y, p),
        [1.0, 1.0],
        {"jumps": pnup.Jump(1.3, lambda t, y, p: -y[::-1] * y / 20)},
    ),
    "called out": (with_callback, [1.0, 1.0], {}),
    "large": (lambda t, y, p: chain(34) @ y, np.ones(34), {"solver": pnup.EK1(rtol=1e-2)}),
}


@pytest.fixture
def in_jax(monkeypatch):
    """Call a function with the filter that defines the method in place of the native one."""

    def call(function, *arguments):
        with monkeypatch.context() as patched:
            patched.setattr(pnup.EK1, "_runs_natively", lambda *_, **__: False)
            return jax.jit(lambda *x: function(*x))(*arguments)

    return call


@pytest.mark.parametrize(
    "name", [x if x == "plain" else pytest.param(x, marks=slow) for x in SAME_STEPS]
)
def test_it_equals_the_filter_in_jax(x64, in_jax, name):
    """Both choose the same steps, so they are on one grid but for rounding."""
    f, y0, options = SAME_STEPS[name]

    def solve(p):
        return pnup.solve(f, y0, params=p, **{"ts": TS, "solver": pnup.EK1(rtol=1e-3)} | options)

    native, defined = solve(1.5), in_jax(solve, 1.5)
    assert native.num_steps == defined.num_steps
    assert_allclose(native.mean, defined.mean, rtol=1e-9, atol=1e-11)
    size = abs(defined.covariance).max()
    assert_allclose(native.covariance, defined.covariance, atol=1e-5 * size)
    assert_allclose(jax.jit(solve)(1.5).covariance, native.covariance, atol=1e-5 * size)


@pytest.mark.parametrize(
    "name", [x if x == "plain" else pytest.param(x, marks=slow) for x in SAME_STEPS]
)
def test_so_does_its_smoother(x64, in_jax, name):
    f, y0, options = SAME_STEPS[name]

    def smooth(p):
        path = pnup.ode("y", f, y0, params=p, **{"ts": TS, "solver": pnup.EK1(rtol=1e-3)} | options)
        observed = path.observed(1e-6)
        return observed.mean, observed.variance, observed.log_prob(observed.mean + 1e-5)

    (mean, variance, density), defined = smooth(1.5), in_jax(smooth, 1.5)
    assert_allclose(mean, defined[0], rtol=1e-9, atol=1e-11)
    assert_allclose(variance, defined[1], atol=1e-5 * variance.max())
    assert_allclose(density, defined[2], rtol=1e-5)


@slow
def test_an_event_carries_the_error_in_its_time_into_the_state(x64, in_jax):
    bounce = pnup.Event(lambda t, y, p: y[0], lambda t, y, p: [0, -1.8 * y[1]], direction=-1)

    def solve(drag):
        def f(t, y, p):
            return [y[1], -9.81 - p * y[1] ** 3]

        return pnup.solve(f, [1.0, 0.0], [0, 0.44, 0.46], drag, jumps=bounce, solver=pnup.EK1())

    assert_allclose(solve(0.01).std, in_jax(solve, 0.01).std, rtol=0.01)


@pytest.mark.parametrize(("seed", "stiffness"), [(0, 1), (1, 1), (2, 1e9)])
def test_the_sparse_update_is_the_exact_one(seed, stiffness):
    rng, d = np.random.default_rng(seed), 12
    pattern = (rng.random((d, d)) < 0.15) | np.eye(d, dtype=bool)
    matrix, z = pattern * rng.normal(size=(d, d)), rng.normal(size=d)
    matrix[: d // 2] *= stiffness
    code = Code()
    system, found = SaddlePoint(code, pattern), code.scratch(5 * d)

    def main():
        system.write_tables()
        system.clear()
        for i in range(d):
            system.set_state(i, 0.0, z[i].item())
        for entry, value in enumerate(matrix[pattern].tolist()):
            system.add(entry, value)
        system.solve()
        system.invert()
        for i in range(d):
            for k, value in enumerate([*system.mean(i), *system.covariance(i)]):
                found[k * d + i] = value

    machine_code, workspace = compile_text(code.module(main)), Workspace(code)
    workspace.give({"data": np.zeros(0)})
    workspace.run(machine_code)

    # With [W, I]ᵀ = Q·R, the posterior of (u, v) has the mean Q·R⁻ᵀ·z and the covariance I − Q·Qᵀ.
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    q, r = np.linalg.qr((np.hstack([matrix, np.eye(d)]) / rows).T)
    mean, covariance = q @ np.linalg.solve(r.T, z / rows[:, 0]), np.eye(2 * d) - q @ q.T
    variance = np.diag(covariance)
    exact = np.concatenate([mean, variance[:d], np.diag(covariance, d), variance[d:]])
    assert_allclose(workspace[found][0, :, 0], exact, atol=1e-9)


def robertson(t, y, p):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def test_the_sparse_filter_takes_a_stiff_problem_in_the_steps_of_the_dense_one():
    ts = np.r_[0, np.geomspace(1e-2, 1e5, 8)]
    exact = solve_ivp(
        robertson, ts[[0, -1]], [1, 0, 0], "Radau", ts, args=(None,), rtol=1e-12, atol=1e-16
    ).y.T
    dense, sparse = (
        pnup.solve(robertson, [1, 0, 0], ts, solver=x) for x in (pnup.EK1(), pnup.SparseEK1())
    )
    assert sparse.num_steps < 1.3 * dense.num_steps
    assert_allclose(sparse.mean, exact, rtol=1e-5)
    assert (abs(sparse.mean - exact) <= 2 * sparse.std).all()
    assert not sparse.covariance[:, 0, 1].any()


@pytest.mark.parametrize("size", [40, pytest.param(500, marks=slow)])
def test_the_default_serves_a_large_system_and_its_std_covers_its_error(size):
    rates, ts, y0 = np.geomspace(1, 1e4, size), np.array([0, 0.5, 2]), np.ones(size)

    def f(t, y, p):
        flows = rates * y
        return p * (jnp.pad(flows[:-1], (1, 0)) + jnp.pad(flows[1:], (0, 1)) / 3 - 1.5 * flows)

    result = pnup.propagate(f, y0, ts, dist.Uniform(0.5, 1.5))
    assert result.converged
    assert "SparseEK1" in repr(result)
    matrix = chain(size)
    for p, mean, variance in zip(
        result.nodes["params"][:3],
        result.component_means,
        result._mixture.parts.variances,
        strict=False,
    ):
        exact = np.array([expm(p * t * matrix) @ y0 for t in ts])
        assert (abs(mean - exact) <= 3 * np.sqrt(variance) + 1e-9).all()


def test_naming_the_dense_filter_keeps_the_covariances_between_states():
    result = pnup.propagate(
        lambda t, y, p: p * chain(12) @ y, np.ones(12), TS, dist.Uniform(1, 2), solver=pnup.EK1()
    )
    assert (result.numerical_covariance[1:, 0, 1] != 0).all()


@slow
def test_the_sparse_filter_works_inside_a_transformation(x64):
    def end(p):
        return pnup.solve(lambda t, y, p: -p * y, 1.0, TS, p, solver=pnup.SparseEK1()).mean[-1]

    assert_allclose(jax.value_and_grad(end)(0.5), np.exp(-2) * np.array([1, -4]), rtol=1e-5)


def lorenz(t, y, p=None):
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def test_the_default_std_covers_the_error_under_chaos():
    ts = np.linspace(0, 33, 100)
    exact = solve_ivp(lorenz, (0, 33), [1, 1, 1], "DOP853", ts, rtol=1e-13, atol=1e-13).y.T
    with pytest.warns(pnup.AccuracyWarning, match="rivals the solution"):
        path = pnup.solve(lorenz, [1.0, 1.0, 1.0], ts)
    assert (abs(path.mean - exact) <= 5 * path.std).all()
    assert path.std[:30].max() < 1e-3
