"""The compiled functions against mpmath, their special values and their slopes."""

import functools
import itertools

import jax
import mpmath
import numpy as np
import pytest
import scipy.special

from pnup_ppl.native import graph
from pnup_ppl.native.functions import FUNCTIONS
from tests.native.mapping import argument, mapped

COUNT = 150
TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
BINARY = ("pow", "atan2", "fmod")
NAMES = [name for name in FUNCTIONS if name not in ("pow_slope", "any_pow")]

# The error that each of our own formulas may have, in units in the last place.
ULPS = {
    **dict.fromkeys(("exp", "exp2", "log", "log1p", "pow", "sin", "cos", "cosh"), 2),
    **dict.fromkeys(("expm1", "sinh", "tanh", "logistic"), 3),
    **dict.fromkeys(("tan", "erf_inv"), 4),
}
EXACT = {
    "exp2": lambda x: 2**x,
    "pow": lambda x, y: x**y,
    "logistic": lambda x: 1 / (1 + mpmath.exp(-x)),
    "erf_inv": mpmath.erfinv,
}
SCIPY = {
    "logistic": scipy.special.expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": lambda x: np.copysign(scipy.special.erfinv(x), x),  # SciPy drops the sign of −0.
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, scipy.special.gammaln(x)),
}


@functools.cache
def compiled(name, width=None):
    """Return a function from rows of operands to rows of the value and its slopes."""
    operands = [argument() for _ in range(1 + (name in BINARY))]
    value = graph.apply(name, *operands)
    kernel = mapped(operands, [value, *FUNCTIONS[name].slopes(value, *operands)], width=width)
    return lambda rows: kernel(np.ascontiguousarray(rows, dtype=float), np.zeros(0))


def spread(rng, low, high, count):
    """Return numbers of both signs, whose decimal exponents are uniform between the bounds."""
    return rng.choice([-1, 1], count) * 10 ** rng.uniform(low, high, count)


def power_samples(rng, count):
    """Return rows whose powers fill the whole range. The series is longest at √2 and √½."""
    bases = [
        abs(spread(rng, -307, 308, count)),
        rng.uniform(0.5, 2, count),
        rng.uniform(1.40, 1.42, count),
        rng.uniform(0.70, 0.72, count),
        1 + spread(rng, -15, -1, count),
    ]
    x = np.concatenate(bases)
    y = rng.uniform(-709, 710, len(x)) / np.log(x)
    hill = rng.uniform(0, 8, (count, 2))
    small = rng.uniform(-4, 4, len(x))
    return np.vstack([np.c_[x, y], np.c_[-x, np.rint(y)][::5], hill, np.c_[x, small]])


def samples(name, count=COUNT):
    """Return rows of operands from the whole domain and from near the function's hard points."""
    rng = np.random.default_rng(0)
    small, large = spread(rng, -307, 0, count), spread(rng, 0, 308, count)
    near, plain = spread(rng, -16, 0, count), rng.uniform(-1, 1, count)
    if name == "pow":
        return power_samples(rng, count)
    if name in ("sin", "cos", "tan"):
        multiples = np.rint(spread(rng, 0, 10, count)) * (np.pi / 2)
        groups = [small, large, 7 * plain, multiples, multiples + near, spread(rng, 0, 10, count)]
    elif name == "log":
        groups = [abs(small), abs(large), 1 + near, 1 + plain, 5 * abs(plain)]
    elif name == "log1p":
        groups = [small, abs(large), near, abs(near) - 1, plain, abs(spread(rng, 0, 18, count))]
    elif name == "erf_inv":
        groups = [x[::5] for x in (small, near, plain, 1 - abs(near))]
    else:
        edge = 1024 if name == "exp2" else 709
        edges = np.sign(near) * (edge + 3 * plain)
        groups = [small, near, 2 * plain, 40 * plain, edge * plain, edges]
    return np.concatenate(groups)[:, None]


def ulp_errors(name, rows, values):
    """Return each value's error. A result may be infinite on overflow, and 0 on underflow."""
    function = EXACT.get(name) or getattr(mpmath, name)
    errors = []
    with mpmath.workprec(120):
        for row, value in zip(rows.tolist(), values.tolist(), strict=True):
            exact = function(*map(mpmath.mpf, row))
            rounded = float(exact)
            if np.isinf(rounded):
                errors.append(0 if value == rounded else np.inf)
            elif abs(rounded) < TINY and value == 0:
                errors.append(0)
            else:
                errors.append(float(abs(value - exact) / np.spacing(abs(rounded))))
    return np.array(errors)


def special_rows(name):
    sizes = [0, 1e-300, 1e-20, 0.5, 1, 2, 2.5, 3, 709.7, 710.4, 711, 1024, 2.0**52 + 1, 2.0**53]
    sizes += [1e300, HUGE, np.inf]
    # The low bits of a NaN must not turn it into a number where they are added to an exponent.
    marked_nan = np.array(0x7FF8_0000_0000_0ABC).view(float)
    points = [*sizes, *-np.array(sizes), np.nan, marked_nan]
    return np.array(list(itertools.product(points, repeat=1 + (name in BINARY))))


def flushed(x):
    return np.where(abs(x) < TINY, np.copysign(0, x), x)


def jax_slopes(function, rows):
    gradient = jax.grad(function, argnums=tuple(range(rows.shape[1])))
    with jax.enable_x64(True):
        return np.transpose(jax.jit(jax.vmap(gradient))(*rows.T))


@pytest.mark.parametrize("name", ULPS)
def test_values_are_right_to_a_few_units_in_the_last_place(name):
    rows = samples(name)
    errors = ulp_errors(name, rows, compiled(name)(rows)[:, 0])
    assert errors.max() <= ULPS[name], rows[errors.argmax()]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "digamma"])
