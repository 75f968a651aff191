"""Lowered functions, their derivatives and `evaluate`, against JAX.

Each case is a function of one vector. Related operations share a case, because most of a test's
time goes into starting the two compilers.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import linalg, special, stats

from pnup_ppl.native import graph
from pnup_ppl.native.code import Code
from pnup_ppl.native.derivatives import derivatives
from pnup_ppl.native.lowering import Lowering, NotLowered, evaluate
from tests.native.mapping import mapped, module_of
from tests.native.support import (
    arguments,
    assert_agrees,
    in_jax,
    in_numpy,
    jacobian,
    lowered,
    natively,
    text_of,
    traced,
)

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

INF, NAN = np.inf, np.nan
# Models have kinks at ties, zeros and whole numbers, so the first rows lie on them.
ROWS = np.vstack(
    [
        [[0, 0, 0, 0], [1, 1, -1, 2], [0.5, 2, 2, -1.5]],
        np.random.default_rng(0).normal(0, 2, (8, 4)),
    ]
)
MATRIX = np.random.default_rng(1).normal(size=(4, 4))
KNOTS = np.array([-2.0, -1.0, 0.0, 0.5, 2.0, 3.0])
TABLE = np.array([3.0, -1.0, 4.0, 1.5, -5.0, 9.0])


def cases(table):
    return pytest.mark.parametrize("function", table.values(), ids=table)


def pairs(*points):
    return np.array(list(itertools.product(points, repeat=2)), float)


def each(module, names, *operands):
    return [getattr(module, name)(*operands) for name in names.split()]


def unit(x):
    """Map a real into the open interval (0, 1)."""
    return 0.5 + 0.1 * x / (1 + 0.25 * abs(x))


def positive(x):
    return 0.3 + x * x


ON_REALS = {
    "arithmetic": lambda a, b: [a + b, a - b, a * b, a / b, -a, abs(a), 2 * a + 1, 0 * a, 1 / a],
    "comparisons": lambda a, b: [a < b, a <= b, a > b, a >= b, a == b, a != b],
    "classes": lambda a, b: each(jnp, "isnan isinf isfinite isposinf isneginf signbit", a),
    "extremes": lambda a, b: each(jnp, "maximum minimum fmax fmin", a, b),
    "clipping": lambda a, b: [jnp.clip(a, -1, b), lax.clamp(-1.0, a, b), lax.clamp(a, b, 1.0)],
    "rounding": lambda a, b: [*each(jnp, "floor ceil trunc rint round sign", a), lax.round(a)],
    "remainders": lambda a, b: [a % b, a // b, jnp.fmod(a, b)],
    "signs": lambda a, b: [jnp.copysign(a, b), jnp.heaviside(a, b), jnp.nan_to_num(a)],
    "whole powers": lambda a, b: [a**0, a**1, a**2, a**5, a**-1, a**-2, jnp.square(a)],
    "real powers": lambda a, b: [a**0.0, a**1.0, a**2.0, a**-3.0, a**2.5, 2.0**a],
    "any powers": lambda a, b: a**b,
    "roots": lambda a, b: [jnp.sqrt(a), lax.rsqrt(a), jnp.cbrt(a), jnp.hypot(a, b)],
    "exponentials": lambda a, b: each(jnp, "exp exp2 expm1 log log2 log10 log1p", a),
    "circular": lambda a, b: each(jnp, "sin cos tan arcsin arccos arctan", a),
    "hyperbolic": lambda a, b: each(jnp, "sinh cosh tanh arcsinh arccosh arctanh", a),
    "two operands": lambda a, b: each(jnp, "arctan2 logaddexp logaddexp2", a, b),
    "to integers": lambda a, b: [(1e9 * a).astype(t) for t in ("i1", "u1", "i4", "u4", "i8", "?")],
    "a truth as a factor": lambda a, b: [(a > 0) * jnp.log(a), b * (a < 1)],
    "selection": lambda a, b: [jnp.where(a > 0, jnp.log(a), b), lax.stop_gradient(a) * b],
}


@cases(ON_REALS)
def test_reals_with_nan_and_infinity(function):
    rows = pairs(-INF, -2.5, -1, -0.5, -0.0, 0, 0.3, 1, 1.5, 3, INF, NAN)
    assert_agrees(lambda x: function(*x), rows)


ON_INTEGERS = {
    "arithmetic": lambda a, b: [a + b, a - b, a * b, -a, abs(a), jnp.sign(a), a**3, jnp.square(a)],
    "division": lambda a, b: [a // b, a % b, lax.div(a, b), lax.rem(a, b)],
    "order": lambda a, b: [
        a < b,
        a <= b,
        a == b,
        a != b,
        jnp.maximum(a, b),
        lax.clamp(b, a, b | 5),
    ],
    "bits": lambda a, b: [a & b, a | b, a ^ b, ~a, a << b, a >> b],
    "shifts": lambda a, b: each(lax, "shift_right_logical shift_right_arithmetic", a, b),
    "conversions": lambda a, b: [a.astype(t) for t in ("i1", "u1", "i2", "i4", "u4", "?", "f8")],
}


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "uint32", "int64"])
def test_integers_wrap_and_divide_by_zero_as_in_jax(dtype):
    def function(x):
        a, b = x.astype(dtype)
        results = [y for case in ON_INTEGERS.values() for y in case(a, b)]
        # A real cannot hold the low bits of a large integer.
        return results + [y & 0xFFFF for y in results if y.dtype == np.int64]

    limits = np.iinfo(dtype)
    rows = pairs(limits.min, -7, -1, 0, 1, 2, 7, limits.bits - 1, limits.bits, 100, limits.max)
    assert_agrees(function, rows, order=0, rtol=0, atol=0)


def test_truths():
    def function(x):
        # The known truths share an array with computed ones, so that each kind meets the other.
        truths = jnp.concatenate([x > 0, jnp.array([True, False])])
        a, b = truths[:, None], truths[None]
        logic = [
            a & b,
            a | b,
            a ^ b,
            ~a,
            a == b,
            a != b,
            a < b,
            a <= b,
            a > b,
            a >= b,
            a + b,
            a * b,
        ]
        reduced = each(jnp, "any all sum max min argmax argmin cumsum sort count_nonzero", truths)
        return logic, reduced, a * x, jnp.where(a, b, ~b), truths[(x[0] > 0) + 1], a @ b

    assert_agrees(function, pairs(-1, 1))


def test_known_integers_among_computed_ones():
    def function(x):
        whole = jnp.concatenate([x.astype("i4"), jnp.array([0, -1, 2**31 - 1], "i4")])
        a, b = jnp.broadcast_arrays(whole[:, None], whole[None])
        results = [case(a, b) for case in ON_INTEGERS.values()]
        return results, each(jnp, "sum prod max min argmax argmin cumsum sort argsort", whole)

    assert_agrees(function, np.array([[-3.0], [0], [2], [40]]), order=0, rtol=0, atol=0)


SPECIAL = {
    "ramps": lambda x: each(nn, "relu relu6 leaky_relu elu selu celu hard_tanh hard_sigmoid", x[0]),
    "smooth ramps": lambda x: each(nn, "softplus sigmoid log_sigmoid silu gelu mish", x[0]),
    "more ramps": lambda x: [
        *each(nn, "soft_sign squareplus sparse_plus hard_silu", x[0]),
        nn.gelu(x[0], approximate=False),
    ],
    "softmax": lambda x: each(nn, "softmax log_softmax logsumexp standardize glu", x),
    "error functions": lambda x: [
        *each(special, "erf erfc ndtr", x[0]),
        *each(special, "erfinv ndtri logit", unit(x[1])),
    ],
    "log_ndtr": lambda x: special.log_ndtr(x[0]),
    "gamma functions": lambda x: [
        *each(special, "gammaln gamma digamma factorial", positive(x[0])),
        *each(special, "betaln beta", positive(x[0]), positive(x[1])),
    ],
    "entropies": lambda x: [
        special.entr(positive(x[0])),
        *each(special, "xlogy xlog1py rel_entr kl_div", positive(x[0]), positive(x[1])),
        special.xlogy(x[0], positive(x[1])),
    ],
    "densities on the line": lambda x: [
        each(law, "pdf logpdf cdf", x[0], x[1], positive(x[2]))
        for law in (stats.norm, stats.logistic, stats.cauchy, stats.laplace, stats.uniform)
    ],
    "densities with a shape": lambda x: [
        stats.gamma.pdf(positive(x[0]), positive(x[1]), scale=2.0),
        stats.beta.pdf(unit(x[0]), positive(x[1]), 2.0),
        stats.t.pdf(x[0], positive(x[1])),
        stats.expon.pdf(x[0]),
        stats.poisson.pmf(3, positive(x[0])),
    ],
    "others": lambda x: [jnp.sinc(x[0]), jnp.deg2rad(x[0]), jnp.polyval(TABLE, x[0])],
    "exponents": lambda x: [x[0] ** x[1].astype(int), jnp.round(x[0], 1)],
}

ARRAYS = {
    "slices": lambda x: [x[1], x[-1], x[1:3], x[::-1], x[::2], x[3:0:-2], x[:0], x[None, :, None]],
    "joining": lambda x: [
        jnp.stack([x, 2 * x], 1),
        jnp.concatenate([x, TABLE]),
        jnp.array([x[0], 1, x[2]]),
        jnp.split(x, [1, 3]),
        jnp.unstack(x),
        jnp.block([[jnp.diag(x), jnp.eye(4)]]),
    ],
    "moving": lambda x: [
        jnp.roll(x, 1),
        jnp.tile(x, (2, 2)),
        jnp.repeat(x, 2),
        x.reshape(2, 2, order="F"),
        jnp.tril(jnp.outer(x, TABLE)).T,
        jnp.meshgrid(x, x[:2]),
    ],
    "padding": lambda x: [
        [jnp.pad(x, (1, 2), mode) for mode in ("constant", "edge", "wrap", "reflect")],
        lax.pad(x, x[0], [(-1, 2, 1)]),
    ],
    "known indices": lambda x: [
        x[np.array([3, 0, -1, 0])],
        x[np.array([True, False, True, True])],
        x[jnp.array([7, -9])],
        jnp.outer(x, x)[np.array([0, 2]), np.array([1, 3])],
        x.at[np.array([1, 9])].get(mode="fill", fill_value=2.0),
    ],
    "known updates": lambda x: [
        x.at[1].set(x[0] * x[3]),
        x.at[1:3].add(x[2:]),
        x.at[np.array([0, 0, 9, -1])].add(x),
        x.at[::2].subtract(x[1]),
        *each(x.at[2], "multiply divide min max", positive(x[1])),
        x.at[0].power(2),
        jax.ops.segment_sum(x, np.array([0, 2, 0, 1]), 3),
    ],
    "reductions": lambda x: each(jnp, "sum prod max min mean var ptp argmax argmin nansum", x),
    "along an axis": lambda x: [
        each(jnp, "sum prod max argmin cumsum", jnp.outer(x, TABLE), axis) for axis in (0, 1)
    ],
    "long and empty sums": lambda x: [jnp.outer(x, TABLE).sum(), x[:0].sum(), x[:0].prod()],
    "running": lambda x: [
        *each(jnp, "cumsum cumprod diff gradient trapezoid", x),
        lax.cumsum(x, reverse=True),
        lax.cummax(x + TABLE[:4]),
        lax.associative_scan(jnp.add, x),
    ],
    "sorting": lambda x: [*each(jnp, "sort argsort median", x), lax.sort((x > 0, x), num_keys=2)],
    "products": lambda x: [
        MATRIX @ x,
        x @ MATRIX,
        x @ x,
        jnp.outer(x, x) @ MATRIX[:, :2],
        np.arange(8).reshape(2, 4) @ x,
        jnp.kron(x[:2], x),
        jnp.cross(x[:3], x[1:]),
        jnp.linalg.matrix_power(x.reshape(2, 2), 3),
    ],
    "einsum": lambda x: [
        jnp.einsum("i,ij,j", x, MATRIX, x),
        jnp.einsum("bij,bj->ib", MATRIX.reshape(2, 4, 2), x.reshape(2, 2)),
        jnp.einsum("ii->i", jnp.outer(x, x)),
        jnp.trace(jnp.outer(x, x)),
    ],
    "norms": lambda x: [jnp.linalg.norm(x, order) for order in (1, 2, 3, INF)],
    "stencils": lambda x: [
        *(jnp.convolve(x, jnp.array([1.0, -2.0, 0.5]), mode) for mode in ("same", "full", "valid")),
        jax.scipy.signal.convolve2d(jnp.outer(x, x), MATRIX[:2, :3], "same"),
    ],
    "interp": lambda x: [
        jnp.interp(x[0], KNOTS, TABLE),
        jnp.interp(x[1], KNOTS, TABLE, left=0.0, right="extrapolate"),
        jnp.interp(x[2], KNOTS, TABLE, period=5.5),
        jnp.interp(x[3], KNOTS[:4] + unit(x[0]), x),
    ],
    "searchsorted": lambda x: [
        jnp.searchsorted(KNOTS, x[:2], side, method=method)
        for side in ("left", "right")
        for method in ("scan", "scan_unrolled", "compare_all", "sort")
    ],
    "bins": lambda x: [jnp.digitize(x, KNOTS), nn.one_hot(x[0].astype(int), 3), jnp.isin(x, KNOTS)],
    "grids": lambda x: [jnp.linspace(x[0], x[1], 4), jnp.arange(4.0) * x, jnp.full(2, x[0])],
}


def decay(carry, rate):
    return carry * jnp.cos(rate) + rate, carry


CONTROL = {
    "choices": lambda x: [
        jnp.where(x > 0, jnp.sqrt(x), x * x),
        jnp.select([x[0] > 1, x[1] > 0], [x[2], x[3]], 7.0),
        jnp.piecewise(x[0], [x[0] < 0, x[0] > 1], [jnp.sin, 2.0, jnp.exp]),
        lax.select_n((x[0] > 0).astype("i4") + (x[1] > 0), x, 2 * x, x * x),
    ],
    "cond": lambda x: [
        lax.cond(x[0] > 0, lambda y: (jnp.log(y[0]), 1), lambda y: (y[1] * y[2], 2), x),
        lax.cond(True, jnp.sin, jnp.cos, x),
        jax.vmap(lambda y: lax.cond(y > 0, jnp.sqrt, jnp.exp, y))(x),
    ],
    "switch": lambda x: lax.switch(
        (2 * x[0]).astype(int), [jnp.sin, jnp.cumsum, jnp.zeros_like], x
    ),
    "scan": lambda x: [
        lax.scan(decay, x[0], x),
        lax.scan(decay, x, TABLE, reverse=True),
        lax.scan(decay, x[0], x[:0]),
        lax.scan(lambda y, _: (y * x[1], None), x, length=3),
        lax.map(lambda row: row @ x, MATRIX),
    ],
    "fori_loop": lambda x: [
        lax.fori_loop(0, 4, lambda i, y: y.at[i].add(y[i - 1] * x[i]), x),
        lax.fori_loop(0, jnp.sum(jnp.arange(3)), lambda i, y: y * x + i, x),
    ],
    "while of known length": lambda x: lax.while_loop(
        lambda state: state[0] < 3, lambda state: (state[0] + 1, jnp.sin(state[1])), (0, x)
    ),
    "calls": lambda x: [
        jax.jit(lambda y: y * TABLE[:4])(x),
        jax.checkpoint(jnp.sin)(x),
        jax.named_call(jnp.cos)(x),
        lax.optimization_barrier(x),
    ],
    "a force from a potential": jax.grad(
        lambda x: jnp.sum(jnp.diff(x) ** 4) + nn.softplus(x[np.array([0, 0, 2])]).prod()
    ),
    "a gradient through a loop": jax.grad(lambda x: lax.scan(decay, x[0], x)[0]),
}


@cases(SPECIAL)
def test_special_functions(function):
    assert_agrees(function, ROWS, rtol=1e-11)


@cases(ARRAYS | CONTROL)
def test_arrays_and_control_flow(function):
    assert_agrees(function, ROWS)


def test_the_padding_of_a_convolution_meets_no_infinite_weight():
    [values] = natively(lambda x: jnp.convolve(jnp.ones(3), x), np.array([[INF, 1]]), order=0)
    np.testing.assert_array_equal(values, [[INF, INF, INF, 1]])


def test_reductions_and_searches_with_nan_and_infinity():
    def function(x):
        y = jnp.append(x, 1.0)
        reduced = each(jnp, "sum max min argmax argmin nanmax sort argsort", y)
        places = [jnp.searchsorted(KNOTS, x, side) for side in ("left", "right")]
        return reduced, places, jnp.interp(x, KNOTS, TABLE), nn.logsumexp(x)

    assert_agrees(function, pairs(-INF, -0.0, 0, 1, INF, NAN, -NAN))


AT_AN_INDEX = {
    "table": lambda i, y: [
        jnp.asarray(TABLE)[i],
        jnp.asarray(MATRIX)[i],
        jnp.asarray(MATRIX)[1, i],
    ],
    "column": lambda i, y: [jnp.asarray(MATRIX)[:, 2][i], jnp.asarray(MATRIX)[i, i // 2]],
    "other types": lambda i, y: [jnp.arange(5)[i], jnp.array([True, False])[i], (y > 1)[i]],
    "states": lambda i, y: [y[i], jnp.cumprod(y)[i], y[:1][i], y[jnp.array([i, 1, -i])]],
    "modes": lambda i, y: [jnp.take(y, i, mode=mode) for mode in ("fill", "clip", "wrap")],
    "windows": lambda i, y: [
        lax.dynamic_slice(y, (i,), (2,)),
        lax.dynamic_update_slice(y, y[:2] ** 2, (i,)),
        jnp.roll(y, i),
    ],
    "updates": lambda i, y: each(y.at[i], "set add subtract multiply min max", y[0] * y[1]),
    "several updates": lambda i, y: [
        y.at[jnp.array([i, 1, i])].add(y),
        y.at[i].set(7.0, mode="clip"),
        jnp.outer(y, y).at[i, 1:].set(y[0]),
        jnp.zeros(3, int).at[i].add(2),
    ],
    "batches": lambda i, y: [
        jnp.take_along_axis(jnp.outer(y, y), jnp.array([[i], [0], [i + 1]]), 1),
        jax.vmap(lambda row, j: row.at[j].add(row[j]))(jnp.outer(y, y), i + jnp.arange(3)),
    ],
    "narrow index": lambda i, y: [
        y[i.astype("i1")],
        y[i.astype("u1")],
        y.at[i.astype("i4")].set(0),
    ],
}


@cases(AT_AN_INDEX)
def test_computed_indices_also_negative_and_out_of_range(function):
    indices = [-1e6, *range(-7, 8), 1e6, NAN]
    rows = np.array([[i, 0.7, -1.3, 2.1] for i in indices])
    assert_agrees(lambda x: function(x[0].astype(int), x[1:]), rows)


@jax.custom_jvp
def steep(x, y):
    """The rules here are not the true derivatives, so a test can tell that they were used."""
    return x * y, jnp.argmax(x)


@steep.defjvp
def steep_rule(primals, tangents):
    (x, y), (dx, dy) = primals, tangents
    value, place = steep(x, y)
    return (value, place), (value * dx[::-1] + TABLE[:2] * dy, np.zeros((), jax.dtypes.float0))


@jax.custom_jvp
def gated(x, count):
    return x * count


gated.defjvps(lambda dx, value, x, count: jnp.where(x > 0, 3 * count * dx, 0.0), None)


@jax.custom_jvp
def mixed(scale, x):
    return jnp.cumsum(x) * lax.stop_gradient(scale)


@mixed.defjvp
def mixed_rule(primals, tangents):
    """Like the rule of any linear operator, this applies the function itself to a tangent."""
    (scale, x), (dscale, dx) = primals, tangents
    return mixed(scale, x), mixed(scale, dx) + dscale * jnp.cumsum(x)


@jax.custom_jvp
def frozen(x):
    return x * x


frozen.defjvps(lambda dx, value, x: lax.stop_gradient(x * dx) + jnp.clip(dx, -0.5, 0.5))

CUSTOM = {
    "a rule that calls its function on a tangent": lambda x: mixed(x[0] * x[1], x[1:] ** 2),
    "a rule that is not plain arithmetic": lambda x: frozen(x * x[0]),
    "several results": lambda x: steep(x[:2], x[2]),
    "a constant operand": lambda x: [steep(x[:2], 2.0), steep(jnp.ones(2), x[0])],
    "one operand twice": lambda x: steep(x[:2], x[0]),
    "nested": lambda x: steep(steep(x[:2], x[2])[0], nn.relu(x[3])),
    "an integer operand": lambda x: [gated(x, 2), gated(x[0], x[1].astype(int))],
    "a tangent that is left out": lambda x: gated(jnp.sqrt(abs(x)), 2),
    "in a loop": lambda x: lax.fori_loop(0, 3, lambda i, y: steep(y, x[i])[0], x[:2]),
}


@cases(CUSTOM)
def test_custom_rules_also_for_second_derivatives(function):
    assert_agrees(function, ROWS, order=2)


def mass(x):
    """Return a positive definite matrix."""
    return jnp.outer(unit(x[:3]), unit(x[:3])) + jnp.diag(1 + unit(x[1:]))


def shuffled(x):
    """Return a regular matrix whose pivots lie in other rows for other x."""
    return jnp.roll(mass(x), x[0].astype(int), axis=0).at[:, 1].multiply(-2)


MATRICES = {
    "solve": lambda x: [jnp.linalg.solve(shuffled(x), x[:3]), jnp.linalg.solve(MATRIX, x)],
    "inverse": lambda x: jnp.linalg.inv(shuffled(x)),
    "determinant": lambda x: [
        jnp.linalg.det(x.reshape(2, 2) + 7 * jnp.eye(2)),
        jnp.linalg.det(linalg.block_diag(shuffled(x), positive(x[0]))),
        jnp.linalg.slogdet(shuffled(x)),
    ],
    "factors": lambda x: [
        lax.linalg.lu(shuffled(x)),
        lax.linalg.lu(shuffled(x)[:, :2]),
        jnp.linalg.cholesky(mass(x)),
    ],
    "positive definite": lambda x: linalg.solve(mass(x), x[:3], assume_a="pos"),
    "batch": lambda x: jnp.linalg.solve(jnp.stack([mass(x), shuffled(x)]), MATRIX[:3, :2]),
    "triangles": lambda x: [
        lax.linalg.triangular_solve(
            mass(x) + jnp.tri(3), MATRIX[:3, :3], left_side=a, lower=b, transpose_a=c
        )
        for a, b, c in itertools.product([False, True], repeat=3)
    ],
}


@cases(MATRICES)
def test_small_linear_systems(function):
    assert_agrees(function, ROWS)


def test_second_derivatives_of_a_solve():
    assert_agrees(lambda x: jnp.linalg.solve(shuffled(x), x[:3]), ROWS, order=2)


def test_matrices_that_are_singular_or_not_definite():
    def function(x):
        matrix = jnp.diag(x) + jnp.outer(x, x)
        return jnp.linalg.det(matrix), jnp.linalg.cholesky(matrix)

    assert_agrees(function, np.array([[0.0, 1, 2, 3], [1, 2, 3, 0], [1, 2, -0.5, 3]]), order=0)


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="only newer versions of JAX have these")
def test_angles_in_half_turns():
    def function(x):
        return each(lax, "sinpi cospi asinpi acospi atanpi log2p1 exp2m1", x), lax.tanpi(x + 0.125)

    assert_agrees(function, np.array([[-7.25, -1, -0.5, 0, 0.3, 0.5, 1.5, 3, INF, NAN]]).T)


def test_second_derivatives():
    def function(x):
        a, b = positive(x[:2])
        smooth = [a**b, a / b, jnp.tanh(unit(a * b)), nn.softplus(a - b), special.gammaln(a)]
        return smooth, jnp.interp(x[2], KNOTS, TABLE * a) ** 2, jnp.max(x * x), abs(x[3]) ** 3

    assert_agrees(function, ROWS, order=2, rtol=1e-11)


def test_a_jacobian_holds_only_its_non_zeros():
    _, x, results = lowered(lambda y: jnp.diff(y) ** 2 + jnp.floor(y[0]), 50)
    rows = derivatives(results, {node: {i: 1.0} for i, node in enumerate(x)})
    assert [set(row) for row in rows] == [{i, i + 1} for i in range(49)]


def test_an_infinite_slope_stays_in_its_own_entry():
    _, slopes = natively(lambda x: jnp.sqrt(x[0]) + x[1], np.zeros((1, 2)))
    np.testing.assert_array_equal(slopes, [[INF, 1]])


def test_a_derivative_along_a_direction():
    function = ARRAYS["interp"]
    lowering, x, results = lowered(function, 4)
    v = list(arguments(4))
    along = derivatives(results, {node: {0: entry} for node, entry in zip(x, v, strict=True)})
    kernel = mapped(x + v, [tangents[0] for tangents in along])
    expected = np.einsum("nij,nj->ni", in_jax(function, ROWS)[1].reshape(-1, 4, 4), ROWS[::-1])
    np.testing.assert_allclose(kernel(np.c_[ROWS, ROWS[::-1]], lowering.data([])), expected, 1e-12)


def test_a_chain_deeper_than_the_stack_is_differentiated():
    (x,) = arguments(1)
    power = x
    for _ in range(2000):
        power = power * x
    slopes = jacobian([power], [x])
    assert len(list(graph.in_order(slopes))) > 3000
    found = mapped([x], slopes)(np.array([[1.001]]), Lowering([]).data([]))
    np.testing.assert_allclose(found, [[2001 * 1.001**2000]], 1e-12)


SINGLE = {
    "arithmetic": lambda x: [0.1 * x[0] - x[1] / 3, positive(x) ** 1.7, jnp.exp(-x), x[0] % 0.75],
    "signs": lambda x: [jnp.signbit(x), jnp.copysign(x[0], x[1]), special.gamma(x[2] + 0.25)],
    "tables": lambda x: [
        jnp.interp(x, KNOTS.astype("f4"), TABLE.astype("f4")),
        x[x[0].astype(int)],
        jnp.sort(x),
    ],
    "rules": lambda x: [nn.softplus(x), nn.relu(x), gated(x, 2)],
    "loops": lambda x: lax.scan(decay, x[0], x),
    "solves": lambda x: jnp.linalg.solve(jnp.outer(x, x) + 9 * jnp.eye(4), x),
}


@cases(SINGLE)
def test_programs_in_single_precision(function):
    """The graph computes in double precision, so the bounds allow for JAX's rounding."""
    with jax.enable_x64(False):
        assert_agrees(function, ROWS.astype(np.float32), rtol=2e-5, atol=2e-6)


