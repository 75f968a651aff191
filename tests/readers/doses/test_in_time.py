"""What changes from row to row: covariates, compartments that are off, and samples beside doses."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.integrate import quad

import pnup_ppl as pnup

pytestmark = pytest.mark.unoptimised

SCOUT = pnup.Classical()
METHODS = ["locf", "nocb", "linear"]


def read(text, compartments=None, **options):
    return pnup.read_doses(
        io.StringIO(text.replace(" / ", "\n")), compartments or {1: 0}, **options
    )


def decay(t, y, k):
    return -k * y


def by_weight(t, y, p):
    return -p["k"] * p["WT"] / 70 * y


def weight_at(method, times, weights):
    known = ~np.isnan(weights)
    times, weights = times[known], weights[known]
    return {
        "locf": lambda t: weights[max(np.searchsorted(times, t, "right") - 1, 0)],
        "nocb": lambda t: weights[min(np.searchsorted(times, t), len(times) - 1)],
        "linear": lambda t: np.interp(t, times, weights),
    }[method]


def random_rows(rng, subject):
    times = np.cumsum(rng.choice([1.0, 2.5, 6], rng.integers(3, 8)))
    weights = rng.choice([60, 70, 70, 95, np.nan], len(times))
    weights[rng.integers(len(times))] = 80
    amounts = np.where(rng.random(len(times)) < 0.3, 100, 0)
    amounts[0], amounts[-1] = 50, 0
    rows = {"ID": subject, "TIME": times, "AMT": amounts, "WT": weights, "DV": 0}
    return pd.DataFrame(rows | {"II": 4 * (amounts > 0), "ADDL": 1 * (amounts > 0)})


def concentrations(rows, method, k):
    """Each dose has a lag and a share by the weight at its own time, and the volume follows too."""
    weight = weight_at(method, rows["TIME"].to_numpy(), rows["WT"].to_numpy())
    given = [(x.TIME + later, x.AMT) for x in rows.itertuples() for later in (0, 4) if x.AMT]
    arrivals = [(t + weight(t) / 137, amount * weight(t) / 100) for t, amount in given]

    def left(start, end):
        points = [t for t in rows["TIME"] if start < t < end]
        return np.exp(-k / 70 * quad(weight, start, end, points=points or None)[0])

    times = rows["TIME"][rows["AMT"] == 0]
    return [sum(x * left(s, t) for s, x in arrivals if s < t) / weight(t) for t in times]


def study(method, count):
    rng = np.random.default_rng(METHODS.index(method))
    subjects = [random_rows(rng, i) for i in range(count)]
    doses = pnup.read_doses(
        pd.concat(subjects),
        {1: 0},
        covariates={"WT": method},
        lag={0: lambda p: p["WT"] / 137},
        bioavailability={0: lambda p: p["WT"] / 100},
    )

    def predicted(k, solver=SCOUT):
        options = {"outputs": lambda t, y, p: y / p["WT"], "jumps": [doses], "solver": solver}
        return pnup.ode("y", by_weight, 0.0, doses.observations().times, {"k": k}, **options).mean

    return subjects, predicted


@pytest.mark.parametrize("method", METHODS)
def test_covariates_in_a_plate(x64, method):
    subjects, predicted = study(method, 12)
    for actual, rows in zip(predicted(0.1), subjects, strict=True):
        expected = concentrations(rows, method, 0.1)
        np.testing.assert_allclose(actual[: len(expected)], expected, rtol=1e-5, err_msg=str(rows))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", [pnup.EK1(), pnup.EK1(dt=0.07), pnup.EK0()], ids=repr)
def test_covariates_with_the_filters(x64, method, solver):
    (rows,), predicted = study(method, 1)
    np.testing.assert_allclose(predicted(0.1, solver), concentrations(rows, method, 0.1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_the_gradient_through_covariates(x64, mode):
    subjects, predicted = study("linear", 3)
    slope = jax.jit(jax.grad(lambda k: predicted(k, pnup.Classical(gradient=mode))[:, 0].sum()))(
        0.1
    )
    low, high = (sum(concentrations(x, "linear", k)[0] for x in subjects) for k in (0.0999, 0.1001))
    assert slope == pytest.approx((high - low) / 2e-4, rel=1e-4)


def test_each_steady_state_has_the_covariates_of_its_own_row(x64):
    rows = "1,0,100,1,12,70 / 1,6,.,.,.,140 / 1,20,.,.,.,50 / 1,24,100,1,12,35 / 2,0,100,1,12,140"
    doses = read("ID,TIME,AMT,SS,II,WT / " + rows, covariates={"WT": "locf"})
    with numpyro.plate("subjects", 2):
        path = pnup.ode("y", by_weight, 0.0, [0, 24], {"k": 0.1}, jumps=[doses])
    peaks = 100 / -np.expm1(-12 * np.array([0.1, 0.05, 0.2]))
    np.testing.assert_allclose(path.mean.ravel()[:3], peaks, rtol=1e-5)


def test_covariates_reach_y0_events_and_jumps_but_are_no_reading_of_the_time():
    doses = read("TIME,AMT,EVID,WT / 0,0,2,70 / 4,0,2,80 / 0,0,3,90", covariates={"WT": "locf"})
    jumps = [
        doses,
        pnup.Jump(6, lambda t, y, p: p["WT"]),
        pnup.Event(lambda t, y, p: y - 2 * p["WT"] + 21, lambda t, y, p: p["WT"], direction=1),
    ]
    solution = pnup.solve(lambda t, y, p: 0.0, lambda p: p["WT"], [1, 7], jumps=jumps, solver=SCOUT)
    np.testing.assert_allclose(solution.mean, [70, 70 + 90 + 90])


@pytest.mark.parametrize(("params", "message"), [(0.1, "must be a dict"), ({"WT": 1}, "key 'WT'")])
def test_params_need_room_for_the_covariates(params, message):
    doses = read("TIME,AMT,WT / 0,1,70", covariates={"WT": "locf"})
    with pytest.raises((TypeError, ValueError), match=message):
        pnup.solve(by_weight, 0.0, [1], params, jumps=[doses])


def to_urine(t, y, k):
    return jnp.array([-k * y[0], k * y[0]])


@pytest.mark.parametrize("solver", [SCOUT, pytest.param(pnup.EK0(), marks=pytest.mark.slow)])
def test_urine_is_collected_between_the_rows_that_switch_it_on_and_off(solver):
    rows = "0,100,1,1 / 2,0,2,2 / 4,0,-2,0 / 4,0,2,2 / 7,0,-2,0 / 8,0,2,0 / 9,0,2,2 / 10,0,2,0"
    doses = read("TIME,AMT,CMT,EVID / " + rows, {1: 0, 2: 1}, columns={"DV": None})
    times = doses.observations(compartment=2).times
    urine = pnup.solve(to_urine, [0, 0], times, 0.2, jumps=[doses], solver=solver).mean[:, 1]
    left = 100 * np.exp(-0.2 * np.arange(11))
    expected = [left[2] - left[4], left[4] - left[7], 0, left[9] - left[10]]
    np.testing.assert_allclose(urine, expected, rtol=1e-5, atol=1e-9)


def test_switching_off_ends_an_infusion_and_the_next_dose_switches_on():
    doses = read("TIME,AMT,CMT,EVID,RATE,II,ADDL / 0,100,1,1,20,12,1 / 2,0,-1,2,0,0,0")
    solution = pnup.solve(
        lambda t, y, k: 3 - k * y, 0.0, [2, 11, 13], 0.2, jumps=[doses], solver=SCOUT
    )
    np.testing.assert_allclose(solution.mean, [0, 0, 23 / 0.2 * -np.expm1(-0.2)], rtol=1e-5)


TROUGHS = "TIME,AMT,DV / 0,.,0 / 0,100,. / 0,.,0 / 8755,100,. / 8760,.,0 / 8760,100,. / 8761,.,0"
TROUGH = 100 * np.exp(-1)
AT_SAMPLES = [0, 100, TROUGH, (100 + TROUGH) * np.exp(-0.2)]


def amounts(doses, ts):
    return pnup.solve(decay, 0.0, ts, 0.2, jumps=[doses], solver=pnup.Classical(rtol=1e-10)).mean


@pytest.mark.parametrize(
    "convert",
    [lambda x: x, np.array, list, jnp.asarray, lambda x: pickle.loads(pickle.dumps(x))],
    ids=["as given", "numpy", "list", "float32", "pickled"],
)
def test_a_sample_above_a_dose_keeps_its_time_and_is_read_before_it(convert):
    doses = read(TROUGHS)
    times = convert(doses.observations().times)
    solution = pnup.solve(decay, 0.0, times, 0.2, jumps=[doses], solver=pnup.Classical(rtol=1e-10))
    assert solution.ts.tolist() == [0, 0, 8760, 8761]
    np.testing.assert_allclose(solution.mean, AT_SAMPLES, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:pnup_ppl was called inside")
@pytest.mark.parametrize("is_double", [False, True])
def test_traced_sample_times(is_double):
    doses = read(TROUGHS)
    with jax.enable_x64(is_double):
        actual = jax.jit(lambda ts: amounts(doses, ts))(doses.observations().times)
    np.testing.assert_allclose(actual, AT_SAMPLES, rtol=1e-5)


def test_other_times_show_the_state_after_the_dose():
    doses = read(TROUGHS)
    times = doses.observations().times
    np.testing.assert_allclose(amounts(doses, [0, 5, 8760]), [100, TROUGH, 100 + TROUGH])
    np.testing.assert_allclose(amounts(doses, times[1:3]), AT_SAMPLES[1:3])
    joined = np.union1d(times[2:], [5, 8760])
    np.testing.assert_allclose(
        amounts(doses, joined), [TROUGH, TROUGH, 100 + TROUGH, AT_SAMPLES[3]]
    )


@pytest.mark.parametrize("other", [pnup.Jump([0, 12], 100), "TIME,AMT / 0,100 / 12,100"])
def test_troughs_stay_troughs_under_another_regimen(other):
    times = read("TIME,AMT,DV / 0,.,0 / 0,1,. / 12,.,0 / 12,1,.").observations().times
    actual = amounts(read(other) if isinstance(other, str) else other, times)
    np.testing.assert_allclose(actual, [0, 100 * np.exp(-2.4)], rtol=1e-8)


def test_a_bare_time_that_two_endpoints_read_differently_is_refused():
    doses = read("TIME,AMT,DVID,DV / 0,.,1,0 / 0,100,.,. / 0,.,2,0")
    assert [amounts(doses, doses.observations(endpoint=x).times)[0] for x in (1, 2)] == [0, 100]
    with pytest.raises(ValueError, match="both above and below a dose"):
        amounts(doses, [0])


def test_f_need_not_be_defined_before_a_first_sample():
    doses = read("TIME,AMT,DV / 0,.,0 / 0,100,. / 4,.,0")
    times = doses.observations().times
    solution = pnup.solve(lambda t, y, k: -jnp.sqrt(t) * y, 0.0, times, jumps=[doses], solver=SCOUT)
    np.testing.assert_allclose(solution.mean, [0, 100 * np.exp(-16 / 3)], rtol=1e-4)


def test_y0_holds_at_the_first_row_whatever_the_first_output():
    doses = read("TIME,AMT / 10,100")
    solution = pnup.solve(lambda t, y, k: k * y, 1.0, [0, 10, 20], 0.1, jumps=[doses], solver=SCOUT)
    assert solution.ts.tolist() == [0, 10, 20]
    np.testing.assert_allclose(solution.mean, [1, 101, 101 * np.e], rtol=1e-5)


@pytest.mark.parametrize(
    "above", ["", "0,.,.,.,43 / ", "-0.5,.,.,.,45 / "], ids=["no sample", "at the dose", "earlier"]
)
def test_the_empty_state_before_a_steady_state_counts_for_nothing(above):
    doses = read(f"TIME,AMT,SS,II,DV / {above}0,100,1,12,.")
    result = pnup.propagate(
        decay, 0.0, [0, 12.0], dist.Uniform(0.0999, 0.1001), jumps=[doses], solver=SCOUT
    )
    assert result.trough(0).mean == pytest.approx(100 / np.expm1(1.2), rel=1e-3)
    assert result.first_crossing(0, 100, direction=1).mean == pytest.approx(0, abs=1e-9)
    with pytest.warns(pnup.AccuracyWarning, match="no value in any"):
        assert result.first_crossing(0, 20).never == 1
