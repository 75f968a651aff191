"""Dates as times. The truth is y = y0·exp(−k·t), with t counted in days."""

import datetime
import subprocess
import sys
from zoneinfo import ZoneInfo

import arviz as az
import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from tests.support import FINE, ROOT, decay

# The dates span a leap day. In Berlin, the clocks went forward on 29 March 2020.
DAYS = np.array([0, 1, 2, 4, 7])
DATES = np.datetime64("2020-02-27") + DAYS * np.timedelta64(1, "D")
INDEX = pd.DatetimeIndex(DATES)
ZONED = pd.date_range("2020-03-27", periods=5, tz="Europe/Berlin")
ZONED_DAYS = np.array([0, 24, 48, 71, 95]) / 24
DAY = datetime.date(2020, 2, 29)


def solve(ts, jumps=(), **options):
    solver = pnup.EK1(dt=0.02, jumps=jumps)
    return pnup.solve(decay, 1.0, ts, {"k": 0.5}, solver=solver, **options)


def propagate(ts, **options):
    params = {"k": dist.Gamma(25, 50)}
    return pnup.propagate(decay, (1, 2), ts, params, solver=FINE, names=["a", "b"], **options)


def true_mean(days):
    return (1 + days / 50) ** -25


@pytest.fixture(scope="module", params=["naive", "zoned"])
def dated(request):
    ts, days = (INDEX, DAYS) if request.param == "naive" else (ZONED, ZONED_DAYS)
    return propagate(ts), ts, days


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "ts",
    [
        DATES,
        DATES.astype("datetime64[ns]"),
        DATES.astype("datetime64[12h]"),
        list(DATES),
        DATES.tolist(),
        INDEX,
        list(INDEX),
        INDEX.to_pydatetime(),
        pd.Series(INDEX, index=range(5, 10)),
        pd.Series(INDEX.date),
        xarray.DataArray(INDEX),
        (DATES[0], INDEX[1], DAY, datetime.datetime(2020, 3, 2), DATES[4]),
    ],
)
def test_every_kind_of_date_counts_in_days(ts):
    solution = solve(ts)
    assert_array_equal(solution.ts, DAYS)
    assert_array_equal(solution.dates, DATES)
    assert_allclose(solution.mean, np.exp(-DAYS / 2), rtol=1e-6)
    assert "from 2020-02-27 to 2020-03-05" in repr(solution)


@pytest.mark.parametrize(
    ("ts", "days"),
    [
        (np.arange("2020-01", "2020-06", dtype="datetime64[M]"), [0, 31, 60, 91, 121]),
        (np.arange("1665-06-18", "1665-06-23", dtype="datetime64[D]"), range(5)),
        (pd.date_range("2020", periods=5, freq="3600000000001ns"), np.arange(5) / 24),
        (DATES[::-1], DAYS[::-1] - 7),
    ],
    ids=["months", "before nanoseconds reach", "odd nanoseconds", "backward"],
)
def test_the_dates_come_back_exactly(ts, days):
    solution = solve(ts)
    assert_allclose(solution.ts, days, rtol=1e-12)
    assert_array_equal(solution.dates, ts)


@pytest.mark.parametrize(
    "ts",
    [
        ZONED,
        pd.Series(ZONED),
        ZONED.tz_convert("dateutil/Europe/Berlin"),
        [datetime.datetime(2020, 3, 27 + i, tzinfo=ZoneInfo("Europe/Berlin")) for i in range(5)],
    ],
)
def test_zoned_dates_count_the_time_that_passed(ts):
    solution = solve(ts, t0=pd.Timestamp("2020-03-26 11:00", tz="UTC"))
    assert_allclose(solution.ts, ZONED_DAYS + 0.5)
    assert (solution.dates == ZONED).all()


def test_numbers_have_no_dates():
    assert solve(DAYS).dates is None
    assert_array_equal(solve(pd.Series(DAYS), pd.Series([1.0])[:0]).ts, DAYS)


