"""The default mixture has few nodes with positive weights, and keeps the true moments."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import pnup_ppl as pnup
from pnup_ppl.integration.thinning.selection import selections
from tests.support import TS, decay, scaled_error, slow


@pytest.mark.parametrize("seed", range(10))
def test_the_last_selection_is_the_least_squares_solution(seed):
    rng = np.random.default_rng(seed)
    n, c = rng.integers(5, 80, size=2)
    matrix = rng.normal(size=(n, c)) + rng.uniform(0, 1) * rng.normal(size=c)
    found = list(selections(matrix, most=n))
    assert all((x.weights > 0).all() and np.isclose(x.weights.sum(), 1) for x in found)
    lengths = [np.linalg.norm(x.weights @ matrix[x.rows]) for x in found]
    assert_allclose([x.residual for x in found], lengths, atol=1e-6)
    assert (np.diff(lengths) < 1e-12).all()
    weights, _ = nnls(np.vstack([matrix.T, np.ones(n)]), np.eye(c + 1)[-1])
    assert_allclose(lengths[-1], np.linalg.norm(weights @ matrix) / weights.sum(), atol=1e-6)


@pytest.mark.parametrize(("num_inputs", "tol"), [(3, 1e-3), slow(8, 1e-3), slow(40, 5e-3)])
def test_states_and_inputs_keep_their_moments(num_inputs, tol):
    """The logarithms of the states are Gaussian, so all moments have closed forms."""
    rng = np.random.default_rng(num_inputs)
    loadings = 0.15 * rng.normal(size=(4, num_inputs)) / np.sqrt(num_inputs)
    prior = dist.Normal(0, 1).expand([num_inputs])
    result = pnup.propagate(
        lambda t, y, p: (loadings @ p) * y, np.ones(4), TS, prior, rule=pnup.Adaptive(tol)
    )

    of_logs = np.multiply.outer(TS**2, loadings @ loadings.T)
    mean = np.exp(np.einsum("tii->ti", of_logs) / 2)
    covariance = mean[:, None] * mean[..., None] * np.expm1(of_logs)
    std = np.sqrt(np.einsum("tii->ti", covariance))
    assert result.converged
    assert len(result.weights) <= 400
    assert (result.weights > 0).all()
    assert scaled_error([result.mean, result.std], np.array([mean, std]), std) < tol
    assert (abs(result.covariance - covariance) < 5 * tol * np.outer(*[std.max(axis=0)] * 2)).all()
    inputs = result.nodes["params"]
    assert_allclose(result.weights @ inputs, 0, atol=tol)
    assert_allclose(np.sqrt(result.weights @ inputs**2), 1, atol=tol)

    assert_allclose(np.tensordot(result.weights, result.component_means, 1), result.mean)
    assert (result.numerical_variance[1:] > 0).all()
    assert len(result.weights) <= result.num_filter_solves < result.num_scout_solves


@pytest.mark.slow
def test_a_variance_that_comes_from_few_nodes_is_kept():
    def f(t, y, p):
        return 10.0 * (p[0] > 0.998) - y

    rule = pnup.Adaptive(0.02)
    result = pnup.propagate(f, 0.0, TS, dist.Uniform(0, 1).expand([2]), rule=rule)
    std = np.sqrt(100 * 0.002 * 0.998) * -np.expm1(-TS)
    assert len(result.weights) <= 400
    assert scaled_error(result.std, std, std) < 0.02


@pytest.mark.slow
def test_every_value_of_a_discrete_input_stays_a_node():
    result = pnup.propagate(decay, 1.0, TS, {"k": dist.DiscreteUniform(1, 100)})
    assert_allclose(result.nodes["k"], np.arange(1, 101))
    assert_allclose(result.weights, 0.01)


@pytest.mark.slow
def test_too_many_inputs_leave_the_nodes_to_the_states():
    prior, rule = dist.Uniform(0, 2).expand([300]), pnup.Adaptive(5e-3)
    result = pnup.propagate(lambda t, y, p: jnp.mean(p) - y, 0.0, TS, prior, rule=rule)
    truth = np.outer([1, 1 / 30], -np.expm1(-TS))
    assert len(result.weights) <= 64
    assert scaled_error([result.mean, result.std], truth, truth[1]) < 1e-2


def test_a_small_system_keeps_the_moments_of_a_faded_tail():
    params = {"k": dist.Gamma(60, 12)}
    result = pnup.propagate(decay, dist.Uniform(1, 2).expand([2]), TS, params)
    mean = 1.5 * (1 + TS / 12) ** -60
    std = np.sqrt(7 / 3 * (1 + TS / 6) ** -60 - mean**2)
    assert len(result.weights) < 64 < result.num_solves
    assert std[-1] < 2e-3 * std.max()
    assert_allclose([result.mean[:, 0], result.std[:, 0]], [mean, std], rtol=0.05)
