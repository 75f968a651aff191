"""Operations that only move entries, which NumPy does alike for numbers and for nodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pnup_ppl.native.lowering.context import Context, Equation, Rule, result_of


def spread(x: np.ndarray, axes: Sequence[int], rank: int) -> np.ndarray:
    """Put the axes of x at these places among so many, and give the others a length of 1."""
    lengths = dict(zip(axes, x.shape, strict=True))
    in_order = x.transpose(sorted(range(x.ndim), key=axes.__getitem__))
    return in_order.reshape([lengths.get(axis, 1) for axis in range(rank)])


def pad(x: np.ndarray, filler: np.ndarray, widths: Sequence[Sequence[int]]) -> np.ndarray:
    """Each axis gets entries before, after and between its own. A negative width cuts some off."""
    for axis, (before, after, between) in enumerate(widths):
        length = x.shape[axis]
        places = before + np.arange(length) * (between + 1)
        new_length = before + after + length + max(length - 1, 0) * between
        is_kept = (places >= 0) & (places < new_length)
        rows = np.moveaxis(x, axis, 0)
        padded = np.full((new_length, *rows.shape[1:]), filler, np.result_type(x, filler))
        padded[places[is_kept]] = rows[is_kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _broadcast(context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    shape = result_of(equation).shape
    x = spread(x, equation.params["broadcast_dimensions"], len(shape))
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _reshape(context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    order = equation.params["dimensions"]
    return (x if order is None else x.transpose(order)).reshape(result_of(equation).shape)


def _slice(context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _split(context: Context, equation: Equation, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


def _iota(context: Context, equation: Equation) -> np.ndarray:
    result, axis = result_of(equation), equation.params["dimension"]
    counts = context.constant(np.arange(result.shape[axis]), result.dtype)
    return np.broadcast_to(spread(counts, [axis], result.ndim), result.shape)


def _empty(context: Context, equation: Equation) -> np.ndarray:
    result = result_of(equation)
    return np.broadcast_to(context.constant(0, result.dtype), result.shape)


def _unchanged(context: Context, equation: Equation, *operands: np.ndarray) -> object:
    return operands if equation.primitive.multiple_results else operands[0]


GENERAL: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda c, e, x: x.reshape(result_of(e).shape),
    "transpose": lambda c, e, x: x.transpose(e.params["permutation"]),
    "rev": lambda c, e, x: np.flip(x, tuple(e.params["dimensions"])),
    "slice": _slice,
    "split": _split,
    "concatenate": lambda c, e, *parts: np.concatenate(parts, e.params["dimension"]),
    "stack": lambda c, e, *parts: np.stack(parts, e.params["axis"]),
    "unstack": lambda c, e, x: list(np.moveaxis(x, e.params["axis"], 0)),
    "tile": lambda c, e, x: np.tile(x, e.params["reps"]),
    "pad": lambda c, e, x, filler: pad(x, filler, e.params["padding_config"]),
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    **dict.fromkeys(("copy", "device_put", "name", "optimization_barrier", "stage"), _unchanged),
    **dict.fromkeys(("pvary", "reshard", "sharding_constraint"), _unchanged),
}
