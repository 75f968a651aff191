"""A field with its switches held is the same field, and is smooth beyond their bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pnup_ppl.core.program import Program
from pnup_ppl.system.switches import Held

pytestmark = pytest.mark.unoptimised

KNOTS = np.array([-1.0, 0.5, 0.5, 2.0], np.float32)
Y = np.array([0.7, -0.2], np.float32)


@jax.custom_jvp
def step(x):
    return jnp.where(x > 0, 1.0, 0.0)


step.defjvp(lambda x, dx: (step(*x), 3 * dx[0]))


def doses(t, y):
    def add(i, total):
        return total + jnp.where(t > i, jnp.exp(i - t), 0)

    return lax.fori_loop(0, 3, add, 0.0)


def doses_so_far(t, y):
    def add(carry):
        return carry[0] + 0.0625, carry[1] + jnp.exp(carry[0] - t)

    return lax.while_loop(lambda carry: carry[0] < t, add, (0.0, 0.0))[1]


def bisection(t, y):
    def halve(_, ends):
        middle = sum(ends) / 2
        return jnp.where(middle > t, ends[0], middle), jnp.where(middle > t, middle, ends[1])

    return lax.fori_loop(0, 5, halve, (-4.0, 4.0))[0]


def newton(t, y):
    def improve(carry):
        change = (carry[0] * carry[0] - y[0]) / (2 * carry[0])
        return carry[0] - change, change

    return lax.while_loop(lambda carry: carry[1] > 1e-6, improve, (1 + y[0], 1.0))[0]


def backwards(t, y):
    return lax.scan(lambda c, k: (c / 2 + (t > k), c), 0.0, KNOTS, reverse=True)[1]


# Each field comes with its number of switches, unless that depends on the version of JAX.
FIELDS = {
    "comparisons": (lambda t, y: (t < 1) + 2.0 * (t <= 1) + 4 * (t > y) + 8 * (t >= 2), 5),
    "kinks": (lambda t, y: jnp.clip(t, 0, 1) + abs(t - y) + lax.clamp(-1.0, t, 2.0), 6),
    "sign": (lambda t, y: jnp.sign(t), 2),
    "rounding": (lambda t, y: jnp.array([jnp.floor(t), jnp.ceil(t), jnp.round(t)]), 3),
    "cast": (lambda t, y: jnp.asarray(KNOTS)[t.astype(int)], 1),
    "division": (lambda t, y: jnp.array([t % 2, t // -0.5, *divmod(t, 1.5), lax.rem(t, 2.0)]), 4),
    "extremes": (lambda t, y: jnp.argmax(t * KNOTS) + jnp.min(t * y[:, None] * y, axis=0), 5),
    "tables": (lambda t, y: jnp.interp(t, KNOTS, KNOTS**2) + jnp.digitize(t, KNOTS[::-1]), None),
    "cond": (lambda t, y: lax.cond(t > 0, lambda: abs(t - 1), lambda: jnp.floor(t)), 3),
    "fori_loop": (doses, 3),
    "reverse scan": (backwards, 4),
    "while": (doses_so_far, 32),
    "custom rules": (lambda t, y: jax.nn.relu(t) + jax.checkpoint(step)(t - 1), 2),
}
LIVE = {
    "smooth": lambda t, y: jax.nn.softplus(t) + jax.nn.softmax(y) + jax.nn.sigmoid(y),
    "log_softmax": lambda t, y: jax.nn.log_softmax(y),
    "linear algebra": lambda t, y: jnp.linalg.solve(jnp.diag(y), jnp.sort(y)),
    "unused": lambda t, y: (t > 1, y)[1],
    "equality": lambda t, y: (t == 1) * y,
    "bisection": bisection,
    "newton": newton,
    "many kinks": lambda t, y: jax.nn.relu(y[0] * jnp.ones(20)) + jax.nn.elu(y[1] * jnp.ones(20)),
}


def hold(field, of_state=True):
    """Return the switches, and a function of (t, choices, bands)."""
    program = Program.of(field, np.float32(0), Y)
    held = Held(program, of_state=of_state)
    return held, lambda t, *given: held.evaluate(program, (t, Y), *given)


@pytest.mark.parametrize("name", FIELDS)
def test_a_held_field_agrees_with_the_live_one_and_steps_through_its_choices(name):
    field, count = FIELDS[name]
    held, evaluate = hold(field)
    assert count in (held.count, None)
    zeros = np.zeros(held.count)

    @jax.jit
    @jax.vmap
    def at(t):
        value, found = evaluate(t, zeros, zeros)
        again = jax.jvp(lambda t: evaluate(t, found.choices)[0] * 1.0, (t,), (jnp.ones_like(t),))
        return value, found, again, jax.jvp(lambda t: field(t, Y) * 1.0, (t,), (jnp.ones_like(t),))

    # The even points fall on the switches, and the odd ones between them.
    times = np.arange(-3, 3, 1 / 32, dtype=np.float32)
    value, found, (again, slope), (live, live_slope) = jax.tree.map(np.asarray, at(times))
    np.testing.assert_allclose(value, live, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(again, live, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(slope[1::2], live_slope[1::2], rtol=1e-5, atol=1e-6)
    assert not np.any((found.levels < found.lows) | (found.levels > found.highs))
    if name not in ("tables", "extremes"):  # There, two switches fall on one point.
        crossed = (found.levels[3::2] > found.highs[1:-2:2]).astype(int)
        crossed -= found.levels[3::2] < found.lows[1:-2:2]
        has_say = ~np.isnan(found.levels[3::2] + found.levels[1:-2:2])
        assert np.array_equal(np.diff(found.choices[1::2], axis=0)[has_say], crossed[has_say])


@pytest.mark.parametrize("name", LIVE)
def test_what_needs_no_locating_stays_live(name):
    assert hold(LIVE[name])[0].count == 0


def test_logsumexp_has_no_switch_that_trips():
    """Older JAX inlines it, and so shows the absolute value of its sum, which is never negative."""
    held, evaluate = hold(lambda t, y: jax.nn.logsumexp(t * y))
    equations = jax.make_jaxpr(jax.nn.logsumexp)(Y).eqns
    assert held.count == sum(equation.primitive.name == "abs" for equation in equations)
    zeros = np.zeros(held.count)
    _, found = jax.vmap(lambda t: evaluate(t, zeros, zeros))(np.linspace(-3, 3, 13, dtype="f4"))
    assert np.all(found.choices == found.choices[0])


def test_a_held_field_goes_on_smoothly_beyond_its_bounds():
    _, evaluate = hold(lambda t, y: jnp.array([t % 2, jax.nn.relu(t - 3), jnp.floor(t) < 3]))
    value, slope = jax.jvp(lambda t: evaluate(t, np.array([0, 1, 5]))[0], (2.5,), (1.0,))
    assert value.tolist() == [2.5, -0.5, 0]
    assert slope.tolist() == [1, 1, 0]


def test_a_band_keeps_a_choice_near_its_bounds_and_an_infinite_one_forces_it():
    _, evaluate = hold(lambda t, y: jnp.floor(t * jnp.ones(4)))
    value, _ = evaluate(2.25, np.ones(4), np.array([0, 0.2, 0.3, np.inf]))
    assert value.tolist() == [2, 2, 1, 1]


def test_switches_of_the_state_are_told_apart():
    def field(t, y):
        return (t > 1) + jnp.maximum(y[0], 0) + (t > jnp.where(y[1] > 0, 1, 2))

    held, _ = hold(field)
    assert held.may_jump.tolist() == [True, False, True, True]
    assert held.may_slide.tolist() == [False, False, True, True]
    assert hold(field, of_state=False)[0].count == 1


def test_nan_reaches_the_value_and_no_choice():
    held, evaluate = hold(lambda t, y: jnp.array([jnp.maximum(t, 0), jnp.sign(t), t // 1, t % 1]))
    zeros = np.zeros(held.count)
    value, found = jax.jit(evaluate)(np.nan, zeros, zeros)
    assert np.isnan(value).all()
    assert np.isfinite(found.choices).all()


def test_a_branch_that_is_not_taken_keeps_its_choices():
    _, evaluate = hold(FIELDS["cond"][0])
    _, found = jax.jit(evaluate)(2.0, np.array([0, 7, 0]), np.zeros(3))
    assert found.choices.tolist() == [1, 7, 1]
    assert np.isnan(found.levels).tolist() == [False, True, False]


def test_a_side_effect_happens_once():
    calls = []

    def field(t, y):
        jax.debug.callback(calls.append, t)
        return abs(t)

    hold(field)[1](1.0, np.ones(1), np.zeros(1))
    jax.effects_barrier()
    assert len(calls) == 1
