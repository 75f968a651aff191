"""Correct the moments of a decayed tail that the rule has left rough, by a `FarSample`.

Such a tail's variance comes from far out in the priors, where all the inputs that slow the decay
act together. Each round goes to the points that make up the least certain moment.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.integration.accuracy import block_error, std_change
from pnup_ppl.integration.adaptive.error_norm import ErrorNorm
from pnup_ppl.integration.adaptive.far_tails import MOST_ROUNDS, FarSample
from pnup_ppl.integration.adaptive.solves import Estimate, Solves
from pnup_ppl.integration.adaptive.tails import TAIL_SLACK
from pnup_ppl.integration.ensemble import WIDE_POINTS
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moments import Moments
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.solvers.common.solutions import Status

_STANDARD_ERRORS = 3
"""The rule stands unless it is off by this many standard errors, since it may well be better."""
_CANDIDATES = 96
"""So many nodes of each round are offered to thinning."""


class Tails(NamedTuple):
    """The best moments that are known, and what it takes for a few nodes to keep them."""

    moments: Moments
    norm: ErrorNorm
    is_settled: bool
    """Whether the moments are known to be within `tol` in that norm."""
    far_nodes: list[Batch]
    """Some of the nodes behind the corrections, or none if the rule's own moments stand."""


class _Found(NamedTuple):
    """The moments of e tail entries, each in the unit of its norm."""

    mean: Float[np.ndarray, "e"]
    std: Float[np.ndarray, "e"]
    mean_error: Float[np.ndarray, "e"]
    std_error: Float[np.ndarray, "e"]

    @property
    def error(self) -> Float[np.ndarray, "e"]:
        return self.scaled(self.mean_error, self.std_error)

    def scaled(self, in_mean: np.ndarray, in_std: np.ndarray) -> Float[np.ndarray, "e"]:
        """Measure errors by the sample's own moments, since the rule's may be far too small."""
        of_std = np.maximum(TAIL_SLACK * self.std, 1)
        # The mean of a tail can lie far below its std, and must be right relative to itself.
        of_mean = np.clip(TAIL_SLACK * abs(self.mean), np.finfo(float).tiny, of_std)
        return np.maximum(in_mean / of_mean, in_std / of_std)


def best_tails(solves: Solves, estimate: Estimate, tol: float) -> Tails | None:
    """Return the estimate's own tails if they have settled, or if nothing better can be had."""
    norm = solves.tail_norm(estimate.moments, estimate.norm, estimate.nodes)
    if norm is None:
        return None
    is_settled = estimate.tail_error is not None and estimate.tail_error <= tol
    own = Tails(estimate.moments, norm, is_settled, far_nodes=[])
    can_search = solves.ensemble.is_movable.all() and solves.can_afford(MOST_ROUNDS * WIDE_POINTS)
    if is_settled or estimate.error > tol or not can_search:
        return own

    far = FarSample(solves, solves.ensemble)
    while (far.rounds[-1].solutions.status == Status.SOLVED).all():
        found, centre = _moments(far, norm)
        # A sample that falls short of where a moment comes from understates its error too.
        if not far.can_grow or (far.covers(centre) and _STANDARD_ERRORS * found.error.max() <= tol):
            nodes = [x.select(slice(_CANDIDATES)) for x in far.rounds[1:]]
            return _corrected(own, found, nodes, estimate.norm.scale, tol)
        far.add(centre)
    return own  # The model need not be solvable so far out.


def _moments(far: FarSample, norm: ErrorNorm) -> tuple[_Found, Float[np.ndarray, "k"]]:
    """Also return the next centre. Each block of the error holds its points of every round."""
    weights, values = far.weights(), far.values(norm.varies)
    weights /= weights.sum()
    values /= norm.scale[norm.varies]
    shares = weights.reshape(len(weights), SOBOL_BLOCKS, 1, -1)

    def by_block(terms: np.ndarray) -> Float[np.ndarray, "blocks e"]:
        return (shares @ terms.reshape(*shares.shape[:2], -1, terms.shape[-1])).sum(axis=(0, 2))

    mean = np.tensordot(weights, values)
    deviations = values - mean
    mean_error = block_error(by_block(deviations), SOBOL_BLOCKS)
    squares = by_block(np.square(deviations, out=deviations))
    std = np.sqrt(squares.sum(axis=0))
    std_error = std_change(
        block_error(squares - shares.sum(axis=(0, 3)) * std**2, SOBOL_BLOCKS), std
    )

    # The sample may still be far below the truth, so each error counts relative to its own value.
    doubts = np.nan_to_num([mean_error / abs(mean), std_error / np.hypot(std, mean)])
    power, entry = np.unravel_index(doubts.argmax(), doubts.shape)
    centre = far.centre_of(weights * abs(values[..., entry]) ** (power + 1))
    return _Found(mean, std, mean_error, std_error), centre


def _corrected(
    own: Tails, sample: _Found, far_nodes: list[Batch], scale: Float[np.ndarray, "d"], tol: float
) -> Tails:
    """Take the sample's moments for each state in which it proves the rule wrong.

    A state's whole tail changes together, since no few nodes could keep a mix of both.
    """
    is_tail = own.norm.varies
    unit = own.norm.scale[is_tail]
    states = np.nonzero(is_tail)[1]
    mean_gap = abs(own.moments.mean[is_tail] / unit - sample.mean)
    std_gap = abs(np.sqrt(abs(own.moments.parametric[is_tail])) / unit - sample.std)
    gap = sample.scaled(mean_gap, std_gap)
    is_wrong = gap > np.maximum(_STANDARD_ERRORS * sample.error, tol)
    # Early in a tail, the rule's own `tol` asks for more than the sample can give.
    plain_error = np.maximum(sample.mean_error, sample.std_error) * unit / scale[states]
    is_usable = _STANDARD_ERRORS * plain_error <= tol
    is_taken = is_usable & np.isin(states, states[is_wrong & is_usable])

    mean, variance = own.moments.mean.copy(), own.moments.parametric.copy()
    mean[is_tail] = np.where(is_taken, sample.mean * unit, mean[is_tail])
    variance[is_tail] = np.where(is_taken, (sample.std * unit) ** 2, variance[is_tail])
    return own._replace(
        moments=own.moments._replace(mean=mean, parametric=variance),
        is_settled=bool((np.where(is_taken, 0, gap) + sample.error <= tol).all()),
        far_nodes=far_nodes if is_taken.any() else own.far_nodes,
    )
