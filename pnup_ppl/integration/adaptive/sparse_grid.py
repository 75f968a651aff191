"""A sparse grid that can grow by any product grid, with the polynomial that it defines.

Let Qₗ be an axis's rule of level l, and Δₗ = Qₗ − Qₗ₋₁ with Q₋₁ = 0. The sparse grid is the sum
of Δ_l₁ ⊗ … ⊗ Δ_lₘ over a set of levels that holds all lower levels too. One such term, applied to
the solutions, is called a surplus. The same sum over the rules' projections gives the polynomial.

References:
    Conrad and Marzouk (2013), "Adaptive Smolyak pseudospectral approximations", SIAM J. Sci.
    Comput. 35, A2643–A2670.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.adaptive.axes import Axis
from pnup_ppl.integration.adaptive.differences import (
    Difference,
    count_new_nodes,
    difference,
    top_level,
)
from pnup_ppl.integration.adaptive.polynomial import Polynomial, project, sum_of_squares

Index = tuple[tuple[int, int], ...]
"""A product grid, as (axis, level) for the axes above level zero, in order."""

_CANCELLED = 1e-11
"""A weight below this share of the sizes of its parts is their rounding error. By judgement."""


class Surpluses(NamedTuple):
    """What each product grid adds, with all solutions taken relative to the one at the centre."""

    mean: Float[np.ndarray, "grids T d"]
    square: Float[np.ndarray, "grids T d"]
    """The change in the mean square."""
    size: Float[np.ndarray, "grids T d"]
    """The root mean square of the change in the polynomial."""


class _Product(NamedTuple):
    """One product of differences, with the numbers of its nodes and of its polynomial's terms."""

    projections: list[np.ndarray]
    weights: Float[np.ndarray, "nodes"]
    nodes: Int[np.ndarray, "nodes"]
    terms: Int[np.ndarray, "terms"]


