"""Quantiles and draws are those of the propagated distribution, whatever the rule."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.questions import quantiles
from tests.support import FINE, MOMENT_CASES, TS, decay, moment_problem, scaled_error

LEVELS = [0.025, 0.5, 0.975]


@pytest.mark.parametrize("name", MOMENT_CASES)
@pytest.mark.slow
def test_the_reference_quantiles_from_spherical_cubature(name):
    case, problem = MOMENT_CASES[name], moment_problem(name)
    truth = np.array([case["q025"], case["q500"], case["q975"]])
    solver = pnup.EK1(dt=problem.ts[-1] / 100)
    result = pnup.propagate(*problem, rule=pnup.SphericalCubature(), solver=solver)
    arviz_draws = np.asarray(result.to_arviz().posterior["y"])
    for estimate in (
        result.quantile(LEVELS),
        np.quantile(result.sample(jax.random.key(1), 16000), LEVELS, axis=0),
        np.quantile(arviz_draws, LEVELS, axis=(0, 1)),
    ):
        assert scaled_error(estimate, truth, case["std"]) < 0.05
    assert scaled_error(result.interval(), truth[::2], case["std"]) < 0.05


@pytest.fixture(scope="module")
def result():
    params = {"k": dist.LogNormal(0, 0.5)}
    return pnup.propagate(decay, 1.0, TS, params, rule=pnup.SphericalCubature(), solver=FINE)


def test_quantiles_match_the_closed_form(result):
    q = np.array([0.001, 0.3, 0.9])
    assert_allclose(result.quantile(q), np.exp(-np.outer(stats.lognorm(0.5).isf(q), TS)), atol=1e-3)
    assert result.quantile(0.3).shape == (5,)
    assert_allclose(result.interval(0.5), result.quantile([0.25, 0.75]))


def test_draws_are_whole_distinct_trajectories_and_follow_the_key(result):
    draws = result.sample(jax.random.PRNGKey(3), 5000)
    assert_allclose(draws, draws[:, 2:3] ** TS, atol=1e-6)
    assert len(np.unique(draws[:, -1])) == 5000
    assert_array_equal(draws, result.sample(jax.random.key(3), 5000))
    assert not np.allclose(draws, result.sample(4, 5000))


def test_the_solves_are_kept_and_answers_do_not_depend_on_history(result, monkeypatch):
    before = result.interval()
    result.sample(0, 10_000)
    monkeypatch.setattr(pnup.EK1, "solve", None)
    assert_array_equal(result.interval(), before)
    assert result.sample(1, 100).shape == (100, 5)


def test_the_other_methods_are_what_they_say(result):
    assert_allclose(
        result.quantile(0.9, method="normal"), result.mean + stats.norm.ppf(0.9) * result.std
    )
    spikes = np.exp(-np.outer(np.exp([0.5, -0.5]), TS))
    assert_allclose(result.interval(method="mixture"), spikes, atol=1e-7)
    draws = result.sample(0, 200, method="mixture")
    distances = abs(draws[:, None] - spikes).max(axis=2)
    assert distances.min(axis=1).max() < 1e-7
    assert 70 < distances.argmin(axis=1).sum() < 130


def test_mixture_quantiles_invert_the_mixtures_distribution_function():
    rng = np.random.default_rng(0)
    weights, means, stds = (
        rng.dirichlet(np.ones(5)),
        rng.normal(size=(5, 3, 2)),
        rng.random((5, 3, 2)),
    )
    q = np.array([0.01, 0.4, 0.999])
    found = quantiles.of_mixture(weights, means, stds, q)
    reached = np.einsum("n,kntd->tdk", weights, stats.norm.cdf(found[:, None], means, stds))
    assert_allclose(reached, np.broadcast_to(q, reached.shape), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_quantiles_include_the_solvers_uncertainty():
    problem = problems.linear()
    with pytest.warns(pnup.AccuracyWarning, match="rivals the solution"):
        result = pnup.propagate(*problem, rule=pnup.Gauss(9), solver=pnup.EK1(1, 0.3))
        interval = result.interval()
    assert result.numerical_covariance[-1] > result.parametric_covariance[-1]
    assert scaled_error(interval, np.array(result.interval(method="mixture")), result.std) < 0.05


def test_a_quantile_beyond_the_draws_warns(result):
    with pytest.warns(pnup.AccuracyWarning, match="tail probability of 1e-06 is too small"):
        result.quantile(1e-6)


@pytest.mark.slow
def test_a_plot_warns_only_of_the_states_that_it_draws():
    """At some time, each quantile of an output that is 0 or 1 lies just between the two."""
    result = pnup.propagate(
        decay,
        1.0,
        np.linspace(0, 2, 201),
        {"k": dist.LogNormal(0.0, 0.3), "level": dist.Uniform(0.3, 0.6)},
        outputs=lambda t, y, p: {"y": y, "is_low": 1.0 * (y < p["level"])},
        rule=pnup.Gauss(2),
        solver=pnup.Classical(),
    )
    result.plot(states="y", reference=result)
    with pytest.warns(pnup.AccuracyWarning, match="between two modes"):
        result.plot(states="is_low")
    plt.close("all")


def test_a_quantile_in_a_thin_region_warns():
    rng = np.random.default_rng(0)
    median = np.array([0.5])
    draws = rng.choice([-1.0, 1.0], (32768, 9, 1))
    found = quantiles.enough_draws(lambda n: draws[:n], median)
    with pytest.warns(pnup.AccuracyWarning, match="between two modes"):
        quantiles.of_draws(found, median)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.quantile(95), "q must lie strictly between 0 and 1"),
        (lambda r: r.quantile([0.5, np.nan]), "q must lie"),
        (lambda r: r.interval(95), "prob must lie strictly between 0 and 1"),
        (lambda r: r.interval(method="exact"), "method must be one of"),
        (lambda r: r.sample(0, 0), "n must be an integer"),
        (lambda r: r.sample("key", 5), "key must be"),
        (lambda r: r.to_arviz(-1), "num_draws must be an integer"),
    ],
)
def test_bad_questions_are_refused(result, ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(result)


@pytest.mark.slow
def test_draws_get_the_steps_that_their_tails_need():
    def oscillator(t, y, p):
        return [p * y[1], -p * y[0]]

    # The two nodes have frequencies up to e; the draws go beyond 30.
    result = pnup.propagate(
        oscillator, [1, 0], TS, dist.LogNormal(0, 1), rule=pnup.SphericalCubature()
    )
    draws = result.to_arviz(4096).posterior
    error = draws["y"][..., 0] - np.cos(draws["params"] * draws["time"])
    assert np.sqrt((error**2).mean()) < 1e-3 * result.std.max()


@pytest.mark.parametrize(
    ("centre", "width", "rtol"), [(1.0, 0.002, 1e-8), (0.98, 0.003, 1e-6), (1.03, 0.001, 1e-10)]
)
@pytest.mark.slow
def test_draws_see_a_pulse_that_the_result_has_seen(centre, width, rtol):
    def dosed(t, y, p):
        return -y + jax.scipy.stats.norm.pdf(t, *p)

    options = {"rule": pnup.Gauss(20), "solver": pnup.EK1(rtol=rtol)}
    result = pnup.propagate(dosed, dist.Normal(1, 0.5), [0, 2], (centre, width), **options)
    truth = np.exp(-2) + np.exp(centre - 2)
    assert_allclose([result.mean[-1], result.sample(0, 4096)[:, -1].mean()], truth, atol=1e-3)
