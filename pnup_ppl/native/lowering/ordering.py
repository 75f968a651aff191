"""Sorting, and finding the place of an extreme."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from pnup_ppl.native.graph import Value, equal, negation, unequal, where
from pnup_ppl.native.lowering.context import Context, Equation, Rule, dtype_of
from pnup_ppl.native.lowering.data import objects
from pnup_ppl.native.lowering.elementwise import scalar


def _rows(x: np.ndarray, axis: int) -> list[list[Value]]:
    return np.moveaxis(x, axis, -1).reshape(-1, x.shape[axis]).tolist()


def _place_of_extreme(name: str, context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    """The first NaN wins, and otherwise the first of the extremes."""
    [axis], dtype = equation.params["axes"], dtype_of(equation)
    context.budget.spend(4 * x.size)

    def place_in(row: list[Value]) -> Value:
        best, place = row[0], 0
        for i, value in enumerate(row[1:], start=1):
            wins = negation(scalar(name, dtype)(value, best))
            if dtype.kind == "f":
                wins &= equal(best, best)
            best, place = where(wins, value, best), where(wins, i, place)
        return place

    return objects([place_in(row) for row in _rows(x, axis)], x.shape[:axis] + x.shape[axis + 1 :])


def _precedes(dtypes: Sequence[np.dtype], a: Sequence[Value], b: Sequence[Value]) -> Value:
    """Compare by one key after another. NaN comes last, and the two zeros are equal."""

    def is_less(dtype: np.dtype, x: Value, y: Value) -> Value:
        if dtype.kind == "f":
            return (x < y) | (unequal(y, y) & equal(x, x))
        return scalar("lt", dtype)(x, y)

    dtype, *later = dtypes
    result = is_less(dtype, a[0], b[0])
    if later:
        result |= negation(is_less(dtype, b[0], a[0])) & _precedes(later, a[1:], b[1:])
    return result


def _sort(context: Context, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    """Only neighbours are swapped, which keeps equal keys in their order."""
    axis, first = equation.params["dimension"], arrays[0]
    length = first.shape[axis]
    dtypes = [dtype_of(equation, i) for i in range(equation.params["num_keys"])]
    context.budget.spend(first.size * length * (len(arrays) + 2 * len(dtypes)))
    records: list[Sequence[Value]] = []
    for rows in zip(*(_rows(x, axis) for x in arrays), strict=True):
        row: list[Sequence[Value]] = list(zip(*rows, strict=True))
        for sweep in range(length):
            for i in range(sweep % 2, length - 1, 2):
                swaps = _precedes(dtypes, row[i + 1], row[i])
                pairs = list(zip(row[i], row[i + 1], strict=True))
                row[i] = [where(swaps, b, a) for a, b in pairs]
                row[i + 1] = [where(swaps, a, b) for a, b in pairs]
        records += row
    shape = np.moveaxis(first, axis, -1).shape
    return [np.moveaxis(objects(x, shape), -1, axis) for x in zip(*records, strict=True)]


def _sort_known(context: Context, equation: Equation, *arrays: np.ndarray) -> list[np.ndarray]:
    axis = equation.params["dimension"]
    order = np.lexsort(arrays[: equation.params["num_keys"]][::-1], axis)
    return [np.take_along_axis(x, order, axis) for x in arrays]


KNOWN: dict[str, Rule] = {
    "argmax": lambda c, e, x: x.argmax(*e.params["axes"]),
    "argmin": lambda c, e, x: x.argmin(*e.params["axes"]),
    "sort": _sort_known,
}

COMPUTED: dict[str, Rule] = {
    "argmax": functools.partial(_place_of_extreme, "le"),
    "argmin": functools.partial(_place_of_extreme, "ge"),
    "sort": _sort,
}