def test_the_bits_of_a_single():
    rows = np.array([[-INF], [-3e38], [-1.5], [-0.0], [0], [1.2e-38], [0.1], [INF], [NAN]], "f4")

    def there_and_back(x):
        bits = lax.bitcast_convert_type(x, "i4")
        return bits, lax.bitcast_convert_type(bits, "f4")

    [results] = natively(there_and_back, rows, order=0)
    np.testing.assert_array_equal(results, np.c_[rows.view("i4"), rows])


def test_a_conversion_to_single_precision_rounds():
    rows = np.array([[0.1], [1e300], [2.0**24 + 1], [NAN]])
    assert_agrees(lambda x: [x.astype("f4"), x.astype("i4").astype("f4")], rows, rtol=0, atol=0)


def test_a_rule_is_traced_in_the_precision_of_its_function():
    with jax.enable_x64(False):
        lowering, x, results = lowered(lambda x: gated(x, 2), 1, np.float32)
    kernel = mapped(x, jacobian(results, x))
    assert kernel(np.ones((1, 1)), lowering.data([])) == 6


def doubled(x):
    return jax.pure_callback(lambda y: 2 * y, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def printing(x):
    jax.debug.print("{}", x)
    return x


def halved_until_small(x):
    return lax.while_loop(lambda y: y @ y > 1, lambda y: y / 2, x)


REFUSED = {
    "fft": lambda x: jnp.fft.fft(x).real,
    "complex numbers": lambda x: jnp.exp(1j * x).real,
    "callback": doubled,
    "print": printing,
    "print in a call": lambda x: (jax.jit(printing)(x), x)[1],
    "random numbers": lambda x: x + jax.random.normal(jax.random.key(0)),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)),
    "while of unknown length": halved_until_small,
    "endless while": lambda x: lax.while_loop(lambda y: True, jnp.sin, x),
    "long loop": lambda x: lax.fori_loop(0, 10**9, lambda i, y: jnp.sin(y), x),
    "long loop of swaps": lambda x: lax.scan(lambda y, _: (y[::-1], None), (x, -x), length=10**9),
    "large solve": lambda x: jnp.linalg.solve(jnp.diag(jnp.tile(x, 25)), jnp.ones(100)),
    "large array": lambda x: jnp.sum(x[0] * jnp.ones((10**5, 10**5))),
    "large product": lambda x: jnp.full((500, 500), x[0]) @ jnp.full((500, 500), x[1]),
    "long sort": lambda x: jnp.sort(jnp.tile(x, 1000)),
    "large update": lambda x: jnp.zeros(10**5).at[x.astype(int)].add(1.0),
}


