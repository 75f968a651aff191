"""The scout finds where any comparison in `f` changes, whether it reads the time or a state."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import quad

import pnup_ppl as pnup

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

RTOL = 1e-5
"""This is ten times the default tolerance of a step."""


def solve(f, y0, ts, params=None):
    return pnup.solve(f, y0, ts, params, solver=pnup.Classical())


def after_infusion(start, width, end=100, rate=100, k=0.01):
    return rate / k * -math.expm1(-k * width) * math.exp(-k * (end - start - width))


WINDOWS = {
    "two comparisons": lambda x, a, w: jnp.where((x > a) & (x < a + w), 1.0, 0.0),
    "a distance": lambda x, a, w: 1.0 * (abs(x - a - w / 2) < w / 2),
    "a parabola": lambda x, a, w: 1.0 * ((x - a) * (x - a - w) < 0),
    "signs": lambda x, a, w: (jnp.sign(x - a) - jnp.sign(x - a - w)) / 2,
    "floor": lambda x, a, w: 1.0 * (jnp.floor(jnp.clip((x - a) / w, -1, 2)) == 0),
    "cond": lambda x, a, w: lax.cond(x > a, lambda: 1.0 * (x < a + w), lambda: 0.0),
    "a table": lambda x, a, w: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([a, a + w]), x)],
    "scan": lambda x, a, w: lax.scan(
        lambda on, edge: (edge[1] * (x > edge[0]) + on, None),
        0.0,
        jnp.array([[a, 1], [a + w, -1]]),
    )[0],
    "while": lambda x, a, w: (
        1.0 * (lax.while_loop(lambda i: (i < 2) & (x > a + i * w), lambda i: i + 1, 0) == 1)
    ),
}


@pytest.mark.parametrize("reads", ["time", "state"])
@pytest.mark.parametrize("window", WINDOWS.values(), ids=WINDOWS)
def test_no_window_is_stepped_over(window, reads):
    def f(t, y, p):
        is_on = window(t if reads == "time" else y[0], *p)
        return jnp.array([1.0, 100 * is_on - 0.01 * y[1]])

    rng = np.random.default_rng(0)
    for width in (0.5, 1e-2, 1e-4):
        start = rng.uniform(10, 90)
        got = solve(f, np.zeros(2), [0, 100.0], (start, width)).mean[-1, 1]
        assert_allclose(got, after_infusion(start, width), rtol=RTOL)


def depot(t, y, p):
    release = jnp.where(y[0] > 0, p["rate"], 0.0)
    return jnp.array([p["inflow"] - release, release - 0.1 * y[1]])


def exact_depot(ts, rate, inflow):
    """Once the depot is empty, what flows into it flows straight on."""
    empty = 100 / (rate - inflow)
    before, after = np.minimum(ts, empty), np.maximum(ts - empty, 0)
    body = 10 * rate * -np.expm1(-0.1 * before) * np.exp(-0.1 * after)
    return np.stack(
        [100 - (rate - inflow) * before, body - 10 * inflow * np.expm1(-0.1 * after)], -1
    )


@pytest.mark.parametrize("inflow", [0.0, 1e-3, 5.0])
def test_a_depot_that_runs_empty_stays_empty(inflow):
    ts = np.linspace(0, 24, 14)
    solution = solve(depot, np.array([100.0, 0]), ts, {"rate": 20.0, "inflow": inflow})
    assert_allclose(solution.mean, exact_depot(ts, 20, inflow), rtol=RTOL, atol=1e-8)
    assert solution.num_steps < 100


def clocked_infusion(t, y, k):
    return jnp.array([1.0, 100 * WINDOWS["two comparisons"](y[0], 30, 0.5) - k * y[1]])


@pytest.mark.parametrize("solver", [None, pnup.DiagonalEK1(calibration="constant")], ids=str)
def test_a_filter_misses_no_window_of_a_state_and_its_std_covers_its_error(solver):
    solution = pnup.solve(clocked_infusion, np.zeros(2), [0, 100.0], 0.01, solver=solver)
    mean, std = solution.mean[-1, 1], solution.std[-1, 1]
    assert abs(mean - after_infusion(30, 0.5)) < 3 * std < RTOL * mean
    assert_allclose(solution.covariance[-1, 1, 1], std**2)


@pytest.mark.parametrize("reads", ["time", "state"])
@pytest.mark.parametrize("name", ["scan", "while"])
def test_the_default_solver_misses_no_window_in_a_loop(name, reads):
    def f(t, y, p):
        is_on = WINDOWS[name](t if reads == "time" else y[0], 30.03, 1e-3)
        return jnp.array([1.0, 100 * is_on - 0.01 * y[1]])

    got = pnup.solve(f, np.zeros(2), [0, 100.0]).mean[-1, 1]
    assert_allclose(got, after_infusion(30.03, 1e-3), rtol=RTOL)


def test_the_default_solver_misses_no_continuous_pulse_of_a_state():
    """The triangle has an area of 1."""

    def f(t, y, p):
        return jnp.array([1.0, 100 * jnp.maximum(0, 1 - abs(y[0] - 41) / 0.01)])

    assert_allclose(pnup.solve(f, np.zeros(2), [0, 100.0]).mean[-1, 1], 1, rtol=RTOL)


@pytest.mark.parametrize("rule", [pnup.Adaptive(), pnup.Gauss(5)], ids=["adaptive", "fixed"])
def test_the_default_solver_propagates_through_a_window_of_a_state(rule):
    prior = dist.Uniform(0.009, 0.011)
    result = pnup.propagate(clocked_infusion, np.zeros(2), [0, 100.0], prior, rule=rule)
    exact = [after_infusion(30, 0.5, k=k) for k in np.linspace(0.009, 0.011, 2001)[1::2]]
    found = [result.mean[-1, 1], result.std[-1, 1]]
    assert_allclose(found, [np.mean(exact), np.std(exact)], atol=1e-3 * np.std(exact))


@pytest.mark.parametrize("inflow", [0.0, 5.0])
def test_the_default_solver_empties_a_depot(inflow):
    ts = np.linspace(0, 24, 14)
    solution = pnup.solve(depot, np.array([100.0, 0]), ts, {"rate": 20.0, "inflow": inflow})
    assert_allclose(solution.mean, exact_depot(ts, 20, inflow), rtol=RTOL, atol=1e-8)


def test_a_filter_keeps_its_own_solution_where_that_is_right():
    """Only the filter's errors are correlated between the states."""

    def f(t, y, p):
        return jnp.array([y[1], -y[0]]) * jnp.where(y[0] > 2, 0.0, 1.0)

    solution = pnup.solve(f, np.array([1.0, 0]), [0, 2.0])
    assert_allclose(solution.mean[-1], [math.cos(2), -math.sin(2)], rtol=RTOL)
    assert solution.covariance[-1, 0, 1] != 0


