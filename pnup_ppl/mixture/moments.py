"""The closed-form moments of a Gaussian mixture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl import checks
from pnup_ppl.arrays import Numeric, namespace, safe_sqrt

NEGLIGIBLE_SHARE = 1e-3
"""A solver error below this share of the parametric spread cannot be seen in any sample."""


class Moments(NamedTuple):
    """The mean, and the two terms of the law of total variance."""

    mean: Float[Numeric, "T d"]
    parametric: Float[Numeric, "T d"]
    numerical: Float[Numeric, "T d"]

    @property
    def variance(self) -> Float[Numeric, "T d"]:
        return self.parametric + self.numerical

    @property
    def std(self) -> Float[Numeric, "T d"]:
        return safe_sqrt(self.variance)

    @property
    def solver_matters(self) -> Bool[Numeric, ""]:
        """Whether the numerical std is more than negligible at any time and state."""
        return (self.numerical > NEGLIGIBLE_SHARE**2 * self.parametric).any()


def mixture_moments(
    weights: Float[Numeric, "n"], means: Float[Numeric, "n T d"], variances: Float[Numeric, "n T d"]
) -> Moments:
    """Return μ = Σ wᵢμᵢ, Σ wᵢ(μᵢ − μ)² and Σ wᵢσᵢ²."""
    xp = namespace(weights, means, variances)
    mean, deviations = _centre(weights, means)
    return Moments(mean, *(xp.tensordot(weights, x, 1) for x in (deviations**2, variances)))


def covariance_of_means(
    weights: Float[Numeric, "*batch n"], means: Float[Numeric, "*batch n T d"]
) -> Float[Numeric, "*batch T d d"]:
    """Return Σ wᵢ(μᵢ − μ)(μᵢ − μ)ᵀ."""
    xp = namespace(weights, means)
    _check_size(means.size // weights.shape[-1] * means.shape[-1])
    deviations = xp.moveaxis(_centre(weights, means)[1], -3, -1)
    spread = (weights[..., None, None, :] * deviations) @ deviations.mT
    return (spread + spread.mT) / 2


def dense_covariance(
    covariance: Float[Numeric, "*batch d d"] | None, variance: Float[Numeric, "*batch d"]
) -> Float[Numeric, "*batch d d"]:
    """Return a solver's covariance. None stands for a diagonal one, which is formed only now."""
    if covariance is not None:
        return covariance
    d = variance.shape[-1]
    _check_size(variance.size * d)
    return variance[..., None] * np.eye(d, dtype=variance.dtype)


def _centre(
    weights: Float[Numeric, "*batch n"], means: Float[Numeric, "*batch n T d"]
) -> tuple[Float[Numeric, "*batch T d"], Float[Numeric, "*batch n T d"]]:
    """Return the mean, and each component's difference from it.

    The sum runs over differences from the heaviest component. A spread far below the mean then
    loses no digits, and equal components give a parametric part of exactly zero.
    """
    xp = namespace(weights, means)
    heaviest = xp.argmax(weights, axis=-1)[..., None, None, None]
    origin = xp.take_along_axis(xp.asarray(means), heaviest, axis=-3)
    offsets = means - origin
    shift = xp.einsum("...n,...ntd->...td", weights, offsets)
    return origin[..., 0, :, :] + shift, offsets - shift[..., None, :, :]


def _check_size(floats: int) -> None:
    checks.memory(floats, "The dense covariances", "use std or variance, or fewer output times")


def scaled_difference(moments: Moments, other: Moments) -> Float[Numeric, ""]:
    """Return the largest difference in mean or std, over each state's largest std."""
    xp = namespace(moments, other)
    difference = xp.maximum(abs(moments.mean - other.mean), abs(moments.std - other.std))
    # A spread at the level of the mean's rounding error is no scale to measure by.
    noise = 1e3 * xp.finfo(difference.dtype).eps * abs(moments.mean)
    scale = xp.maximum(xp.maximum(moments.std, other.std), noise).max(axis=0)
    return (difference / xp.where(scale == 0, 1.0, scale)).max()
