"""Operations that treat each entry of an array by itself."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from pnup_ppl.native import graph
from pnup_ppl.native.graph import Node, Value
from pnup_ppl.native.lowering import numeric, reals, wholes
from pnup_ppl.native.lowering.context import Context, Equation, Rule, dtype_of, is_known, result_of
from pnup_ppl.native.lowering.data import objects
from pnup_ppl.native.refusal import NotLowered

_OPTIONS: dict[str, Callable[[Any], tuple[Any, ...]]] = {
    "integer_pow": lambda params: (int(params["y"]),),
    "round": lambda params: (params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN,),
}


@functools.cache
def scalar(name: str, dtype: np.dtype, *options: Any) -> Callable[..., Value]:
    """Return an operation on single values of a dtype. It works out integers that are known."""
    table = {"f": reals.OPERATIONS, "b": wholes.ON_TRUTHS}.get(dtype.kind, wholes.ON_INTEGERS)
    if name not in table:
        raise NotLowered(f"there is no rule for `{name}` of {dtype}")
    operation = table[name]
    if dtype.kind in "fb":
        return (lambda x: operation(x, *options)) if options else operation

    def on_integers(*values: Value) -> Value:
        if any(isinstance(x, Node) for x in values):
            return operation(dtype, *values, *options)
        return numeric.OPERATIONS[name](*(np.array(x, dtype) for x in values), *options).item()

    return on_integers


def each(context: Context, operation: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    """Apply an operation on single values to arrays that broadcast."""
    if not any(x.ndim for x in arrays):
        context.budget.spend(1)
        return np.array(operation(*[x.item() for x in arrays]), object)
    entries = np.broadcast(*[x.astype(object, copy=False) for x in arrays])
    context.budget.spend(entries.size)
    return objects([operation(*values) for values in entries], entries.shape)


def combine(context: Context, name: str, dtype: np.dtype, *arrays: np.ndarray) -> np.ndarray:
    """Apply one of JAX's operations to known or computed arrays of a dtype."""
    if is_known(*arrays):
        return np.asarray(numeric.OPERATIONS[name](*arrays))
    return each(context, scalar(name, dtype), *arrays)


def choose(context: Context, mask: np.ndarray, if_true: Any, if_false: Any) -> np.ndarray:
    if is_known(mask):
        return np.where(mask, if_true, if_false)
    return each(context, graph.where, mask, if_true, if_false)


def select(context: Context, dtype: np.dtype, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    """Return the case that a truth or an integer of this dtype names, for each entry."""
    if dtype.kind == "b":
        return choose(context, which, cases[-1], cases[0])
    chosen = cases[-1]
    for number in reversed(range(len(cases) - 1)):
        is_named = combine(context, "le", dtype, which, np.array(number, dtype))
        chosen = choose(context, is_named, cases[number], chosen)
    return chosen


def convert(context: Context, x: np.ndarray, old: np.dtype, new: np.dtype) -> np.ndarray:
    if old == new:
        return x
    if is_known(x):
        return context.constant(numeric.convert(x, new), new)
    if old.kind == new.kind != "b" and old.itemsize < new.itemsize:
        return x
    if new == np.float16:
        raise NotLowered("the graph cannot round to half precision")

    def cast(value: Value) -> Value:
        if not isinstance(value, Node):
            return context.constant(np.array(value, old).astype(new), new).item()
        if new.kind == "f" and value in context.data.exponents:
            return value
        return _cast(value, old, new)

    return each(context, cast, x)


def _cast(x: Node, old: np.dtype, new: np.dtype) -> Value:
    if new.kind == "b":
        return graph.unequal(x, 0.0 if old.kind == "f" else 0)
    if old.kind == "b":
        return graph.where(x, 1.0, 0.0) if new.kind == "f" else graph.where(x, 1, 0)
    if new.kind == "f":
        real = x if old.kind == "f" else graph.apply("to_real", x)
        return real if new == np.float64 else graph.apply("to_single", real)
    if old.kind != "f":
        return wholes.wrap(new, x)
    whole, limits = graph.apply("to_whole", x), np.iinfo(new)
    if new.itemsize == 8:
        return whole
    return graph.smaller(graph.larger(whole, int(limits.min)), int(limits.max))


def _options(equation: Equation) -> tuple[Any, ...]:
    name = equation.primitive.name
    return _OPTIONS[name](equation.params) if name in _OPTIONS else ()


def _known(context: Context, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    operation = numeric.OPERATIONS[equation.primitive.name]
    return operation(*operands, *_options(equation))


def _computed(context: Context, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    operation = scalar(equation.primitive.name, dtype_of(equation), *_options(equation))
    return each(context, operation, *operands)


def _mul(context: Context, equation: Equation, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A product may have a wider dtype than its factors."""
    dtype = result_of(equation).dtype
    a = convert(context, a, dtype_of(equation, 0), dtype)
    b = convert(context, b, dtype_of(equation, 1), dtype)
    return combine(context, "mul", dtype, a, b)


def gated(context: Context, equation: Equation, gate: int, *factors: np.ndarray) -> np.ndarray:
    """Multiply by a factor that was a truth.

    XLA turns such a product into a selection, so models may rely on (t > 0)·log t being 0 at t = 0.
    """
    dtype = result_of(equation).dtype
    zero = context.constant(0, dtype)
    is_open = combine(context, "ne", dtype, factors[gate], np.array(0.0))
    other = convert(context, factors[1 - gate], dtype_of(equation, 1 - gate), dtype)
    return choose(context, is_open, other, zero)


def _pow(context: Context, equation: Equation, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    exponents = context.data.exponents

    def power(base: Node, exponent: Node) -> Node:
        if exponent in exponents:
            return reals.plain_power(base, exponents[exponent])
        return graph.apply("pow", base, exponent)

    if dtype_of(equation).kind != "f":
        raise NotLowered("there is no rule for `pow` of integers")
    return each(context, power, x, convert(context, y, dtype_of(equation, 1), np.dtype(float)))


def _bitcast(context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    old, new = dtype_of(equation), result_of(equation).dtype
    if old == new or (old.itemsize == new.itemsize and "f" not in (old.kind, new.kind)):
        return convert(context, x, old, new)
    if old.itemsize == new.itemsize == 8:
        name = "bits" if old.kind == "f" else "from_bits"
        return each(context, functools.partial(graph.apply, name), x)
    if (old, new) == (np.float32, np.int32):
        return each(context, reals.bits_of_single, x)
    if (old, new) == (np.int32, np.float32):
        return each(context, reals.single_of_bits, x)
    raise NotLowered(f"the bits of {old} cannot be read as {new}")


KNOWN: dict[str, Rule] = {name: _known for name in numeric.OPERATIONS if name != "mul"}

GENERAL: dict[str, Rule] = {
    "mul": _mul,
    "select_n": lambda c, e, *operands: select(c, dtype_of(e), *operands),
    "convert_element_type": lambda c, e, x: convert(c, x, dtype_of(e), result_of(e).dtype),
}

COMPUTED: dict[str, Rule] = {
    **dict.fromkeys([*reals.OPERATIONS, *wholes.ON_INTEGERS], _computed),
    "pow": _pow,
    "bitcast_convert_type": _bitcast,
}
