"""`path.observed` against the dense multivariate normal of a 100-digit textbook smoother."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pnup_ppl as pnup
from tests.solvers.filter.examples import (
    GRID,
    JACOBIANS,
    OUTPUTS,
    coupled,
    matern,
)
from tests.solvers.filter.textbook import textbook_ek1
from tests.support import TS, decay

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:The solver's standard deviation"),
    pytest.mark.unoptimised,
]

START = [[1, 0.5], [-0.5, 0.5], [1.5, 0.75]]
TIMES = sorted([*OUTPUTS[:5], 1.25, *OUTPUTS[5:], 2.625])
"""Some repeat, some share a step, and the step from 1.5 to 2 holds one next to its end."""
MATRIX = np.array([[1.0, -2.0], [0.5, 0.0], [0.0, 3.0]])


@functools.cache
def solved(kind=pnup.EK1, calibration="constant", rate=None):
    process, drift = matern(2, rate) if rate else (None, None)
    dynamic = calibration == "dynamic"
    marginals, joint = textbook_ek1(coupled, JACOBIANS[kind], START, GRID, TIMES, drift, dynamic)
    solver = kind(2, 0.5, calibration=calibration, process=process)
    return pnup.ode("y", coupled, START[0], TIMES, solver=solver), marginals[True][0], joint


def assert_dense(path, mean, joint, rows, **options):
    """`rows` is the matrix that `options` stand for."""
    rng, loc = np.random.default_rng(0), mean @ rows.T
    noise = rng.uniform(2e-4, 1e-3, loc.shape)
    covariance = np.einsum("pi,tiuj,qj->tpuq", rows, joint, rows).reshape(loc.size, -1)
    assert covariance.max() > 10 * noise.max() ** 2
    covariance += np.diag(noise.ravel() ** 2)
    data = rng.multivariate_normal(loc.ravel(), covariance)
    data[rng.random(loc.size) < 0.2] = np.nan
    there = ~np.isnan(data)
    dense = stats.multivariate_normal(loc.ravel()[there], covariance[np.ix_(there, there)])

    shape = path.observed(1.0, **options).shape()
    observed = path.observed(noise.reshape(shape), **options)
    assert_allclose(observed.log_prob(data.reshape(shape)), dense.logpdf(data[there]), atol=1e-6)
    assert_allclose(observed.variance.ravel(), np.diag(covariance), rtol=1e-7)
    return observed, covariance


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, np.eye(2)),
        ({"states": 1}, np.eye(2)[1:]),
        ({"states": [-1, 0, 1]}, np.eye(2)[[1, 0, 1]]),
        ({"matrix": MATRIX}, MATRIX),
        ({"matrix": MATRIX[0]}, MATRIX[:1]),
    ],
    ids=["all", "one", "list", "matrix", "vector"],
)
@pytest.mark.parametrize("kind", [pnup.EK1, pytest.param(pnup.DiagonalEK1, marks=pytest.mark.slow)])
def test_the_density_is_that_of_the_dense_normal(kind, options, rows):
    assert_dense(*solved(kind), rows, **options)


@pytest.mark.slow
@pytest.mark.parametrize("variant", [(pnup.EK0, "dynamic"), (pnup.EK1, "constant", 0.75)], ids=str)
def test_other_calibrations_and_processes(variant):
    assert_dense(*solved(*variant), np.eye(2))


def test_the_solvers_scale_multiplies_its_errors():
    path, mean, joint = solved()
    assert_dense(path, mean, 9 * joint, np.eye(2), solver_scale=3)
    alone = path.observed(0.1, solver_scale=0).log_prob(mean + 0.05)
    assert_allclose(alone, mean.size * stats.norm(0, 0.1).logpdf(0.05))


@pytest.mark.parametrize("gaps", [(3, 3), (3, 5)], ids=["alike", "unlike"])
@pytest.mark.slow
def test_several_data_sets_have_the_densities_of_each(gaps):
    observed = solved()[0].observed(1e-3)
    data = np.array(observed.sample(jax.random.key(1), (2,)))
    data[(0, 1), gaps] = np.nan
    assert_allclose(observed.log_prob(data), list(map(observed.log_prob, data)), rtol=1e-9)


@pytest.mark.slow
def test_draws_have_the_dense_covariance():
    observed, covariance = assert_dense(*solved(), np.eye(2))
    draws = observed.sample(jax.random.key(0), (200, 200))
    assert observed.log_prob(draws[:2, :3]).shape == (2, 3)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (draws - observed.mean).reshape(40_000, -1).T
    )
    # Five standard errors of a variance of 40,000 draws.
    assert_allclose(white @ white.T / 40_000, np.eye(len(white)), atol=0.036)


@pytest.mark.slow
def test_adaptive_steps_and_a_jump_keep_the_smoothers_variances_and_correlations():
    options = {
        "order": 3,
        "rtol": 1e-2,
        "max_dt": 1.0,
        "jumps": pnup.Jump([1.5], lambda t, y, p: y),
    }
    problem = coupled, START[0], [1.0, 1.3, 1.5, 1.9, 2.6]
    observed = pnup.ode("y", *problem, solver=pnup.EK1(**options)).observed(1e-12)
    result = pnup.propagate(*problem, solver=pnup.EK1(smooth=True, **options))
    assert_allclose(observed.mean, result.mean, rtol=1e-12)
    assert_allclose(observed.variance[1:], result.variance[1:], rtol=1e-6)
    ours, theirs = observed.sample(jax.random.key(0), (8192,)), result.sample(0, 8192)
    correlations = (np.corrcoef(x[:, 1:].reshape(8192, -1).T) for x in (ours, theirs))
    assert_allclose(*correlations, atol=0.07)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_the_gradient_on_a_fixed_grid_matches_differences():
    def density(x):
        path = pnup.ode("y", decay, x[0], TS, {"k": x[1]}, solver=pnup.EK1(1, 0.3))
        return path.observed(x[2]).log_prob(np.array([1.0, 0.6, np.nan, 0.3, 0.1]))

    both, x = jax.jit(jax.value_and_grad(density)), np.array([1.0, 1.2, 0.02])
    differences = [(both(x + e)[0] - both(x - e)[0]) / 2e-7 for e in 1e-7 * np.eye(3)]
    assert_allclose(both(x)[1], differences, rtol=1e-6)


@pytest.mark.slow
def test_the_work_is_linear_in_the_steps_and_the_times():
    def memory(count):
        def density(k):
            ts, solver = np.linspace(0, 1, count), pnup.EK1(1, 0.2 / count)
            path = pnup.ode("y", decay, 1.0, ts, {"k": k}, solver=solver)
            return path.observed(0.1).log_prob(np.exp(-ts))

        compiled = jax.jit(density).lower(1.0).compile()
        assert_allclose(compiled(1.0), count * stats.norm(0, 0.1).logpdf(0), rtol=1e-6)
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10_000) < 11 * memory(1000)


@pytest.mark.slow
def test_a_classical_solver_gives_independent_noise():
    path = pnup.ode("y", decay, 1.0, TS, {"k": 1.0}, solver=pnup.Classical())
    data = np.ma.masked_array([1, 0.5, 9, 0.2, 0.1], [0, 0, 1, 0, 0])
    truth = stats.norm(np.exp(-TS), 0.1).logpdf(data.data)[~data.mask].sum()
    assert_allclose(path.observed(0.1).log_prob(data), truth, atol=1e-5)
    assert path.observed(0.1).log_prob(np.full(5, np.nan)) == 0


@pytest.mark.slow
def test_a_dict_state_is_observed_by_name():
    def f(t, y, p):
        return dict(zip("uv", coupled(t, [y["u"], y["v"]]), strict=True))

    with numpyro.handlers.trace() as sites:
        path = pnup.ode("y", f, {"u": 1.0, "v": 0.5}, TIMES, solver=pnup.EK1(2, 0.5))
    assert_allclose(sites["y"]["value"][:, 1], path.mean["v"])
    assert_dense(path, *solved()[1:], np.eye(2)[1:], states="v")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda x: x.observed(-1.0), "noise_std must be positive"),
        (lambda x: x.observed(0.0), "noise_std must be positive"),
        (lambda x: x.observed(np.ones(12)), r"noise_std has shape \(12,\).*\[:, None\]"),
        (lambda x: x.observed(1.0, solver_scale=-1), "solver_scale must be one.*got -1"),
        (lambda x: x.observed(1.0, solver_scale=[1, 2]), r"solver_scale.*got shape \(2,\)"),
        (lambda x: x.observed(1.0, states=2), "states must be indices below 2"),
        (lambda x: x.observed(1.0, states="prey"), "names among.*got 'prey'"),
        (lambda x: x.observed(1.0, states=0, matrix=MATRIX), "not both"),
        (lambda x: x.observed(1.0, matrix=MATRIX.T), r"matrix has shape \(2, 3\)"),
        (lambda x: x.observed(1.0).log_prob(np.ones(12)), r"data has shape \(12,\).*states="),
        (lambda x: x.observed(1.0).log_prob(jnp.ones((12, 1))), r"data has shape \(12, 1\)"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises(ValueError, match=message):
        use(solved()[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [None, pnup.EK1(2, 0.25), pnup.EK1(2, 0.25, calibration="dynamic"), pnup.EK0(2, 0.25)],
    ids=["default", "constant diffusion", "dynamic diffusion", "EK0"],
)
def test_the_gradient_is_that_of_the_noise_alone_where_the_solver_is_exact(solver):
    data = np.array([1.1, 1.4, 2.2, 2.4, 3.1])

    def density(x):
        path = pnup.ode("y", lambda t, y, p: p + 0 * y, x[0], TS, x[1], solver=solver)
        diffusion = 0 if path.diffusion is None else path.diffusion
        return path.observed(x[2], solver_scale=x[3]).log_prob(data) + diffusion + path.std.sum()

    def exact(x):
        return jax.scipy.stats.norm.logpdf(data, x[0] + x[1] * TS, x[2]).sum()

    gradient = jax.jit(jax.grad(density))
    for x in np.array([[1, 1, 0.3, 2], [1, 1, 0.3, 0], [0, 0, 0.3, 1]]):
        assert_allclose(gradient(x), jax.grad(exact)(x), rtol=1e-8, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [pnup.EK1(1, 0.9), pnup.EK1(1, rtol=0.1)], ids=str)
def test_the_gradient_in_the_noise_and_the_solvers_scale_matches_differences(solver):
    def density(x):
        path = pnup.ode("y", coupled, START[0], TIMES, solver=solver)
        data = np.where(np.arange(24).reshape(12, 2) % 5, np.asarray(solved()[1]) + 0.02, np.nan)
        return path.observed(x[:2], solver_scale=x[2]).log_prob(data)

    solved()
    both, x = jax.jit(jax.value_and_grad(density)), np.array([0.01, 0.03, 1.5])
    differences = [(both(x + e)[0] - both(x - e)[0]) / 2e-7 for e in 1e-7 * np.eye(3)]
    assert_allclose(both(x)[1], differences, rtol=1e-5)
