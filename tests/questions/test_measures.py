"""Peaks, integrals and crossings of the continuous solution, against closed forms.

The draws of a quantity come with their inputs, so most tests compare draw by draw.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import pnup_ppl as pnup
from tests.support import approx

ROUGH = {"rule": pnup.Gauss(2), "solver": pnup.Classical()}
"""A quantity depends on neither, and these compile soonest."""
KE = stats.lognorm(0.3, scale=np.exp(-1.5))
GRID = KE.ppf((np.arange(200_000) + 0.5) / 200_000)


def oral(t, y, p):
    return {"gut": -y["gut"], "blood": y["gut"] - p["ke"] * y["blood"]}


def dose(ts=(0.0, 12.0, 24.0), second=99.0, **options):
    params = {"ke": dist.LogNormal(-1.5, 0.3), "second": second}
    bolus = pnup.Jump(lambda p: p["second"], {"blood": 50.0})
    y0 = {"gut": 100.0, "blood": 0.0}
    return pnup.propagate(oral, y0, ts, params, jumps=bolus, **ROUGH | options)


def blood(t, ke):
    return 100 * (np.exp(-ke * t) - np.exp(-t)) / (1 - ke)


def peak_time(ke):
    return np.log(ke) / (ke - 1)


def meets(level, low, high, ke):
    """Bisect for the time between two others at which the blood has a level."""
    rises = blood(low, ke) < level
    for _ in range(60):
        middle = (low + high) / 2
        is_early = (blood(middle, ke) < level) == rises
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return low


def assert_draws(quantity, exact, name="ke"):
    """Each draw is within a hundredth of the spread, and nearly all are far closer."""
    draws = quantity._estimate.first(4096)
    found, expected = draws.values[:, 0, 0], exact(draws.inputs[name])
    has_value = np.isfinite(expected)
    assert (np.isfinite(found) == has_value).mean() > 0.999
    has_value &= np.isfinite(found)
    errors = abs(found - np.where(has_value, expected, 0))[has_value]
    unit = max(expected[has_value].std(), 1e-5 * abs(expected[has_value]).max(), 1e-9)
    assert errors.mean() < 1e-3 * unit
    assert np.quantile(errors, 0.999) < 0.02 * unit


@pytest.fixture(scope="module")
def result():
    return dose()


EXACT = {
    "peak": lambda ke: blood(peak_time(ke), ke),
    "time_of_peak": peak_time,
    "integral": lambda ke: 100 * (np.expm1(-24) - np.expm1(-24 * ke) / ke) / (1 - ke),
}


@pytest.mark.parametrize("kind", EXACT)
def test_three_output_times_give_the_continuous_answer_and_an_honest_error(result, kind):
    quantity = getattr(result, kind)("blood")
    assert_draws(quantity, EXACT[kind])
    truth = EXACT[kind](GRID)
    assert abs(quantity.mean - truth.mean()) < 3 * quantity.error < 0.01 * truth.std()
    assert quantity.std == approx(truth.std(), rel=3e-3)
    assert quantity.interval(0.9) == approx(
        np.quantile(truth, [0.05, 0.95]), abs=0.01 * truth.std()
    )


@pytest.mark.slow
def test_three_thousand_output_times_give_the_same(result):
    dense = dose(np.linspace(0, 24, 3000))
    assert dense.peak(1).mean == result.peak("blood").mean
    assert dense.time_above("blood", 60).mean == result.time_above("blood", 60).mean


@pytest.mark.slow
def test_the_first_of_equal_peaks_counts_and_a_slightly_higher_one_wins():
    def swing(t, y, p):
        return jnp.array([y[1], p["growth"] * y[1] - p["w"] ** 2 * y[0]])

    for growth, turns in ((0.0, 0), (1e-4, 3)):
        params = {"w": dist.Uniform(1.0, 1.2), "growth": growth}
        result = pnup.propagate(swing, [0.0, 1.0], [0, 21.5], params, **ROUGH)
        assert_draws(result.time_of_peak(0), lambda w, n=turns: (0.5 + 2 * n) * np.pi / w, "w")


def test_a_span_narrows_each_measure(result):
    assert_draws(result.peak("blood", between=(6, 9)), lambda ke: blood(6, ke))
    assert_draws(result.trough("blood", between=(1, 24)), lambda ke: blood(24, ke))

    def area(ke):
        return 100 * ((np.exp(-ke) - np.exp(-5 * ke)) / ke - np.exp(-1) + np.exp(-5)) / (1 - ke)

    assert_draws(result.integral("blood", between=(1, 5)), area)


def test_a_level_that_is_never_crossed_is_reported_and_not_averaged_in(result):
    def crossing(ke, falling=False):
        top = peak_time(ke)
        time = meets(65, top, 24, ke) if falling else meets(65, 0, top, ke)
        return np.where(blood(top, ke) > 65, time, np.inf)

    first = result.first_crossing("blood", 65)
    assert_draws(first, crossing)
    assert_draws(result.first_crossing("blood", 65, direction=-1), lambda ke: crossing(ke, True))
    with np.errstate(invalid="ignore"):
        above = lambda ke: np.nan_to_num(crossing(ke, True) - crossing(ke))  # noqa: E731
        assert_draws(result.time_above("blood", 65), above)

    truth = crossing(GRID)
    never = np.isinf(truth).mean()
    assert 0.3 < never < 0.7
    assert first.never == approx(never, abs=1e-3)
    assert abs(first.mean - truth[truth < 24].mean()) < 3 * first.error
    assert first.quantile([0.2, 0.9]) == approx([np.sort(truth)[40_000], np.inf], rel=1e-3)
    assert first.exceedance(24) == approx(never, abs=1e-3)
    assert np.isinf(first.sample(0, 1000)).mean() == approx(never, abs=0.01)
    assert f"no value with probability {first.never:.3g}" in repr(first)
    marks = first.to_arviz().posterior["first_crossing(blood, 65)_never"]
    assert float(marks.mean()) == approx(first.never)
    assert f"never: {first.never:.1%}" in first.plot()[0].get_legend_handles_labels()[1]
    with pytest.warns(pnup.AccuracyWarning, match="no value in any of 4,096 draws"):
        nowhere = result.first_crossing("blood", 101)
    assert (nowhere.never, np.isnan(nowhere.mean)) == (1, True)


def test_measures_are_right_across_a_jump():
    result = dose(second=20.0)
    assert_draws(result.trough("blood", between=(5, 24)), lambda ke: blood(20, ke))
    assert_draws(result.peak("blood", between=(19, 24)), lambda ke: blood(20, ke) + 50)
    # A dose at the start of a span belongs to it, and one at its end to the next.
    assert_draws(result.peak("blood", between=(19, 20)), lambda ke: blood(19, ke))
    assert_draws(
        result.trough("blood", between=(20, 21)), lambda ke: blood(21, ke) + 50 * np.exp(-ke)
    )
    assert_draws(
        result.integral("blood"), lambda ke: EXACT["integral"](ke) - 50 * np.expm1(-4 * ke) / ke
    )
    assert result.first_crossing("blood", 49, between=(19, 24)).mean == approx(20)
    last = dose(second=24.0)
    assert_draws(last.peak("blood", between=(19, 24)), lambda ke: blood(24, ke) + 50)


@pytest.mark.slow
def test_an_output_is_followed_where_the_state_gives_no_hint():
    def outputs(t, y, p):
        return {"wave": y * jnp.sin(40 * t), "step": jnp.where(y < 0.5, y, 0)}

    field = lambda t, y, k: -k * y  # noqa: E731
    result = pnup.propagate(field, 1.0, [0, 2], dist.Uniform(0.5, 1), outputs=outputs, **ROUGH)
    assert_draws(result.time_of_peak("wave"), lambda k: np.arctan(40 / k) / 40, "params")
    area = lambda k: ((np.exp(2 * (40j - k)) - 1) / (40j - k)).imag  # noqa: E731
    assert_draws(result.integral("wave"), area, "params")
    assert_draws(result.integral("step"), lambda k: (0.5 - np.exp(-2 * k)) / k, "params")
    assert result.peak("step").mean == approx(0.5, rel=1e-5)


@pytest.mark.slow
def test_measures_of_a_state_that_an_event_holds_on_the_level():
    full = pnup.Event(lambda t, y, k: y - 2, stop=True)
    result = pnup.propagate(
        lambda t, y, k: k * y, 1.0, [0, 2], dist.Uniform(0.5, 1), jumps=full, **ROUGH
    )
    assert_draws(result.first_crossing(0, 2), lambda k: np.log(2) / k, "params")
    assert_draws(result.integral(0), lambda k: 1 / k + 2 * (2 - np.log(2) / k), "params")
    above = result.time_above(0, 2)
    assert above.mean <= 3 * above.error < 1e-6
    peak = result.peak(0)
    assert abs(peak.mean - 2) <= 3 * peak.error < 1e-6
    assert peak.exceedance(2) == 0


@pytest.mark.slow
def test_a_stiff_plate_of_subjects_over_dates():
    dates = pd.date_range("2020-03-01", periods=3)

    def model():
        with numpyro.plate("subject", 2):
            k = numpyro.sample("k", dist.LogNormal(np.array([0.0, -1.0]), 0.1))
            field = lambda t, y, k: {"slow": -k * y["slow"], "fast": 1e6 * (y["slow"] - y["fast"])}  # noqa: E731
            pnup.ode("y", field, {"slow": 1.0, "fast": 0.0}, dates, k, solver=pnup.Classical())

    result = pnup.propagate_model(model, rule=pnup.Gauss(2))
    halved = result.first_crossing(
        "fast", 0.5, between=(pd.Timestamp("2020-03-01 01:00"), dates[-1])
    )
    assert halved.quantile(0.5) == approx(np.log(2) / np.exp([0, -1]), rel=2e-3)
    assert halved.never == approx([0, special.ndtr((np.log(np.log(2) / 2) + 1) / 0.1)], abs=2e-3)
    assert result.trough("slow[1]").quantile(0.5) == approx(np.exp(-2 / np.e), rel=1e-3)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_a_file_holds_the_usual_measures_and_those_that_were_asked_for(tmp_path):
    result = dose()
    asked = result.time_above("blood", 30, between=(0, 12))
    result.save(tmp_path / "first.nc")
    pnup.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = pnup.load(tmp_path / "second.nc")
    again = loaded.time_above(1, 30, between=(0, 12))
    assert (again.mean, again.error) == (asked.mean, asked.error)
    assert_draws(loaded.peak("blood"), EXACT["peak"])
    assert loaded.expect(lambda y, p: p["ke"] * p["second"]) == approx(99 * KE.mean(), rel=1e-3)
    assert pnup.contrast(loaded.peak("blood"), loaded.trough("blood")).mean == loaded.peak(1).mean
    with pytest.raises(ValueError, match="Ask the original result the same before you save"):
        loaded.time_above("blood", 31)
    with pytest.raises(ValueError, match="sensitivity needs the original model"):
        again.sensitivity()
    with pytest.warns(pnup.AccuracyWarning, match="Ask the original result"):
        assert loaded.peak("blood").exceedance(95) == 0


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda r: r.peak("blod"), ValueError, "Did you mean 'blood'"),
        (lambda r: r.peak(2), ValueError, "indices below 2"),
        (lambda r: r.peak(None), ValueError, "names among"),
        (lambda r: r.peak("blood", between=(12, 25)), ValueError, "solve runs from 0 to 24"),
        (lambda r: r.peak("blood", between=(3, 3)), ValueError, "two different times"),
        (lambda r: r.peak("blood", between=3), TypeError, "a pair of times"),
        (lambda r: r.peak("blood", between=(0, np.nan)), ValueError, "finite"),
        (
            lambda r: r.peak("blood", between=pd.date_range("2020", periods=2)),
            TypeError,
            "in dates",
        ),
        (lambda r: r.time_above("blood", [1, 2]), TypeError, "level must be a finite"),
        (lambda r: r.first_crossing("blood", 1, direction=2), ValueError, "direction"),
        (lambda r: r.peak("blood").exceedance([1, 2]), ValueError, "level must be"),
        (lambda r: r.peak("blood").quantile(1), ValueError, "strictly between"),
    ],
)
def test_bad_questions_are_refused(result, ask, error, message):
    with pytest.raises(error, match=message):
        ask(result)


@pytest.mark.parametrize("outputs", [None, lambda t, y, ke: 1.0 * y], ids=["state", "output"])
def test_a_dose_at_the_start_of_a_span_crosses_a_level(outputs):
    doses = pnup.Jump([0, 12, 24], 100.0)
    result = pnup.propagate(
        lambda t, y, ke: -ke * y,
        0.0,
        [0, 36],
        dist.Uniform(0.2, 0.3),
        jumps=[doses],
        outputs=outputs,
        **ROUGH,
    )
    assert result.first_crossing(0, 50, direction=1).mean == 0
    assert result.first_crossing(0, 50, direction=1, between=(12, 30)).mean == 12
    assert result.first_crossing(0, 50, direction=1, between=(13, 30)).mean == 24
    assert result.trough(0, between=(0, 1)).mean > 70


@pytest.mark.parametrize("level", [5.0, 0.0])
@pytest.mark.parametrize("by_event", [True, False])
def test_a_state_that_is_held_at_a_level_is_not_above_it(by_event, level):
    def f(t, y, r):
        grows = 1 - y["held"] if by_event else y["x"] < level
        return {"x": r * (y["x"] + 5 - level) * grows, "held": 0.0}

    cap = pnup.Event(lambda t, y, r: y["x"] - level, {"held": 1.0}, replace=True, direction=1)
    y0, jumps = {"x": level - 4, "held": 0.0}, [cap] * by_event
    result = pnup.propagate(f, y0, [0, 10], dist.Uniform(0.3, 0.6), jumps=jumps, **ROUGH)
    assert result.time_above("x", level).mean == pytest.approx(0, abs=1e-3)
    assert result.time_above("x", level, between=(8, 10)).mean == 0
    assert result.time_above("x", level - 0.01, between=(8, 10)).mean == pytest.approx(2)


def test_a_peak_that_is_yet_to_come_is_reported_and_not_averaged_in():
    result = pnup.propagate(lambda t, y, top: top - t, 0.0, [0, 4], dist.Uniform(1, 5), **ROUGH)
    time = result.time_of_peak(0)
    assert (time.never, time.mean) == pytest.approx((0.25, 2.5), abs=2e-3)


def test_a_dose_at_the_last_time_is_a_peak():
    dose = pnup.Jump(4, 10.0)
    result = pnup.propagate(
        lambda t, y, k: -k * y, 1.0, [0, 4], dist.Uniform(1, 2), jumps=[dose], **ROUGH
    )
    assert (result.time_of_peak(0).never, result.time_of_peak(0).mean) == (0, 4)


def test_times_far_from_zero_are_told_apart_in_a_contrast():
    a, b, c, d = (
        pnup.propagate(lambda t, y, k: -k * y, 1.0, ts, dist.Uniform(0.1, 0.2), **ROUGH)
        for ts in (
            1.7e9 + np.array([0, 36]),
            1.7e9 + np.array([0, 30]),
            [0, 0.1],
            jnp.array([0, 0.1]),
        )
    )
    with pytest.raises(ValueError, match="different output times"):
        pnup.contrast(a, b)
    assert pnup.contrast(c, d).mean[-1] == pytest.approx(0, abs=1e-6)
