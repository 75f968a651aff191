"""Find what lies beyond the reach of a grid or a sample, far out in the priors.

The `Guard` has a sample with widened scores. Whatever its points add to the moments beyond the most
extreme solution of an estimate, that estimate has missed.

With many inputs, nearly all the weight of such a sample falls on a few points, and its sums say
nothing. Its ranks still do. If an event is a half-space that holds the share f of the widened
scores, its probability is Φ(WIDTH·Φ⁻¹(f)), in any number of dimensions. Where that points to a
share of the variance, a `FarSample` goes there and measures it.

References:
    Hesterberg (1988), "Advances in Importance Sampling", dissertation, Stanford University, on
    mixtures that have the true distribution as a component.
"""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Float
from scipy import special

from pnup_ppl.integration.accuracy import std_change
from pnup_ppl.integration.adaptive.solves import Estimate, Solves, power_of_two_up_to
from pnup_ppl.integration.adaptive.sums import Table
from pnup_ppl.integration.ensemble import WIDE_POINTS, WIDTH, Ensemble
from pnup_ppl.integration.failures import Batch, joined
from pnup_ppl.integration.proposal import Proposal, Scores
from pnup_ppl.solvers.common.solutions import Status

# These constants were chosen by judgement. tests/integration/test_hard_responses.py holds the
# moments that they give to closed forms.

_STREAM = 95
_GUARDS_SHARE = 1 / 8
_FEWEST_POINTS = 32
"""The guard takes at most that share of the budget, and is left out below this many points."""
_MOST_RANKS = 64
_FEWEST_HITS = 16
"""With fewer points in the region, a round starts again from another guess."""
_MOST_REGIONS = 4
_WITHIN_REGION = 0.5
"""A point belongs to a region if it lies this share of the way to its centre, or further."""
MOST_ROUNDS = 8
_FARTHEST = 8.0
"""No centre lies more standard deviations out. Nobody believes a prior beyond that."""
_NEAR = 0.5
"""A round covers what lies about a centre this many standard deviations from its own."""
_STANDARD_ERRORS = 3


class FarSample:
    """Rounds of points, each moved to the centre that the last has found (cross-entropy).

    Together they are a sample from a mixture. The first is not moved, which bounds the weights.
    """

    def __init__(self, solves: Solves, ensemble: Ensemble) -> None:
        self._solves, self._ensemble = solves, ensemble
        self.centres = np.zeros((1, len(ensemble.is_movable)))
        self.rounds = [solves.first(WIDE_POINTS)]
        self._points = [solves.ensemble.points(0, WIDE_POINTS)[0]]

    def add(self, centre: Float[np.ndarray, "k"]) -> None:
        ensemble = self._ensemble.moved(
            Proposal(np.ones(len(centre)), centres=centre[None]), _STREAM
        )
        self.centres = np.vstack([self.centres, centre])
        self.rounds.append(self._solves.first(WIDE_POINTS, ensemble))
        self._points.append(ensemble.points(0, WIDE_POINTS)[0])

    def weights(self) -> Float[np.ndarray, "rounds n"]:
        """A point that could not be solved has none."""
        mixture = Proposal(np.ones(self.centres.shape[1]), centres=self.centres)
        is_solved = np.array([x.solutions.status == Status.SOLVED for x in self.rounds])
        return is_solved * np.array([mixture.weights(z) for z in self._points]) / is_solved.size

    def values(self, where: np.ndarray) -> Float[np.ndarray, "rounds n e"]:
        return np.nan_to_num(
            np.array([x.solutions.mean[:, where] for x in self.rounds], float), copy=False
        )

    def centre_of(self, shares: Float[np.ndarray, "rounds n"]) -> Float[np.ndarray, "k"]:
        centre = np.tensordot(shares, self._points) / max(shares.sum(), np.finfo(float).tiny)
        return _within_reach(centre * self._ensemble.is_movable)

    def steadied(
        self, centre: Float[np.ndarray, "k"], values: Float[np.ndarray, "rounds n"]
    ) -> Float[np.ndarray, "k"]:
        """A centre that rests on fewer points than it has coordinates is mostly noise.

        Then keep only its part along the slope of the last round's values, which needs no weights.
        """
        if _effective_size(self.weights() * values) >= len(centre) or not values[-1].any():
            return centre
        slope = np.average(self._points[-1], axis=0, weights=values[-1]) - self.centres[-1]
        slope *= self._ensemble.is_movable
        is_clear = slope @ slope > 2 * len(centre) / _effective_size(values[-1])
        return slope * (slope @ centre) / (slope @ slope) if is_clear else centre

    def covers(self, centre: Float[np.ndarray, "k"]) -> bool:
        """In many dimensions, a centre is known only up to the noise of its many coordinates."""
        noise = np.sqrt(len(centre) / WIDE_POINTS) * _STANDARD_ERRORS
        return bool(np.linalg.norm(centre - self.centres, axis=1).min() < max(_NEAR, noise))

    @property
    def can_grow(self) -> bool:
        return len(self.rounds) < MOST_ROUNDS and self._solves.can_afford(WIDE_POINTS)