def test_each_node_has_its_own_switch():
    ts = np.linspace(0, 24, 7)
    params = {"rate": dist.Uniform(10, 30), "inflow": 2.0}
    result = pnup.propagate(depot, np.array([100.0, 0]), ts, params, solver=pnup.Classical())
    exact = exact_depot(ts, np.linspace(10, 30, 4001)[1::2, None], 2.0)
    scale = exact.std(axis=0).max(axis=0)
    assert_allclose(result.mean / scale, exact.mean(axis=0) / scale, atol=1e-3)
    assert_allclose(result.std / scale, exact.std(axis=0) / scale, atol=1e-3)


def test_a_state_leaves_its_threshold_once_the_field_lets_it():
    """The inflow t overtakes the release 4 at t = 4. The depot has been empty since t = 2."""
    ts = np.array([0, 1, 3, 3.9, 5, 8.0])
    got = solve(lambda t, y, p: t - jnp.where(y > 0, 4.0, 0.0), 6.0, ts).mean
    assert_allclose(got, [6, 2.5, 0, 0, 0.5, 8], rtol=RTOL, atol=1e-7)


def test_dry_friction_brings_a_spring_to_rest():
    """Each half swing takes π, and loses twice the friction. At 0.5 the spring is too weak."""

    def f(t, y, friction):
        return jnp.array([y[1], -y[0] - friction * jnp.sign(y[1])])

    got = solve(f, np.array([6.5, 0]), np.pi * np.array([0, 1, 2, 3, 4, 10]), 1.0).mean
    assert_allclose(got[:, 0], [6.5, -4.5, 2.5, -0.5, -0.5, -0.5], atol=1e-4)
    assert_allclose(got[:, 1], 0, atol=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.99, 0.9999, 1.0001])
def test_a_level_that_is_barely_reached_counts_and_one_that_is_barely_missed_does_not(level):
    got = solve(lambda t, y, level: 1.0 * (jnp.sin(t) > level), 0.0, [0, 20 * np.pi], level).mean
    assert_allclose(got[-1], 20 * math.acos(min(level, 1)), rtol=10 * RTOL)


def test_a_branch_may_be_undefined_beyond_its_threshold():
    """Torricelli's tank is empty at t = 2."""
    ts = np.array([0, 1, 1.9, 3, 10])
    got = solve(lambda t, y, p: jnp.where(y > 0, -jnp.sqrt(y), 0.0), 1.0, ts).mean
    assert_allclose(got, np.maximum(1 - ts / 2, 0) ** 2, atol=RTOL)


def test_a_spike_in_a_table_of_a_state_is_seen():
    knots, values = np.array([0, 41.0, 41.01, 41.02, 100]), np.array([0, 0, 100.0, 0, 0])

    def f(t, y, p):
        return jnp.array([1.0, jnp.interp(y[0], knots, values) - 0.01 * y[1]])

    def part(t):
        return np.interp(t, knots, values) * math.exp(-0.01 * (100 - t))

    expected, _ = quad(part, 41, 41.02, points=[41.01])
    assert_allclose(solve(f, np.zeros(2), [0, 100.0]).mean[-1, 1], expected, rtol=RTOL)
