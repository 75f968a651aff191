"""What a steady state leaves out, what it must wait for, and where its history lies."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup

pytestmark = pytest.mark.unoptimised

SCOUT = pnup.Classical()
PEAK = 100 / -np.expm1(-1.2)
TABLET = pnup.Jump(0, [100, 0, 0])


def table(rows):
    return pnup.read_doses(io.StringIO("TIME,AMT,SS,II,RATE\n" + rows.replace(" / ", "\n")), {1: 0})


def mean(f, y0, ts, params=0.1, **options):
    return pnup.solve(f, y0, ts, params, solver=SCOUT, **options).mean


def decay(t, y, k):
    return -k * y


def with_totals(t, y, k):
    """The drug, its AUC, and the integral of that."""
    return jnp.array([-k * y[0], y[0], y[1]])


def as_matrix(t, y, k):
    return jnp.array([[-k, 0, 0], [1, 0, 0], [k, 0, 0]]) @ y


@pytest.mark.parametrize("f", [with_totals, as_matrix])
@pytest.mark.parametrize("by_table", [True, False])
def test_running_totals_keep_their_first_values(f, by_table):
    y0 = [0.0, 7.0, 0.0]
    options = {"y0": y0, "jumps": [table("0,100,1,12,0")]}
    if not by_table:
        options = {"y0": pnup.SteadyState(y0, period=12), "jumps": [TABLET]}
    assert_allclose(mean(f, ts=[0, 12], **options)[:, :2], [[PEAK, 7], [PEAK - 100, 1007]], 1e-5)


@pytest.mark.parametrize("f", [with_totals, as_matrix])
def test_running_totals_under_a_constant_infusion(f):
    assert_allclose(mean(f, [0, 7, 0], [0], jumps=[table("0,0,1,0,5")]), [[50, 7, 0]], 1e-6)


def test_a_total_that_comes_to_rest_is_part_of_the_steady_state():
    assert_allclose(mean(as_matrix, pnup.SteadyState([1, 0, 0]), [0])[0, 1:], [10, 1], 1e-6)
    periodic = pnup.SteadyState([1, 0, 0], period=3)
    assert_allclose(mean(as_matrix, periodic, [0, 3])[0, 1:], [10, 1], 1e-5)


def test_a_total_that_a_jump_halves_is_not_left_out():
    halving = pnup.Jump(6, lambda t, y, k: [0, -y[1] / 2, 0])
    y0 = pnup.SteadyState([0, 0, 0], period=12)
    first_half = PEAK * -np.expm1(-0.6) / 0.1
    auc = mean(as_matrix, y0, [0, 12], jumps=[TABLET, halving])[0, 1]
    assert auc == pytest.approx(2000 - first_half, rel=1e-5)


@pytest.mark.parametrize("period", [None, 12])
def test_a_system_of_nothing_but_totals_has_no_steady_state(period):
    with pytest.raises(pnup.SolverError, match="never settles"):
        mean(lambda t, y, k: k, pnup.SteadyState(0.0, period=period), [0, 1])


def test_a_total_that_a_threshold_reads_is_not_left_out():
    def f(t, y, k):
        return jnp.array([-jnp.where(y[1] > 1e9, 2 * k, k) * y[0], y[0]])

    with pytest.raises(pnup.SolverError, match="never settles"):
        mean(f, [0, 0], [0, 12], jumps=[table("0,100,1,12,0")])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "amount"), [("0,100,1,12,0", 100), ("0,0,1,0,5", 50 * -np.expm1(-1.2))]
)
def test_the_gradient_beside_a_running_total(x64, row, amount):
    def auc(k):
        return mean(with_totals, [0, 0, 0], [12], k, jumps=[table(row)])[0, 1]

    slope = -1e4 if amount == 100 else 5 * (1200 * np.exp(-1.2) + 2000 * np.expm1(-1.2))
    assert_allclose(jax.value_and_grad(auc)(0.1), [amount / 0.1, slope], 1e-5)


@pytest.mark.parametrize("row", ["0,100,1,12,0", "0,0,1,0,5"])
@pytest.mark.parametrize("change", [0, 6])
def test_a_later_switch_does_not_change_the_past(row, change):
    def f(t, y, k):
        return -jnp.where(t >= change, 0.3, k) * y

    expected = PEAK if "100" in row else 50
    assert mean(f, 0.0, [0, 9], jumps=[table(row)])[0] == pytest.approx(expected, rel=1e-6)


def test_ss_2_counts_a_baseline_once():
    doses = table("0,100,1,24,0 / 12,100,2,24,0")
    assert mean(lambda t, y, k: 3 - k * y, 30.0, [12], jumps=[doses])[0] == pytest.approx(
        30 + PEAK, 1e-5
    )


def test_ss_2_fails_for_saturable_kinetics():
    with pytest.raises(pnup.SolverError, match=r"SS = 2 at t = 12 .*linear"):
        mean(
            lambda t, y, k: -20 * y / (50 + y),
            0.0,
            [13],
            jumps=[table("0,100,1,24,0 / 12,100,2,24,0")],
        )


def by_difference(t, y, p):
    flux = p["k"] * (y[0] - y[1])
    return jnp.array([2 * p["e"] - flux, flux - p["e"] * y[1]])


def by_mass_action(t, y, p):
    return jnp.array([[-p["k"], p["k"]], [p["k"], -p["k"] - p["e"]]]) @ y + jnp.array(
        [2 * p["e"], 0]
    )


@pytest.mark.parametrize(("f", "most"), [(by_difference, 19), (by_mass_action, 14)])
def test_a_very_slow_mode_gives_the_right_state_or_none(f, most):
    solved = []
    for decades in range(6, most + 1):
        params = {"k": 1.3e6, "e": 1.3 * 10.0 ** (6 - decades)}
        try:
            y = mean(f, pnup.SteadyState(np.ones(2)), [0], params)[0]
        except pnup.SolverError:
            continue
        # The rounding of k + e is part of the second model.
        assert_allclose(y[1], 2, rtol=max(1e-3, 10.0 ** (decades - 15)), err_msg=f"{decades=}")
        solved.append(decades)
    assert solved[:4] == [6, 7, 8, 9]


def test_the_rounding_of_conserved_totals_is_no_slow_mode():
    def binding(t, y, p):
        on, off, change = p["a"] * y[0] * y[1], p["b"] * y[2], p["c"] * y[2] - y[3]
        return jnp.array([off - on, off - on, on - (p["b"] + p["c"]) * y[2] + y[3], change])

    params = {name: dist.LogNormal(0, 3) for name in "abc"}
    y0 = pnup.SteadyState([1.0, 0.7, 0, 0])
    result = pnup.propagate(binding, y0, [0], params, rule=pnup.QuasiMonteCarlo(2048), solver=SCOUT)
    assert result.mean[0] @ [1, 0, 1, 1] == pytest.approx(1, rel=1e-6)


def steady_level(t, lag):
    return PEAK * np.exp(-0.1 * ((np.asarray(t) - lag) % 12))


@pytest.mark.parametrize("lag", [3.0, 14.0, 24.0, 41.0])
def test_a_dose_that_lags_beyond_the_period_has_had_forerunners(lag):
    y0, ts = pnup.SteadyState(0.0, period=12), [0, 7, 13, 20]
    for times in (lambda p: p["lag"] + np.array([0, 12, 24]), lag + np.array([0, 12, 24])):
        actual = mean(lambda t, y, p: -0.1 * y, y0, ts, {"lag": lag}, jumps=[pnup.Jump(times, 100)])
        assert_allclose(actual, steady_level(ts, lag), 1e-5)


def test_a_later_dose_beside_a_regimen_must_say_whether_it_repeats():
    def level(repeats):
        jumps = [pnup.Jump(0, 100), pnup.Jump(lambda k: 140 * k, 100, repeats=repeats)]
        return mean(decay, pnup.SteadyState(0.0, period=12), [0, 1], jumps=jumps)[0]

    assert_allclose([level(False), level(True)], [PEAK, PEAK + steady_level(0, 14)], 1e-5)
    with pytest.raises(pnup.SolverError, match="repeats=True"):
        level(None)


@pytest.mark.parametrize(
    ("times", "error"), [(0.5, ValueError), (lambda k: 5 * k, pnup.SolverError)]
)
def test_a_dose_before_the_first_output_is_never_lost(times, error):
    jumps = [pnup.Jump(times, 100)]
    with pytest.raises(error, match="time at which y0 holds as t0"):
        mean(decay, 0.0, [1, 2], jumps=jumps)
    assert mean(decay, 0.0, [1, 2], jumps=jumps, t0=0)[1] == pytest.approx(
        100 * np.exp(-0.15), 1e-5
    )


def test_each_subject_is_held_to_its_own_first_time():
    dose, ts = pnup.Jump(lambda k: 5 * k, 100), np.array([[0, 2.0], [1, 2]])
    with pytest.warns(pnup.AccuracyWarning, match="for subject 1"):
        path = pnup.ode("y", decay, 0.0, ts, 0.1, jumps=[dose])
    assert path.success.tolist() == [True, False]