class SparseGrid:
    """A round first calls `extend`, then solves at the nodes that it returns, and calls `fit`."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.numbers: dict[Index, int] = {}
        """Each product grid's row in `surpluses`."""
        self.parents: dict[Index, list[Index]] = {}
        self.weights: Float[np.ndarray, "n"] = np.empty(0)
        """The weight of each node, which is exactly zero where the product grids cancel."""
        self.surpluses: Surpluses
        self._coefficients: Float[np.ndarray, "terms T d"]
        self._degrees = np.empty((0, len(axes)), np.int16)
        self._centre = np.array([axis.rule(1)[0][0] for axis in axes], float)
        self._node_numbers: dict[int, int] = {}
        self._term_numbers: dict[int, int] = {}
        self._products: list[_Product] = []
        self._num_fitted = 0
        self._differences: dict[tuple[int, int], Difference] = {}
        self._costs: dict[Index, int] = {}

    @property
    def polynomial(self) -> Polynomial:
        return Polynomial(
            axes=self.axes, degrees=self._degrees[1:], coefficients=self._coefficients[1:]
        )

    @property
    def mean_from_centre(self) -> Float[np.ndarray, "T d"]:
        """The mean, less the solution at the centre."""
        return self._coefficients[0]

    def can_add(self, index: Index) -> bool:
        """Tell whether a product grid is new, and its axes have such levels."""
        if index in self.numbers:
            return False
        return all(level <= top_level(self.axes[axis]) for axis, level in index)

    def cost(self, index: Index) -> int:
        """Return how many of a product grid's nodes no grid below it has."""
        if index not in self._costs:
            counts = (count_new_nodes(self.axes[axis], level) for axis, level in index)
            self._costs[index] = math.prod(counts)
        return self._costs[index]

    def extend(self, indices: Sequence[Index]) -> Float[np.ndarray, "new m"]:
        """Add product grids, each after its parents, and return the nodes that they bring."""
        points = []
        degrees = [self._degrees]
        for index in indices:
            self.numbers[index] = len(self.numbers)
            self.parents[index] = parents(index)
            axes = [axis for axis, _ in index]
            factors = [self._difference(axis, level) for axis, level in index]
            points.append(_combinations([x.new_nodes for x in factors], axes, self._centre))
            no_degrees = np.zeros(len(self.axes), self._degrees.dtype)
            degrees.append(_combinations([x.new_degrees for x in factors], axes, no_degrees))
            self._products.append(self._multiply(factors))
        self._degrees = np.concatenate(degrees)
        self.weights = self._sum_weights()
        return np.concatenate(points)

    def fit(self, solutions: Float[np.ndarray, "n T d"]) -> None:
        """Take in the product grids that were added last, given the solutions at all nodes."""
        centre = solutions[0]
        surpluses = Surpluses(*np.empty((3, len(self._products), *centre.shape)))
        coefficients = np.zeros((len(self._degrees), *centre.shape))
        if self._num_fitted:
            coefficients[: len(self._coefficients)] = self._coefficients
            for extended, known in zip(surpluses, self.surpluses, strict=True):
                extended[: self._num_fitted] = known
        for number in range(self._num_fitted, len(self._products)):
            product = self._products[number]
            values = solutions.take(product.nodes, axis=0)
            values -= centre
            change = project(product.projections, values)
            coefficients[product.terms] += change
            surpluses.mean[number] = change[0]
            surpluses.size[number] = np.sqrt(sum_of_squares(change))
            values *= values
            surpluses.square[number] = project([product.weights[None]], values)
        self.surpluses = surpluses
        self._coefficients = coefficients
        self._num_fitted = len(self._products)

    def _difference(self, axis: int, level: int) -> Difference:
        if (axis, level) not in self._differences:
            self._differences[axis, level] = difference(self.axes[axis], level, axis)
        return self._differences[axis, level]

    def _multiply(self, factors: Sequence[Difference]) -> _Product:
        """Number the nodes and terms that a product brings, and look up all that it uses."""
        _number(self._node_numbers, [x.new_node_keys for x in factors])
        _number(self._term_numbers, [x.new_degree_keys for x in factors])
        weights = functools.reduce(np.multiply.outer, [x.weights for x in factors], np.ones(1))
        return _Product(
            projections=[x.projection for x in factors],
            weights=weights.ravel(),
            nodes=_look_up(self._node_numbers, [x.node_keys for x in factors]),
            terms=_look_up(self._term_numbers, [x.degree_keys for x in factors]),
        )

    def _sum_weights(self) -> Float[np.ndarray, "n"]:
        nodes = np.concatenate([product.nodes for product in self._products])
        parts = np.concatenate([product.weights for product in self._products])
        weights = np.bincount(nodes, parts)
        cancelled = abs(weights) <= _CANCELLED * np.bincount(nodes, abs(parts))
        return np.where(cancelled, 0.0, weights)


def shifted(index: Index, axis: int, step: int) -> Index:
    """Return the grid that lies `step` levels further along an axis."""
    levels = dict(index)
    levels[axis] = levels.get(axis, 0) + step
    if not levels[axis]:
        del levels[axis]
    return tuple(sorted(levels.items()))


def parents(index: Index) -> list[Index]:
    """Return the grids one level below, in the order of the axes."""
    return [shifted(index, axis, -1) for axis, _ in index]


def _combinations(
    choices: Sequence[Iterable[float]], axes: list[int], elsewhere: np.ndarray
) -> np.ndarray:
    """Return a row for each combination of the choices on `axes`, filled up from `elsewhere`."""
    combinations = list(itertools.product(*choices))
    rows = elsewhere[None].repeat(len(combinations), axis=0)
    rows[:, axes] = combinations
    return rows


def _number(numbers: dict[int, int], parts: Sequence[list[int]]) -> None:
    """Give the next numbers to the keys of all combinations of the axes' parts."""
    keys = map(sum, itertools.product(*parts))
    numbers.update(zip(keys, itertools.count(len(numbers))))


def _look_up(numbers: dict[int, int], parts: Sequence[list[int]]) -> Int[np.ndarray, "n"]:
    keys = map(sum, itertools.product(*parts))
    return np.fromiter(map(numbers.__getitem__, keys), int)
