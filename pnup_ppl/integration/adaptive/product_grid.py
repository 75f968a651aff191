"""A product of one rule for each axis, and the sizes through which such rules grow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.integration.adaptive.axes import Axis
from pnup_ppl.parameters.inputs import Inputs

_LIGHTEST = 1e-20
"""Lighter nodes are left out. If they mattered, the gap would show in the coefficients.

They lie so far out that a model is slow or impossible to solve there. Chosen by judgement.
"""
_GROWTH = 1.3
"""The factor by which an axis grows. It is about ∛2, so that a grid of three axes doubles."""


class ProductGrid(NamedTuple):
    """The combinations of the axes' nodes that have a weight worth solving for."""

    sizes: list[int]
    kept: Bool[np.ndarray, "combinations"]
    values: Float[np.ndarray, "n m"]
    weights: Float[np.ndarray, "n"]

    @property
    def name(self) -> str:
        return "Gauss " + "×".join(map(str, self.sizes))


def product_grid(axes: Sequence[Axis], sizes: Sequence[int], inputs: Inputs) -> ProductGrid:
    """Return the grid in which the last axis varies fastest. A discrete axis has all its values."""
    sizes = [axis.size(n) for axis, n in zip(axes, sizes, strict=True)]
    positions = np.indices(sizes).reshape(len(axes), -1)
    points = np.empty(positions.T.shape)
    weights = np.ones(len(points))
    for i, axis in enumerate(axes):
        axis_nodes, axis_weights = axis.rule(sizes[i])
        points[:, i] = axis_nodes[positions[i]]
        weights *= axis_weights[positions[i]]
    weights = inputs.reweight(points, weights)
    kept = weights > _LIGHTEST
    values = inputs.values(points[kept])
    return ProductGrid(sizes=sizes, kept=kept, values=values, weights=weights[kept])


def count_combinations(axes: Sequence[Axis], n: int) -> int:
    """Return the size of the product that has n nodes on each continuous axis."""
    return math.prod(axis.size(n) for axis in axes)


def next_size(n: int) -> int:
    """Return a larger size of the other parity: two even rules agree on a jump near the median."""
    larger = math.ceil(_GROWTH * n)
    if larger % 2 == n % 2:
        return larger + 1
    return larger