@cases(REFUSED)
def test_refusals_come_before_much_is_built(function, monkeypatch):
    """Nodes are counted, since a clock would make the test depend on the machine's load."""
    count, make = itertools.count(), graph.Node.__init__

    def counted(*arguments):
        assert next(count) < 50_000
        make(*arguments)

    monkeypatch.setattr(graph.Node, "__init__", counted)
    with pytest.raises(NotLowered):
        lowered(function, 4)


def test_what_no_result_needs_is_not_refused():
    def function(x):
        return jax.jit(lambda y: (jnp.fft.fft(y), 2 * y))(x)[1]

    assert_agrees(function, ROWS)


def test_a_custom_vjp_has_values_but_no_forward_derivative():
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))
    assert_agrees(sine, ROWS, order=0)
    with pytest.raises(NotLowered, match="custom_vjp"):
        natively(sine, ROWS)


def test_a_dense_jacobian_of_many_states_is_refused():
    _, x, results = lowered(lambda y: y * jnp.sum(y), 500)
    with pytest.raises(NotLowered, match="operations"):
        jacobian(results, x)


def test_an_input_of_the_wrong_shape_is_an_error():
    closed = traced(jnp.sin, 3)
    with pytest.raises(ValueError, match="shape"):
        Lowering([]).run(closed.jaxpr, closed.consts, [arguments(2)])


