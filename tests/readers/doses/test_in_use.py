"""A table together with the rest of the package, and the mistakes that one can make there."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import pnup_ppl as pnup
from tests.readers.doses.truth import (
    COMPARTMENTS,
    EMPTY,
    PARAMS,
    body,
    dose,
    exact,
    frame,
    row,
    samples,
    solve_plate,
    stacked,
)

pytestmark = pytest.mark.unoptimised

TWO = [[row(0), dose(0), *samples(1, 6)], [dose(0.5, 50, rate=25), row(3)]]


def turnover(t, y, k):
    """The first state rests at 1 / k, and the second only counts the events."""
    return jnp.array([1 - k * y[0], 0.0])


def test_an_array_state_with_a_baseline_a_jump_and_an_event():
    rows = [dose(1, 8, rate=4), row(5, evid=3), dose(6, 20)]
    doses = pnup.read_doses(frame([rows]), {2: 0})
    counter = pnup.Event(lambda t, y, k: y[0] - 5, [0, 1], direction=1)
    halving = pnup.Jump(6, lambda t, y, k: jnp.array([-y[0] / 2, 0]))
    solution = pnup.solve(
        turnover,
        lambda k: [1 / k, 0],
        [3, 5, 6],
        0.5,
        jumps=[doses, halving, counter],
        solver=pnup.Classical(),
    )
    infused = 2 + 8 * (1 - np.exp(-1))
    np.testing.assert_allclose(solution.mean, [[infused, 1], [2, 0], [11, 1]], rtol=1e-5)


@pytest.mark.slow
def test_propagation_with_quantities_and_saving(tmp_path):
    table = pd.DataFrame({"TIME": [0], "AMT": 100, "RATE": 50, "II": 12, "SS": 1, "ADDL": 1})
    doses = pickle.loads(pickle.dumps(pnup.read_doses(table, {1: 0}, lag={0: 1.0})))
    result = pnup.propagate(
        lambda t, y, k: -k * y,
        0.0,
        [1, 3, 24],
        dist.Uniform(0.1, 0.2),
        outputs=lambda t, y, k: {"conc": y / 20},
        jumps=[doses],
    )
    nodes, weights = np.polynomial.legendre.leggauss(20)
    k = 0.15 + 0.05 * nodes
    peak = 50 / k * np.expm1(-2 * k) / np.expm1(-12 * k) / 20
    expected = np.array([peak * np.exp(-10 * k), peak, peak * np.exp(-9 * k)]) @ weights / 2
    np.testing.assert_allclose(result.mean["conc"], expected, rtol=1e-4)
    assert result.trough("conc").mean == pytest.approx(expected[0], rel=1e-3)
    result.save(tmp_path / "result.nc")
    assert (pnup.load(tmp_path / "result.nc").mean["conc"] == result.mean["conc"]).all()


@pytest.mark.slow
def test_propagating_a_model_with_a_plate():
    doses = pnup.read_doses(frame(TWO), COMPARTMENTS)

    def model():
        scale = numpyro.sample("scale", dist.Uniform(0.5, 1.5))
        with numpyro.plate("subjects", 2):
            params = PARAMS | {"ke": scale * np.array([0.1, 0.2])}
            times = doses.observations().times
            solver = pnup.Classical()
            pnup.ode("y", body, EMPTY, times, params, jumps=[doses], solver=solver, t0=0)

    result = pnup.propagate_model(model, rule=pnup.Gauss(5))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    for subject, (ke, places) in enumerate([(0.1, [0, 1, 3]), (0.2, [2])]):
        at_nodes = [exact(TWO[subject], PARAMS | {"ke": ke * (1 + x / 2)}) for x in nodes]
        actual = result.mean["blood"][places, subject]
        np.testing.assert_allclose(actual, weights @ at_nodes / 2, rtol=1e-5)


@pytest.mark.slow
def test_fixed_steps_tell_a_trough_from_the_dose_at_its_time(x64):
    rows = [row(0), dose(0, rate=40), row(0), row(12), dose(12), row(12), dose(12), row(12)]
    doses = pnup.read_doses(frame([rows]), COMPARTMENTS)
    times = doses.observations().times
    solution = pnup.solve(body, EMPTY, times, PARAMS, jumps=doses, solver=pnup.EK1(dt=0.1), t0=0)
    np.testing.assert_allclose(solution.mean["blood"], exact(rows, PARAMS), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_a_filter_without_a_jacobian_goes_on_after_a_reset(x64):
    rows = [dose(0), row(29), row(30, evid=3), row(30.5), dose(31, 40), row(33)]
    doses = pnup.read_doses(frame([rows]), COMPARTMENTS)
    times = doses.observations().times
    solution = pnup.solve(body, EMPTY, times, PARAMS, jumps=[doses], solver=pnup.EK0())
    np.testing.assert_allclose(solution.mean["blood"], exact(rows, PARAMS), rtol=1e-5)
    assert solution.std["blood"][1] < 1e-12 * solution.std["blood"][0]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_year_of_tablets_fits_the_default_limit_on_steps():
    def quick_absorption(t, y, ke):
        return [-1.5 * y[0], 1.5 * y[0] - ke * y[1]]

    doses = pnup.read_doses(frame([[dose(0, ii=24, addl=364)]]), {2: 0})
    solution = pnup.solve(quick_absorption, [0, 0], [24 * 365], 0.05, jumps=[doses])
    assert solution.num_steps > 100_000
    trough = 100 * 1.5 / 1.45 * (1 / np.expm1(24 * 0.05) - 1 / np.expm1(24 * 1.5))
    assert solution.mean[0, 1] == pytest.approx(trough, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [pnup.Classical(), pnup.EK1()], ids=["scout", "filter"])
def test_subjects_that_wait_for_each_other_at_many_doses(x64, solver):
    later = samples(7, 50.5, 99, 130)
    subjects = [
        [dose(0, cmt=1, ii=1.5, addl=70), *later],
        [dose(0, rate=40, ii=2, addl=50), *later],
        [dose(1), *later[:2]],
        [dose(0, ii=24, addl=4), *later],
    ]
    params = [PARAMS | {"ke": ke} for ke in (0.1, 0.2, 0.05, 0.3)]
    path = solve_plate(pnup.read_doses(frame(subjects), COMPARTMENTS), stacked(params), solver)
    for amounts, rows, own in zip(path.mean["blood"], subjects, params, strict=True):
        expected = exact(rows, own)
        np.testing.assert_allclose(amounts[: len(expected)], expected, rtol=2e-5)


def test_several_subjects_need_a_choice_or_their_plate():
    doses = pnup.read_doses(frame(TWO), COMPARTMENTS)
    for call in (pnup.solve, pnup.propagate, lambda *x, **k: pnup.ode("y", *x, **k)):
        with pytest.raises(ValueError, match=r"column ID .* 2 subjects.* row 4.* subject="):
            call(body, EMPTY, [1, 2], PARAMS, jumps=[doses])
    for plate in (numpyro.plate("s", 3), numpyro.handlers.seed(rng_seed=0)):
        with pytest.raises(ValueError, match="one plate of size 2"), plate:
            pnup.ode("y", body, EMPTY, np.ones((3, 1)), PARAMS, jumps=[doses])


def test_a_subsample_of_the_right_size_is_not_the_table():
    doses = pnup.read_doses(frame(TWO), COMPARTMENTS)
    with (
        numpyro.handlers.seed(rng_seed=0),
        numpyro.plate("subjects", 5, subsample_size=2),
        pytest.raises(ValueError, match="without a subsample"),
    ):
        pnup.ode("y", body, EMPTY, [1, 2], PARAMS, jumps=[doses])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ts": [2, 1]}, ValueError, "ts decreases"),
        ({"ts": np.array(["2024-01-01"], "M8[D]")}, TypeError, "ts is given in dates"),
        ({"y0": pnup.SteadyState(EMPTY, period=12)}, ValueError, "SS = 1"),
        ({"f": lambda t, y, p: y, "y0": {"gut": 0, "blod": 0}}, ValueError, "Did you mean 'blod'"),
        ({"f": lambda t, y, p: y, "y0": {"gut": 0, "blood": [0, 0]}}, ValueError, "has 2 entries"),
        ({"t0": 0.5}, pnup.AccuracyWarning, "dose at t = 0, but the solve starts at t0 = 0.5"),
    ],
)
def test_a_solve_that_does_not_fit_the_table(arguments, error, message):
    doses = pnup.read_doses(frame([[dose(0)]]), COMPARTMENTS)
    usual = {"f": body, "y0": EMPTY, "ts": [1, 2], "params": PARAMS, "jumps": [doses]}
    with pytest.raises(error, match=message):
        pnup.solve(**usual | arguments)


def test_two_tables_are_refused():
    doses = pnup.read_doses(frame([[dose(0)]]), COMPARTMENTS)
    with pytest.raises(ValueError, match="join their rows"):
        pnup.solve(body, EMPTY, [1], PARAMS, jumps=[doses, doses])


def test_a_field_that_reads_a_restarted_time_is_warned_of():
    doses = pnup.read_doses(frame([[dose(0), row(9), dose(0, evid=4)]]), {2: 0})
    with pytest.raises(pnup.AccuracyWarning, match="TIME starts again"):
        pnup.solve(lambda t, y, p: -t * y, 0.0, [1], jumps=[doses])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"compartments": ["gut", "blood"]}, TypeError, "dict from each CMT"),
        ({"table": [1, 2]}, TypeError, "path, an open file or a pandas DataFrame"),
        ({"subject": 7}, ValueError, "not in column ID .* choose among 0, 1"),
        ({"subject": [0, 0]}, ValueError, "distinct IDs"),
        ({"lag": 0.5}, TypeError, "dict from a state"),
        ({"lag": {1: 0.5}}, ValueError, r"choose among \['gut', 'blood'\]"),
        ({"lag": {"gut": -1}}, ValueError, "non-negative"),
        ({"lag": {"gut": np.ones(2)}}, ValueError, "each subject's value in params"),
        ({"rate": {"gut": 0}}, ValueError, "positive"),
        ({"columns": {"CONC": "DV"}}, ValueError, "no data item"),
        ({"columns": {"DV": "CONC"}}, ValueError, "no column 'CONC'"),
        ({"columns": ["DV"]}, TypeError, "dict from a data item"),
        ({"covariates": ["WT"]}, TypeError, "dict from a column's name"),
        ({"covariates": {"DV": "cubic"}}, ValueError, "choose among"),
        ({"covariates": {"WT": "locf"}}, ValueError, "needs one column 'WT'"),
        ({"bioavailability": {"gut": dist.Beta(2, 2)}}, TypeError, "put it in params"),
        ({"rate": {"gut": lambda t, y, p: 1}}, TypeError, "can be called as"),
    ],
)
def test_wrong_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        pnup.read_doses(**{"table": frame(TWO), "compartments": COMPARTMENTS} | arguments)
