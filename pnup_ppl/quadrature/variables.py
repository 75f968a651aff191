"""The standard scalar variables that every prior reduces to, each with its Gauss family."""

from __future__ import annotations

import dataclasses
from typing import Protocol

import jax
import numpy as np
from scipy import special

from pnup_ppl.arrays import Numeric
from pnup_ppl.quadrature.gauss_nodes import gauss_nodes


class Variable(Protocol):
    """A scalar random variable, as a pytree."""

    def gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the n nodes and weights that are exact to degree 2n − 1."""

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at Φ(z), accurately in both tails."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StandardNormal:
    """N(0, 1), with Hermite nodes."""

    def gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return gauss_nodes(n, "Normal", 0.0, 1.0)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return z


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StandardUniform:
    """Uniform(0, 1), with Legendre nodes."""

    def gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return gauss_nodes(n, "Uniform", 0.0, 1.0)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StandardGamma:
    """Gamma(a, rate 1), with generalised Laguerre nodes."""

    a: Numeric

    def gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return gauss_nodes(n, "Gamma", float(self.a))

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        a, tail, low = float(self.a), special.ndtr(-np.abs(z)), z < 0
        x = np.empty_like(tail)
        x[low], x[~low] = special.gammaincinv(a, tail[low]), special.gammainccinv(a, tail[~low])
        return x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StandardBeta:
    """Beta(a, b), with Jacobi nodes."""

    a: Numeric
    b: Numeric

    def gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return gauss_nodes(n, "Beta", float(self.a), float(self.b))

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        a, b, tail, low = float(self.a), float(self.b), special.ndtr(-np.abs(z)), z < 0
        x = np.empty_like(tail)
        x[low], x[~low] = special.betaincinv(a, b, tail[low]), special.betainccinv(a, b, tail[~low])
        return x