def model(a, b):
    table = a * TABLE + b
    return lambda x: [
        a * x[0] + b - x[1] / a,
        jnp.where(x[0] > a, b, x[1]),
        jnp.interp(x[0], KNOTS + a, table),
        lax.fori_loop(0, 2, lambda i, y: a * y + b, x),
        positive(x) ** (a + 0.125),
        nn.softplus(b * x),
    ]


def test_programs_that_differ_only_in_a_real_share_their_text():
    """The numbers include 0, 1 and two equal ones, which a compiler is tempted to fold."""
    numbers = [(0.3, 7.1), (0.0, 1.0), (2.0, 2.0), (-1.0, INF)]
    assert len({text_of(model(a, b), 2) for a, b in numbers}) == 1


def test_a_small_whole_exponent_needs_no_logarithm():
    assert "of_pow" not in text_of(lambda x: x**2.0 + x**-1.0 + x**0.5, 1)
    assert "of_pow" in text_of(lambda x: x**2.5, 1)


def with_leaves(function, leaves):
    """Lower a function of the leaves and one vector, and return what evaluates it for others."""
    closed, x = jax.make_jaxpr(function)(*leaves, ROWS[0]), arguments(4)
    lowering = Lowering(leaves)
    handles = [lowering.leaf(i) for i in range(len(leaves))]
    [results] = lowering.run(closed.jaxpr, closed.consts, [*handles, x])
    kernel = mapped(list(x), list(results.flat))

    def check(others):
        assert lowering.fits(others)
        expected = [jax.jit(function)(*others, row).ravel() for row in ROWS]
        np.testing.assert_allclose(kernel(ROWS, lowering.data(others)), expected, rtol=1e-13)

    return lowering, check


