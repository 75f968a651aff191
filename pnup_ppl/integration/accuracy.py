"""The unit of a scaled error, and the standard errors of random rules.

A scaled error is an error in a state's mean or std, divided by that state's largest std over time.
"""

from __future__ import annotations

import itertools

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, namespace, safe_sqrt
from pnup_ppl.integration.moments import Moments, is_broadcast_zero
from pnup_ppl.solvers.common.solutions import NodeSolutions

FADED = 0.02
"""Below this share of its peak, a spread is mostly far tail, and not worth solves of its own.

The share was chosen by judgement.
"""
_CLEAR_OF_ROUNDING = 1e3
"""A spread this many times the mean's rounding error can be measured to the default tol of 1e-3."""


def least_spread(moments: Moments) -> Float[Numeric, "T d"]:
    """Return the std below which a spread cannot be told from the mean's rounding error."""
    return _CLEAR_OF_ROUNDING * moments.rounding


def error_scale(moments: Moments) -> Float[Numeric, "d"]:
    """Return the unit of a scaled error: each state's largest std."""
    xp = namespace(moments)
    scale = xp.maximum(moments.std, least_spread(moments)).max(axis=0)
    # A state that is always zero gets the smallest unit whose square does not underflow.
    return xp.maximum(scale, np.finfo(scale.dtype).tiny ** 0.5)


def has_faded(variance: Float[np.ndarray, "T d"]) -> Bool[np.ndarray, "T d"]:
    """Tell where a state's spread has fallen below `FADED` of its peak."""
    return variance < FADED**2 * variance.max(axis=0)


def std_change(variance_change: Numeric, std: Numeric) -> Numeric:
    """Return how far a change of the variance moves the std, also where that is zero."""
    return safe_sqrt(std**2 + abs(variance_change)) - std


def rate_of_decay(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Return the ratio of two sizes, but at most 1. It is 0 where both are 0."""
    return later / np.maximum(np.maximum(later, earlier), np.finfo(later.dtype).tiny)


def block_error(shares: Float[Numeric, "n *shape"], blocks: int) -> Float[Numeric, "*shape"]:
    """Return the standard error of a sum of centred terms, from its parts over equal runs.

    This is the method of batch means: with B parts sᵦ, the variance of the sum is B/(B − 1)·Σ sᵦ².
    """
    xp = namespace(shares)
    if blocks < len(shares):
        shares = xp.stack([part.sum(axis=0) for part in xp.array_split(shares, blocks)])
    return safe_sqrt((shares**2).sum(axis=0) * blocks / max(blocks - 1, 1))


def standard_errors(
    weights: Float[Numeric, "n"], solutions: NodeSolutions, moments: Moments, blocks: int
) -> Float[Numeric, "T d"]:
    """Return the larger of the standard errors of the mean and of the std, for a random rule."""
    xp = namespace(weights, solutions.mean, moments)
    if blocks < len(weights):
        shares = [
            _block_shares(weights[run], solutions.mean[run], solutions.variance[run], moments)
            for run in _equal_runs(len(weights), blocks)
        ]
        in_mean, in_variance = xp.stack(shares, axis=1)
    else:
        deviations = solutions.mean - moments.mean
        excess = deviations**2 + solutions.variance - moments.variance
        in_mean = weights[:, None, None] * deviations
        in_variance = weights[:, None, None] * excess
    of_mean = block_error(in_mean, blocks)
    of_variance = block_error(in_variance, blocks)
    return xp.maximum(of_mean, std_change(of_variance, moments.std))


def _block_shares(
    weights: Float[Numeric, "n"],
    means: Float[Numeric, "n T d"],
    variances: Float[Numeric, "n T d"],
    moments: Moments,
) -> Float[Numeric, "2 T d"]:
    """Return the sums of one block's centred terms, in the mean and in the variance."""
    xp = namespace(weights, means, moments)
    deviations = means - moments.mean
    in_mean = xp.tensordot(weights, deviations, 1)
    deviations **= 2
    in_variance = xp.tensordot(weights, deviations, 1) - weights.sum() * moments.variance
    if not is_broadcast_zero(variances):
        in_variance += xp.tensordot(weights, variances, 1)
    return xp.stack([in_mean, in_variance])


def _equal_runs(n: int, count: int) -> list[slice]:
    """Split n rows as `numpy.array_split` does."""
    length, longer = divmod(n, count)
    starts = [i * length + min(i, longer) for i in range(count + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(starts)]
