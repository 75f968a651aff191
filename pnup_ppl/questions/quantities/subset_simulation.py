"""Reach a rare event through a ladder of likelier ones (Au and Beck, 2001).

The tenth of a sample with the largest margins seeds Markov chains, which refill the sample above
that threshold. So each rung makes the event ten times likelier. The chains move by

    z′ = √(1 − σ²)·z + σ·ξ,   with ξ standard normal,

which keeps the normal distribution in any number of dimensions. A move stands if it stays above
the threshold, and σ follows the share that do (Papaioannou, Betz, Zwirglmaier and Straub, 2015).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.questions.quantities.response import Scores

_CHAIN_LENGTH = 10
_TARGET_ACCEPTANCE = 0.44
_FIRST_STEP = 0.6
"""These three are the usual values of those papers."""
_STEP_FACTORS = (0.2, 1.5)
"""By judgement: a thin event narrows tenfold with each rung, and σ must keep up."""
MOST_RUNGS = 13
"""By judgement: nobody's priors are right about anything rarer."""


class WeightedSample(NamedTuple):
    """Scores whose weights sum, over any event that they cover, to its probability."""

    z: Scores
    margins: Float[np.ndarray, "n"]
    """The event holds where these are positive. They are NaN where the solve has failed."""
    weights: Float[np.ndarray, "n"]

    @property
    def probability(self) -> float:
        return float(self.weights @ (self.margins > 0))


class Ladder(NamedTuple):
    sample: WeightedSample
    """The sample on the last rung."""
    error: float
    """The standard error of its probability or, if that is zero, a bound on the truth."""
    rungs: int


def climb(
    margin: Callable[[Scores], np.ndarray], size: int, count: int, rng: np.random.Generator
) -> Ladder:
    """Climb with about `count` points of `size` scores, until the event is common among them."""
    chains = count // _CHAIN_LENGTH
    z = rng.standard_normal((chains * _CHAIN_LENGTH, size))
    margins = margin(z)
    ancestors = np.arange(len(z))
    reached, rungs = 1.0, 1
    step = last_step = _FIRST_STEP
    while rungs < MOST_RUNGS:
        known = np.where(np.isnan(margins), -np.inf, margins)
        threshold = np.sort(known)[-chains - 1]
        above = np.flatnonzero(known > threshold)
        if threshold >= 0 or not above.size:
            break
        reached *= above.size / len(z)
        seeds = np.resize(rng.permutation(above), chains)
        # σ is expected to shrink as it did on the last rung.
        step, last_step = step * min(step / last_step, 1), step
        links = [(z[seeds], margins[seeds])]
        for _ in range(_CHAIN_LENGTH - 1):
            old, old_margins = links[-1]
            new = np.sqrt(1 - step**2) * old + step * rng.standard_normal(old.shape)
            new_margins = margin(new)
            stands = new_margins > threshold
            links.append(
                (np.where(stands[:, None], new, old), np.where(stands, new_margins, old_margins))
            )
            step = min(step * np.clip(stands.mean() / _TARGET_ACCEPTANCE, *_STEP_FACTORS), 1.0)
        z, margins = map(np.concatenate, zip(*links, strict=True))
        ancestors = np.tile(ancestors[seeds], _CHAIN_LENGTH)
        rungs += 1

    sample = WeightedSample(z, margins, np.full(len(z), reached / len(z)))
    hits = ancestors[margins > 0]
    if not hits.size:
        return Ladder(sample, 3 * reached / (len(z) if rungs == 1 else chains), rungs)
    # The families of the first points are nearly independent, however long the ladder. So their
    # shares of the estimate give its variance (Chan and Lai, 2013).
    shares = np.bincount(hits, minlength=len(z)) / hits.size
    return Ladder(sample, sample.probability * np.sqrt(((shares - 1 / len(z)) ** 2).sum()), rungs)