class Guard:
    def __init__(self, solves: Solves) -> None:
        self._solves = solves
        self._size = power_of_two_up_to(
            min(WIDE_POINTS, _GUARDS_SHARE * solves.budget, solves.most_held)
        )
        self._far: list[Batch] = []
        self._centres: list[np.ndarray] = []
        self._num_explored = 0
        if self._size < _FEWEST_POINTS or not solves.ensemble.is_movable.any():
            self._size = 0
        solves.reserved = self._size

    @property
    def batches(self) -> list[Batch]:
        """The solved points, in samples whose weights each stand for the whole prior."""
        return [x for x in (self._wide[0], *self._far) if x.weights.sum() > 0] if self._size else []

    def error(self, estimate: Estimate, reach: Table, batches: list[Batch] | None = None) -> float:
        """Return the scaled error from solutions that lie further from the mean than `reach`."""
        moments, errors = estimate.moments, [0.0]
        norm = self._solves.error_norm(moments, estimate.nodes, *self.batches)
        for batch in batches or self.batches:
            excess = np.maximum(abs(batch.solutions.mean - moments.mean) - reach, 0)
            of_mean = np.tensordot(batch.weights, excess, 1)
            of_variance = (
                np.einsum("n,ntd,ntd->td", batch.weights, excess, excess) + 2 * reach * of_mean
            )
            errors.append(float(norm(np.maximum(of_mean, std_change(of_variance, moments.std)))))
        return max(errors) / 2  # It often comes from one point, and is then as uncertain as large.

    def explore(
        self, estimate: Estimate, reach: Table, tol: float
    ) -> Float[np.ndarray, "c k"] | None:
        """If a further region holds a share of the variance, return the centres of all so far."""
        solves = self._solves
        if (
            not self._size
            or self._num_explored == _MOST_REGIONS
            or not solves.can_afford(4 * WIDE_POINTS)
        ):
            return None
        hint = self._hint(estimate, reach, tol)
        if hint is None:
            return None
        self._num_explored += 1
        entry, guesses = hint
        far = FarSample(solves, solves.ensemble.wide)
        untried = (x for x in guesses if not far.covers(x))
        centre = next(untried, guesses[0])
        while far.can_grow and not far.covers(centre):
            far.add(centre)
            squares = (far.values(entry)[..., 0] - estimate.moments.mean[entry]) ** 2
            excess = np.maximum(squares - reach[entry] ** 2, 0)
            centre = far.steadied(far.centre_of(far.weights() * excess), excess)
            if np.count_nonzero(excess) < _FEWEST_HITS:
                centre = next(untried, centre)
        weights = far.weights().ravel()
        self._far.append(joined(far.rounds)._replace(weights=weights).select(weights > 0))
        if not centre.any() or self.error(estimate, reach, self._far[-1:]) <= tol / 4:
            return None
        self._centres.append(centre)
        return np.array(self._centres)

    @functools.cached_property
    def _wide(self) -> tuple[Batch, Scores]:
        wide, self._solves.reserved = self._solves.ensemble.wide, 0
        batch, (z, _) = self._solves.first(self._size, wide), wide.points(0, self._size)
        is_solved = batch.solutions.status == Status.SOLVED
        return (batch, z) if is_solved.all() else (batch.select(is_solved), z[is_solved])

    def _hint(
        self, estimate: Estimate, reach: Table, tol: float
    ) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """Return the time and state that the ranks suspect most, and guesses at its region."""
        (batch, z), moments = self._wide, estimate.moments
        for centre in self._centres:
            is_elsewhere = z @ centre < _WITHIN_REGION * (centre @ centre)
            batch, z = batch.select(is_elsewhere), z[is_elsewhere]
        if len(z) < _MOST_RANKS:
            return None
        norm = self._solves.error_norm(moments, estimate.nodes, *self.batches)
        squares = (batch.solutions.mean - moments.mean) ** 2
        chances = special.ndtr(WIDTH * special.ndtri(np.arange(1, _MOST_RANKS + 1) / self._size))

        def effect(variance: np.ndarray, where: np.ndarray) -> np.ndarray:
            change = std_change(np.maximum(variance, 0), moments.std[where])
            noise, scale = (
                np.broadcast_to(x, where.shape)[where] for x in (norm.noise, norm.scale)
            )
            return np.nan_to_num(np.maximum(change - noise, 0) / scale)

        everywhere = np.ones(reach.shape, bool)
        bounds = effect(chances[-1] * (squares.max(axis=0) - reach**2).ravel(), everywhere)
        where = (bounds > tol).reshape(reach.shape)
        if not where.any():
            return None
        largest = np.sort(squares[:, where].T)[:, : -_MOST_RANKS - 1 : -1].T
        effects = effect(chances[:, None] * (largest - reach[where] ** 2), where)
        if effects.max() <= tol:
            return None
        rank, column = np.unravel_index(effects.argmax(), effects.shape)
        entry = (np.cumsum(where).reshape(where.shape) == column + 1) & where
        hits = z[np.argsort(-squares[:, entry][:, 0])[: rank + 1]]
        guesses = _common_direction(hits), hits[hits @ hits[0] > 0].mean(axis=0), hits[0]
        return entry, [_within_reach(x * self._solves.ensemble.is_movable) for x in guesses]


def _common_direction(hits: Scores) -> Float[np.ndarray, "k"]:
    """Return the mean of the hits that lie on the side of the most extreme, less its noise."""
    stands_out = np.sqrt((hits**2).mean(axis=0)) > WIDTH * (
        1 + _STANDARD_ERRORS / np.sqrt(2 * len(hits))
    )
    least = np.zeros(len(hits))
    if stands_out.any():  # In these few coordinates, a right angle means another region.
        hits = hits * stands_out
        least = _WITHIN_REGION * np.linalg.norm(hits, axis=1) * np.linalg.norm(hits[0])
    hits = hits[hits @ hits[0] > least]
    mean = hits.mean(axis=0)
    noise = np.count_nonzero(mean) * WIDTH**2 / len(hits)
    return mean * np.sqrt(np.clip(1 - noise / (mean @ mean), 0.5, 1))


def _effective_size(weights: np.ndarray) -> float:
    shares = weights / max(weights.sum(), np.finfo(float).tiny)
    return 1 / max(float((shares**2).sum()), np.finfo(float).tiny)


def _within_reach(centre: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
    return centre * _FARTHEST / max(float(np.linalg.norm(centre)), _FARTHEST)
