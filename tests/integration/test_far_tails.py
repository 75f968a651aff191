"""Moments that come from beyond the reach of any grid or plain sample, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pnup_ppl as pnup

SCOUT = pnup.Classical()
# Whether a rare jump is also found to within tol depends on how it lies to the Sobol points.
pytestmark = pytest.mark.filterwarnings("ignore:Adaptive did not converge")


def std_of(slope, size, key=0):
    prior = dist.Normal(0, 1).expand([size])
    result = pnup.propagate(lambda t, y, p: slope(p), 0.0, [0, 1.0], prior, solver=SCOUT, key=key)
    return result.std[-1], result.quadrature_error


EVENTS = {
    "one input": (lambda p: p[0] > 4.5, stats.norm.sf(4.5)),
    "either end": (lambda p: abs(p[1]) > 4.5, 2 * stats.norm.sf(4.5)),
    "either input": (lambda p: (p[0] > 4.5) | (p[2] < -4.5), 2 * stats.norm.sf(4.5)),
    "three together": (lambda p: (p[:3] > 2.2).all(), stats.norm.sf(2.2) ** 3),
    "the sum of all": (lambda p: p.sum() > 4.5 * len(p) ** 0.5, stats.norm.sf(4.5)),
}


@pytest.mark.parametrize("size", [3, 8, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EVENTS)
def test_a_rare_jump_that_makes_the_variance(name, size):
    event, chance = EVENTS[name]
    std, error = std_of(lambda p: p[-1] + 1e5 * event(p), size)
    assert_allclose(std, np.sqrt(1 + 1e10 * chance), rtol=min(0.05, max(4 * error, 1e-3)))


@pytest.mark.slow
@pytest.mark.parametrize("size", [8, 40])
@pytest.mark.parametrize("name", ["either input", "three together", "the sum of all"])
def test_a_rare_jump_is_found_under_any_key(name, size):
    event, chance = EVENTS[name]
    stds = [std_of(lambda p: p[-1] + 1e5 * event(p), size, key)[0] for key in range(1, 13)]
    assert_allclose(stds, np.sqrt(1 + 1e10 * chance), rtol=0.1)


@pytest.mark.parametrize("size", [6, 30])
def test_a_variance_from_many_inputs_that_are_large_together(size):
    """The variance of this lognormal comes from 5 standard deviations out."""
    std, _ = std_of(lambda p: jnp.exp(2.5 * p.sum() / size**0.5), size)
    assert_allclose(std, stats.lognorm(2.5).std(), rtol=3e-3)


def test_a_state_that_survives_only_where_a_rate_is_nearly_zero():
    result = pnup.propagate(lambda t, y, u: -1e4 * u * y, 1.0, [0, 1.0], dist.Beta(2, 2))
    assert_allclose([result.mean[-1], result.std[-1]], [6e-8, 6**0.5 / 2e4], rtol=0.01)


@pytest.mark.filterwarnings("ignore:Only a few")
def test_a_mean_that_no_draw_reaches():
    result = pnup.propagate(lambda t, y, p: p, 0.0, [0, 1.0], dist.Normal(0, 1), solver=SCOUT)
    value, error = result.expect(lambda y: y[-1] + 1e6 * (y[-1] > 4.8), return_error=True)
    assert abs(value - 1e6 * stats.norm.sf(4.8)) < 3 * error < 2 * value


def test_the_questions_take_over_the_solves_of_the_search_and_ignore_their_order():
    def result():
        prior = dist.Normal(0, 1).expand([8])
        return pnup.propagate(lambda t, y, p: jnp.tanh(p.sum()), 0.0, [0, 1.0], prior, solver=SCOUT)

    one, other = result(), result()
    assert one._source.ensemble.size >= 4096
    bands, mean = one.interval(), one.expect(lambda y: y[-1] ** 2)
    assert other.expect(lambda y: y[-1] ** 2) == mean
    assert_array_equal(other.interval(), bands)
