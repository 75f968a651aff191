"""Units, clock times, IDs, endpoints and censoring: what the columns of real studies hold."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pnup_ppl as pnup


def read(text, **options):
    return pnup.read_doses(io.StringIO(text.replace(" / ", "\n")), {1: 0}, **options)


def amount_at(doses, t, k=0.2):
    solution = pnup.solve(
        lambda t, y, k: -k * y, 0.0, [t], k, jumps=[doses], solver=pnup.Classical()
    )
    return solution.mean[0]


@pytest.mark.parametrize(
    "text",
    [
        "TIME,AMT,DUR / 0,100,4",
        "TIME,AMT,RATE,TINF / 0,100,0,4",
        "TIME,AMT,RATE,DUR / 0,100,-2,4",
        "TIME,AMT,RATE,DUR / 0,100,25,4.01",
        "TIME,AMT,TINF / 0,100,4:00",
        "TIME (h),AMT,DUR (min) / 0,100,240",
        "TIME_h,AMT_mg,RATE_g_per_day / 0,100,0.6",
        "Time [hr],Amt [mg/kg],Rate [µg/kg/h] / 0,100,25000",
        "TIME,AMT,RATE / days,mg,mg/week / 0,100,175",
        "TIME,AMT,Rate mg/h,HEART_RATE,SSRI / 0,100,25,70,1",
    ],
)
def test_every_way_to_write_an_infusion(text):
    assert amount_at(read(text), 1) == pytest.approx(125 * -np.expm1(-0.2), rel=1e-5)


def test_bioavailability_slows_an_infusion_of_a_given_duration():
    doses = read("TIME,AMT,DUR / 0,100,4", bioavailability={0: 0.5})
    assert amount_at(doses, 3) == pytest.approx(62.5 * -np.expm1(-0.6), rel=1e-5)


def test_an_interval_in_days_beside_a_time_in_hours():
    doses = read("TIME (h),AMT,II (d),ADDL / 0,100,0.5,1")
    assert amount_at(doses, 13) == pytest.approx(100 * (np.exp(-2.6) + np.exp(-0.2)), rel=1e-5)


def test_columns_are_named_or_ignored():
    text = "Subj,TAFD,Dose (mg),DV,Conc,SS,II / a,0,100,.,.,1,12 / a,1,.,9,4,.,."
    columns = {"ID": "subj", "time": "TAFD", "AMT": "Dose", "DV": "CONC", "SS": None}
    doses = read(text, columns=columns)
    assert (doses.subjects, doses.observations().values.tolist()) == (("a",), [4])
    assert amount_at(doses, 1) == pytest.approx(100 * np.exp(-0.2), rel=1e-5)


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("TIME", "8:30", "34:00"),
        ("DATE,TIME", "1/2/24,8:30", "1/3/24,10:00"),
        ("DATE=DROP,TIME", "12-31-99,8.5", "1-1-00,10"),
        ("DATE,TIME", "31/01/2024,8:30 AM", "01/02/2024,10:00:00"),
        ("DATE,TIME", "01.02.2024,8:30", "02.02.2024,10:00"),
        ("DAT1,TIME", "1/2/24,8:30", "2/2/24,10:00"),
        ("DAT2,TIME", "24/2/28,8:30 pm", "24/2/29,22:00"),
        ("DAT3,TIME", "2024-1-2,8:30", "2024-2-2,10:00"),
        ("DATE,TIME", "-1,8:30", "0,10:00"),
        ("DATE,TIME", "10-12,8:30", "10-13,10:00"),
        ("DATE,TIME", "31JAN2024,8:30", "01FEB2024,10:00"),
        ("DATE,TIME", "20240131,8:30", "20240201,10:00"),
        ("TIME", "2024-03-30T08:30:00+01:00", "2024-03-31T11:00:00+02:00"),
        ("TIME", "2024-02-28 08:30", "2024-02-29 10:00"),
        ("TIME", "13.01.2024 08:30", "14.01.2024 10:00"),
    ],
)
def test_clock_times_and_dates_count_hours_from_the_first_row(heading, first, second):
    rows = "".join(f" / {i},{first},100,. / {i},{second},.,1" for i in (1, 2))
    assert read(f"ID,{heading},AMT,DV{rows}").observations().times.tolist() == [[25.5], [25.5]]


def test_the_times_of_a_data_frame():
    stamps = pd.to_datetime(["2024-01-02 08:30", "2024-01-03 10:00"])
    for times in (
        {"TIME": stamps},
        {"TIME": stamps.tz_localize("Europe/Zurich")},
        {"TIME": stamps - stamps[0]},
        {"DATE": stamps.normalize(), "TIME": stamps.time},
    ):
        doses = pnup.read_doses(pd.DataFrame(times | {"AMT": [100, 0], "DV": 1}), {1: 0})
        assert doses.observations().times.tolist() == [25.5]


def test_ids_that_are_equal_only_as_numbers():
    text = "ID,TIME,AMT / 1.1,0,1 / 1.10,5,2 / 1.2,0,3"
    assert read(text).subjects == ("1.1", "1.10", "1.2")
    assert read(text, subject="1.10").rows.amount.tolist() == [2]
    assert read("ID,TIME,AMT / 01,0,1 / 1.0,5,2 / 1.5,0,3").subjects == (1, 1.5)


def test_a_subject_with_the_initials_of_a_summary():
    assert read("ID,TIME,AMT / AB,0,1 / SD,0,1 / Max,0,1").subjects == ("AB", "SD", "Max")
    assert read("ID,TIME,AMT / AB,0,1 / Mean,0,1 / SD,0,0").subjects == ("AB",)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_letters_are_kept(encoding):
    content = "ID;TIME;AMT (µg);SITE\n1;0;100;Zürich – Süd\n".encode(encoding)
    assert pnup.read_doses(io.BytesIO(content), {1: 0}).covariate("SITE") == "Zürich – Süd"


@pytest.mark.parametrize("item", ["DVID", "YTYPE"])
def test_endpoints_are_never_pooled(item):
    doses = read(f"TIME,AMT,{item},DV / 0,100,.,. / 1,.,1,4 / 1,.,2,90 / 2,.,2,80")
    assert doses.observations(endpoint=2).values.tolist() == [90, 80]
    with pytest.raises(ValueError, match=r"endpoints 1, 2; choose one"):
        doses.observations()
    with pytest.raises(ValueError, match="choose among 1, 2"):
        doses.observations(endpoint=3)


@pytest.mark.parametrize(
    ("heading", "measured", "censored", "limit"),
    [
        ("CENS,DV", "0,4", "1,0.5", 0.5),
        ("BLQ,DV", ".,4", "1,0.5", 0.5),
        ("BQL,LLOQ,DV", "N,0.5,4", "Y,0.5,0", 0.5),
        ("BLQ,DV", "0,4", "1,0", np.nan),
        ("DV", "4", "<0.5", 0.5),
        ("DV,LLOQ", "4,.", "BLQ,0.5", 0.5),
    ],
)
def test_a_censored_sample_holds_its_limit(heading, measured, censored, limit):
    samples = read(f"TIME,AMT,{heading} / 1,.,{measured} / 2,.,{censored}").observations()
    np.testing.assert_array_equal(samples.values, [4, limit])
    assert (samples.mask.tolist(), samples.censored.tolist()) == ([True, False], [False, True])
    assert not samples.above.any()


def test_a_sample_above_the_range_of_the_assay():
    samples = read("TIME,AMT,CENS,DV / 1,.,-1,90 / 2,.,1,0.5").observations()
    assert (samples.censored.tolist(), samples.above.tolist()) == ([True, True], [True, False])


def test_samples_need_their_values():
    with pytest.raises(ValueError, match=r"no column DV .*columns=\{'DV': 'CONC'\}"):
        read("TIME,AMT,CONC / 0,40,0 / 1,0,7.5").observations()


def test_one_long_regimen_costs_the_other_subjects_nothing():
    rows = "".join(f" / {i},0,100,12,{9999 * (i == 0)},. / {i},30,.,.,.,1" for i in range(1000))
    tracemalloc.start()
    doses = read("ID,TIME,AMT,II,ADDL,DV" + rows)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20e6
    path = pnup.ode(
        "y", lambda t, y, k: -k * y, 0.0, doses.observations().times, 0.1, jumps=[doses]
    )
    expected = 100 * np.exp(-0.1 * np.array([30, 18, 6]))
    np.testing.assert_allclose(path.mean[:2, 0], [expected.sum(), expected[0]], rtol=1e-5)
