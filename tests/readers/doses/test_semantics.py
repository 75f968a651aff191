"""NONMEM's rules, against superposition and SciPy. All cases are subjects of one plate.

So one compiled program serves them all, and shows too that no subject gets another's doses.
"""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pnup_ppl as pnup
from tests.readers.doses.truth import (
    COMPARTMENTS,
    HALF_SATURATION,
    MODIFIERS,
    PARAMS,
    body,
    dose,
    exact,
    frame,
    random_subject,
    row,
    samples,
    solve_plate,
    stacked,
)

pytestmark = pytest.mark.unoptimised

LATER = samples(0, 1, 5, 11.9, 12, 13, 24, 30, 61)
RULES = {
    "no dose at all": (LATER, {}),
    "additional doses": ([dose(0, cmt=1, ii=12, addl=3), *LATER], {"lag": 1.5}),
    "a sample meets a lagged dose": ([dose(0, ii=12, addl=1), *LATER], {"lag": 1}),
    "F shortens a given rate": ([dose(0, rate=8), *LATER], {"bioavailability": 0.3}),
    "F shortens a modelled rate": ([dose(0, rate=-1), *LATER], {"bioavailability": 0.3}),
    "F slows a modelled duration": ([dose(0, rate=-2), *LATER], {"bioavailability": 0.3}),
    "a duration of zero is a bolus": (
        [dose(0, rate=-2, ss=1, ii=12, addl=1), *LATER[:4], row(12), dose(12, rate=-2), *LATER[4:]],
        {"duration": 0},
    ),
    "F is zero": (
        [dose(0, ss=1, ii=12), *(dose(0, rate=x) for x in (5, -1, -2)), *LATER],
        {"bioavailability": 0},
    ),
    "doses at one time": ([dose(0), dose(0), dose(0, cmt=1), dose(0, rate=20), *LATER], {}),
    "infusions overlap": ([dose(0, rate=4, ii=6, addl=3), *LATER], {}),
    "morning and evening at steady state": (
        [dose(0, ss=1, ii=24), row(5), dose(12, 50, ss=2, ii=24), *samples(12, 20, 40)],
        {},
    ),
    "SS=2 lets earlier doses go on": (
        [dose(0, rate=5, ii=24, addl=1), dose(0, 50, cmt=1, ss=2, ii=8), *LATER],
        {},
    ),
    "SS=1 cancels them": (
        [dose(-9, rate=5, ii=24, addl=2), dose(-1), dose(0, 50, ss=1, ii=8), *LATER],
        {"lag": 2},
    ),
    **{
        f"SS with a lag of {lag}": ([dose(0, ss=1, ii=12, addl=1), *LATER], {"lag": lag})
        for lag in (11.999999, 12, 12.000001, 29, 96)
    },
    **{
        f"SS infusion of {hours} hours": (
            [dose(0, rate=-2, ss=1, ii=12, addl=1), *LATER],
            {"duration": hours, "lag": 5},
        )
        for hours in (7, 12, 24, 40)
    },
    "SS where the lag is three intervals by rounding alone": (
        [dose(0.7, ss=1, ii=0.1), *samples(0.75, 0.85, 1.05, 3)],
        {"lag": 0.3},
    ),
    "a constant infusion ignores F and lag": (
        [dose(0, 0, ss=1, rate=7), *LATER],
        {"bioavailability": 0.5, "lag": 3},
    ),
    "a constant infusion at a modelled rate": ([dose(0), dose(0, 0, ss=2, rate=-1), *LATER], {}),
    "a reset cancels what is under way": (
        [dose(0, rate=5, ii=12, addl=4), dose(3), row(5), row(6, evid=3), *samples(6, 8, 40)],
        {"lag": 4},
    ),
    "a reset with a dose": ([dose(0, ii=6, addl=9), dose(12, 30, evid=4), *samples(12, 19)], {}),
    "a reset meets a dose by rounding alone": (
        [dose(0, ii=0.7, addl=9), row(2), row(2.1, evid=3), *samples(2.1, 5)],
        {},
    ),
    "samples before, between and after doses": (
        [row(0), dose(0), row(0), row(12), dose(12), row(12), dose(12, ss=1, ii=6), row(12)],
        {},
    ),
    "an additional dose precedes the rows at its time": (
        [dose(0, ii=12, addl=1), row(12), dose(12, 30), row(12)],
        {},
    ),
    "time starts again": (
        [dose(0, ii=24, addl=5), row(30), dose(0, 50, evid=4), *samples(0, 4), row(1, 3), row(2)],
        {},
    ),
}
SATURABLE = {"ke": 0.0, "vmax": 12.0}
NONLINEAR = {
    "tablets": ([dose(0, cmt=1, ss=1, ii=12), *samples(0, 3, 11)], SATURABLE | {"lag": 2}),
    "constant": ([dose(0, 0, ss=1, rate=9), row(0)], SATURABLE),
}
RANDOM = [random_subject(np.random.default_rng(seed)) for seed in range(60)]
SUBJECTS = [(rows, PARAMS | p) for rows, p in [*RULES.values(), *NONLINEAR.values(), *RANDOM]]
NUMBERS = {name: number for number, name in enumerate([*RULES, *NONLINEAR])}


