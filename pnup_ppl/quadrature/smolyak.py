"""Sparse grids as signed sums of small product grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

Sizes = tuple[tuple[int, int], ...]
"""A product grid, as (axis, number of nodes) for the axes that have more than one."""
Place = tuple[tuple[int, int, int], ...]
"""A node, as (axis, size of the rule, position in it) for the axes that are off their centre."""


def places(sizes: Sizes, symmetric: Sequence[bool]) -> list[Place]:
    """Name the nodes of a product grid so that a node that two grids share has one name."""
    axes = [
        [() if symmetric[axis] and 2 * j + 1 == n else ((axis, n, j),) for j in range(n)]
        for axis, n in sizes
    ]
    return [sum(parts, ()) for parts in itertools.product(*axes)]


def points_at(
    nodes: Sequence[Place], rules: Mapping[tuple[int, int], np.ndarray], m: int
) -> Float[np.ndarray, "n m"]:
    """Return the nodes' coordinates. `rules[axis, size]` holds the nodes of one axis."""
    points = np.tile([rules[axis, 1][0] for axis in range(m)], (len(nodes), 1))
    for row, place in enumerate(nodes):
        for axis, n, j in place:
            points[row, axis] = rules[axis, n][j]
    return points


def combination(m: int, level: int) -> Iterator[tuple[Sizes, int]]:
    """Yield Smolyak's grids with their coefficients. An axis at level l has l + 1 nodes."""
    for total in range(max(0, level - m + 1), level + 1):
        coefficient = (-1) ** (level - total) * math.comb(m - 1, level - total)
        for raised in itertools.combinations_with_replacement(range(m), total):
            sizes = tuple((axis, len(list(run)) + 1) for axis, run in itertools.groupby(raised))
            yield sizes, coefficient


def count_before_merging(m: int, level: int) -> int:
    """Return the sum of the sizes of Smolyak's grids."""
    totals = range(max(0, level - m + 1), level + 1)
    return sum(math.comb(2 * m + total - 1, total) for total in totals)
