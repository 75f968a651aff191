"""The quadrature rules of a fixed size.

Throughout, m is the number of variables and eᵢ is the i-th unit vector.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric
from pnup_ppl.quadrature import smolyak
from pnup_ppl.quadrature.sobol import sobol_normals
from pnup_ppl.quadrature.variables import Continuous, Discrete, DrawIndex, Variable

MAX_GAUSS_NODES = 100
"""The most nodes for one input. It is a round number that keeps the weights from underflowing.

The smallest Laguerre weight is 3e-162 at 100 nodes, and zero before 200.
"""
SOBOL_BLOCKS = 8
"""Each eighth of a Sobol sequence is a sample in its own right, so they give a standard error.

A power of two keeps each block balanced. Which one is chosen by judgement: more blocks give a
steadier estimate, but overstate the error more, since a short block is less even than the whole.
"""
_NORMAL_FOURTH_MOMENT = 3


class Nodes(NamedTuple):
    """Points in the space of the standard variables, with weights that sum to one."""

    points: Float[Numeric, "n m"]
    weights: Float[Numeric, "n"]


class Rule(abc.ABC):
    """A way to replace m ≥ 1 independent variables with weighted points. It runs on NumPy."""

    signed: ClassVar[bool] = False
    """Whether a weight can be negative."""
    limit: ClassVar[int] = checks.MAX_NODES
    """More nodes than this are taken for a mistake."""

    @abc.abstractmethod
    def count(self, variables: Sequence[Variable]) -> int:
        """Return the number of nodes, which the variables' parameters must not change."""

    @abc.abstractmethod
    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        """Build the nodes. Only the random rules use `rng`."""


class _ExactRule(Rule):
    """A rule for the continuous variables, repeated for each value of the discrete ones."""

    @abc.abstractmethod
    def _count(self, variables: Sequence[Continuous]) -> int:
        """Return the number of nodes for one or more continuous variables."""

    @abc.abstractmethod
    def _nodes(self, variables: Sequence[Continuous]) -> Nodes:
        """Build the nodes for one or more continuous variables."""

    def count(self, variables: Sequence[Variable]) -> int:
        for variable in variables:
            if isinstance(variable, DrawIndex):
                raise ValueError(
                    f"rule: {variable.owner} can only be sampled, so {self} has no nodes for it; "
                    "use pnup.MonteCarlo(n) or pnup.QuasiMonteCarlo(n), or leave the rule out"
                )
        continuous = [x for x in variables if isinstance(x, Continuous)]
        continuous_nodes = self._count(continuous) if continuous else 1
        discrete_values = math.prod(len(x.atoms) for x in variables if isinstance(x, Discrete))
        return discrete_values * continuous_nodes

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        continuous = [x for x in variables if isinstance(x, Continuous)]
        factors: list[tuple[np.ndarray, np.ndarray]] = []
        if continuous:
            factors.append(self._nodes(continuous))
        factors.extend((x.atoms, x.masses) for x in variables if isinstance(x, Discrete))
        points, weights = product(factors)
        # The product has the continuous columns first, so put them back in the variables' order.
        variable_of_column = np.argsort([isinstance(x, Discrete) for x in variables], kind="stable")
        column_of_variable = np.argsort(variable_of_column)
        return Nodes(points=points[:, column_of_variable], weights=weights)


@dataclasses.dataclass(frozen=True)
class Gauss(_ExactRule):
    """The product of n-node Gauss rules, exact to degree 2n − 1 in each input.

    Each prior gets its own family: Hermite, Legendre, Laguerre, Jacobi or a constructed one.
    """

    n: int

    def __post_init__(self) -> None:
        n = checks.integer(self.n, f"{type(self).__name__}: n", 1, MAX_GAUSS_NODES)
        object.__setattr__(self, "n", n)

    def _count(self, variables: Sequence[Continuous]) -> int:
        return self.n ** len(variables)

    def _nodes(self, variables: Sequence[Continuous]) -> Nodes:
        return product(variable.gauss(self.n) for variable in variables)


class ImportanceGaussHermite(Gauss):
    """n Hermite nodes per input for each prior that is known only by its density.

    The nodes are centred at the mode and scaled by the curvature there, in unconstrained space.
    Their weights carry the ratio of the density to that Gaussian. Other priors get `Gauss(n)`.
    """


@dataclasses.dataclass(frozen=True)
class SparseGrid(_ExactRule):
    """Smolyak's combination of Gauss rules, exact to total degree 2·level + 1.

    Some weights are negative.
    """

    level: int

    signed = True

    def __post_init__(self) -> None:
        level = checks.integer(self.level, "SparseGrid: level", 0, MAX_GAUSS_NODES - 1)
        object.__setattr__(self, "level", level)

    def _count(self, variables: Sequence[Continuous]) -> int:
        bound = smolyak.count_before_merging(len(variables), self.level)
        if bound > checks.MAX_NODES:
            return bound  # The rule will be refused, and an exact count would take long.
        symmetric = [variable.symmetric for variable in variables]
        grids = smolyak.combination(len(variables), self.level)
        return len({key for sizes, _ in grids for key in smolyak.node_keys(sizes, symmetric)})

    def _nodes(self, variables: Sequence[Continuous]) -> Nodes:
        m = len(variables)
        axis_nodes = {}
        axis_weights = {}
        for axis, variable in enumerate(variables):
            for size in range(1, self.level + 2):
                axis_nodes[axis, size], axis_weights[axis, size] = variable.gauss(size)

        # A node that several grids share is solved once, with the sum of its weights.
        symmetric = [variable.symmetric for variable in variables]
        weights: dict[smolyak.NodeKey, float] = defaultdict(float)
        for sizes, coefficient in smolyak.combination(m, self.level):
            factors = [axis_weights[axis, size] for axis, size in sizes]
            grid_weights = functools.reduce(np.kron, [np.ones(1), *factors])
            for key, weight in zip(smolyak.node_keys(sizes, symmetric), grid_weights, strict=True):
                weights[key] += coefficient * weight
        return Nodes(
            points=smolyak.points_at(list(weights), axis_nodes, m),
            weights=np.array(list(weights.values())),
        )


