"""The closed-form moments of a Gaussian mixture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, namespace, safe_sqrt
from pnup_ppl.solvers.common.solutions import NodeSolutions

NEGLIGIBLE_SHARE = 1e-3
"""A solver error below this share of the parametric spread cannot be seen in any sample.

It is derived: such an error adds a millionth to the variance, which is far below the sampling error
of the million draws that a result allows.
"""
DENSE_FLOATS = 2**21
"""A covariance up to this size, 16 MiB by judgement, is formed before components are dropped."""
_ROUNDING_UNITS = 16
"""The units in the last place that a solve's rounding leaves in its mean, by judgement."""
_BLOCK_FLOATS = 2**15
"""The size of a block of means, 256 KiB, which by judgement stays in a core's cache."""
_PLAUSIBLE_FACTOR = 2
"""How far outside the range of its terms an average may lie and still be used, by judgement."""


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
        """NaN stays NaN. A negative variance, which negative weights can give, counts as zero."""
        return safe_sqrt(namespace(self).where(self.variance < 0, 0, self.variance))

    @property
    def rounding(self) -> Float[Numeric, "T d"]:
        """The rounding error that a solve leaves in the mean."""
        return _ROUNDING_UNITS * np.finfo(self.mean.dtype).eps * abs(self.mean)

    def distance(self, other: Moments) -> Float[Numeric, "T d"]:
        """Return the larger of the differences in mean and in std."""
        xp = namespace(self, other)
        return xp.maximum(abs(self.mean - other.mean), abs(self.std - other.std))

    @property
    def solver_matters(self) -> Bool[Numeric, ""]:
        """Whether the numerical std is more than negligible at any time and state."""
        return (self.numerical > NEGLIGIBLE_SHARE**2 * self.parametric).any()


class Spread(NamedTuple):
    """The two parts of the covariance, where no components are kept to form them from."""

    parametric: Float[Numeric, "T d d"] | None
    """None if it was too large."""
    numerical: Float[Numeric, "T d s"] | None
    """In the form that `dense_covariance` takes."""


class Components(NamedTuple):
    """The solution at each node."""

    means: Float[Numeric, "n T d"]
    variances: Float[Numeric, "n T d"]
    covariances: Float[Numeric, "n T d s"] | None
    """In the form that `dense_covariance` takes."""

    @classmethod
    def of(cls, solutions: NodeSolutions) -> Components:
        return cls(solutions.mean, solutions.variance, solutions.covariance)

    def dense_covariances(self) -> Float[Numeric, "n T d d"]:
        return dense_covariance(self.covariances, self.variances)

    def mean_covariance(self, weights: Float[Numeric, "n"], *, signed: bool) -> Numeric | None:
        """Return Σ wᵢΣᵢ, in the form of `covariances`."""
        if self.covariances is None:
            return None
        if signed:
            weights = weights_for_variances(weights, self.variances)
        return namespace(weights, self).einsum("...n,...ntij->...tij", weights, self.covariances)

    def spread(self, weights: Float[Numeric, "n"], *, signed: bool) -> Spread:
        """Return the two covariances, so that the components themselves can be dropped."""
        _, times, states = self.means.shape
        fits = times * states**2 <= max(DENSE_FLOATS, self.means.size)
        parametric = covariance_of_means(weights, self.means) if fits else None
        return Spread(parametric, self.mean_covariance(weights, signed=signed))


def mixture_moments(
    weights: Float[Numeric, "n"],
    means: Float[Numeric, "n T d"],
    variances: Float[Numeric, "n T d"],
    *,
    signed: bool = False,
) -> Moments:
    """Return μ = Σ wᵢμᵢ, Σ wᵢ(μᵢ − μ)² and Σ wᵢσᵢ². If `signed`, weights may be negative."""
    xp = namespace(weights, means, variances)
    if xp is np:
        mean, parametric = _mean_and_variance_by_blocks(weights, means)
    else:
        mean, deviations = _centre(weights, means)
        parametric = xp.tensordot(weights, deviations**2, 1)
    if is_broadcast_zero(variances):
        return Moments(mean=mean, parametric=parametric, numerical=xp.zeros_like(mean))
    variance_weights = weights_for_variances(weights, variances) if signed else weights
    numerical = xp.tensordot(variance_weights, variances, 1)
    return Moments(mean=mean, parametric=parametric, numerical=numerical)


