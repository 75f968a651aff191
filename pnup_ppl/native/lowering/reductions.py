"""Operations that combine the entries along an axis: sums, extremes, products of matrices."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pnup_ppl.native.graph import Value
from pnup_ppl.native.lowering import movement, numeric, reals
from pnup_ppl.native.lowering.context import Context, Equation, Rule, dtype_of, is_known, result_of
from pnup_ppl.native.lowering.data import objects
from pnup_ppl.native.lowering.elementwise import combine, convert, scalar
from pnup_ppl.native.refusal import NotLowered

_LONGEST_CHAIN = 8
"""A sum of more terms is split, since each addition of a chain must wait for the one before."""


def grouped(x: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """Return x with one axis for each group of its axes."""
    lengths = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return x.transpose([axis for group in groups for axis in group]).reshape(lengths)


def _others(x: np.ndarray, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(x.ndim) if axis not in axes]


def _identity(name: str, dtype: np.dtype) -> Any:
    if name not in ("max", "min") or dtype.kind == "b":
        return np.array({"mul": 1, "and": -1, "min": 1}.get(name, 0)).astype(dtype)
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max
    return -np.inf if name == "max" else np.inf


def _in_short_chains(operation: Callable[..., Value], values: list[Value]) -> Value:
    while len(values) > _LONGEST_CHAIN:
        values = [functools.reduce(operation, values[i : i + 4]) for i in range(0, len(values), 4)]
    return functools.reduce(operation, values)


def _fold(context: Context, name: str, dtype: np.dtype, rows: np.ndarray) -> np.ndarray:
    """Combine the entries along the last axis."""
    shape, length = rows.shape[:-1], rows.shape[-1]
    if length == 0:
        return np.broadcast_to(context.constant(_identity(name, dtype), dtype), shape)
    if is_known(rows):
        operation: Any = numeric.OPERATIONS[name]
        return np.asarray(operation.reduce(rows, axis=-1, dtype=dtype))
    context.budget.spend(rows.size - math.prod(shape))
    listed = rows.reshape(-1, length).tolist()
    if dtype.kind == "f" and name in ("max", "min"):
        beats = operator.gt if name == "max" else operator.lt
        return objects([reals.extreme(beats, *row) for row in listed], shape)
    return objects([_in_short_chains(scalar(name, dtype), row) for row in listed], shape)


def _reduce(name: str, context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    axes, result = equation.params["axes"], result_of(equation)
    return _fold(context, name, result.dtype, grouped(x, _others(x, axes), axes)).reshape(
        result.shape
    )


def _accumulate(name: str, context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    axis, dtype = equation.params["axis"], dtype_of(equation)
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    rows = np.moveaxis(x, axis, -1)[..., order]
    if is_known(x) or not x.size:
        operation: Any = numeric.OPERATIONS[name]
        rows = operation.accumulate(rows, axis=-1, dtype=x.dtype)
    else:
        context.budget.spend(x.size)
        listed = rows.reshape(-1, rows.shape[-1]).tolist()
        running = [y for row in listed for y in itertools.accumulate(row, scalar(name, dtype))]
        rows = objects(running, rows.shape)
    return np.moveaxis(rows[..., order], -1, axis)


def _multiply(context: Context, dtype: np.dtype, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the products of matrices of the shapes (batch, m, k) and (batch, n, k)."""
    if is_known(a, b):
        return a @ b.swapaxes(1, 2)
    context.budget.expect(2 * a.size * b.shape[1] - a.shape[0] * a.shape[1] * b.shape[1])
    return _fold(context, "add", dtype, combine(context, "mul", dtype, a[:, :, None], b[:, None]))


def _factors(context: Context, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    dtype = result_of(equation).dtype
    return [convert(context, x, dtype_of(equation, i), dtype) for i, x in enumerate(arrays)]


def _dot(context: Context, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    result = result_of(equation)
    factors = _factors(context, equation, *operands)
    a, b = (
        grouped(x, batch, _others(x, [*batch, *summed]), summed)
        for x, summed, batch in zip(factors, *equation.params["dimension_numbers"], strict=True)
    )
    return _multiply(context, result.dtype, a, b).reshape(result.shape)


def _convolve(context: Context, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    params, result = equation.params, result_of(equation)
    if params["feature_group_count"] != 1 or params["batch_group_count"] != 1:
        raise NotLowered("there is no rule for a convolution in groups")
    x, kernel = _factors(context, equation, *operands)
    x_order, kernel_order, result_order = params["dimension_numbers"]
    x, kernel = x.transpose(x_order), kernel.transpose(kernel_order)
    shape = [result.shape[axis] for axis in result_order]
    context.budget.spend(2 * result.size * math.prod(kernel.shape[1:]))

    gaps = zip(params["padding"], params["lhs_dilation"], strict=True)
    widths = [(0, 0, 0)] * 2 + [(*ends, dilation - 1) for ends, dilation in gaps]
    # The padding is marked and left out, so that an infinite weight never meets one of its zeros.
    x = movement.pad(x.astype(object), np.array(None), widths)
    # Each spatial axis becomes two: one for the place of the window, and one within it.
    for axis in reversed(range(2, kernel.ndim)):
        starts = np.arange(shape[axis]) * params["window_strides"][axis - 2]
        steps = np.arange(kernel.shape[axis]) * params["rhs_dilation"][axis - 2]
        x = x.take(starts[:, None] + steps, axis)
    windows = grouped(x, range(0, x.ndim, 2), range(1, x.ndim, 2)).tolist()
    filters = grouped(kernel, [0], range(1, kernel.ndim)).tolist()
    add, multiply = scalar("add", result.dtype), scalar("mul", result.dtype)

    def weighted_sum(window: list[Value], weights: list[Value]) -> Value:
        terms = [multiply(a, b) for a, b in zip(window, weights, strict=True) if a is not None]
        return _in_short_chains(add, terms or [context.constant(0, result.dtype).item()])

    listed = [weighted_sum(*pair) for pair in itertools.product(windows, filters)]
    sums = objects(listed, (shape[0], *shape[2:], shape[1]))
    return np.moveaxis(sums, -1, 1).transpose(np.argsort(result_order))


_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

GENERAL: dict[str, Rule] = {
    **{f"reduce_{word}": functools.partial(_reduce, name) for word, name in _REDUCTIONS.items()},
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in ("and", "or", "xor")},
    **{f"cum{word}": functools.partial(_accumulate, name) for word, name in _REDUCTIONS.items()},
    "dot_general": _dot,
}

COMPUTED: dict[str, Rule] = {"conv_general_dilated": _convolve}
