"""How a quantity, which may be any pytree of arrays, maps to a table of T times and k entries."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.layout import Layout, indexed_name


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    columns: Any
    """The pytree, with each entry's column of the table in the place of its value at one time."""
    num_times: int | None = None
    """The length of every leaf's first axis, if that runs over the output times."""
    labels: tuple[str, ...] | None = None
    """A name for each column, if the pytree does not tell it."""

    @classmethod
    def of(cls, example: Any, labels: tuple[str, ...] | None = None) -> Form:
        """Return the form that lays the leaves of a pytree end to end."""
        leaves, structure = jax.tree.flatten(example)
        return cls(
            jax.tree.unflatten(structure, _numbered(list(map(np.shape, leaves)))), None, labels
        )

    @classmethod
    def of_layout(cls, layout: Layout, num_times: int) -> Form:
        return cls(layout.unflatten(np.arange(layout.size)), num_times, layout.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.num_times or 1, sum(leaf.size for leaf in jax.tree.leaves(self.columns))

    def over_times(self, num_times: int | None) -> Form:
        """Return the form whose leaves' first axis is that of the times, if all of them fit."""
        leaves, structure = jax.tree.flatten(self.columns)
        if any(leaf.shape[:1] != (num_times,) for leaf in leaves):
            return self
        columns = _numbered([leaf.shape[1:] for leaf in leaves])
        return Form(jax.tree.unflatten(structure, columns), num_times)

    def from_leaf_order(self, flat: Float[np.ndarray, "n T*k"]) -> Float[np.ndarray, "n T k"]:
        """Return the tables for values whose whole leaves lie end to end."""
        times, _ = self.table_shape
        ends = np.cumsum([times * leaf.size for leaf in jax.tree.leaves(self.columns)])
        parts = np.split(flat, ends[:-1], axis=1)
        return np.concatenate([part.reshape(len(flat), times, -1) for part in parts], axis=2)

    def unflatten(self, table: Float[Numeric, "*batch T k"]) -> Any:
        """Return the pytree, whose leaves begin with the batch's axes."""
        rows = table[..., 0, :] if self.num_times is None else table
        return _map_in_order(lambda columns: rows[..., columns][()], self.columns)

    def flatten(self, value: Any) -> Float[np.ndarray, "T k"]:
        """Return the table for one number, or for a pytree whose leaves broadcast to the form's."""
        table = np.empty(self.table_shape)
        rows = table[0] if self.num_times is None else table

        def fill(columns: np.ndarray, leaf: Any) -> None:
            rows[..., columns] = leaf

        if isinstance(self.columns, np.ndarray) or np.isscalar(value) or hasattr(value, "shape"):
            jax.tree.map(lambda columns: fill(columns, value), self.columns)
        else:
            jax.tree.map(fill, self.columns, value)
        return table

    def leaves(self, name: str) -> dict[str, Int[np.ndarray, "..."]]:
        """Return each leaf's columns by its place in the pytree. A bare array gets this name."""
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or name: columns
            for path, columns in jax.tree.leaves_with_path(self.columns)
        }

    def names(self, name: str) -> tuple[str, ...]:
        """Return a label for each column."""
        by_column = {
            int(columns[index]): indexed_name(key, index)
            for key, columns in self.leaves(name).items()
            for index in np.ndindex(columns.shape)
        }
        return self.labels or tuple(by_column[i] for i in range(len(by_column)))

    def _key(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.columns)
        return structure, tuple((x.shape, x.tobytes()) for x in leaves), self.num_times


def _numbered(shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        np.arange(end - math.prod(shape), end).reshape(shape)
        for shape, end in zip(shapes, ends, strict=True)
    ]


def _map_in_order(function: Any, tree: Any) -> Any:
    """JAX would sort the keys of a dict state."""
    if isinstance(tree, dict):
        return {key: _map_in_order(function, part) for key, part in tree.items()}
    return jax.tree.map(function, tree)
