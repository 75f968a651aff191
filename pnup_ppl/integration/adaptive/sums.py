"""The sums over a sample from which its moments and their errors follow, without its points."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.accuracy import block_error, std_change
from pnup_ppl.integration.moments import Moments, is_broadcast_zero
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS

Table = Float[np.ndarray, "T d"]


class Sums(NamedTuple):
    """Here x is the distance from an origin near the mean, so a small spread keeps its digits.

    The first three have a row for each block of the sequence.
    """

    weight: Float[np.ndarray, "blocks"]
    first: Float[np.ndarray, "blocks c"]
    second: Float[np.ndarray, "blocks c"]
    variance: Float[np.ndarray, "c"] | float
    """Σ w·v, of the solver's variances."""
    heaviest: float
    largest_term: Float[np.ndarray, "c"]
    largest_square: Float[np.ndarray, "c"]
    """These three are the largest w, w·x² and x²."""

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(
        cls,
        weights: Float[np.ndarray, "n"],
        blocks: Int[np.ndarray, "n"],
        values: Float[np.ndarray, "n T d"],
        origin: Table,
        variances: Float[np.ndarray, "n T d"] | None = None,
    ) -> Sums:
        x = np.subtract(values, origin, dtype=float).reshape(len(weights), -1)
        first, second = np.zeros((2, SOBOL_BLOCKS, x.shape[1]))
        starts = np.searchsorted(blocks, np.arange(SOBOL_BLOCKS + 1)).tolist()
        runs = [(i, slice(*starts[i : i + 2])) for i in range(blocks[0], blocks[-1] + 1)]
        for i, run in runs:
            first[i] = weights[run] @ x[run]
        x *= x
        for i, run in runs:
            second[i] = weights[run] @ x[run]
        largest, heaviest = x.max(axis=0), weights.max()
        term = (
            heaviest * largest
            if weights.min() == heaviest
            else np.multiply(x, weights[:, None], out=x).max(axis=0)
        )
        has_variance = variances is not None and not is_broadcast_zero(variances)
        variance = np.tensordot(weights, variances, 1).ravel() if has_variance else 0.0  # type: ignore[arg-type]
        return cls(
            np.bincount(blocks, weights, SOBOL_BLOCKS),
            first,
            second,
            variance,
            heaviest,
            term,
            largest,
        )

    def merged(self, other: Sums) -> Sums:
        pairs: list[Any] = list(zip(self, other, strict=True))
        return Sums._make([*(a + b for a, b in pairs[:4]), *(np.maximum(*x) for x in pairs[4:])])

    def in_first_half(self) -> Sums:
        """Return the same as part of a sequence twice as long, whose blocks each join two."""

        def joined(x: np.ndarray) -> np.ndarray:
            return np.concatenate([x[0::2] + x[1::2], np.zeros_like(x[0::2])])

        return Sums._make([*map(joined, self[:3]), *self[3:]])

    def moments(self, origin: Table) -> tuple[Moments, Table]:
        """Return the moments, and the larger of the errors in the mean and the std.

        That is the standard error over the blocks. They can agree by chance, but the error is
        hardly below what one point can do to the mean, or half its effect on the variance.
        """
        total, shares = self.weight.sum(), self.weight[:, None]
        shift = self.first.sum(axis=0) / total
        squares = self.second - 2 * shift * self.first + shares * shift**2
        variance = np.maximum(squares.sum(axis=0) / total, 0)
        of_mean = block_error(self.first - shares * shift, SOBOL_BLOCKS)
        of_variance = block_error(squares - shares * variance, SOBOL_BLOCKS)
        of_mean = np.maximum(of_mean, np.sqrt(self.heaviest * self.largest_term)) / total
        of_variance = np.maximum(of_variance, self.largest_term / 2) / total

        shift, variance, numerical, of_mean, of_variance = (
            np.broadcast_to(x, origin.size).reshape(origin.shape)
            for x in (shift, variance, self.variance / total, of_mean, of_variance)
        )
        moments = Moments(origin + shift, variance, numerical)
        return moments, np.maximum(of_mean, std_change(of_variance, moments.std))
