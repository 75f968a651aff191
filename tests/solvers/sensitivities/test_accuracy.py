"""Gradients that are easy to get wrong, in both modes, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from pnup_ppl import problems
from tests.solvers.systems import by_scipy
from tests.support import TS

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised, pytest.mark.slow]


@pytest.fixture(params=["forward", "reverse"])
def solve(request):
    def mean(f, y0, ts, params, t0=None, kind=pnup.Classical, **options):
        solver = kind(gradient=request.param, **options)
        return pnup.solve(f, y0, ts, params, solver=solver, t0=t0).mean

    return mean


def assert_same_jacobian(function, exact, *points, tolerance=1e-5):
    """Each variable's derivatives are compared on the scale of their largest."""
    found = jax.jit(jax.jacrev(function))
    for x in np.array(points, float):
        expected = jax.jacfwd(exact)(x).reshape(-1, len(x))
        scale = np.where(expected.any(axis=0), abs(expected).max(axis=0), 1)
        assert_allclose(found(x).reshape(-1, len(x)) / scale, expected / scale, atol=tolerance)


@pytest.mark.parametrize("kind", [pnup.Classical, pnup.EK1])
def test_a_fast_spring_at_rest(solve, kind):
    def position(x):
        return solve(lambda t, y, p: [y[1], 900 * (p - y[0])], x[:2], TS, x[2], kind=kind)[:, 0]

    def exact(x):
        return x[2] + (x[0] - x[2]) * jnp.cos(30 * TS) + x[1] / 30 * jnp.sin(30 * TS)

    assert_same_jacobian(position, exact, [0, 0, 0], [5, 0, 5], [1e9, 0, 1e9], tolerance=1e-4)


def test_an_epidemic_that_has_not_begun(solve):
    def field(t, y, p):
        infected = p * y[0] * y[1] / 1e7
        return [-infected, infected - 0.5 * y[1]]

    ts = np.array([0, 5, 20.0])
    assert_same_jacobian(
        lambda x: solve(field, [1e7, x[0]], ts, x[1], max_dt=20.0)[:, 1],
        lambda x: x[0] * jnp.exp((x[1] - 0.5) * ts),
        [0, 1.5],
        tolerance=1e-4,
    )


def test_an_inflow_of_zero_into_a_level_of_any_size_and_stiffness(solve):
    def level(x):
        field = lambda t, y, p: p[0] * jnp.cos(40 * t) + p[1] * (p[2] - y)  # noqa: E731
        return solve(field, x[2], TS, x)

    def exact(x):
        response = x[1] * (jnp.cos(40 * TS) - jnp.exp(-x[1] * TS)) + 40 * jnp.sin(40 * TS)
        return x[2] + x[0] * response / (x[1] ** 2 + 1600)

    points = [0, 1, 0], [0, 300, 1], [0, 300, 1e12], [0, 1e6, 1]
    assert_same_jacobian(level, exact, *points, tolerance=1e-4)


def test_a_state_at_zero_does_not_hide_the_others(solve):
    def states(x):
        return solve(lambda t, y, p: [0 * y[0], 100 * (y[0] + 1e6 - y[1])], x, TS, None)

    def exact(x):
        return jnp.stack([x[0] + 0 * TS, x[0] + (x[1] - x[0] - 1e6) * jnp.exp(-100 * TS)], axis=1)

    assert_same_jacobian(states, exact, [0, 1e6])


@pytest.mark.version_dependent
def test_doses_switches_and_all_times(solve):
    def solved(x):
        jumps = [
            pnup.Jump(x[0] + np.array([0, 1]), lambda t, y, p: p[1] * t),
            pnup.Jump(1.7, lambda t, y, p: -y / 2),
        ]
        field = lambda t, y, p: jnp.where(t < p[2] ** 2, -1, -3) * y  # noqa: E731
        return solve(field, x[4], x[3] * TS, x, t0=x[5], jumps=jumps, rtol=1e-8)

    def exact(x):
        def decayed(t):
            return jnp.exp(-t - 2 * jnp.maximum(t - x[2] ** 2, 0)) / jnp.where(t > 1.7, 2, 1)

        ts = x[3] * TS
        doses = sum((ts > t) * x[1] * t / decayed(t) for t in (x[0], x[0] + 1))
        return decayed(ts) * (x[4] / decayed(x[5]) + doses)

    assert_same_jacobian(solved, exact, [0.3, 2, 1.2, 1.1, 1, -0.1], [0.6, -1, 0.9, 0.95, 0, -1])


def test_second_derivatives_in_the_time_of_a_dose_and_of_a_switch(solve):
    def last(x):
        field = lambda t, y, p: jnp.where(t < p[1] ** 2, -1, -p[2]) * y  # noqa: E731
        return solve(field, 1.0, TS, x, jumps=pnup.Jump(x[0], 2.0), rtol=1e-9)[-1]

    def exact(x):
        return (1 + 2 * jnp.exp(x[0])) * jnp.exp(-(x[1] ** 2) - x[2] * (2 - x[1] ** 2))

    x = np.array([0.3, 1.2, 2.0])
    assert_allclose(jax.jit(jax.hessian(last))(x), jax.hessian(exact)(x), rtol=1e-6)


