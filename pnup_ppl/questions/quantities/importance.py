"""Importance sampling in the standard normal scores, from a mixture with a part in each region.

Each part has the unit covariance of the scores themselves. A narrower one would give weights of
infinite variance, and an error that cannot be trusted. One further part is wide and central, and
bounds the weights wherever the others do not reach (Hesterberg, 1995).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from pnup_ppl.questions.quantities.response import Scores
from pnup_ppl.questions.quantities.subset_simulation import WeightedSample

# These constants were chosen by judgement. tests/questions/test_rare_events.py tries them.
WIDTH = 2.0
"""Scores that are this many times as wide meet an event of 1e-7 once in 200 draws."""
_WIDE_SHARE = 0.1
_EVEN_SHARE = 0.2
"""This much of the weight is shared evenly, so that no part starves on a noisy estimate."""
_DIFFERENCE = 0.01
_ITERATIONS = 10
_LONGEST_MOVE = 3.0
_FARTHEST = 9.0
_SAME_CENTRE = 0.5


class Proposal(NamedTuple):
    centres: Float[np.ndarray, "c K"]
    shares: Float[np.ndarray, "c"]

    @classmethod
    def around(cls, candidates: Float[np.ndarray, "c K"]) -> Proposal:
        centres: list[np.ndarray] = []
        for candidate in candidates:
            if all(np.linalg.norm(candidate - x) > _SAME_CENTRE for x in centres):
                centres.append(candidate)
        return cls(np.array(centres), np.full(len(centres), 1 / len(centres)))

    def sample(
        self, margin: Callable[[Scores], np.ndarray], count: int, rng: np.random.Generator
    ) -> WeightedSample:
        z = rng.standard_normal((count, self.centres.shape[1]))
        is_wide = rng.random(count) < _WIDE_SHARE
        parts = rng.choice(len(self.shares), count, p=self.shares)
        z = np.where(is_wide[:, None], WIDTH * z, z + self.centres[parts])
        weights = np.exp(-special.logsumexp(self._log_ratios(z), axis=1)) / count
        return WeightedSample(z, margin(z), weights)

    def fitted_to(self, sample: WeightedSample) -> Proposal:
        """Take one step of expectation–maximisation towards the event (Cappé et al., 2008)."""
        hits = sample.margins > 0
        if not hits.any():
            return self
        z = sample.z[hits]
        belongs = special.softmax(self._log_ratios(z)[:, :-1], axis=1)
        weights = belongs * (sample.weights[hits] / sample.weights[hits].max())[:, None]
        totals = weights.sum(axis=0) + np.finfo(float).tiny
        shares = (1 - _EVEN_SHARE) * totals / totals.sum() + _EVEN_SHARE / len(totals)
        # A mean of few points in many dimensions is mostly noise, so it is only partly believed.
        effective = 1 / np.maximum(((weights / totals) ** 2).sum(axis=0), 1 / len(z))
        belief = (effective - 1).clip(0) / (effective + 4 * z.shape[1]) * (weights.sum(axis=0) > 0)
        moves = weights.T @ z / totals[:, None] - self.centres
        return Proposal(self.centres + belief[:, None] * moves, shares)

    def _log_ratios(self, z: Scores) -> Float[np.ndarray, "n c+1"]:
        """Return the logarithm of each part's weighted density, over that of the scores."""
        of_parts = z @ self.centres.T - (self.centres**2).sum(axis=1) / 2
        of_wide = (z**2).sum(axis=1) * (1 - WIDTH**-2) / 2 - z.shape[1] * np.log(WIDTH)
        shares = np.append((1 - _WIDE_SHARE) * self.shares, _WIDE_SHARE)
        return np.column_stack([of_parts, of_wide]) + np.log(shares)


def likeliest_points(margin: Callable[[Scores], np.ndarray], starts: Scores) -> Scores:
    """Move each point to the nearest to the origin on the edge of the event, where that works.

    This is the iteration of Hasofer, Lind, Rackwitz and Fiessler. It goes to the foot of the
    perpendicular on the linearised edge. Unlike a mean of samples, it is as good in 50 dimensions
    as in two, but it needs a margin with a slope.
    """
    z = starts
    size = z.shape[1]
    offsets = _DIFFERENCE * np.eye(size + 1, size, -1)
    for iteration in range(_ITERATIONS):
        if not len(z):
            break
        margins = margin((z[:, None] + offsets).reshape(-1, size)).reshape(len(z), -1)
        with np.errstate(all="ignore"):
            slopes = (margins[:, 1:] - margins[:, :1]) / _DIFFERENCE
            lengths = ((slopes * z).sum(axis=1) - margins[:, 0]) / (slopes**2).sum(axis=1)
            moves = lengths[:, None] * slopes - z
            # A start lies far out even in directions that do not matter, so its move is free.
            longest = _LONGEST_MOVE if iteration else np.inf
            moves *= np.minimum(longest / np.linalg.norm(moves, axis=1), 1)[:, None]
        z = (z + moves)[np.isfinite(moves).all(axis=1)]
        z = z[np.linalg.norm(z, axis=1) < 2 * _FARTHEST]
    return z[np.linalg.norm(z, axis=1) < _FARTHEST]


def cluster_centres(z: Scores, most: int, rng: np.random.Generator) -> Scores:
    """Return the means of up to `most` groups of the points."""
    from scipy.cluster import vq  # The import is late because it is slow.

    distinct = np.unique(z, axis=0)
    return distinct if len(distinct) <= most else vq.kmeans(distinct, most, iter=1, rng=rng)[0]