@pytest.fixture(scope="module")
def doses():
    with jax.enable_x64(True):
        return pnup.read_doses(frame([rows for rows, _ in SUBJECTS]), COMPARTMENTS, **MODIFIERS)


def blood(doses, solver=None):
    with jax.enable_x64(True):
        path = solve_plate(doses, stacked([p for _, p in SUBJECTS]), solver)
        return np.asarray(path.mean["blood"])


@pytest.fixture(scope="module")
def scouted(doses):
    return blood(doses)


def assert_exact(amounts, number):
    rows, params = SUBJECTS[number]
    expected = exact(rows, params)
    np.testing.assert_allclose(
        amounts[number, : len(expected)],
        expected,
        rtol=2e-5,
        atol=1e-7,
        err_msg=f"{params}\n{frame([rows])}",
    )


@pytest.mark.parametrize("rule", RULES)
def test_a_rule(scouted, rule):
    assert_exact(scouted, NUMBERS[rule])


def test_random_tables(scouted):
    for number in range(len(NUMBERS), len(SUBJECTS)):
        assert_exact(scouted, number)


@pytest.mark.slow
def test_the_filter_follows_the_same_rules(doses):
    filtered = blood(doses, pnup.EK1())
    for number, (_, params) in enumerate(SUBJECTS):
        if not params["vmax"]:
            assert_exact(filtered, number)


def test_saturable_elimination_under_repeated_tablets(scouted):
    def advanced(y, hours):
        def field(t, y):
            return list(body(t, {"gut": y[0], "blood": y[1]}, SATURABLE).values())

        return solve_ivp(field, (0, hours), y, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]

    tablet = np.array([100.0, 0.0])
    after_dose = tablet
    for _ in range(100):
        after_dose = advanced(after_dose, 12) + tablet
    expected = [advanced(after_dose, hours)[1] for hours in (10, 1, 9)]
    np.testing.assert_allclose(scouted[NUMBERS["tablets"], :3], expected, rtol=1e-5)


def test_saturable_elimination_under_a_constant_infusion(scouted):
    expected = brentq(lambda y: 12 * y / (HALF_SATURATION + y) - 9, 0, 1e4)
    assert scouted[NUMBERS["constant"], 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "change", "message"),
    [
        ("tablets", {"vmax": 8.0}, "never settles"),
        ("constant", {"vmax": 8.0}, "never settles"),
        ("additional doses", {"lag": -0.1}, "must not be negative"),
        ("additional doses", {"bioavailability": -0.1}, "must not be negative"),
        ("F shortens a modelled rate", {"rate": 0.0}, "must be positive"),
        ("F slows a modelled duration", {"duration": -0.1}, "must not be negative"),
        ("a constant infusion at a modelled rate", {"rate": -1.0}, "must be positive"),
        ("SS with a lag of 96", {"lag": 109.0}, "may span 8 intervals"),
    ],
)
def test_what_has_no_answer_fails_loudly(x64, doses, case, change, message):
    params = [p | change if i == NUMBERS[case] else p for i, (_, p) in enumerate(SUBJECTS)]
    with pytest.warns(pnup.AccuracyWarning, match=message):
        path = solve_plate(doses, stacked(params))
    assert np.flatnonzero(~np.asarray(path.success)).tolist() == [NUMBERS[case]]
    assert np.isnan(path.mean["blood"][NUMBERS[case]]).all()
