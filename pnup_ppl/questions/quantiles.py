"""Quantiles at each time and state, by three methods."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, as_real, is_traced, namespace, nan_unless, safe_sqrt
from pnup_ppl.core.errors import warn
from pnup_ppl.integration.ensemble import refine
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.store import FIRST_DRAWS, MOST_DRAWS
from pnup_ppl.questions.conditions import require_positive_weights, require_solvable
from pnup_ppl.questions.draws.source import Source
from pnup_ppl.questions.order_statistics import SampleQuantiles

# These constants were chosen by judgement. tests/questions/test_quantiles.py holds the quantiles
# that they give to the reference values.
_TARGET_ERROR = 0.025
"""Draws are added until a quantile's scaled standard error is below this."""
_ACCEPTED_ERROR = 0.05
"""If the error stays above this, the user is warned."""
_BLOCKS = 4
_TAIL_DRAWS = 16
"""With fewer draws beyond a quantile, neither it nor its error can be estimated."""

_FASTEST_FALL = 0.6
"""About 2^(−3/4): the error is not believed to fall faster than n^(−3/4) as the draws double."""
_BISECTIONS = 60
"""Each gains one bit, and a float64 has 53."""
CENTRAL_95 = np.array([0.025, 0.975])


class QuantileSample(NamedTuple):
    """Draws, with each state's largest scaled error of the quantiles that they were made for."""

    trajectories: Float[np.ndarray, "n T d"]
    error: Float[np.ndarray, "d"]
    quantiles: SampleQuantiles
    """It has read the draws for the error, and so has little left to do for the answer."""


def at_levels(
    mixture: GaussianMixture,
    source: Source,
    q: Float[np.ndarray, "k"],
    method: str,
    shown: list[int] | None = None,
) -> Float[Numeric, "k T d"]:
    """Return the quantiles by one of the methods that `Mixture.quantile` describes.

    If the caller shows only some columns, the others cause no warning.
    """
    checks.choice(method, "method", ("propagated", "mixture", "normal"))
    is_one_gaussian = mixture.values.shape[-1] == 0  # Nothing is uncertain.
    if method == "normal" or is_one_gaussian:
        return of_normal(mixture.moments.mean, mixture.moments.std, q)
    if method == "mixture":
        require_positive_weights(mixture)
        components = mixture.components()
        means = components.means + 0 * mixture.moments.mean  # NaN if the result failed
        means = nan_unless((mixture.weights >= 0).all(), means)
        return of_mixture(mixture.weights, means, safe_sqrt(components.variances), q)
    found = draws_for(mixture, source, q)
    return of_draws(found if shown is None else found._replace(error=found.error[shown]), q)


def central_interval(
    mixture: GaussianMixture,
    source: Source,
    prob: float,
    method: str,
    shown: list[int] | None = None,
) -> Float[Numeric, "2 T d"]:
    """Return the ends of the interval that leaves equal tails on both sides."""
    return at_levels(mixture, source, central_levels(prob), method, shown)


def central_levels(prob: float) -> Float[np.ndarray, "2"]:
    mass = float(read_probability(checks.positive(prob, "prob"), "prob"))
    return np.array([1 - mass, 1 + mass]) / 2


def draws_for(
    mixture: GaussianMixture, source: Source, q: Float[np.ndarray, "k"]
) -> QuantileSample:
    """Return as many of a result's draws as these quantiles need."""
    require_solvable(mixture, source)
    return enough_draws(source.trajectories, q, heavy=source.heavy, can_grow_to=source.can_grow_to)


def read_probability(value: Any, name: str) -> np.ndarray:
    """Return one probability or an array of them, each strictly between 0 and 1."""
    if is_traced(value):
        raise TypeError(f"{name} is traced by JAX; pass Python numbers or a NumPy array")
    as_real(value, name)
    probability = np.asarray(value, np.float64)
    if not (probability.size and ((probability > 0) & (probability < 1)).all()):
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}")
    return probability


