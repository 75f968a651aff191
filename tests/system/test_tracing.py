"""A trace is up to date, and means what the function means in the user's 32-bit program."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.precision import working_precision
from pnup_ppl.questions.functional import Functional
from pnup_ppl.system import tracing
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.node_last import FieldAtNodes
from pnup_ppl.system.timing import read_timing
from tests.support import FINE, TS

pytestmark = pytest.mark.unoptimised

Y = np.array([1 / 3, 1 / 7])
NO_INPUTS = np.empty(0)


def traced(f, params=None):
    with working_precision():
        return define_problem(f, Y, read_timing(TS, None, ()), params).ode


def slope_and_derivative(f, params=None, t=0.25):
    """The field at Y and its derivative along (1, 1), as a solver gets them."""
    ode = traced(f, params)

    def both(y):
        return jax.jvp(lambda y: ode.field(jnp.float64(t), y, NO_INPUTS), (y,), (jnp.ones(2),))

    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(both)(Y))


RATE = 1.0


def scaled(y):
    return RATE * y


def scan_body(y, _):
    return RATE * y, None


def fori_body(_, y):
    return RATE * y


def while_body(carry):
    return carry[0] + 1, RATE * carry[1]


jitted = jax.jit(scaled)
inlined = jax.jit(lambda y: RATE * y, inline=True)
checkpointed = jax.checkpoint(scaled)

REMEMBERED = {
    "jit": lambda t, y, p: jitted(y),
    "inline": lambda t, y, p: inlined(y),
    "whole": jax.jit(lambda t, y, p: scaled(y)),
    "cond": lambda t, y, p: lax.cond(t < 1, scaled, jnp.sin, y),
    "switch": lambda t, y, p: lax.switch(t.astype(int), [scaled, jnp.sin], y),
    "vmap": lambda t, y, p: jax.vmap(lambda x: lax.cond(x > 0, scaled, jnp.sin, x))(y),
    "scan": lambda t, y, p: lax.scan(scan_body, y, length=1)[0],
    "fori": lambda t, y, p: lax.fori_loop(0, 1, fori_body, y),
    "while": lambda t, y, p: lax.while_loop(lambda x: x[0] < 1, while_body, (0, y))[1],
    "checkpoint": lambda t, y, p: checkpointed(y),
    "piecewise": lambda t, y, p: jnp.piecewise(y, [y > 0], [scaled, 0.0]),
}


@pytest.mark.parametrize("name", REMEMBERED)
def test_a_changed_global_reaches_a_function_that_jax_remembers(monkeypatch, name):
    for rate in (2.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert_allclose(slope_and_derivative(REMEMBERED[name])[0], rate * Y, rtol=1e-15)


def test_a_change_is_seen_wherever_the_value_is_kept():
    class Model:
        shared = 1.0

        @functools.partial(jax.jit, static_argnums=0)
        def helper(self, y):
            return y * self.own * self.shared * table["k"][0] * array[0] * module.k * rebound

    model, table, array, module = Model(), {"k": [1.0]}, np.ones(1), types.ModuleType("settings")
    model.own = module.k = 1.0
    rebound = jnp.ones(())

    def factor():
        return slope_and_derivative(lambda t, y, p: p.helper(y), model)[1][0]

    assert factor() == 1
    model.own = 2.0
    assert factor() == 2
    Model.shared = 2.0
    assert factor() == 4
    table["k"][0] = 2.0
    assert factor() == 8
    array[0] = 2.0
    assert factor() == 16
    module.k = 2.0
    assert factor() == 32
    rebound = jnp.full((), 2.0)
    assert factor() == 64


def test_a_change_reaches_y0_jumps_and_expect(monkeypatch):
    jumps = (pnup.Jump(lambda p: jitted(p), lambda t, y, p: jitted(y)),)
    for rate in (2.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        with working_precision():
            g = Functional(lambda y: jitted(y[0]), "g", Layout.of(1.0), np.ones((5, 1)))
            assert g(np.ones((1, 5, 1))) == jax.jit(g)(np.ones((1, 5, 1))) == rate
            times = read_timing(TS, None, jumps)
            ode = define_problem(lambda t, y, p: y, jitted, times, 0.5).ode
            assert ode.initial_value(NO_INPUTS) == ode.jump_times(NO_INPUTS) == rate / 2
            assert ode.change(np.ones(1, bool), np.ones(1), np.empty((0, 1)), NO_INPUTS) == rate


def test_an_ordinary_field_never_begins_a_generation():
    table = np.ones(2)

    def f(t, y, p):
        return jnp.where(t < 1, table, p) * jax.nn.relu(y) * jnp.interp(t, table, table)

    before = tracing._generation
    for _ in range(2):
        table += 1
        traced(f, dist.Normal())
    assert tracing._generation == before


def test_an_unchanged_helper_is_not_traced_again(capsys):
    @jax.jit
    def helper(y):
        print("traced")
        return y

    def run(table):
        return traced(lambda t, y, p: table * helper(y)).field_program.trace

    assert run(np.ones(2)) == run(np.zeros(2)) == run(np.ones(2))
    assert capsys.readouterr().out == "traced\n"


DOSE = jnp.array([0.5, 0.25])
COUNTS = jnp.array([1, 2])
TABLE = np.array([0.1, 1 / 9])


@jax.custom_jvp
def leaky(y):
    return 0.1 * y


leaky.defjvp(lambda x, dx: (leaky(*x), lax.mul(DOSE, dx[0])))


NARROW = {
    "cond": (lambda t, y, p: 0.1 * y + lax.cond(t < 1, lambda: DOSE, lambda: y), 0.1, DOSE),
    "integers": (
        lambda t, y, p: y * lax.switch(t.astype(int), [lambda: COUNTS, lambda: jnp.arange(2)]),
        COUNTS,
        0,
    ),
    "scan": (lambda t, y, p: lax.scan(lambda x, _: (x + y, 0), DOSE, length=2)[0], 2, DOSE),
    "fori": (lambda t, y, p: lax.fori_loop(0, 3, lambda i, x: x + i * y, DOSE), 3, DOSE),
    "while": (
        lambda t, y, p: lax.while_loop(lambda x: x[0] < 0.6, lambda x: x + y, DOSE),
        1,
        DOSE,
    ),
    "lax": (lambda t, y, p: TABLE * lax.add(y, DOSE), TABLE, TABLE * np.asarray(DOSE)),
    "cast": (lambda t, y, p: 0.1 * y.astype(jnp.float32).astype(y.dtype), 0.1, 0),
    "params": (lambda t, y, p: lax.mul(p["k"], DOSE) + y * lax.add(p["n"], COUNTS), 4, Y / [2, 4]),
    "library": (
        lambda t, y, p: (
            jnp.linalg.solve(jnp.diag(DOSE), jax.nn.relu(lax.mul(y, DOSE))).at[0].add(1)
            + jnp.interp(t, DOSE[::-1], DOSE)
        ),
        1,
        [1.5, 0.5],
    ),
}


@pytest.mark.parametrize("name", NARROW)
def test_a_field_with_32_bit_constants_is_evaluated_in_float64(name):
    f, factor, offset = NARROW[name]
    slope, derivative = slope_and_derivative(f, {"k": Y, "n": np.array([3, 2])})
    assert_allclose(slope, np.asarray(factor) * Y + np.asarray(offset), rtol=1e-14)
    assert_allclose(derivative, np.broadcast_to(factor, 2), rtol=1e-14)


def test_a_numpy_array_stays_usable_in_the_32_bit_program():
    table = TABLE.copy()
    ode = traced(lambda t, y, p: table * y)
    assert_allclose(DOSE * table, [0.05, 1 / 36], rtol=1e-6)
    assert ode.field_program.captured[0].dtype == np.float64


def test_a_numpy_array_keeps_its_digits_after_the_32_bit_program_has_traced_it():
    table = np.array([1 + 1e-9, 1 / 9])
    helper = jax.jit(lambda y: table * y)
    helper(DOSE)
    assert_allclose(slope_and_derivative(lambda t, y, p: helper(y))[1], table, rtol=1e-15)


def test_a_numpy_array_fits_a_32_bit_operation():
    table = TABLE.copy()

    def f(t, y, p):
        return lax.mul(table, y) + lax.mul(DOSE, y)

    assert_allclose(slope_and_derivative(f)[1], TABLE + np.asarray(DOSE), rtol=1e-15)
    assert_allclose(f(0, DOSE, None), (TABLE + DOSE) * DOSE, rtol=1e-6)


def test_a_custom_derivative_may_hold_32_bit_constants():
    slope, derivative = slope_and_derivative(lambda t, y, p: leaky(y) * np.pi)
    assert_allclose([slope, derivative], np.pi * np.array([0.1 * Y, DOSE]), rtol=1e-14)


def test_a_32_bit_branch_is_solved_and_compiles_once(compilations):
    def run():
        def f(t, y, p):
            return lax.cond(t < 1, lambda: DOSE[0], lambda: jnp.zeros(())) - 0.1 * y

        return pnup.solve(f, 0.0, [0, 2], solver=pnup.Classical(rtol=1e-11)).mean[-1]

    assert run() == pytest.approx(5 * (np.exp(-0.1) - np.exp(-0.2)), rel=1e-9)
    compilations.clear()
    run()
    assert not compilations


def noise(t, key):
    key = jax.random.fold_in(key, jnp.floor(8 * t).astype(int))
    keys = jax.random.split(key, 4)
    return (
        jax.random.normal(keys[0], (2,))
        + jax.random.uniform(keys[1], (2,))
        + jax.random.randint(keys[2], (2,), 0, 100)
        + jax.random.bernoulli(keys[3], 0.5, (2,))
    )


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("in_params", [False, True])
def test_a_key_gives_the_numbers_that_the_user_sees(make_key, in_params):
    key = make_key(3)

    def f(t, y, p):
        return noise(t, p["key"] if in_params else key) + np.e * y

    slope, derivative = slope_and_derivative(f, {"key": key})
    assert_allclose(slope - np.e * Y, noise(0.25, key), rtol=1e-6)
    assert_allclose(derivative, np.e, rtol=1e-15)


def test_a_sampler_that_rejects_gives_the_numbers_that_the_user_sees():
    def f(t, y, p):
        return jax.random.gamma(jax.random.key(-1), 0.7, (2,))

    assert_allclose(slope_and_derivative(f)[0], f(0, 0, 0), rtol=1e-6)


def test_a_64_bit_program_keeps_its_own_random_numbers():
    with jax.enable_x64(True):
        key = jax.random.key(3)
        slope, _ = slope_and_derivative(lambda t, y, p: jax.random.normal(key, (2,)))
        assert_allclose(slope, jax.random.normal(key, (2,)), rtol=1e-14)


@pytest.mark.slow
def test_frozen_noise_serves_quantiles_and_plates():
    key, keys = jax.random.key(1), jax.random.split(jax.random.key(2), 3)

    def f(t, y, k):
        return k * jax.random.uniform(jax.random.fold_in(key, t.astype(int)))

    total = float(f(np.float32(0), 0, 1) + f(np.float32(1), 0, 1))
    result = pnup.propagate(f, 0.0, [0, 2], dist.Uniform(0, 1))
    assert_allclose(np.array(result.interval(0.5))[:, -1], total * np.array([0.25, 0.75]), 1e-2)
    assert result.mean[-1] == pytest.approx(total / 2, rel=1e-5)
    assert_allclose(result.expect(lambda y: jax.random.normal(key)), jax.random.normal(key), 1e-6)

    with numpyro.plate("subjects", 3):
        path = pnup.ode("y", lambda t, y, k: jax.random.normal(k), 0.0, [0, 1], keys, solver=FINE)
    assert_allclose(path.mean[:, -1], jax.vmap(jax.random.normal)(keys), rtol=1e-5)


def negate(y):
    return -y


def negate_float32(y):
    assert y.dtype == np.float32
    return -y


@pytest.mark.parametrize(
    ("function", "dtype", "rtol"),
    [(negate, None, 1e-15), (negate, np.float32, 1e-15), (negate_float32, np.float32, 1e-7)],
)
def test_a_callback_keeps_all_digits_and_has_no_derivative(function, dtype, rtol):
    def f(t, y, p):
        result = jax.ShapeDtypeStruct((2,), dtype or y.dtype)
        return jax.pure_callback(function, result, y, vmap_method="expand_dims")

    ode = traced(f)
    assert ode.field_program.trace == traced(f).field_program.trace
    assert not ode.has_switches
    with jax.enable_x64(True):
        field = jax.jit(lambda y: ode.field(jnp.float64(0), y, NO_INPUTS))
        assert_allclose(field(Y), -Y, rtol=rtol)
        at_nodes = FieldAtNodes(ode.field_program, jnp.empty((0, 2)), [])
        assert_allclose(at_nodes(jnp.zeros(1), jnp.outer(Y, Y + 1)), -np.outer(Y, Y + 1), rtol=rtol)
        with pytest.raises(ValueError, match="do not support JVP"):
            jax.jvp(field, (Y,), (Y,))


def test_a_function_of_a_trajectory_is_treated_like_a_field():
    key = jax.random.key(5)

    def g(y):
        return lax.mul(y[0], DOSE) + jax.random.normal(key, (2,))

    with working_precision():
        values = Functional(g, "g", Layout.of(Y), Y[None])(Y[None, None])
    assert_allclose(values[0], g(jnp.asarray(Y[None])), rtol=1e-6)
