"""Responses on which a plain search by `tol` goes wrong, each against its closed form."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pnup_ppl as pnup
from tests.support import TS, decay, scaled_error


def decay_of(rate, amount, span):
    return pnup.propagate(decay, amount, span * TS / TS[-1], {"k": rate})


@pytest.mark.parametrize("shape", [400, 40])
def test_a_tail_keeps_relative_accuracy_in_moments_bands_and_expectations(shape):
    """A rate with a Gamma prior has E[exp(−k·t)] = (1 + t/shape)^(−shape)."""
    result = decay_of(dist.Gamma(shape, shape), dist.Uniform(1e9, 1e9 + 1e6), span=45)
    ts = np.asarray(result.ts)[1:]
    amount = 1e9 + 5e5
    mean = amount * (1 + ts / shape) ** -shape
    std = np.sqrt(amount**2 * (1 + 2 * ts / shape) ** -shape - mean**2)
    assert_allclose([result.mean[1:], result.std[1:]], [mean, std], rtol=0.03)
    rates = stats.gamma(shape, scale=1 / shape).ppf([0.975, 0.025])
    assert_allclose(np.array(result.interval())[:, 1:], amount * np.exp(-np.outer(rates, ts)), 0.1)
    value, error = result.expect(lambda y: y[1], return_error=True)
    assert abs(value - mean[0]) < 3 * error < 0.03 * value
    logarithm, error = result.expect(lambda y: jnp.log(y[-1]), return_error=True)
    assert abs(logarithm - (np.log(amount) - 45)) < 3 * error + 1e-3


def test_a_state_that_has_all_its_spread_in_the_tail():
    result = decay_of(dist.Gamma(100, 100), dist.Delta(1e9), span=200)
    mean = 1e9 * (1 + np.array([50, 100]) / 100) ** -100
    std = np.sqrt(1e18 * (1 + np.array([100, 200]) / 100) ** -100 - mean**2)
    assert_allclose([result.mean[1], result.std[1]], [mean[0], std[0]], rtol=1e-3)
    assert_allclose(result.mean[2], mean[1], rtol=0.03)


@pytest.mark.slow
def test_a_spread_that_is_far_below_the_initial_value_at_every_output_converges():
    result = decay_of(dist.Normal(1, 1e-3), dist.Delta(1e9), span=88)
    mean = 1e9 * np.exp(-22 + 0.022**2 / 2)
    std = mean * np.sqrt(np.expm1(0.022**2))
    assert result.converged
    assert_allclose([result.mean[1], result.std[1]], [mean, std], atol=1e-3 * std)


def summed_rates(t, y, k):
    return -jnp.stack([k.sum(), k[:2].sum()]) * y


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "ts"), [(5, 8 * TS), (5, 25 * TS), (12, 5 * TS**3)])
def test_a_tail_that_depends_on_many_inputs_keeps_its_relative_accuracy(inputs, ts):
    """The rates sum to a Gamma(250, 250). The second state has two, so its tail lies apart."""
    prior = dist.Gamma(250 / inputs, 250).expand([inputs])
    result = pnup.propagate(summed_rates, [1.0, 1.0], ts, prior)
    shapes = np.array([250, 2 * 250 / inputs])
    mean = (1 + ts[:, None] / 250) ** -shapes
    std = np.sqrt((1 + 2 * ts[:, None] / 250) ** -shapes - mean**2)
    assert_allclose([result.mean, result.std], [mean, std], rtol=0.03)
    assert scaled_error([result.mean, result.std], np.array([mean, std]), std) < 1e-3
    assert "rough" not in str(result)
    assert len(result.weights) <= 400 and (result.weights > 0).all()


@pytest.mark.slow
def test_a_tail_that_the_budget_leaves_rough_says_so():
    prior, rule = dist.Gamma(50, 250).expand([5]), pnup.Adaptive(max_nodes=16_000)
    result = pnup.propagate(summed_rates, [1.0, 1.0], 25 * TS, prior, rule=rule)
    assert result.converged
    assert "rough in decayed tails" in str(result)


@pytest.mark.parametrize("span", [35, 50])
def test_a_variance_that_comes_from_negative_rates_far_out(span):
    result = decay_of(dist.Normal(0.25, 0.1), dist.Uniform(1, 2), span)
    ts = np.asarray(result.ts)
    mean = 1.5 * np.exp(-0.25 * ts + 0.005 * ts**2)
    std = np.sqrt(7 / 3 * np.exp(-0.5 * ts + 0.02 * ts**2) - mean**2)
    assert result.converged
    assert scaled_error([result.mean, result.std], np.array([mean, std]), std) < 1e-3


def spring(t, y, frequency):
    return [frequency * y[1], -frequency * y[0]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "envelope"),
    [
        (dist.Normal(1, 0.15), lambda t: np.exp(-((0.15 * t) ** 2) / 2)),
        (dist.Uniform(0.5, 1.5), lambda t: np.sinc(t / (2 * np.pi))),
    ],
)
def test_many_periods_along_one_input_take_few_solves(prior, envelope):
    ts = np.linspace(0, 230, 21)
    result = pnup.propagate(spring, [1, 0], ts, prior)
    mean = np.cos(ts) * envelope(ts)
    std = np.sqrt((1 + np.cos(2 * ts) * envelope(2 * ts)) / 2 - mean**2)
    assert scaled_error([result.mean[:, 0], result.std[:, 0]], np.array([mean, std]), std) < 1e-3
    assert "equally spaced" in repr(result) or "Gauss" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e-7, 1e-10])
def test_tol_holds_for_a_spread_far_below_the_default_rtol(width):
    ts = np.linspace(0, 10, 21)
    result = pnup.propagate(spring, [1, 0], ts, dist.Normal(1, width))
    truth = np.array([np.cos(ts), width * ts * abs(np.sin(ts))])
    assert scaled_error([result.mean[:, 0], result.std[:, 0]], truth, truth[1]) < 1e-3


@pytest.mark.slow
def test_a_spread_that_no_solver_can_resolve_warns():
    with pytest.warns(pnup.AccuracyWarning, match="too narrow to resolve"):
        result = pnup.propagate(spring, [1, 0], np.linspace(0, 10, 21), dist.Normal(1, 2e-13))
    assert not result.converged


def quotient(t, y, p):
    """(1 − exp(−u))/u at p["power"] = 1, and with a pole at 2, where u = a − b."""
    u = p["a"] - p["b"]
    return -jnp.expm1(-u) / u ** p["power"] + 0 * y


@pytest.mark.parametrize("rule", [None, pytest.param(pnup.Gauss(5), marks=pytest.mark.slow)])
def test_zero_over_zero_on_a_diagonal_of_nodes_does_not_fail_the_call(rule):
    params = {"a": dist.Uniform(0, 1), "b": dist.Uniform(0, 1), "power": 1.0}
    result = pnup.propagate(quotient, 0.0, TS, params, rule=rule)
    # The difference of two uniform variables has the density 1 − |u|.
    exact, _ = integrate.quad(lambda u: (1 - u) * 2 * np.sinh(u) / u, 0, 1)
    assert_allclose(result.mean, exact * TS, rtol=1e-4)
    with pytest.raises(pnup.SolverError, match="not finite"):
        pnup.propagate(quotient, 0.0, TS, {**params, "power": 2.0}, rule=rule)


@pytest.mark.slow
def test_zero_over_zero_does_not_fail_a_rule_whose_components_are_not_kept():
    params = {"a": dist.Uniform(0, 1), "b": dist.Uniform(0, 1), "power": 1.0}
    options = {"rule": pnup.Gauss(5), "keep_components": False}
    exact, _ = integrate.quad(lambda u: (1 - u) * 2 * np.sinh(u) / u, 0, 1)
    assert_allclose(pnup.propagate(quotient, 0.0, TS, params, **options).mean, exact * TS, 1e-4)
    with pytest.raises(pnup.SolverError, match="not finite"):
        pnup.propagate(quotient, 0.0, TS, {**params, "power": 2.0}, **options)


@pytest.mark.slow
def test_zero_over_zero_at_a_value_with_probability_still_fails():
    params = {"a": dist.DiscreteUniform(0, 2), "b": dist.DiscreteUniform(2, 3), "power": 1.0}
    with pytest.raises(pnup.SolverError, match="not finite"):
        pnup.propagate(quotient, dist.Normal(0, 1), TS, params)
