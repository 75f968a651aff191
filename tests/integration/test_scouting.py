"""`tol` covers both solvers, and each of them checks the other."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pnup_ppl as pnup
from pnup_ppl.solvers import ode_filter
from tests.support import FINE, TS, decay, scaled_error


def decay_moments(loc, scale):
    """Return the mean and the std of exp(−k·t) for a normal k."""
    mean = np.exp(-loc * TS + (scale * TS) ** 2 / 2)
    return np.array([mean, mean * np.sqrt(np.expm1((scale * TS) ** 2))])


def error_of(result, truth):
    return scaled_error([result.mean, result.std], truth, truth[1])


@pytest.fixture
def filter_calls(monkeypatch):
    calls, kernel = [], ode_filter.solve_chunk

    def counted(*arguments):
        calls.append(None)
        return kernel(*arguments)

    monkeypatch.setattr(ode_filter, "solve_chunk", counted)
    return calls


@pytest.mark.parametrize("scale", [0.3, 1e-3, 1e-5])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
def test_tol_holds_however_narrow_the_prior(tol, scale):
    result = pnup.propagate(decay, 1.0, TS, {"k": dist.Normal(3, scale)}, rule=pnup.Adaptive(tol))
    assert result.converged
    assert error_of(result, decay_moments(3, scale)) < min(tol, 3 * result.quadrature_error)


def test_the_filters_steps_follow_tol_unless_the_user_has_set_rtol():
    def steps(tol, solver=None):
        params, rule = {"k": dist.Uniform(5, 13)}, pnup.Adaptive(tol)
        return pnup.propagate(decay, 1.0, TS, params, rule=rule, solver=solver).num_steps

    own = pnup.EK1(rtol=1e-6)
    assert steps(1e-3) < steps(1e-3, own) == steps(1e-4, own) < steps(1e-8)


@pytest.mark.parametrize("solver", [None, FINE])
@pytest.mark.parametrize("rule", [None, pnup.Gauss(20)])
def test_the_scout_makes_the_draws(rule, solver, filter_calls):
    result = pnup.propagate(decay, 1.0, TS, {"k": dist.Normal(1, 0.2)}, rule=rule, solver=solver)
    filter_calls.clear()
    truth = np.exp(-stats.norm(1, 0.2).isf(0.9) * TS)
    assert_allclose(result.quantile(0.9), truth, rtol=1e-3)
    assert_allclose(result.probability(lambda y: y[2] < np.exp(-1)), 0.5, atol=1e-3)
    assert len(filter_calls) <= (rule is not None)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [None, pnup.Gauss(20)])
def test_a_coarse_filter_makes_its_own_draws(rule):
    params, solver = {"k": dist.Normal(1, 0.002)}, pnup.EK1(1, 0.1)
    result = pnup.propagate(decay, 1.0, TS, params, rule=rule, solver=solver)
    assert (result.numerical_variance > result.parametric_variance)[1:].any()
    assert_allclose(result.sample(0, 4096).std(axis=0), result.std, rtol=0.05, atol=1e-15)


def pulsed(t, y, p):
    return -y + p["dose"] * jax.scipy.stats.norm.pdf(t, 1.013, p["width"])


@pytest.mark.slow
def test_a_pulse_that_a_fixed_grid_steps_over_is_reported():
    params = {"dose": dist.Uniform(1, 2), "width": 0.01}
    with pytest.warns(pnup.AccuracyWarning, match="checks it differ.*smaller dt"):
        pnup.propagate(pulsed, dist.Normal(1, 0.1), TS, params, solver=pnup.EK1(dt=0.3))


@pytest.mark.slow
def test_a_pulse_that_only_the_filter_sees_makes_the_scout_look_closer():
    params = {"dose": dist.Uniform(1, 2), "width": 0.0005}
    result = pnup.propagate(pulsed, dist.Normal(1, 0.1), TS, params, solver=pnup.EK1(dt=1e-4))
    expected = np.exp(-2) + 1.5 * np.exp(1.013 - 2)
    assert_allclose([result.mean[-1], result.quantile(0.5)[-1]], expected, rtol=2e-3)


@pytest.mark.slow
def test_chaos_is_reported():
    def lorenz(t, y, p):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    with warnings.catch_warnings(record=True, action="always") as caught:
        y0, rule = dist.Normal(np.ones(3), 0.1), pnup.Adaptive(0.3, 300)
        pnup.propagate(lorenz, y0, [0, 60], rule=rule)
    assert any("chaotic" in str(x.message) for x in caught)


@pytest.mark.slow
def test_a_state_that_is_only_rounding_noise_upsets_nothing():
    def f(t, y, p):
        return [-p * y[0], -p * y[1], y[0] / 3 - y[1]]

    result = pnup.propagate(f, [3.0, 1.0, 0.0], TS, dist.Normal(1, 0.2))
    assert result.converged
    assert result.num_filter_solves <= 128
    assert_allclose(result.mean[:, 1], decay_moments(1, 0.2)[0], rtol=1e-4)


def test_a_looser_rtol_of_our_own_keeps_the_digits_of_a_tail():
    result = pnup.propagate(decay, 1.0, TS, {"k": dist.Uniform(5, 11)})
    truth = np.exp(-np.outer(result.nodes["k"], TS))
    assert_allclose(result.component_means[..., 0], truth, rtol=1e-2)
    assert_allclose(result.quantile(0.5), np.exp(-8 * TS), rtol=1e-2)


def test_an_output_that_reads_the_digits_of_a_tail_is_right():
    params, logarithm = {"k": dist.Uniform(5, 11)}, lambda t, y, p: jax.numpy.log(y)
    result = pnup.propagate(decay, 1.0, TS, params, outputs=logarithm)
    assert error_of(result, np.array([-8 * TS, np.sqrt(3) * TS])) < 1e-3


@pytest.mark.slow
def test_a_stiff_model_whose_states_start_at_zero():
    def f(t, y, p):
        exchange = 1e6 * (y[0] - y[1])
        return [-exchange, exchange - 2 * p * y[1], 2 * p * y[1]]

    result = pnup.propagate(f, [1.0, 0.0, 0.0], TS, dist.Normal(1, 0.1))
    mean, std = decay_moments(1, 0.1)
    assert (
        scaled_error([result.mean[:, 2], result.std[:, 2]], np.array([1 - mean, std]), std) < 1e-3
    )
    assert_allclose(result.quantile(0.9)[:, 2], -np.expm1(-stats.norm(1, 0.1).ppf(0.9) * TS), 1e-3)


@pytest.mark.slow
def test_the_scout_serves_a_large_stiff_system_too():
    rates = np.r_[0, np.full(299, 1e6)]
    result = pnup.propagate(
        lambda t, y, p: -p * y + rates * (1 - y),
        np.ones(300),
        TS,
        dist.Normal(1, 0.1),
        solver=pnup.DiagonalEK1(),
    )
    assert result.num_filter_solves < result.num_solves
    assert_allclose([result.mean[:, 0], result.std[:, 0]], decay_moments(1, 0.1), atol=1e-5)
