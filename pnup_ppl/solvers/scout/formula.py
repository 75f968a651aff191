"""What the scout's two formulas for a step have in common.

A formula only does arithmetic, and leaves all judgement to `method.py`. It works on c columns of d
numbers. Those are the states of c nodes, or else one node's state and its sensitivities.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from pnup_ppl.solvers.common.method import Attempt
from pnup_ppl.solvers.scout.equations import Equations


class Gaps(NamedTuple):
    """The differences between two stages that lie at the same time.

    Their ratio estimates h·|λ| for the largest eigenvalue λ (Hairer and Wanner, 2002, IV.2).
    """

    in_slope: Float[Array, "d c"]
    """That of h·f."""
    in_y: Float[Array, "d c"]


class Step(NamedTuple):
    """The end of a step."""

    y: Float[Array, "d c"]
    slope: Float[Array, "d c"]
    terms: tuple[Float[Array, "d c"], ...]
    """The four terms of the step's `Interpolant`."""
    errors: tuple[Float[Array, "d c"], ...]
    """Estimates of the error in y, each of which must be within the tolerance."""
    gaps: Gaps | None
    """The evidence of stiffness, if the formula has to fear it."""


class Formula(NamedTuple):
    step: Callable[[Equations, Float[Array, "d c"], Float[Array, "d c"], Attempt], Step]
    """It takes y and its slope at the start of the step."""
    error_order: int
    """The power of h by which the error falls."""
