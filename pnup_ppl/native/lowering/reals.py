"""JAX's elementwise operations on single reals of the graph, which are all in double precision."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence

from pnup_ppl.native.derivatives import without_slopes
from pnup_ppl.native.functions import FUNCTIONS
from pnup_ppl.native.graph import (
    Node,
    Value,
    apply,
    equal,
    is_finite,
    polynomial,
    total,
    unequal,
    where,
    with_slopes,
)
from pnup_ppl.native.lowering.numeric import power


def extreme(beats: Callable[[Node, Node], Node], *values: Node) -> Node:
    """Return the largest or smallest value, or NaN if there is one. Ties share the derivative."""
    best = functools.reduce(lambda a, b: where(beats(a, b) | unequal(a, a), a, b), values)

    def slopes() -> Sequence[tuple[Value, Value]]:
        if len(values) == 2:
            a, b = values
            tie = where(equal(a, b), 0.5, 0.0)
            return [(a, where(beats(a, b), 1.0, tie)), (b, where(beats(b, a), 1.0, tie))]
        ties = [where(equal(x, best), 1.0, 0.0) for x in values]
        share = 1.0 / total(ties)
        return [(x, tie * share) for x, tie in zip(values, ties, strict=True)]

    return with_slopes(best, slopes)


def rank(x: Node) -> Node:
    """Return a whole in the total order of reals, which has −0 below 0 and NaN at the ends."""
    bits = apply("bits", x)
    return where(bits < 0, bits ^ (2**63 - 1), bits)


def plain_power(x: Node, exponent: float) -> Node:
    """Raise to a whole power or to ±0.5."""
    if exponent == 0:
        return without_slopes(1.0)
    size = abs(exponent)
    result = apply("sqrt", x) if size == 0.5 else power(x, int(size), operator.mul)
    if exponent > 0:
        return result
    # The chain rule would give 0·∞ at both 0 and infinity, where the slope has a limit.
    inverse: Node = with_slopes(1.0 / result, lambda: [(x, exponent * (inverse / x))])
    return inverse


def bits_of_single(x: Node) -> Node:
    """Return the int32 with the bits of x in single precision. A subnormal number counts as 0."""
    bits = apply("bits", apply("to_single", x))
    # The mantissa is 29 bits shorter, and the exponent's bias is 127 instead of 1023.
    shortened = apply("shift_right", bits & (2**63 - 1), 29)
    normal = shortened - ((1023 - 127) << 23)
    size = where(normal < 2**23, 0, where(normal < 2**31, normal, shortened & (2**31 - 1)))
    return where(bits < 0, size - 2**31, size)


def single_of_bits(bits: Node) -> Node:
    """Undo `bits_of_single`."""
    size = bits & (2**31 - 1)
    normal = size + where(size < 255 << 23, (1023 - 127) << 23, (2047 - 255) << 23)
    x = apply("from_bits", apply("shift_left", where(size < 2**23, 0, normal), 29))
    return where(bits < 0, -x, x)


def _half_turns(x: Node) -> tuple[Node, Node]:
    """Return sin πx and cos πx. The reduction comes before the product, where it is exact."""
    n = apply("rint", x)
    sign = where(equal(apply("rint", 0.5 * n), 0.5 * n), 1.0, -1.0)
    sine: Node = with_slopes(
        sign * apply("sin", math.pi * (x - n)), lambda: [(x, math.pi * cosine)]
    )
    cosine: Node = with_slopes(
        sign * apply("sin", math.pi * (0.5 - abs(x - n))), lambda: [(x, -math.pi * sine)]
    )
    return sine, cosine


def _in_half_turns(name: str) -> Callable[..., Node]:
    return lambda *operands: apply(name, *operands) / math.pi


def _clamp(low: Node, x: Node, high: Node) -> Node:
    """As in JAX, the derivative is zero where x equals a bound."""

    def slopes() -> Sequence[tuple[Value, Value]]:
        bound = where((x < low) & (low < high), low, where(high < x, high, 0.0))
        return [(where((low < x) & (x < high), x, bound), 1.0)]

    return with_slopes(extreme(operator.lt, extreme(operator.gt, x, low), high), slopes)


def _round(x: Node, to_even: bool) -> Node:
    # Adding a whole half would carry the largest number below it up to 1.
    almost_half = math.nextafter(0.5, 0.0)
    return apply("rint", x) if to_even else apply("trunc", x + apply("copysign", almost_half, x))


def _named(name: str) -> Callable[..., Node]:
    return functools.partial(apply, name)


OPERATIONS: dict[str, Callable[..., Value]] = {
    "log2": lambda x: apply("log", x) / math.log(2),
    "log2p1": lambda x: apply("log1p", x) / math.log(2),
    "exp2m1": lambda x: apply("expm1", x * math.log(2)),
    "sinpi": lambda x: _half_turns(x)[0],
    "cospi": lambda x: _half_turns(x)[1],
    "tanpi": lambda x: operator.truediv(*_half_turns(x)),
    **{f"{name}pi": _in_half_turns(name) for name in ("asin", "acos", "atan", "atan2")},
    **{name: _named(name) for name in FUNCTIONS},
    **{name: _named(name) for name in ("add", "sub", "mul", "div", "neg", "abs", "sqrt", "fma")},
    **{name: _named(name) for name in ("floor", "ceil", "eq", "ne", "lt", "le")},
    "add_any": _named("add"),
    "fmuladd": lambda a, b, c: a * b + c,
    "rem": _named("fmod"),
    "gt": operator.gt,
    "ge": operator.ge,
    "eq_to": lambda a, b: equal(rank(a), rank(b)),
    "lt_to": lambda a, b: rank(a) < rank(b),
    "le_to": lambda a, b: rank(a) <= rank(b),
    "sign": lambda x: without_slopes(where(x > 0.0, 1.0, where(x < 0.0, -1.0, x))),
    "max": functools.partial(extreme, operator.gt),
    "min": functools.partial(extreme, operator.lt),
    "clamp": _clamp,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: with_slopes((1.0 + x) * (1.0 - x), lambda: [(x, -2.0 * x)]),
    "polynomial": lambda x, *coefficients: polynomial(x, coefficients),
    "integer_pow": plain_power,
    "rsqrt": lambda x: plain_power(x, -0.5),
    "round": _round,
    "is_finite": is_finite,
    "stop_gradient": without_slopes,
}