def test_reals_and_single_integers_among_the_leaves_are_data():
    def function(matrix, exponent, count, x):
        return matrix[:, 1][x[0].astype(int)] * positive(x) ** exponent + x[count] * count

    lowering, check = with_leaves(function, [MATRIX, np.array(2.0), np.array(1)])
    check([MATRIX, np.array(2.0), np.array(1)])
    check([MATRIX.T, np.array(0.3), np.array(-2)])
    assert not lowering.fits([MATRIX, np.array(2.0), np.array(2**53 + 1)])


def test_arrays_of_integers_and_truths_among_the_leaves_shape_the_graph():
    def function(order, is_on, unread, x):
        return jnp.where(is_on, x[order], 0.0)

    order, is_on = np.array([2, 0]), np.array(True)
    lowering, check = with_leaves(function, [order, is_on, order])
    check([order.copy(), is_on, order + 1])
    assert not lowering.fits([order + 1, is_on, order])
    assert not lowering.fits([order, ~is_on, order])
    order[0] = 1
    assert not lowering.fits([order, is_on, order])


def test_the_length_of_an_unread_leaf_does_not_change_the_text():
    def text(length):
        leaves = [np.zeros(length), TABLE]
        closed = jax.make_jaxpr(lambda unread, table, x: table[1] * x)(*leaves, ROWS[0])
        lowering, x = Lowering(leaves), arguments(4)
        inputs = [lowering.leaf(0), lowering.leaf(1), x]
        [results] = lowering.run(closed.jaxpr, closed.consts, inputs)
        return module_of(Code(), list(x), list(results))

    assert text(3) == text(10**6)