def enough_draws(
    draws: Callable[[int], Float[np.ndarray, "n T d"]],
    q: Float[np.ndarray, "k"],
    *,
    heavy: bool = False,
    can_grow_to: Callable[[int], bool] = lambda size: True,
) -> QuantileSample:
    """Return `draws(n)` and its quantiles' scaled error, doubling n until that is small.

    Each quarter of a Sobol sequence is a quasi-random sample in its own right, so the spread of
    the quarters' quantiles gives a standard error. Each sample must extend the one before.
    """
    tail = min(q.min(), 1 - q.max())
    size = FIRST_DRAWS
    while size * tail < _TAIL_DRAWS and size < MOST_DRAWS and can_grow_to(2 * size):
        size *= 2
    quantiles = SampleQuantiles(q)

    def at_size(size: int) -> QuantileSample:
        sample = draws(size)
        return QuantileSample(sample, _standard_errors(sample, quantiles, q, heavy), quantiles)

    def wants_more(size: int, found: QuantileSample) -> bool:
        return (
            size * tail >= _TAIL_DRAWS and size < MOST_DRAWS and found.error.max() > _TARGET_ERROR
        )

    return refine(at_size, wants_more, can_grow_to, size, _FASTEST_FALL)[1]


def of_draws(found: QuantileSample, q: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k T d"]:
    """Estimate quantiles from what `enough_draws` found, with a warning if that is too little."""
    tail = min(q.min(), 1 - q.max())
    sample = found.trajectories
    error = found.error.max()
    if len(sample) * tail < _TAIL_DRAWS:
        warn(
            f"q: a tail probability of {tail:.2g} is too small to estimate from {len(sample):,} "
            "draws, and the quantile is probably not extreme enough. Take it from a larger "
            "result.sample(key, n)."
        )
    elif error > _ACCEPTED_ERROR:
        warn(
            f"After {len(sample):,} draws a quantile is still uncertain by {error:.2g} standard "
            "deviations; the distribution is thin there, in a far tail or between two modes. Look "
            "at a larger result.sample(key, n)."
        )
    return found.quantiles.of_whole(sample)


def _standard_errors(
    sample: Float[np.ndarray, "n T d"], quantiles: SampleQuantiles, q: np.ndarray, heavy: bool
) -> Float[np.ndarray, "d"]:
    """Return each state's largest standard error of the quantiles, over its largest spread."""
    n = len(sample)
    if n < _BLOCKS:
        return np.full(sample.shape[-1], np.inf)
    blocks = quantiles.of_parts(sample, _BLOCKS)
    # The differences from one block are exactly zero where all blocks agree.
    error = np.std(blocks.quantiles - blocks.quantiles[0], axis=0, ddof=1) / np.sqrt(_BLOCKS)
    scale = blocks.std.max(axis=0)
    if heavy:  # The std then says nothing of the size of a quantile.
        levels = np.array([min(q.min(), CENTRAL_95[0]), max(q.max(), CENTRAL_95[1])])
        # These are NumPy's linear quantiles, which keep further from the extremes than Hazen's.
        ends = SampleQuantiles(((n - 1) * levels + 0.5) / n).of_whole(sample)
        scale = np.minimum(scale, (ends[1] - ends[0]).max(axis=0) / 2)
    return (error / np.where(scale > 0, scale, 1.0)).max(axis=(0, 1))


def of_normal(
    mean: Float[Numeric, "*shape"], std: Float[Numeric, "*shape"], q: Float[np.ndarray, "k"]
) -> Float[Numeric, "k *shape"]:
    """Return mean + z·std."""
    return mean + scipy.special.ndtri(q).reshape(-1, *[1] * mean.ndim) * std


def of_mixture(
    weights: Float[Numeric, "n"],
    means: Float[Numeric, "n T d"],
    stds: Float[Numeric, "n T d"],
    q: Float[np.ndarray, "k"],
) -> Float[Numeric, "k T d"]:
    """Invert the mixture's distribution function by bisection. A component may be a point mass."""
    xp = namespace(weights, means, stds)
    ndtr = scipy.special.ndtr if xp is np else jax.scipy.special.ndtr
    component = of_normal(means, stds, q)
    # The mixture's quantile lies between the least and the largest of its components' own.
    low = component.min(axis=1)
    high = component.max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        distance = middle[:, None] - means
        below = xp.where(stds > 0, ndtr(distance / xp.where(stds > 0, stds, 1.0)), distance >= 0)
        reached = xp.einsum("n,kntd->ktd", weights, below) >= q[:, None, None]
        low = xp.where(reached, low, middle)
        high = xp.where(reached, middle, high)
    return high