def test_the_field_and_the_jumps_get_days_since_t0():
    jumps = [
        DAY,
        pnup.Jump([DAY, pd.Timestamp("2020-03-03 06:00")], lambda t, y, p: 100 * t),
        pnup.Jump(lambda p: p["lag"], 10.0),
    ]
    solution = pnup.solve(
        lambda t, y, p: 2 * t,
        0.0,
        DATES,
        {"lag": 2.5},
        t0=datetime.date(2020, 2, 26),
        solver=pnup.EK1(2, 0.5, jumps=jumps),
    )
    added = np.array([0, 0, 310, 310, 935])
    assert_allclose(solution.mean, (DAYS + 1) ** 2 + added, atol=1e-6)


def test_other_dates_compile_nothing(compilations):
    solve(DATES)
    compilations.clear()
    assert solve(ZONED).success
    assert not compilations


NAT = np.datetime64("NaT", "D")
HOUR = np.timedelta64(1, "h")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t0": 0}, "t0 is given in numbers, but ts in dates; give t0 in dates"),
        ({"ts": DAYS, "t0": DAY}, "t0 is given in dates, but ts in numbers"),
        ({"jumps": [2.0]}, "jumps is given in numbers.*days since the start"),
        ({"ts": DAYS, "jumps": pnup.Jump(DATES, 1.0)}, "jumps is given in dates"),
        ({"ts": DAYS, "jumps": INDEX}, "jumps is given in dates"),
        ({"jumps": [DAY, 2.0]}, "jumps mixes dates with 2.0"),
        ({"jumps": pnup.Jump(lambda p: DATES)}, "returned dates; return days since the start"),
        ({"ts": [DATES[0], 3]}, "ts mixes dates with 3"),
        ({"ts": np.array([0, DATES[0]], object)}, "ts mixes dates with 0"),
        ({"ts": [DATES[0], NAT]}, r"ts\[1\] is NaT"),
        ({"ts": pd.DatetimeIndex([None, DAY], tz="UTC")}, r"ts\[0\] is NaT"),
        ({"t0": pd.NaT}, "t0 is NaT"),
        ({"jumps": [NAT]}, r"jumps\[0\] is NaT"),
        ({"t0": ZONED[0]}, "t0 has a time zone and ts has none"),
        ({"ts": ZONED, "jumps": [DAY]}, "ts has a time zone and jumps has none"),
        ({"ts": [DAY, ZONED[0]]}, "ts mixes dates that have a time zone"),
        ({"ts": INDEX - INDEX[0]}, "ts holds durations.*divide"),
        ({"ts": [DATES[0], HOUR]}, "ts holds durations"),
        ({"ts": DAYS, "jumps": [1, HOUR]}, "jumps holds durations"),
        ({"t0": datetime.timedelta(0)}, "t0 holds durations"),
        ({"ts": INDEX.to_period("D")}, "ts holds pandas Periods.*to_timestamp"),
        ({"ts": pd.Series(["20200301", "20200302"])}, "the text '20200301'.*pd.to_datetime"),
        ({"t0": "2020-02-01"}, "t0: expected real numbers or dates"),
        ({"ts": DATES[[0, 2, 1, 3]]}, r"ts\[2\] = 2020-02-28 follows ts\[1\] = 2020-02-29"),
        ({"t0": DAY}, r"t0 is 2020-02-29; .*at most ts\[0\] = 2020-02-27"),
        ({"ts": DAY}, "ts must be a non-empty one-dimensional"),
        ({"ts": INDEX[:0]}, "ts must be a non-empty one-dimensional"),
        ({"t0": DATES}, "t0 must be a single time"),
    ],
)
def test_bad_dates_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**{"ts": DATES} | arguments)


def test_a_lost_dose_and_a_failure_are_dated():
    early = pnup.Jump(datetime.datetime(2020, 2, 1, 8, 30), 1.0)
    with pytest.raises(ValueError, match=r"2020-02-01 08:30 comes before t = 2020-02-27"):
        solve(DATES, early)
    with pytest.raises(pnup.SolverError, match="t counts the days since 2020-02-27"):
        pnup.solve(decay, 1.0, DATES, {"k": 1e308}, solver=FINE)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # ArviZ divides by the zero spread at t0.
