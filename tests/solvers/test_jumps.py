"""Declared jumps and undeclared switches, against the closed form of a one-compartment model."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.solvers.systems import by_scipy, error_by_range
from tests.support import decay, slow

pytestmark = pytest.mark.unoptimised

HOURS = np.linspace(0, 48, 97)
DOSES = [0, 12, 12, 24.25, 48, 60]


def after_doses(ts, doses, k):
    since = np.subtract.outer(ts, doses)
    return (np.exp(-k * np.maximum(since, 0)) * (since >= 0)).sum(axis=-1)


def during_infusion(ts, start, stop, k):
    return (np.exp(-k * np.maximum(ts - stop, 0)) - np.exp(-k * np.maximum(ts - start, 0))) / k


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (pnup.EK1, {}),
        slow(pnup.EK1, {"smooth": True}),
        slow(pnup.EK1, {"dt": 0.07}),
        slow(pnup.EK0, {"rtol": 1e-7}),
        slow(pnup.Classical, {}),
        slow(pnup.Classical, {"solver": diffrax.Tsit5()}),
    ],
)
def test_repeated_doses_with_uncertain_bioavailability(solver, options):
    doses = pnup.Jump(DOSES, lambda t, y, p: 100 * p["F"])
    params = {"k": 0.2, "F": dist.Beta(8, 2)}
    result = pnup.propagate(
        decay, 0.0, HOURS, params, rule=pnup.Gauss(3), solver=solver(jumps=doses, **options)
    )
    unit = 100 * after_doses(HOURS, DOSES, 0.2)
    assert_allclose(result.mean, 0.8 * unit, rtol=1e-6)
    assert_allclose(result.std, np.sqrt(0.8 * 0.2 / 11) * unit, rtol=1e-5)


@pytest.mark.slow
def test_oral_doses_into_one_part_of_a_dict_state():
    def f(t, y, p):
        return {"gut": -1.5 * y["gut"], "blood": 1.5 * y["gut"] - 0.2 * y["blood"]}

    jumps = [pnup.Jump(0, {"gut": 200}), 5.0, pnup.Jump([12, 24], lambda t, y, p: {"gut": t})]
    blood = pnup.solve(f, {"gut": 0, "blood": 0}, HOURS, solver=pnup.EK1(jumps=jumps)).mean["blood"]
    expected = sum(
        dose * 1.5 / 1.3 * (after_doses(HOURS, [t], 0.2) - after_doses(HOURS, [t], 1.5))
        for t, dose in [(0, 200), (12, 12), (24, 24)]
    )
    assert_allclose(blood, expected, rtol=1e-6)


@pytest.mark.parametrize("smooth", [False, slow(True)])
@pytest.mark.slow
def test_a_jump_scales_the_uncertainty_with_the_state(smooth):
    solver = pnup.EK1(order=2, smooth=smooth, jumps=pnup.Jump(1, lambda t, y, p: 9 * y))
    solution = pnup.solve(decay, 1.0, [0, 1 - 1e-9, 1, 2], {"k": 1.0}, solver=solver)
    assert_allclose(solution.mean[2:], 10 * np.exp([-1, -2]), rtol=1e-4)
    if smooth:
        assert_allclose(solution.std[2], 10 * solution.std[1], rtol=1e-6)
    else:  # the last step has not been conditioned on yet
        assert 5 * solution.std[1] < solution.std[2] < 10 * solution.std[1]


@pytest.mark.slow
def test_each_node_doses_at_its_own_time():
    solver = pnup.EK1(jumps=pnup.Jump(lambda p: p["lag"] + jnp.array([0, 12]), 1.0))
    params = {"k": 0.2, "lag": dist.Uniform(0, 20)}
    result = pnup.propagate(decay, 0.0, HOURS, params, rule=pnup.Gauss(4), solver=solver)
    for lag, mean in zip(result.nodes["lag"], result.component_means, strict=True):
        assert_allclose(mean[:, 0], after_doses(HOURS, [lag, lag + 12], 0.2), rtol=1e-6)


@pytest.mark.slow
def test_times_that_differ_by_float32_rounding_count_as_one():
    ts = np.array([0, 0.7, 0.9, 1.3], np.float32)
    assert (ts[1:].astype(float) < [0.7, 0.9, 1.3]).all()
    solver = pnup.EK1(jumps=pnup.Jump([0.7, 0.9, 1.3], 1.0))
    assert_allclose(pnup.solve(decay, 0.0, ts, {"k": 0.0}, solver=solver).mean, [0, 1, 2, 3])
    ts, solver = [0, 0.1, 0.2, 0.3], pnup.EK1(jumps=pnup.Jump(jnp.array([0.1, 0.2, 0.3]), 1.0))
    assert_allclose(pnup.solve(decay, 0.0, ts, {"k": 0.0}, solver=solver).mean, [0, 1, 2, 3])


def infusion(t, y, p):
    return jnp.where((t >= p["start"]) & (t <= p["stop"]), 1.0, 0.0) - 0.2 * y


@pytest.mark.parametrize(
    "options", [{}, slow({"dt": 0.1}), slow({"dt": 0.1, "calibration": "dynamic"})]
)
@pytest.mark.parametrize("ends", [(3.05, 7.0), (0.0, 48.0)])
def test_a_declared_infusion(options, ends):
    params = dict(zip(("start", "stop"), ends, strict=True))
    solution = pnup.solve(infusion, 0.0, HOURS, params, solver=pnup.EK1(jumps=ends, **options))
    assert_allclose(solution.mean, during_infusion(HOURS, *ends, 0.2), rtol=1e-6)
    if options:
        assert solution.num_steps == 480 + (ends[0] > 0)


@pytest.mark.parametrize("solver", [pnup.EK1(), slow(pnup.Classical())], ids=lambda x: x.summary())
@pytest.mark.parametrize("ends", [(20.0, 99.0), (20.3, 20.301), (0.0, 1e-4), (47.9, 48.0)])
def test_an_undeclared_infusion_is_found_however_short(solver, ends):
    params = dict(zip(("start", "stop"), ends, strict=True))
    solution = pnup.solve(infusion, 0.0, HOURS, params, solver=solver)
    truth = during_infusion(HOURS, *ends, 0.2)
    assert error_by_range(solution.mean, truth) < 1e-6
    # rtol bounds a step, so holding every value of a long decay to 1e-6 takes a smaller one.
    tighter = dataclasses.replace(solver, rtol=1e-8)
    assert_allclose(pnup.solve(infusion, 0.0, HOURS, params, solver=tighter).mean, truth, rtol=1e-6)


def test_an_undeclared_switch_in_decreasing_time():
    ts = HOURS[::-1]
    solution = pnup.solve(infusion, 6.0, ts, {"start": 20.0, "stop": 20.01})
    truth = (
        6 * np.exp(0.2 * (48 - ts))
        - (ts <= 20) * (np.exp(0.2 * (20.01 - ts)) - np.exp(0.2 * (20 - ts))) / 0.2
    )
    assert_allclose(solution.mean, truth, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_other_ways_to_write_a_pulse():
    def f(t, y, p):
        rates = [
            jnp.where(t % 16 < 0.01, 1.0, 0.0),
            jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([5, 5.01]), t)],
            jax.lax.cond(t < 9, lambda: 0.0, lambda: jnp.heaviside(9.01 - t, 0.0)),
            (jnp.floor(t - 20) - jnp.floor(t - 20.01)) * (abs(t - 20) < 0.5),
        ]
        return sum(rates) - 0.2 * y

    expected = sum(during_infusion(HOURS, t, t + 0.01, 0.2) for t in (0, 16, 32, 5, 9, 20))
    assert_allclose(pnup.solve(f, 0.0, HOURS).mean, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_watching_the_switches_repeats_no_side_effect():
    seen = []

    def f(t, y, p):
        jax.debug.callback(lambda y: seen.append(float(y)), y)
        return jnp.where(t < 1, 1.0, 0.0)

    solution = pnup.solve(f, 5.0, [0, 2], solver=pnup.EK1(order=1))
    jax.effects_barrier()
    assert_allclose(solution.mean, [5, 6])
    assert min(seen) >= 5


@pytest.mark.slow
@pytest.mark.version_dependent
def test_interpolated_forcing_with_a_spike():
    knots = np.sort(np.r_[np.linspace(0, 48, 49), 30.01, 30.02])
    values = np.where(knots == 30.01, 500, np.random.default_rng(0).normal(size=51))

    def f(t, y, p):
        return jnp.interp(t, knots, values) - 0.2 * y

    truth = by_scipy(f, 0.0, knots, method="RK45", rtol=1e-10, max_step=0.01)
    assert error_by_range(pnup.solve(f, 0.0, knots).mean, truth) < 1e-6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [np.nan], "jumps must be finite"),
        (lambda: "20", "jumps must be a list"),
        (lambda: [(12, 100)], r"tuple.*pnup\.Jump\(times, change\)"),
        (lambda: np.ones((3, 2)), r"shape \(3, 2\).*pnup\.Jump"),
        (lambda: [dist.Uniform(1, 2)], r"times holds a distribution.*times\(params\)"),
        (lambda: pnup.Jump(1, dist.Uniform(1, 2)), r"change holds a distribution.*params"),
        (lambda: pnup.Jump(1, lambda p: 1), r"change\(t, y, params\)"),
        (lambda: pnup.Jump(1, [1, 2]), r"jumps: change returned shape \(2,\)"),
    ],
)
def test_bad_jumps_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pnup.solve(decay, 1.0, HOURS, {"k": 1.0}, solver=pnup.EK1(jumps=make()))


def test_a_dose_that_cannot_be_given_is_not_passed_over():
    solver = pnup.EK1(jumps=pnup.Jump([0, 12, 24], 1.0))
    with pytest.raises(ValueError, match="while ts decreases"):
        pnup.solve(decay, 0.0, [30, 20], {"k": 0.2}, solver=solver)
    with pytest.warns(pnup.AccuracyWarning, match="change at t = 0 is not made.*earlier t0"):
        solution = pnup.solve(decay, 0.0, [1, 2, 12, 13], {"k": 0.0}, solver=solver, t0=1)
    assert_allclose(solution.mean, [0, 0, 1, 1])


@pytest.mark.parametrize("solver", [pnup.Classical(), pnup.EK1()], ids=["scout", "filter"])
def test_a_jump_may_replace_a_state_without_rounding(solver):
    jumps = [pnup.Jump([1, 1], lambda t, y, p: {"a": 1e-30 * y["b"]}, replace=True)]
    decay = lambda t, y, p: {"a": -y["a"], "b": -y["b"]}  # noqa: E731
    found = pnup.solve(decay, {"a": 1.0, "b": 2.0}, [0, 1], jumps=jumps, solver=solver).mean
    np.testing.assert_allclose(
        [found["a"][1], found["b"][1]], np.array([2e-30, 2]) / np.e, rtol=1e-5
    )
