"""Reading and writing windows of an array, at known or computed indices.

Each operation first finds, for every entry that it moves, the place in the flattened array.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from pnup_ppl.native import graph
from pnup_ppl.native.graph import Node, Value
from pnup_ppl.native.lowering import numeric
from pnup_ppl.native.lowering.context import Context, Equation, Rule, dtype_of, is_known, result_of
from pnup_ppl.native.lowering.elementwise import choose, combine, each, scalar
from pnup_ppl.native.lowering.movement import spread
from pnup_ppl.native.refusal import NotLowered

_INDEX, _TRUTH = np.dtype(np.int64), np.dtype(bool)


class _Windows(NamedTuple):
    """How the axes of the moved entries belong to those of the array and of the indices."""

    shape: tuple[int, ...]
    """The shape of the entries that are moved."""
    window_axes: Sequence[int]
    """Their axes that run within a window. The others run over the indices."""
    dropped: Sequence[int]
    """The array's axes along which a window has one entry and no axis."""
    indexed: Sequence[int] = ()
    """The array's axis for each component of an index."""
    batched: Sequence[tuple[int, int]] = ()
    """Pairs of an axis of the array and one of the indices that run together."""


def _places(
    context: Context,
    shape: tuple[int, ...],
    starts: Sequence[np.ndarray],
    windows: _Windows,
    *,
    checks: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the places with each window moved into the array, and whether it lay there."""
    rank = len(windows.shape)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    index_axes = [axis for axis in range(rank) if axis not in windows.window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in windows.dropped]
    within = dict(zip(kept, windows.window_axes, strict=True))
    running = within | {axis: index_axes[other] for axis, other in windows.batched}

    terms, is_inside = [], np.array(True)
    for axis, start in zip(windows.indexed, starts, strict=True):
        start = spread(start.astype(_INDEX) if is_known(start) else start, index_axes, rank)
        last = shape[axis] - (windows.shape[within[axis]] if axis in within else 1)
        clamped = combine(context, "clamp", _INDEX, np.array(0), start, np.array(last))
        if checks:
            is_unmoved = combine(context, "eq", _INDEX, clamped, start)
            is_inside = combine(context, "and", _TRUTH, is_inside, is_unmoved)
        terms.append(clamped * strides[axis])
    offsets = np.zeros(windows.shape, _INDEX)
    for axis, place in running.items():
        offsets += spread(np.arange(windows.shape[place]) * strides[axis], [place], rank)
    # NumPy applies the nodes' own operators, which skip a factor of 1 and a term of 0.
    if not is_known(*starts):
        context.budget.spend(offsets.size)
    places = np.asarray(sum(terms) + offsets)
    return places, np.broadcast_to(is_inside, windows.shape)


def _read(context: Context, x: np.ndarray, dtype: np.dtype, places: np.ndarray) -> np.ndarray:
    if is_known(places):
        return np.asarray(x.ravel()[places], x.dtype)
    entries = x.ravel().tolist()
    held = [graph.where(truth, 1, 0) for truth in entries] if dtype.kind == "b" else entries

    @functools.cache
    def table() -> Node:
        return context.data.table(held, context.budget)

    def read(place: Value) -> Value:
        if not isinstance(place, Node):
            return entries[place]
        entry = graph.lookup(table(), place)
        return graph.unequal(entry, 0) if dtype.kind == "b" else entry

    return each(context, read, places)


def _write(
    context: Context,
    x: np.ndarray,
    dtype: np.dtype,
    updates: np.ndarray,
    places: np.ndarray,
    is_inside: np.ndarray,
    name: str | None = None,
) -> np.ndarray:
    """Merge the updates into x by the named operation, or else replace its entries, in order."""
    if is_known(x, updates, places, is_inside):
        flat = x.flatten()
        if name is None:
            flat[places[is_inside]] = updates[is_inside]
        else:
            operation: Any = numeric.OPERATIONS[name]
            operation.at(flat, places[is_inside], updates[is_inside])
        return flat.reshape(x.shape)

    merge: Callable[..., Value] = scalar(name, dtype) if name else lambda old, new: new
    flat = x.astype(object).flatten()
    listed = [array.ravel().tolist() for array in (updates, places, is_inside)]
    context.budget.spend(sum(2 * x.size if isinstance(p, Node) else bool(name) for p in listed[1]))
    for update, place, counts in zip(*listed, strict=True):
        if isinstance(place, Node):
            place = graph.where(counts, place, -1)
            targets = [(i, graph.equal(place, i)) for i in range(x.size)]
        else:
            targets = [(place, counts)]
        for target, is_hit in targets:
            flat[target] = graph.where(is_hit, merge(flat[target], update), flat[target])
    return flat.reshape(x.shape)


def _components(indices: np.ndarray) -> list[np.ndarray]:
    return [indices[..., k] for k in range(indices.shape[-1])]


def _one_window(shape: tuple[int, ...]) -> _Windows:
    return _Windows(shape, range(len(shape)), dropped=(), indexed=range(len(shape)))


def _dynamic_slice(context: Context, equation: Equation, x: np.ndarray, *starts: Any) -> np.ndarray:
    windows = _one_window(result_of(equation).shape)
    places, _ = _places(context, x.shape, starts, windows, checks=False)
    return _read(context, x, dtype_of(equation), places)


def _dynamic_update_slice(
    context: Context, equation: Equation, x: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    places = _places(context, x.shape, starts, _one_window(update.shape), checks=False)
    return _write(context, x, dtype_of(equation), update, *places)


def _gather(context: Context, equation: Equation, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    axes, dtype = equation.params["dimension_numbers"], dtype_of(equation)
    batched = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    windows = _Windows(
        result_of(equation).shape,
        axes.offset_dims,
        dropped=(*axes.collapsed_slice_dims, *axes.operand_batching_dims),
        indexed=axes.start_index_map,
        batched=list(batched),
    )
    fills = equation.params["mode"] == GatherScatterMode.FILL_OR_DROP
    places, is_inside = _places(context, x.shape, _components(indices), windows, checks=fills)
    entries = _read(context, x, dtype, places)
    if not fills:
        return entries
    filler = context.constant(equation.params["fill_value"], dtype)
    return choose(context, is_inside, entries, filler)


def _scatter(
    name: str | None,
    context: Context,
    equation: Equation,
    x: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
) -> np.ndarray:
    if name is None and equation.params["update_jaxpr"] is not None:
        raise NotLowered("there is no rule for `at[...].apply`")
    axes = equation.params["dimension_numbers"]
    batched = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    windows = _Windows(
        updates.shape,
        axes.update_window_dims,
        dropped=(*axes.inserted_window_dims, *axes.operand_batching_dims),
        indexed=axes.scatter_dims_to_operand_dims,
        batched=list(batched),
    )
    drops = equation.params["mode"] != GatherScatterMode.CLIP
    places = _places(context, x.shape, _components(indices), windows, checks=drops)
    return _write(context, x, dtype_of(equation), updates, *places, name)


GENERAL: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    **{
        f"scatter{joint}{name}": functools.partial(_scatter, name)
        for name in ("add", "sub", "mul", "min", "max")
        for joint in "-_"
    },
}