def is_broadcast_zero(array: Numeric) -> bool:
    """Tell whether an array is a single zero in memory, as a solver without variances returns."""
    if not isinstance(array, np.ndarray) or array.size == 0:
        return False
    return not any(array.strides) and bool(array.flat[0] == 0)


def weights_for_variances(
    weights: Float[Numeric, "*batch n"], variances: Float[Numeric, "*batch n T d"]
) -> Float[Numeric, "*batch n"]:
    """Return the weights, or only the positive ones if the rest would spoil the average.

    Adaptive steps make the solver's variance erratic from node to node, and negative weights
    amplify that until the average lies outside the range of its terms.
    """
    xp = namespace(weights, variances)
    if xp is np and (weights >= 0).all():
        return weights
    average = xp.einsum("...n,...ntd->...td", weights, variances)
    plausible = is_plausible_average(average, variances.min(axis=-3), variances.max(axis=-3))
    positive = xp.where(weights < 0, 0, weights)
    positive = positive / positive.sum(axis=-1, keepdims=True)
    return xp.where(plausible.all(axis=(-2, -1))[..., None], weights, positive)


def is_plausible_average(average: Numeric, least: Numeric, largest: Numeric) -> Numeric:
    """Tell where an average of variances lies about within the range of its terms."""
    return (average >= least / _PLAUSIBLE_FACTOR) & (average <= _PLAUSIBLE_FACTOR * largest)


def covariance_of_means(
    weights: Float[Numeric, "*batch n"], means: Float[Numeric, "*batch n T d"]
) -> Float[Numeric, "*batch T d d"]:
    """Return Σ wᵢ(μᵢ − μ)(μᵢ − μ)ᵀ."""
    xp = namespace(weights, means)
    _check_size(means.size // weights.shape[-1] * means.shape[-1])
    _, deviations = _centre(weights, means)
    deviations = xp.moveaxis(deviations, -3, -1)
    spread = (weights[..., None, None, :] * deviations) @ deviations.mT
    return (spread + spread.mT) / 2


def dense_covariance(
    covariance: Float[Numeric, "*batch d s"] | None, variance: Float[Numeric, "*batch d"]
) -> Float[Numeric, "*batch d d"]:
    """Return a solver's covariance as a full matrix. Its zeros are formed only now.

    It may come as its diagonal blocks of s states each, stacked, or as None if it is diagonal.
    """
    blocks = variance[..., None] if covariance is None else covariance
    d, s = blocks.shape[-2:]
    if s == d:
        return blocks
    _check_size(variance.size * d)
    block, column_in_block = np.divmod(np.arange(d), s)
    in_same_block = block[:, None] == block
    return blocks[..., column_in_block] * in_same_block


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


def _mean_and_variance_by_blocks(
    weights: Float[np.ndarray, "n"], means: Float[np.ndarray, "n T d"]
) -> tuple[Float[np.ndarray, "T d"], Float[np.ndarray, "T d"]]:
    """Centre as `_centre` does, but a block at a time, so that no large array is written."""
    weights = np.asarray(weights)
    flat = np.asarray(means).reshape(len(weights), -1)
    step = max(1, _BLOCK_FLOATS // max(1, flat.shape[1]))
    blocks = [slice(start, start + step) for start in range(0, len(flat), step)]
    origin = flat[weights.argmax()]
    shift = sum(weights[block] @ (flat[block] - origin) for block in blocks)
    mean = origin + shift
    variance = np.zeros_like(mean)
    for block in blocks:
        deviations = flat[block] - origin
        deviations -= shift
        deviations *= deviations
        variance += weights[block] @ deviations
    return mean.reshape(means.shape[1:]), variance.reshape(means.shape[1:])


def _check_size(floats: int) -> None:
    checks.memory(floats, "The dense covariances", "use std or variance, or fewer output times")
