"""Derivatives across switches, events and doses whose times move, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.solvers.sensitivities.test_accuracy import assert_same_jacobian, solve  # noqa: F401
from tests.support import TS, slow

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]


def in_a_loop(t, y, p):
    return jax.lax.fori_loop(0, 1, lambda i, rate: jnp.where(y > p[1], rate, 3.0), p[0]) * -y


SWITCHES = {
    "where": lambda t, y, p: jnp.where(y > p[1], -p[0], -3.0) * y,
    "cond": lambda t, y, p: jax.lax.cond(y > p[1], lambda: -p[0] * y, lambda: -3 * y),
    "twice": lambda t, y, p: -((y > p[1]) * p[0] + (y <= p[1]) * 3) * y,
    "sign": lambda t, y, p: -((p[0] + 3) + (p[0] - 3) * jnp.sign(y - p[1])) / 2 * y,
    "flat": lambda t, y, p: jnp.where((y - p[1]) ** 3 > 0, -p[0], -3.0) * y,
    "loop": in_a_loop,
}


def faster_below_a_level(x):
    """The rate is x₀ above the level x₁, and 3 below it."""
    reached = jnp.log(x[2] / x[1]) / x[0]
    return jnp.where(reached > TS, x[2] * jnp.exp(-x[0] * TS), x[1] * jnp.exp(3 * (reached - TS)))


@pytest.mark.parametrize("name", [x if x == "where" else slow(x) for x in SWITCHES])
def test_a_switch_on_the_state(solve, name):  # noqa: F811
    solved = lambda x: solve(SWITCHES[name], x[2], TS, x, rtol=1e-8)  # noqa: E731
    assert_same_jacobian(solved, faster_below_a_level, [1, 0.5, 1.1], [0.4, 2, 3])


@pytest.mark.slow
def test_its_second_and_third_derivatives():
    def last(x):
        solver = pnup.Classical(rtol=1e-10)
        return pnup.solve(SWITCHES["where"], x[2], TS, x, solver=solver).mean[-1]

    x, exact = np.array([1, 0.5, 1.1]), lambda x: faster_below_a_level(x)[-1]
    assert_allclose(jax.hessian(last)(x), jax.hessian(exact)(x), rtol=1e-6)
    assert_allclose(jax.jacfwd(jax.hessian(last))(x), jax.jacfwd(jax.hessian(exact))(x), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["fori_loop", "scan"])
def test_infusions_that_a_loop_switches_on(solve, loop):  # noqa: F811
    def field(t, y, starts):
        def add(total, start):
            return total + jnp.where((t > start) & (t < start + 0.01), 100.0, 0.0)

        if loop == "scan":
            return jax.lax.scan(lambda x, start: (add(x, start), None), -y, starts)[0]
        return jax.lax.fori_loop(0, 3, lambda i, x: add(x, starts[i]), -y)

    def exact(x):
        return ((TS[:, None] > x) * 100 * np.expm1(0.01) * jnp.exp(x - TS[:, None])).sum(axis=1)

    assert_same_jacobian(lambda x: solve(field, 0.0, TS, x, rtol=1e-8), exact, [0.1, 0.7, 1.6])


@pytest.mark.parametrize(
    "shape",
    [lambda x: x**3, slow(lambda x: x**5), slow(jnp.cbrt)],
    ids=["cube", "fifth power", "root"],
)
@pytest.mark.parametrize("reads", ["state", slow("time")])
def test_a_trigger_that_crosses_with_no_slope_or_an_infinite_one(solve, shape, reads):  # noqa: F811
    def solved(x):
        def when(t, y, p):
            return shape(y[0] - p[1] if reads == "state" else jnp.log(1 / p[1]) / p[0] - t)

        refill = pnup.Event(when, [0, 1.0], direction=-1)
        field = lambda t, y, p: -jnp.array([p[0], 2]) * y  # noqa: E731
        return solve(field, [1.0, 0], TS, x, jumps=[refill], rtol=1e-8)[:, 1]

    def exact(x):
        reached = jnp.log(1 / x[1]) / x[0]
        return (reached < TS) * jnp.exp(2 * (reached - TS))

    assert_same_jacobian(solved, exact, [1, 0.5], [0.7, 0.4], tolerance=1e-4)


@pytest.mark.slow
def test_a_trigger_that_leaps_across_zero_gives_no_wrong_gradient():
    def last(level):
        event = pnup.Event(lambda t, y, p: jnp.where(y[0] > p, 1.0, -1.0), [0, 1.0])
        return pnup.solve(
            lambda t, y, p: -y, [1.0, 0], TS, level, jumps=[event], solver=pnup.Classical()
        ).mean[-1, 1]

    assert np.isnan(jax.jit(jax.value_and_grad(last))(0.5)[0])


@pytest.mark.slow
def test_a_state_that_slides_along_a_threshold(solve):  # noqa: F811
    """A tank is filled at the rate x₀ and drained at 3 above the level x₁. What leaves decays."""

    def field(t, y, p):
        drained = jnp.where(y[0] > p[1], 3.0, 0.0)
        return [p[0] - p[2] * y[0] - drained, drained - y[1]]

    def exact(x):
        reached = -jnp.log1p(-x[1] * x[2] / x[0]) / x[2]
        tank = jnp.where(reached > TS, -x[0] / x[2] * jnp.expm1(-x[2] * TS), x[1])
        return jnp.stack([tank, (reached < TS) * (x[2] * x[1] - x[0]) * jnp.expm1(reached - TS)], 1)

    solved = lambda x: solve(field, [0.0, 0], TS, x, rtol=1e-8)  # noqa: E731
    assert_same_jacobian(solved, exact, [1, 0.5, 0.5], [2.5, 0.3, 1])


def test_a_pulse_that_a_state_times_is_found_under_jit_and_by_observed():
    def field(t, y, k):
        return [1.0, jnp.where((y[0] > 30) & (y[0] < 30.5), 100.0, 0.0) - k * y[1]]

    def means(k):
        path = pnup.ode("y", field, [0.0, 0], [0, 100.0], k, solver=pnup.EK1())
        return jnp.array([path.mean[-1, 1], path.observed(1.0).mean[-1, 1]])

    assert_allclose(jax.jit(means)(0.01), 1e4 * np.expm1(0.005) * np.exp(-0.7), rtol=1e-5)


AS_THEY_STAND = {
    "fixed": pnup.EK1(order=3, dt=0.002),
    "diffrax": pnup.Classical(diffrax.Tsit5(), rtol=1e-9),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AS_THEY_STAND)
def test_other_solvers_at_doses_that_coincide_or_stand_at_t0(name):
    def last(x):
        jumps = [pnup.Jump(x[0], 1.0), pnup.Jump(x[1], 5.0)]
        solver = AS_THEY_STAND[name]
        return pnup.solve(lambda t, y, k: -k * y, 0.0, TS, x[2], jumps=jumps, solver=solver).mean[
            -1:
        ]

    def exact(x):
        return jnp.exp(x[2] * (x[:2] - 2))[None] @ np.array([1.0, 5])

    assert_same_jacobian(last, exact, [1, 1, 1], [0, 0.7, 1], [0, 0, 2], [0.3, 0.7, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", AS_THEY_STAND)
def test_other_solvers_at_a_switch_on_the_state_or_the_time(name):
    def solved(field):
        return lambda x: pnup.solve(field, x[2], TS, x, solver=AS_THEY_STAND[name]).mean

    def timed(t, y, p):
        return jnp.where(t < jnp.log(p[2] / p[1]) / p[0], -p[0], -3.0) * y

    for field in (SWITCHES["where"], timed):
        assert_same_jacobian(solved(field), faster_below_a_level, [1, 0.5, 1.1])


def lagged_dose(lag, ke):
    """A tablet arrives around the first output, so the gut has jumped there at some nodes only."""

    def field(t, y, p):
        return {"gut": -y["gut"], "blood": y["gut"] - p["ke"] * y["blood"]}

    params = {"lag": dist.Normal(lag, 0.1), "ke": dist.Normal(ke, 0.01)}
    dose = pnup.Jump(lambda p: p["lag"], {"gut": 1.0})
    options = {"jumps": [dose], "rule": pnup.Gauss(4), "solver": pnup.Classical(), "t0": 0.0}
    return pnup.propagate(field, {"gut": 0.0, "blood": 0.0}, [1.0, 3.0], params, **options).mean


@pytest.mark.version_dependent
@pytest.mark.parametrize(
    "transform", [jax.grad, slow(jax.jacfwd), slow(lambda f: jax.jit(jax.grad(f)))]
)
def test_a_mean_whose_weight_crosses_a_jump_has_no_derivative(transform):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=r"would be wrong.*outputs"):
        transform(lambda lag: lagged_dose(lag, 0.5)["gut"][0])(1.0).block_until_ready()


@pytest.mark.slow
def test_other_states_times_and_variables_keep_theirs():
    for entry in (lambda mean: mean["gut"][1], lambda mean: mean["blood"][0]):
        found = jax.jit(jax.grad(lambda lag, entry=entry: entry(lagged_dose(lag, 0.5))))(1.0)
        up, down = (entry(lagged_dose(1 + x, 0.5)) for x in (1e-3, -1e-3))
        assert_allclose(found, (up - down) / 2e-3, rtol=1e-4)
    assert_allclose(jax.jacfwd(lagged_dose, 1)(1.0, 0.5)["gut"], 0)


@pytest.mark.slow
def test_an_event_that_fires_at_some_nodes_only_is_refused_and_one_at_all_is_not():
    def final_size(rate, end):
        surgery = pnup.Event(lambda t, y, r: y[0] - 2, lambda t, y, r: [0, -y[1] / 2], direction=1)
        options = {"jumps": [surgery], "rule": pnup.Gauss(6), "solver": pnup.Classical()}
        prior = dist.Normal(rate, 0.05)
        return pnup.propagate(lambda t, y, r: r * y, [1.0, 1], [0, end], prior, **options).mean[
            -1, 1
        ]

    with pytest.raises(ValueError, match="would be wrong"):
        jax.grad(final_size)(1.0, np.log(2))
    assert_allclose(jax.grad(final_size)(1.0, 2.0), np.exp(2 + 2 * 0.05**2), rtol=1e-5)