@pytest.mark.version_dependent
@pytest.mark.parametrize(
    ("solve", "rate"),
    [
        ("reverse", lambda t, knots, rates: rates[jnp.searchsorted(knots, t)]),
        ("forward", lambda t, knots, rates: rates[jnp.digitize(t, knots)]),
    ],
    ids=["searchsorted", "digitize"],
    indirect=["solve"],
)
def test_uncertain_times_in_a_table(solve, rate):
    def exact(x):
        ends = jnp.minimum(jnp.array([0, x[0], x[1], 9]), TS[:, None])
        return jnp.exp(-jnp.diff(ends) @ x[2:])

    field = lambda t, y, p: -rate(t, p[:2], p[2:]) * y  # noqa: E731
    assert_same_jacobian(lambda x: solve(field, 1.0, TS, x), exact, [0.3, 1.2, 1, 3, 0.5])


def test_a_lag_of_zero_has_the_derivative_of_a_small_one(solve):
    def level(x):
        field = lambda t, y, p: jnp.where(t < p[1], 0, 3) - y  # noqa: E731
        return solve(field, 0.0, TS, x, jumps=pnup.Jump(lambda p: p[0], 1.0))[1:]

    def exact(x):
        return jnp.exp(x[0] - TS[1:]) + 3 * (1 - jnp.exp(x[1] - TS[1:]))

    assert_same_jacobian(level, exact, [0, 0], [0.1, 0.2], [0.2, 0.2001])


@pytest.mark.version_dependent
def test_doses_and_switches_that_coincide_have_their_own_derivatives(solve):
    def last(x):
        def field(t, y, p):
            return jnp.where(t < p[2], 0, 2) + jnp.where(t < p[3], 7, 0) + jnp.floor(t) - y

        jumps = [1.0, pnup.Jump(x[0], 1.0), pnup.Jump(x[1], 5.0)]
        return solve(field, 0.0, TS, x, jumps=jumps)[-1:]

    def exact(x):
        return jnp.exp(x - 2)[None] @ np.array([1, 5, -2, 7])

    assert_same_jacobian(last, exact, [1, 1, 1, 1], [0, 0, 0, 0], [0.6, 0.6, 1, 0.3])


def test_decreasing_times(solve):
    def solved(x):
        field = lambda t, y, p: jnp.where(t > p[0], 1, p[1]) * y  # noqa: E731
        return solve(field, 1.0, x[2] - TS, x)

    def exact(x):
        return jnp.exp(-TS - (x[1] - 1) * jnp.maximum(x[0] - x[2] + TS, 0))

    assert_same_jacobian(solved, exact, [0.3, 2, 1.1])


def test_a_kink_in_the_state(solve):
    def exact(x):
        reached = (x[1] - 1) / x[0]
        return jnp.where(reached > TS, x[1] - x[0] * TS, jnp.exp(x[0] * (reached - TS)))

    solved = lambda x: solve(lambda t, y, k: -k * jnp.minimum(y, 1), x[1], TS, x[0])  # noqa: E731
    assert_same_jacobian(solved, exact, [1.3, 2], tolerance=1e-4)


@pytest.mark.parametrize(
    "nothing",
    [
        lambda y, p: jnp.sqrt(y),
        lambda y, p: p * y**0.7,
        lambda y, p: jnp.where(y != 0, p / y * p, 0),
        lambda y, p: jnp.where(p < 0, jnp.log(-p), 0),
    ],
    ids=["root", "power", "quotient", "logarithm"],
)
def test_an_infinite_slope_that_does_not_matter(solve, nothing):
    def solved(x):
        return solve(lambda t, y, p: [0.0, nothing(y[0], p) - p * y[1]], [0.0, x[1]], TS, x[0])[
            :, 1
        ]

    assert_same_jacobian(solved, lambda x: x[1] * jnp.exp(-x[0] * TS), [1.5, 2])


def test_a_tank_that_runs_dry(solve):
    assert_same_jacobian(
        lambda x: solve(lambda t, y, k: -k * jnp.sqrt(y), x[1], TS, x[0]),
        lambda x: jnp.maximum(jnp.sqrt(x[1]) - x[0] * TS / 2, 0) ** 2,
        [1.5, 1],
        tolerance=1e-4,
    )


@pytest.mark.optimised
def test_robertsons_stiff_reactions_in_their_rates_and_in_time(solve):
    f, y0, ts, params = problems.robertson()

    def arguments(logs):
        scales = jnp.exp(logs)
        return f, y0, scales[3] * ts, {x: scales[i] * params[x] for i, x in enumerate(params)}

    found = jax.jit(jax.jacrev(lambda x: solve(*arguments(x))))(np.zeros(4))
    for i, step in enumerate(1e-3 * np.eye(4)):
        up, down = (by_scipy(*arguments(x), "Radau", 1e-10) for x in (step, -step))
        expected = (up - down) / 2e-3
        assert (abs(found[..., i] - expected).max(axis=0) < 1e-3 * abs(expected).max(axis=0)).all()


def test_an_unstable_equilibrium_keeps_its_value_when_its_derivative_overflows(solve):
    value, slope = jax.value_and_grad(
        lambda x: solve(lambda t, y, p: 400 * (y - 1), x, TS, None)[-1]
    )(1.0)
    assert value == 1
    assert not abs(slope) < 1e150


@pytest.mark.filterwarnings("ignore:pnup_ppl was called inside")
def test_a_stiff_equilibrium_in_float32(solve):
    with jax.enable_x64(False):
        level = lambda x: solve(lambda t, y, p: 1e6 * (p - y), 1.0, TS, x)  # noqa: E731
        assert_allclose(jax.jit(jax.jacrev(level))(1.0), TS > 0, atol=1e-3)
