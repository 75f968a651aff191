"""JAX's elementwise operations on single integers and truths of the graph.

An integer of any dtype is held as the whole of the same value. Each operation on integers takes
the dtype first, and at least one of its operands is a node.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from pnup_ppl.native.graph import Node, Value, apply, equal, larger, negation, smaller, where
from pnup_ppl.native.lowering.numeric import power


def wrap(dtype: np.dtype, x: Value) -> Value:
    """Return the number of this dtype that has the same low bits."""
    spare = 64 - 8 * dtype.itemsize
    if not spare:
        return x
    if dtype.kind == "u":
        return apply("and", x, int(np.iinfo(dtype).max))
    return apply("shift_right_signed", apply("shift_left", x, spare), spare)


def _wrapping(name: str) -> Callable[..., Value]:
    return lambda dtype, *operands: wrap(dtype, apply(name, *operands))


def _in_range(operation: Callable[..., Value]) -> Callable[..., Value]:
    return lambda dtype, *operands: operation(*operands)


def _shift(name: str, kind: str) -> Callable[..., Value]:
    """JAX shifts all bits out if the count is negative or too large."""

    def shift(dtype: np.dtype, x: Value, count: Value) -> Value:
        if dtype.kind != kind:
            x = wrap(np.dtype(f"{kind}{dtype.itemsize}"), x)
        emptied = apply(name, x, 63) if name == "shift_right_signed" else 0
        is_within = (count >= 0) & (count < 8 * dtype.itemsize)
        return wrap(dtype, where(is_within, apply(name, x, count), emptied))

    return shift


def _integer_pow(dtype: np.dtype, x: Node, y: int) -> Value:
    return wrap(dtype, power(x, y, operator.mul)) if y else 1


def _and(a: Value, b: Value) -> Value:
    return False if a is False or b is False else a & b


def _or(a: Value, b: Value) -> Value:
    return True if a is True or b is True else a | b


ON_INTEGERS: dict[str, Callable[..., Value]] = {
    **{name: _wrapping(name) for name in ("add", "sub", "mul", "div", "neg", "not")},
    **{name: _in_range(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "xor")},
    "add_any": _wrapping("add"),
    "rem": lambda dtype, a, b: apply("rem", a, b),
    "and": lambda dtype, a, b: apply("and", a, b),
    "or": lambda dtype, a, b: apply("or", a, b),
    "eq": _in_range(equal),
    "ne": lambda dtype, a, b: apply("ne", a, b),
    "eq_to": _in_range(equal),
    "lt_to": _in_range(operator.lt),
    "le_to": _in_range(operator.le),
    "abs": lambda dtype, x: wrap(dtype, where(x < 0, -x, x)),
    "sign": lambda dtype, x: where(x > 0, 1, where(x < 0, -1, 0)),
    "max": _in_range(larger),
    "min": _in_range(smaller),
    "clamp": lambda dtype, low, x, high: smaller(larger(x, low), high),
    "square": lambda dtype, x: wrap(dtype, x * x),
    "integer_pow": _integer_pow,
    "shift_left": _shift("shift_left", "i"),
    "shift_right_logical": _shift("shift_right", "u"),
    "shift_right_arithmetic": _shift("shift_right_signed", "i"),
    "stop_gradient": lambda dtype, x: x,
}

ON_TRUTHS: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(("and", "min", "mul"), _and),
    **dict.fromkeys(("or", "max", "add"), _or),
    **dict.fromkeys(("xor", "ne"), operator.xor),
    **dict.fromkeys(("eq", "eq_to"), lambda a, b: negation(a ^ b)),
    **dict.fromkeys(("lt", "lt_to"), lambda a, b: _and(negation(a), b)),
    **dict.fromkeys(("le", "le_to"), lambda a, b: _or(negation(a), b)),
    "gt": lambda a, b: _and(a, negation(b)),
    "ge": lambda a, b: _or(a, negation(b)),
    "not": negation,
    "stop_gradient": lambda x: x,
}