def test_a_refused_function_leaves_the_data_as_they_were():
    leaves = [TABLE, np.array([1, 2])]
    closed = jax.make_jaxpr(lambda a, i, x: doubled(3.0 * a[i] * x))(*leaves, np.zeros(2))
    lowering = Lowering(leaves)
    with pytest.raises(NotLowered):
        lowering.run(closed.jaxpr, closed.consts, [*map(lowering.leaf, (0, 1)), arguments(2)])
    assert lowering.data(leaves).size == 0
    assert lowering.fits([TABLE, np.array([0, 0])])


def test_a_long_table_is_searched_where_it_lies():
    knots = np.linspace(-9, 9, 20_000)
    assert_agrees(lambda x: jnp.interp(x[0], knots, np.sin(knots)), ROWS, rtol=1e-11)


LEFT_TO_XLA = ["fft", "complex numbers", "callback", "random numbers", "while of unknown length"]


@pytest.mark.parametrize("name", LEFT_TO_XLA)
def test_evaluate_handles_what_is_not_lowered(name):
    [expected] = in_jax(REFUSED[name], ROWS, order=0)
    np.testing.assert_allclose(in_numpy(REFUSED[name], ROWS), expected, rtol=1e-13, atol=1e-14)


def test_evaluate_handles_a_batch_of_loops_of_different_lengths():
    closed = jax.make_jaxpr(jax.vmap(halved_until_small))(ROWS)
    [results] = evaluate(closed.jaxpr, closed.consts, [ROWS])
    np.testing.assert_array_equal(results, jax.vmap(halved_until_small)(ROWS))


def test_evaluate_compiles_nothing_for_common_operations(compilations):
    for name in ("interp", "known updates", "products", "sorting", "reductions"):
        in_numpy(ARRAYS[name], ROWS[:1])
    assert not compilations


def test_evaluate_keeps_double_precision_outside_that_mode():
    closed = traced(special.erf, 4)
    with jax.enable_x64(False):
        [results] = evaluate(closed.jaxpr, closed.consts, [ROWS[-1]])
    np.testing.assert_array_equal(results, special.erf(ROWS[-1]))
