"""The closed-form moments of a Gaussian mixture."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float

from pnup_ppl.arrays import Numeric, diagonal, namespace, safe_sqrt

NEGLIGIBLE_SHARE = 1e-3
"""A solver error below this share of the parametric spread cannot be seen in any sample."""


class Moments(NamedTuple):
    """The mean, and the two terms of the law of total covariance."""

    mean: Float[Numeric, "T d"]
    parametric: Float[Numeric, "T d d"]
    numerical: Float[Numeric, "T d d"]

    @property
    def variance(self) -> Float[Numeric, "T d"]:
        return diagonal(self.parametric) + diagonal(self.numerical)

    @property
    def std(self) -> Float[Numeric, "T d"]:
        return safe_sqrt(self.variance)

    @property
    def solver_matters(self) -> Bool[Numeric, ""]:
        """Whether the numerical std is more than negligible at any time and state."""
        return (diagonal(self.numerical) > NEGLIGIBLE_SHARE**2 * diagonal(self.parametric)).any()


def mixture_moments(
    weights: Float[Numeric, "n"],
    means: Float[Numeric, "n T d"],
    covariances: Float[Numeric, "n T d d"],
) -> Moments:
    """Return μ = Σ wᵢμᵢ, Σ wᵢ(μᵢ − μ)(μᵢ − μ)ᵀ and Σ wᵢΣᵢ.

    The sums run over differences from the heaviest component. A spread far below the mean then
    loses no digits, and equal components give a parametric part of exactly zero.
    """
    xp = namespace(weights, means, covariances)
    origin = xp.asarray(means)[xp.argmax(weights)]
    offsets = means - origin
    shift = xp.tensordot(weights, offsets, 1)
    deviations = (offsets - shift).transpose(1, 2, 0)
    spread = (weights * deviations) @ deviations.mT
    return Moments(origin + shift, (spread + spread.mT) / 2, xp.tensordot(weights, covariances, 1))


def scaled_difference(moments: Moments, other: Moments) -> Float[Numeric, ""]:
    """Return the largest difference in mean or std, over each state's largest std."""
    xp = namespace(moments, other)
    difference = xp.maximum(abs(moments.mean - other.mean), abs(moments.std - other.std))
    # A spread at the level of the mean's rounding error is no scale to measure by.
    noise = 1e3 * xp.finfo(difference.dtype).eps * abs(moments.mean)
    scale = xp.maximum(xp.maximum(moments.std, other.std), noise).max(axis=0)
    return (difference / xp.where(scale == 0, 1.0, scale)).max()
