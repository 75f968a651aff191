"""The difference Δₗ = Qₗ − Qₗ₋₁ between the rules of two successive levels on one axis.

A sparse grid must recognise a node, or a term of its polynomial, that several product grids share.
So each has a key: an integer with one digit for each axis, which is the number of the node on that
axis, or the degree. A key is thus the sum of one part from each axis, and the centre's is zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.integration.adaptive.axes import Axis

_SIZES = (1, 3, 5, 7, 11, 15, 21, 31, 45, 67, 99)
"""The nodes of a continuous axis at each level, chosen by judgement.

They are odd, so that the rules of a symmetric variable share their middle node.
"""
_KEY_BASE = 2048
"""This exceeds the nodes of all levels together, and the values of any discrete axis."""


class Difference(NamedTuple):
    """Δₗ as a signed rule on the nodes of both levels."""

    weights: Float[np.ndarray, "nodes"]
    projection: Float[np.ndarray, "degrees nodes"]
    node_keys: list[int]
    degree_keys: list[int]
    new_nodes: list[float]
    """The nodes that no lower level has. They come first in `node_keys`."""
    new_degrees: range
    """The degrees that no lower level has. They come last in `degree_keys`."""

    @property
    def new_node_keys(self) -> list[int]:
        return self.node_keys[: len(self.new_nodes)]

    @property
    def new_degree_keys(self) -> list[int]:
        return self.degree_keys[self.new_degrees.start :]


def top_level(axis: Axis) -> int:
    """Return the highest level. A discrete axis has its mode at level 0, and all values at 1."""
    if axis.is_continuous:
        return len(_SIZES) - 1
    return 1 if axis.size(_SIZES[1]) > 1 else 0


def count_new_nodes(axis: Axis, level: int) -> int:
    """Return how many nodes of a level above zero are at no lower level."""
    size = axis.size(_SIZES[level])
    return size - 1 if axis.is_symmetric else size


def difference(axis: Axis, level: int, position: int) -> Difference:
    """Return Δₗ for a level above zero. `position` is the axis's place among the variables."""
    size = axis.size(_SIZES[level])
    lower_size = _SIZES[level - 1]
    numbers = _node_numbers(axis, level)
    lower_numbers = _node_numbers(axis, level - 1)
    is_new = numbers != 0
    columns = list(dict.fromkeys([*numbers[is_new].tolist(), *lower_numbers.tolist()]))

    projection = np.zeros((size, len(columns)))
    projection[:, [columns.index(x) for x in numbers]] = axis.projection(size)
    lower_columns = [columns.index(x) for x in lower_numbers]
    projection[:lower_size, lower_columns] -= axis.projection(lower_size)

    nodes, _ = axis.rule(size)
    digit = _KEY_BASE**position
    return Difference(
        weights=projection[0],  # The coefficient of the constant function is the integral.
        projection=projection,
        node_keys=[digit * number for number in columns],
        degree_keys=[digit * degree for degree in range(size)],
        new_nodes=nodes[is_new].tolist(),
        new_degrees=range(lower_size, size),
    )


def _node_numbers(axis: Axis, level: int) -> np.ndarray:
    """Number the nodes of a level after those of the lower levels. The centre is always 0."""
    size = axis.size(_SIZES[level])
    numbers = sum(_SIZES[:level]) + np.arange(size)
    if axis.is_symmetric:
        numbers[size // 2] = 0
    return numbers