@dataclasses.dataclass(frozen=True)
class SphericalCubature(_ExactRule):
    """The 2m points ±√m·eᵢ, exact to degree 3 for Gaussian priors.

    Each has the weight 1/(2m). Other priors are reached through their quantile functions, and no
    degree is exact for them.
    """

    def _count(self, variables: Sequence[Continuous]) -> int:
        return 2 * len(variables)

    def _nodes(self, variables: Sequence[Continuous]) -> Nodes:
        m = len(variables)
        axes = np.sqrt(m) * np.eye(m)
        return from_normal(variables, np.concatenate([axes, -axes]))


@dataclasses.dataclass(frozen=True)
class Unscented(_ExactRule):
    """The centre and the 2m points ±α√(m + κ)·eᵢ, exact to degree 3 for Gaussian priors.

    This is the unscented transform of Julier and Uhlmann (1997). Each outer point has the weight
    1 / (2α²(m + κ)), and the centre has the rest.

    Args:
        kappa: The default, 3 − m, also matches each input's fourth moment. The centre's weight,
            1 − m / (α²(m + κ)), is then negative for more than three inputs.
        alpha: Scales the points' distance from the centre.
    """

    kappa: float | None = None
    alpha: float = 1.0

    signed = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.positive(self.alpha, "Unscented: alpha"))
        if self.kappa is not None:
            object.__setattr__(self, "kappa", checks.finite(self.kappa, "Unscented: kappa"))

    def _count(self, variables: Sequence[Continuous]) -> int:
        m = len(variables)
        if self.kappa is not None and m + self.kappa <= 0:
            raise ValueError(f"rule: {self} on {m} uncertain inputs needs kappa above {-m}")
        return 2 * m + 1

    def _nodes(self, variables: Sequence[Continuous]) -> Nodes:
        m = len(variables)
        # With α = 1, the rule gives each input a fourth moment of m + κ.
        m_plus_kappa = _NORMAL_FOURTH_MOMENT if self.kappa is None else m + self.kappa
        radius_squared = self.alpha**2 * m_plus_kappa
        axes = np.sqrt(radius_squared) * np.eye(m)
        scores = np.concatenate([np.zeros((1, m)), axes, -axes])
        centre_weight = 1 - m / radius_squared
        outer_weights = np.full(2 * m, 0.5 / radius_squared)
        return Nodes(
            points=from_normal(variables, scores).points,
            weights=np.append(centre_weight, outer_weights),
        )


@dataclasses.dataclass(frozen=True)
class RandomRule(Rule):
    """n equally weighted points."""

    n: int

    # Chosen by judgement. It is above the other rules' limit because a random rule's size is
    # stated outright, and cannot explode unnoticed with the number of inputs.
    limit = 2**24

    def __post_init__(self) -> None:
        n = checks.integer(self.n, f"{type(self).__name__}: n", 1)
        object.__setattr__(self, "n", n)

    @property
    def blocks(self) -> int:
        """The number of runs of points whose spread gives the standard error."""
        return self.n

    def count(self, variables: Sequence[Variable]) -> int:
        return self.n


class MonteCarlo(RandomRule):
    """n independent random draws."""

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        return from_normal(variables, rng.standard_normal((self.n, len(variables))))


class QuasiMonteCarlo(RandomRule):
    """The first n points of a scrambled Sobol sequence. Powers of two are the most accurate."""

    @property
    def blocks(self) -> int:
        return min(self.n, SOBOL_BLOCKS)

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        return from_normal(variables, sobol_normals(self.n, len(variables), rng))


def from_normal(variables: Sequence[Variable], z: Float[np.ndarray, "n m"]) -> Nodes:
    """Take standard normal points through the variables' quantiles, and weigh them equally."""
    points = np.empty_like(z)
    for i, variable in enumerate(variables):
        points[:, i] = variable.from_many_normals(z[:, i])
    return Nodes(points=points, weights=np.full(len(z), 1 / len(z)))


def product(factors: Iterable[tuple[np.ndarray, np.ndarray]]) -> Nodes:
    """Return every combination of the factors' nodes. The last factor varies fastest."""
    axes, weights = zip(*factors, strict=True)
    total = math.prod(map(len, axes))
    stride = total
    columns = []
    for axis in axes:
        stride //= len(axis)  # This many rows in succession share a node of this factor.
        positions = (np.arange(total) // stride) % len(axis)
        columns.append(np.asarray(axis)[positions])
    return Nodes(points=np.column_stack(columns), weights=functools.reduce(np.kron, weights))
