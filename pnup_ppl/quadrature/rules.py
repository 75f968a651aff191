"""The quadrature rules."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from pnup_ppl import checks
from pnup_ppl.arrays import Numeric
from pnup_ppl.quadrature.variables import Variable

MAX_GAUSS_NODES = 100
"""Per input. Beyond this the outermost weights underflow."""


class Nodes(NamedTuple):
    """Points in the space of the standard variables, with weights that sum to one."""

    points: Float[Numeric, "n m"]
    weights: Float[Numeric, "n"]


class Rule(abc.ABC):
    """A way to replace m ≥ 1 independent variables with weighted points. It runs on NumPy."""

    @abc.abstractmethod
    def count(self, m: int) -> int:
        """Return the number of nodes for m inputs, without building them."""

    @abc.abstractmethod
    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        """Build the nodes. Only the random rules use `rng`."""


@dataclasses.dataclass(frozen=True)
class Gauss(Rule):
    """The product of n-node Gauss rules, exact to degree 2n − 1 in each input.

    Each prior gets its own family: Hermite, Legendre, Laguerre or Jacobi.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, "Gauss: n", 1, MAX_GAUSS_NODES))

    def count(self, m: int) -> int:
        return self.n**m

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        axes, weights = zip(*(variable.gauss(self.n) for variable in variables), strict=True)
        rows, last = np.arange(self.count(len(axes))), len(axes) - 1
        columns = [axis[rows // self.n ** (last - i) % self.n] for i, axis in enumerate(axes)]
        return Nodes(np.stack(columns, axis=1), functools.reduce(np.kron, weights))


@dataclasses.dataclass(frozen=True)
class SphericalCubature(Rule):
    """The 2m points ±√m·eᵢ, exact to degree 3 for Gaussian priors.

    Other priors are reached through their quantile functions, and no degree is exact for them.
    """

    def count(self, m: int) -> int:
        return 2 * m

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        axes = np.sqrt(len(variables)) * np.eye(len(variables))
        return _from_normal(variables, np.concatenate([axes, -axes]))


@dataclasses.dataclass(frozen=True)
class _RandomRule(Rule):
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer(self.n, f"{type(self).__name__}: n", 1))

    def count(self, m: int) -> int:
        return self.n


class MonteCarlo(_RandomRule):
    """n independent random draws."""

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        return _from_normal(variables, rng.standard_normal((self.n, len(variables))))


class QuasiMonteCarlo(_RandomRule):
    """The first n points of a scrambled Sobol sequence. Powers of two are the most accurate."""

    def nodes(self, variables: Sequence[Variable], rng: np.random.Generator) -> Nodes:
        from scipy.stats import qmc  # late, because scipy.stats is slow to import

        sobol = qmc.Sobol(len(variables), rng=rng)
        corners = sobol.random_base2((self.n - 1).bit_length())[: self.n]
        centres = corners + 0.5 ** (sobol.bits + 1)  # a corner can be 0, whose quantile is −∞
        return _from_normal(variables, special.ndtri(centres))


def _from_normal(variables: Sequence[Variable], z: Float[np.ndarray, "n m"]) -> Nodes:
    columns = [variable.from_normal(z[:, i]) for i, variable in enumerate(variables)]
    return Nodes(np.stack(columns, axis=1), np.full(len(z), 1 / len(z)))
