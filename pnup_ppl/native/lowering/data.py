"""The slots of the data vector, and where the number in each comes from."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pnup_ppl.native import graph
from pnup_ppl.native.graph import Node, Value
from pnup_ppl.native.refusal import Budget, NotLowered

MOST_ENTRIES = 300_000
"""The size of the largest array of nodes. Making so many takes about a fifth of a second."""

_PLAIN_EXPONENTS = frozenset([*range(-8, 9), 0.5, -0.5])


@dataclasses.dataclass(frozen=True)
class Leaf:
    """A handle for one of the arrays that all lanes share."""

    number: int


class Data:
    """Slots are given out in the order of reading, so an array that is never read shifts none."""

    def __init__(self, leaves: Sequence[np.ndarray]) -> None:
        self.leaves = list(leaves)
        self.exponents: dict[Node, float] = {}
        """The data that are written in the function, and as an exponent need no logarithm."""
        self._numbers: list[float] = []
        self._template = np.empty(0)
        self._read: dict[int, np.ndarray] = {}
        self._slots: dict[int, slice] = {}
        self._structure: dict[int, np.ndarray] = {}
        self._wholes: list[int] = []
        self._copies: list[tuple[slice, np.ndarray]] = []
        self._tables: dict[Hashable, Node] = {}
        self._captured: dict[int, tuple[Any, np.ndarray]] = {}

    def snapshot(self) -> dict[str, Any]:
        return {name: copy.copy(value) for name, value in vars(self).items()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        vars(self).update(snapshot)

    def number(self, value: float) -> Node:
        """Return a new datum. Merging equal ones would make the graph depend on their values."""
        self._numbers.append(value)
        return graph.datum(len(self._numbers) - 1)

    def literal(self, value: float) -> Node:
        """Return a datum whose value follows from the function's text and structure alone."""
        node = self.number(value)
        if value in _PLAIN_EXPONENTS:
            self.exponents[node] = value
        return node

    def reals(self, array: np.ndarray, *, are_literal: bool = False) -> np.ndarray:
        check_size(array.size)
        make = self.literal if are_literal else self.number
        return objects([make(x) for x in array.astype(float).ravel().tolist()], array.shape)

    def captured(self, array: Any) -> np.ndarray:
        """Return the data of an array of reals, which a loop's body may read many times."""
        if np.ndim(array) == 0:
            return self.reals(np.asarray(array))
        if id(array) not in self._captured:
            self._captured[id(array)] = (array, self.reals(np.asarray(array)))
        return self._captured[id(array)][1]

    def read(self, leaf: Leaf) -> np.ndarray:
        if leaf.number not in self._read:
            self._read[leaf.number] = self._read_first(leaf.number)
        return self._read[leaf.number]

    def table(self, entries: list[Value], budget: Budget) -> Node:
        """Return the one table of these entries, which are all reals or all wholes."""
        key = tuple(entries)
        if key not in self._tables:
            table = graph.table(entries)
            is_data = all(isinstance(x, Node) and x.op == "datum" for x in entries)
            if table.op == "table" and is_data:
                # A column of a matrix, say, is copied once for a solve, not once for a call.
                slots, nodes = self._reserve(len(entries))
                self._copies.append((slots, np.array([x.detail for x in entries])))
                table = graph.table(nodes)
            budget.spend(len(table.operands))
            self._tables[key] = table
        return self._tables[key]

    def fits(self, leaves: Sequence[np.ndarray]) -> bool:
        is_same = all(np.array_equal(leaves[i], x) for i, x in self._structure.items())
        return is_same and all(_is_exact_as_real(leaves[i]) for i in self._wholes)

    def vector(self, leaves: Sequence[np.ndarray]) -> np.ndarray:
        if len(self._template) != len(self._numbers):
            self._template = np.array(self._numbers, dtype=float)
        vector = self._template.copy()
        for number, slots in self._slots.items():
            vector[slots] = np.asarray(leaves[number]).ravel()
        for slots, sources in self._copies:
            vector[slots] = vector[sources]
        return vector

    def _read_first(self, number: int) -> np.ndarray:
        array = np.asarray(self.leaves[number])
        check_dtype(array.dtype)
        is_whole = array.dtype.kind in "iu" and array.ndim == 0 and _is_exact_as_real(array)
        if array.dtype.kind != "f" and not is_whole:
            self._structure[number] = array.copy()
            return self._structure[number]
        self._slots[number], nodes = self._reserve(array.size)
        if is_whole:
            self._wholes.append(number)
            nodes = [graph.apply("to_whole", nodes[0])]
        return objects(nodes, array.shape)

    def _reserve(self, count: int) -> tuple[slice, list[Node]]:
        check_size(count)
        start = len(self._numbers)
        return slice(start, start + count), [self.number(0.0) for _ in range(count)]


def objects(values: Sequence[Value], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(values, object, len(values)).reshape(shape)


def check_size(size: int) -> None:
    if size > MOST_ENTRIES:
        raise NotLowered(f"an array has {size:,} entries")


def check_dtype(dtype: Any) -> None:
    """The graph's wholes are signed, so they cannot hold every uint64."""
    kind = getattr(dtype, "kind", "V")
    if kind not in "fiub" or (kind == "u" and dtype.itemsize == 8):
        raise NotLowered(f"the graph has no type for {dtype}")


def _is_exact_as_real(whole: Any) -> bool:
    return abs(int(whole)) <= 2**53