def test_special_values(name):
    rows = special_rows(name)
    with np.errstate(all="ignore"):
        expected = flushed((SCIPY.get(name) or getattr(np, name))(*rows.T))
    values = flushed(compiled(name)(rows)[:, 0])
    np.testing.assert_allclose(values, expected, rtol=2e-15)
    is_zero = expected == 0
    np.testing.assert_array_equal(np.signbit(values[is_zero]), np.signbit(expected[is_zero]))


def test_results_that_a_float_can_hold_are_exact():
    n = np.arange(-1022, 1024)
    np.testing.assert_array_equal(compiled("exp2")(n[:, None])[:, 0], np.ldexp(1.0, n))
    pairs = list(itertools.product(range(-12, 13), range(13)))
    np.testing.assert_array_equal(compiled("pow")(pairs)[:, 0], [x**y for x, y in pairs])
    for name in ("exp", "cos", "cosh"):
        assert compiled(name)([[0.0]])[0, 0] == 1


@pytest.mark.parametrize("name", ["log", "pow"])
def test_a_subnormal_operand_counts_as_itself_or_as_zero(name):
    rows = np.array([[1e-310, -0.5], [1e-310, 0.5], [0, -0.5], [0, 0.5]])[:, : 1 + (name == "pow")]
    with np.errstate(divide="ignore"):
        itself, as_zero = np.split(getattr(np, name)(*rows.T), 2)
    values = compiled(name)(rows[:2])[:, 0]
    assert np.all(np.isclose(values, itself, rtol=1e-15, atol=0) | (values == as_zero))


def test_remainders_are_exact():
    rng = np.random.default_rng(0)
    y = spread(rng, -280, 280, 3000)
    multiples = y * np.rint(spread(rng, 0, 18, len(y)))
    for x in (multiples, np.nextafter(multiples, 0), y * spread(rng, -3, 18, len(y))):
        np.testing.assert_array_equal(compiled("fmod")(np.c_[x, y])[:, 0], np.fmod(x, y))


def test_digamma_at_its_poles_and_limits():
    x = np.array([0.0, -0.0, -1, -7, -1e300, np.inf, -np.inf, np.nan])
    np.testing.assert_array_equal(compiled("digamma")(x[:, None])[:, 0], scipy.special.digamma(x))


def test_digamma_and_its_slope():
    """Near a root of digamma terms cancel, so the bound there is absolute."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-12, 12, 60), abs(spread(rng, -100, 100, 20))]
    with mpmath.workprec(80):
        expected = [[float(mpmath.psi(order, point)) for order in (0, 1)] for point in x]
    np.testing.assert_allclose(compiled("digamma")(x[:, None]), expected, rtol=2e-15, atol=2e-15)


@pytest.mark.parametrize("name", NAMES)
def test_slopes_are_those_of_jax(name):
    points = [-2.6, -0.7, -1e-9, 0.0, 0.3, 1.0, 2.0, 3.3]
    rows = np.array(list(itertools.product(points, repeat=1 + (name in BINARY))))
    if name in (*BINARY, "lgamma", "digamma"):  # JAX's versions differ at a pole.
        rows = rows[rows.any(axis=1)]
    results = compiled(name)(rows)
    expected = jax_slopes(getattr(jax.lax, "rem" if name == "fmod" else name), rows)
    exists = ~np.isnan(results[:, 0])
    np.testing.assert_allclose(results[exists, 1:], expected[exists], rtol=1e-12)


def test_the_slope_of_a_power_survives_the_power_leaving_the_range():
    rows = [[1e-200, 2.0], [1e200, 2.0], [np.inf, 1.0], [0.0, 0.0]]
    np.testing.assert_allclose(compiled("pow")(rows)[:, 1], [2e-200, 2e200, 1, 0], rtol=1e-15)


def test_second_slopes_of_a_power():
    x, y = argument(), argument()
    result = graph.apply("pow", x, y)
    slope = graph.apply("pow_slope", x, y, result)
    kernel = mapped([x, y], list(FUNCTIONS["pow_slope"].slopes(slope, x, y, result)[:2]))
    rows = np.array([[0.7, 2.5], [3, -1.2], [2, 0], [2, 1], [0, 2], [0, 3.5], [-2, 3]])
    expected = jax_slopes(jax.grad(jax.lax.pow), rows)
    np.testing.assert_allclose(kernel(rows, np.zeros(0)), expected, rtol=1e-14)


@pytest.mark.parametrize("name", [*ULPS, "fmod"])
def test_a_value_depends_neither_on_its_neighbours_nor_on_the_width(name):
    rows = np.vstack([samples("pow" if name in BINARY else name), special_rows(name)])
    order = np.random.default_rng(1).permutation(len(rows))
    expected = compiled(name)(rows)[order, 0]
    for width in (None, 2):
        np.testing.assert_array_equal(compiled(name, width)(rows[order])[:, 0], expected)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("count", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_calls_that_share_a_vector_in_code_of_one_lane_keep_their_values(name, count):
    rows = special_rows(name)
    rows = np.vstack([rows, np.random.default_rng(0).normal(size=(40, rows.shape[1]))])
    rows = np.random.default_rng(1).permutation(rows)[: len(rows) // count * count]
    operands = [[argument() for _ in rows[0]] for _ in range(count)]
    calls = [graph.apply(name, *(-x for x in own)) for own in operands]
    kernel = mapped(list(itertools.chain(*operands)), calls, width=1)
    found = kernel(-rows.reshape(len(rows) // count, -1))
    np.testing.assert_allclose(found.ravel(), compiled(name)(rows)[:, 0], rtol=1e-14)
