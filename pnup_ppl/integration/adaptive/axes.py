"""One variable's quadrature rules and orthonormal functions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pnup_ppl.quadrature.variables import Continuous, Discrete, StandardNormal, Variable

_MOST_ATOMS = 1024
"""A grid lists up to this many values of a discrete variable. Chosen by judgement."""


class Axis:
    """A variable of a grid. A discrete one has two rules: its mode, and all of its values."""

    def __init__(self, variable: Variable) -> None:
        assert isinstance(variable, Continuous | Discrete)
        self._variable = variable
        self._projections: dict[int, np.ndarray] = {}
        self.is_continuous = isinstance(variable, Continuous)

    def size(self, n: int) -> int:
        """Return the number of nodes in `rule(n)`."""
        if isinstance(self._variable, Discrete) and n > 1:
            return len(self._variable.atoms)
        return n

    def rule(self, n: int) -> tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
        """Return nodes and weights. Those of a continuous variable are its n-node Gauss rule."""
        variable = self._variable
        if isinstance(variable, Continuous):
            return variable.gauss(n)
        if n > 1:
            return variable.atoms, variable.masses
        mode = variable.masses.argmax()
        return variable.atoms[[mode]], np.ones(1)

    def quantiles(self, z: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
        """Return the variable's values at the normal scores z."""
        return self._variable.from_normal(z)

    def projection(self, n: int) -> Float[np.ndarray, "n n"]:
        """Return the matrix from values at the nodes of `rule(n)` to coefficients."""
        if n not in self._projections:
            if isinstance(self._variable, Continuous):
                self._projections[n] = self._variable.projection(n)
            else:
                _, masses = self.rule(n)
                self._projections[n] = _discrete_projection(masses)
        return self._projections[n]

    def functions(self, z: Float[np.ndarray, "k"], n: int) -> Float[np.ndarray, "k n"]:
        """Evaluate the first n orthonormal functions at the quantiles Φ(z)."""
        variable = self._variable
        if isinstance(variable, Continuous):
            return variable.polynomials(z, n)
        at_atoms = (self.projection(len(variable.atoms)) / variable.masses).T
        rows = np.searchsorted(variable.atoms, variable.from_normal(z))
        return at_atoms[rows, :n]


_NORMAL_AXIS = Axis(StandardNormal())
"""Most variables are normal, so they share their projections, also from one search to the next."""


def as_axes(variables: Sequence[Variable]) -> list[Axis] | None:
    """Return an axis for each variable, or None if one of them does not suit a grid."""
    if not all(map(_suits_a_grid, variables)):
        return None
    return [_NORMAL_AXIS if isinstance(x, StandardNormal) else Axis(x) for x in variables]


def _suits_a_grid(variable: Variable) -> bool:
    if isinstance(variable, Discrete):
        return len(variable.atoms) <= _MOST_ATOMS
    return isinstance(variable, Continuous)


def _discrete_projection(masses: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n n"]:
    """Return the projection on orthonormal functions, of which the first is the constant 1.

    Any orthogonal matrix whose first row is √masses will do. This one is a Householder reflection.
    """
    roots = np.sqrt(masses)
    identity = np.eye(len(masses))
    normal = roots + identity[0]
    return (np.outer(normal, normal) / normal[0] - identity) * roots
