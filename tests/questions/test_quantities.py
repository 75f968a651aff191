"""Derived quantities, contrasts and exceedance. The logarithm of the solution is −k·t + log y₀."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import pnup_ppl as pnup
from pnup_ppl.solvers.scout_solver import Scout
from tests.support import TS, approx, decay

ROUGH = {"rule": pnup.Gauss(4), "solver": pnup.Classical()}
RATE, START = dist.Normal(1.0, 0.1), dist.LogNormal(0.0, 0.15)


def decayed(**params):
    params = {"k": RATE, "start": START, "unit": 2.0} | params
    return pnup.propagate(decay, lambda p: p["start"], TS, params, **ROUGH)


@pytest.fixture(scope="module")
def result():
    return decayed()


@pytest.fixture(scope="module")
def last(result):
    """The logarithm of the last value is normal, with a mean of −2 and a std of 0.25."""
    return result.derive(lambda y: jnp.log(y[-1]))


def test_a_derived_quantity_has_all_members(last):
    assert abs(last.mean + 2) < 3 * last.error < 0.003
    assert last.std == approx(0.25, rel=2e-3)
    assert last.quantile([0.1, 0.5]) == approx(stats.norm.ppf([0.1, 0.5], -2, 0.25), abs=3e-3)
    assert stats.kstest(last.sample(0, 500), stats.norm(-2, 0.25).cdf).pvalue > 0.1
    indices = last.sensitivity()
    assert indices.first == approx({"k": 0.64, "start": 0.36}, abs=0.01)
    assert indices.total == approx(indices.first, abs=0.01)
    assert [x.get_text() for x in indices.plot()[0].get_yticklabels()] == ["start", "k"]
    draws = last.to_arviz().posterior
    assert draws["g"].values == approx(
        np.log(draws["start"].values) - 2 * draws["k"].values, abs=1e-3
    )
    assert last.plot(label="mine")[0].get_xlabel() == "g"
    assert "<table" in last._repr_html_()


def test_a_function_that_requires_two_arguments_gets_the_parameters(result):
    undone = result.derive(
        lambda y, p: {"ones": y * jnp.exp(p["k"] * TS) / p["start"], "u": p["unit"]}
    )
    assert undone.mean["ones"] == approx(np.ones(5), rel=1e-4)
    assert undone.mean["u"] == 2
    assert result.expect(lambda y, scale=3: scale * y[0]) == approx(3 * START.mean, rel=1e-3)
    # Python's `if` cannot be traced, so this one is called draw by draw.
    chance = result.probability(lambda y, p: bool(p["k"] > 1.1) if y[0] > 0 else False)
    assert chance == approx(stats.norm.sf(1), abs=2e-3)
    with pytest.raises(KeyError, match="rate") as caught:
        result.derive(lambda y, p: p["rate"])
    assert "'unit'" in caught.value.__notes__[-1]


@pytest.mark.slow
def test_a_function_of_the_parameters_is_checked_between_the_outputs_too(result):
    with pytest.warns(pnup.AccuracyWarning, match="too far apart"):
        result.derive(lambda y, p: jnp.trapezoid(y / p["start"], TS))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_an_expectation_that_reads_the_parameters_has_a_gradient():
    def expected(unit):
        return decayed(unit=unit).expect(lambda y, p: p["unit"] ** 2 * y[0] / p["start"])

    assert jax.grad(expected)(3.0) == approx(6.0)


def test_exceedance_reaches_rare_events_in_either_tail_and_in_both(result, last, monkeypatch):
    solves = []
    solve = Scout._solve
    monkeypatch.setattr(
        Scout, "_solve", lambda *x, **options: solves.append(len(x[2])) or solve(*x, **options)
    )
    far = 0.25 * stats.norm.isf(1e-7)
    either = result.derive(lambda y: abs(jnp.log(y[-1]) + 2))
    for quantity, level, truth in [(last, far - 2, 1e-7), (either, far, 2e-7)]:
        solves.clear()
        found, error = quantity.exceedance(level, return_error=True)
        assert abs(found - truth) < 4 * error < 0.2 * truth
        assert 10_000 < sum(solves) < 95_000
    assert 1 - last.exceedance(-2 - far) == approx(1e-7, rel=0.2)
    found, error = last.exceedance(-1.8, return_error=True)
    assert abs(found - stats.norm.sf(0.8)) < 3 * error < 0.005


def test_an_event_that_cannot_be_found_gets_a_bound(result):
    assert result.derive(lambda y: jnp.tanh(y[-1])).exceedance(1.5, return_error=True) < (1e-99, 0)
    with pytest.warns(pnup.AccuracyWarning, match="No input was found"):
        assert result.derive(lambda y: y[-1] < 0).exceedance(0.5) == 0


def test_a_contrast_shares_the_inputs_of_one_name(result):
    # The order of the inputs, and their key, do not matter.
    params = {"start": dist.LogNormal(1e-3, 0.15), "k": RATE, "unit": 2.0}
    other = pnup.propagate(decay, lambda p: p["start"], TS, params, key=5, **ROUGH)
    gain = pnup.contrast(other, result)
    exact = stats.lognorm(np.hypot(0.1 * TS, 0.15), scale=np.expm1(1e-3) * np.exp(-TS))
    assert gain.mean == approx(exact.mean(), rel=2e-3)
    assert gain.std == approx(exact.std(), rel=5e-3)
    assert gain.quantile(0.9) == approx(exact.ppf(0.9), rel=5e-3)
    assert gain.to_arviz().posterior["contrast"].dims == ("chain", "draw", "time")
    assert gain.sensitivity().total["start"][0] == approx(1, abs=0.01)
    assert gain.plot()[0].get_xlabel() == "time"
    ratio = pnup.contrast(other, result, lambda a, b: {"end": a[-1] / b[-1]})
    assert ratio.interval()[0]["end"] == approx(np.exp(1e-3), rel=1e-6)


LEVELS = (np.arange(100_000) + 0.5) / 100_000
SCORES = stats.norm.ppf(LEVELS)
TWO_PARTS = dist.MixtureSameFamily(
    dist.Categorical(np.array([0.5, 0.5])), dist.Normal(np.array([1.2, 0.8]), 0.2)
)


@pytest.mark.parametrize(
    ("prior", "quantiles"),
    [
        (dist.InverseGamma(25, 20), lambda: stats.invgamma.ppf(LEVELS, 25, scale=20)),
        (
            dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(1.0, -0.2)),
            lambda: 1 + 0.2 * SCORES,
        ),
        (TWO_PARTS, lambda: np.sort(np.r_[1.2 + 0.2 * SCORES, 0.8 + 0.2 * SCORES])[1::2]),
    ],
    ids=["inverse", "falling", "mixture"],
)
def test_different_priors_of_one_name_are_paired_by_quantile(result, prior, quantiles):
    rates = [x.derive(lambda y, p: p["k"]) for x in (decayed(k=prior), result)]
    exact = quantiles() - (1 + 0.1 * SCORES)
    found = pnup.contrast(*rates)
    assert (found.mean, found.std) == approx((exact.mean(), exact.std()), abs=0.01 * exact.std())


def test_inputs_of_other_names_stay_independent_and_contrasts_nest(result, last):
    params = {"k": RATE, "other": START, "unit": 2.0}
    other = pnup.propagate(decay, lambda p: p["other"], TS, params, **ROUGH)
    difference = pnup.contrast(other.derive(lambda y: jnp.log(y[-1])), last)
    assert difference.std == approx(0.15 * np.sqrt(2), rel=3e-3)
    assert pnup.contrast(difference, last, operator.add).std == approx(0.25, rel=3e-3)
    assert pnup.contrast(difference, last, operator.gt).mean == approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_time_that_never_comes_stays_out_of_a_contrast(result):
    early, late = (result.first_crossing(0, level) for level in (0.5, np.exp(-2)))
    ratio = pnup.contrast(early, late, operator.truediv)
    assert ratio.never == approx(0.5, abs=2e-3)
    assert ratio.quantile(0.001) > 0
    with pytest.warns(pnup.AccuracyWarning, match="counts as the end of the span"):
        assert late.sensitivity().total["k"] > 0.5


@pytest.mark.slow
def test_posteriors_are_paired_by_draw_and_cannot_tell_rare_events():
    def model(factor):
        k, start = numpyro.sample("k", RATE), numpyro.sample("start", START)
        pnup.ode("y", decay, factor * start, TS, {"k": k}, solver=pnup.Classical())

    def forecast(factor, seed):
        draws = dict(
            zip(("k", "start"), np.random.default_rng(seed).normal(1, 0.1, (2, 500)), strict=True)
        )
        return pnup.propagate_model(model, (factor,), posterior=draws)

    first = forecast(1.0, seed=0)
    assert pnup.contrast(forecast(2.0, seed=0), first, operator.truediv).std == approx(
        np.zeros(5), abs=1e-6
    )
    with pytest.warns(pnup.AccuracyWarning, match="could not be paired"):
        pnup.contrast(forecast(1.0, seed=1), first)
    with pytest.warns(pnup.AccuracyWarning, match="known only by 500 draws"):
        first.derive(lambda y, sites: sites["k"]).exceedance(1.5)


def test_what_cannot_be_contrasted_is_refused(result, last):
    with pytest.raises(TypeError, match="two results or two quantities"):
        pnup.contrast(result, last)
    with pytest.raises(TypeError, match=r"how\(a, b\)"):
        pnup.contrast(last, last, np.float64(1))
    with pytest.raises(ValueError, match="different output times"):
        pnup.contrast(result, pnup.propagate(decay, 1.0, 2 * TS, {"k": 1.0}, **ROUGH))
    with pytest.raises(ValueError, match=r"shapes \(5,\) and \(2,\)"):
        pnup.contrast(result.derive(lambda y: y), result.derive(lambda y: y[:2]))


def test_the_summary_has_the_moments_of_the_mixture_and_its_quantiles(result):
    table = result.summary()
    assert list(table) == ["mean", "sd", "2.5%", "50%", "97.5%"]
    assert table.index.names == ["state", "time"]
    assert np.array_equal(table.loc["y"][["mean", "sd"]].T, [result.mean, result.std])
    assert table.loc[("y", 2.0), "97.5%"] == approx(np.exp(-2 + 0.25 * 1.96), rel=5e-3)
    assert list(result.summary(())) == ["mean", "sd"]