def test_dates_select_in_xarray_and_arviz(dated):
    result, ts, days = dated
    row = result.to_xarray(quantiles=0.5).sel(time=ts[3], state="a")
    assert_allclose([row["mean"], row["days_since_start"]], [true_mean(days[3]), days[3]], 1e-6)
    table = az.summary(result.to_arviz(), "a", coords={"time": ts[3:]}, kind="stats", round_to=6)
    assert_allclose(table["mean"], true_mean(days[3:]), rtol=2e-3)
    assert str(ts[3].date()) in table.index[0]


def test_dates_label_the_summaries_and_the_plots(dated):
    result, ts, _ = dated
    indices = result.sensitivity()
    for shown in (result, indices):
        assert (shown.dates == ts).all()
        assert f"at {ts[-1].date()}" in repr(shown)
    for panel, _ in (result.plot(), result.plot_variance(), indices.plot()):
        assert_allclose(panel.lines[0].get_xydata()[:, 0], matplotlib.dates.date2num(ts), 1e-12)
        panel.figure.canvas.draw()
        assert matplotlib.dates.date2num(ts[0]) - 1 < panel.get_xlim()[0]
        assert panel.get_xlabel().startswith("date")
    assert result.plot_variance(share=True)[0].get_xlim()[0] > 18_000


def test_data_and_references_are_placed_by_their_dates(dated):
    result, ts, _ = dated
    later = ts + pd.Timedelta(hours=36)
    values = np.arange(5.0)
    for options in (
        {"data": (later, values)},
        {"data": pd.Series(values, later)},
        {"data": pd.DataFrame({"time": later, "a": values})},
        {"reference": solve(later)},
    ):
        (panel,) = result.plot(states="a", **options)
        places = panel.lines[1].get_xydata()[:, 0]
        assert_allclose(places, matplotlib.dates.date2num(later), 1e-12)
    with pytest.raises(TypeError, match="the time of data is given in numbers"):
        result.plot(states="a", data=(DAYS, values))


def test_a_date_picks_a_cloud_in_the_phase_plane(dated):
    result, ts, days = dated
    (cloud,) = result.plot_phase(times=ts[3]).collections
    assert cloud.get_label().startswith(str(ts[3].date()))
    assert_allclose(cloud.get_offsets()[:, 0].mean(), true_mean(days[3]), rtol=0.01)
    with pytest.raises(ValueError, match=f"05:00.* is not; the nearest is {ts[0].date()}"):
        result.plot_phase(times=[ts[0] + pd.Timedelta(hours=5)])


def test_a_file_keeps_the_dates(dated, tmp_path):
    result, ts, _ = dated
    result.save(tmp_path / "result.nc", num_draws=0)
    loaded = pnup.load(tmp_path / "result.nc")
    assert repr(loaded) == repr(result)
    assert_array_equal(loaded.ts, result.ts)
    xarray.testing.assert_identical(loaded.to_xarray(), result.to_xarray())
    with xarray.open_dataset(tmp_path / "result.nc", engine="h5netcdf") as data:
        assert data.attrs["format_version"] == 2
        assert_array_equal(data["time"], ts.tz_convert(None) if ts.tz else ts)


def test_the_file_of_version_2_opens_whole():
    loaded = pnup.load(ROOT / "tests/report/saved/version-2.nc")
    days = np.array([24, 47]) / 24
    assert list(map(str, loaded.dates)) == [
        "2020-03-29 00:00:00+01:00",
        "2020-03-30 00:00:00+02:00",
    ]
    assert_allclose(loaded.ts, days)
    assert_allclose(loaded.mean, (1 + days / 25) ** -25, rtol=1e-5)
    assert_allclose(loaded.sample(0, 4096).mean(axis=0), loaded.mean, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_dates_pass_through_jit_and_vmap(x64):
    def at_rate(rate):
        params = {"k": dist.Gamma(25, rate)}
        return pnup.propagate(decay, 1.0, ZONED, params, rule=pnup.Gauss(8), solver=FINE)

    both = jax.jit(jax.vmap(at_rate))(np.array([25.0, 50.0]))
    second = jax.tree.map(lambda x: x[1], both)
    assert (both.dates == ZONED).all()
    assert_allclose(second.to_xarray()["mean"].sel(time=ZONED)[:, 0], true_mean(ZONED_DAYS), 1e-6)


def test_importing_the_package_does_not_import_pandas():
    program = "import sys, pnup_ppl; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
