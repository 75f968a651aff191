"""Sobol indices of any response, from pairs of solves that differ in one input or share only it.

Take two independent sets of points, a and b, and let aᵢ be a with input i taken from b. With y for
the centred response and V for its variance,

    first-order index of i = E[y(b)·(y(aᵢ) − y(a))] / V      (Saltelli et al., 2010),
    total index of i       = E[(y(aᵢ) − y(a))²] / (2V)       (Jansen, 1999).

In array shapes, g counts the inputs that vary.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.errors import warn
from pnup_ppl.integration.accuracy import block_error, has_faded
from pnup_ppl.integration.adaptive.solves import power_of_two_up_to
from pnup_ppl.integration.ensemble import refine
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS

_FIRST_PAIRS = 1024
"""A judgement: it leaves 128 pairs to each block, so that the first standard error is usable."""
_STANDARD_ERRORS = 2
"""The tolerance must cover this many standard errors, which makes it a 95 % bound."""
_SUMS_OF_POWERS = 3
"""The last rows of a table of sums hold those of y², y and 1."""


class SobolIndices(NamedTuple):
    """Each input's share of the parametric variance."""

    first: Float[np.ndarray, "g T d"]
    total: Float[np.ndarray, "g T d"]
    error: Float[np.ndarray, "g T d"]
    """The estimated error of both."""


def from_pairs(
    crossed: Callable[[int, int, int], Iterator[Float[np.ndarray, "g+2 run T d"]]],
    num_varied: int,
    noise: Float[np.ndarray, "T d"],
    tol: float,
    most_solves: int,
) -> SobolIndices:
    """Return the indices of the inputs that vary, doubling the pairs until `tol` is met.

    `crossed(start, stop, run)` yields runs of the response at a, at b and at each aᵢ.
    """
    solves_per_pair = num_varied + 2
    first = min(_FIRST_PAIRS, max(SOBOL_BLOCKS, power_of_two_up_to(most_solves // solves_per_pair)))
    sums: list[np.ndarray] = []
    dropped, centre, faded = 0, None, np.zeros((), bool)

    def indices(stop: int) -> SobolIndices:
        nonlocal sums, dropped, centre, faded
        start = stop // 2 if sums else 0
        run = (start or stop) // SOBOL_BLOCKS
        for means in crossed(start, stop, run):
            dropped += run - means.shape[1]
            if centre is None and means.size:  # The rule's own mean may be far off.
                centre = means[:2].mean(axis=(0, 1))
            sums.append(_sums(means if centre is None else means - centre))
        # Neighbouring runs merge, so that each block is again an eighth of the sequence.
        blocks = np.reshape(sums, (SOBOL_BLOCKS, -1, *sums[0].shape)).sum(axis=1)
        sums, (found, faded) = list(blocks), _estimate(blocks, noise)
        return found

    stop, found = refine(
        indices,
        lambda _, found: _STANDARD_ERRORS * (found.error * ~faded).max() > tol,
        lambda size: size * solves_per_pair <= most_solves,
        first,
    )
    if dropped:
        warn(
            f"{dropped:,} of {stop:,} sets of solves had a failure and were dropped. The inputs "
            "that remain are not independent, so the Sobol indices are only a guide."
        )
    total = np.clip(found.total, 0, 1)
    return SobolIndices(first=np.clip(found.first, 0, total), total=total, error=found.error)


def _sums(means: Float[np.ndarray, "g+2 n T d"]) -> Float[np.ndarray, "2g+3 T d"]:
    """Sum the terms of both estimators, and y², y and 1.

    The rows of `means` are at the points a, at b, and at a with each input in turn from b.
    """
    at_a, at_b, at_mixed = means[0], means[1], means[2:]
    first_order = at_b * (at_mixed - at_a)
    total = (at_mixed - at_a) ** 2 / 2
    powers = [(at_a**k + at_b**k) / 2 for k in (2, 1, 0)]
    return np.concatenate([first_order, total, powers]).sum(axis=1)


def _estimate(
    blocks: Float[np.ndarray, "blocks 2g+3 T d"], noise: Float[np.ndarray, "T d"]
) -> tuple[SobolIndices, Bool[np.ndarray, "T d"]]:
    """Return the indices with their standard error, and where the variance has faded."""
    numerators = blocks[:, :-_SUMS_OF_POWERS]
    squares, sums, counts = np.moveaxis(blocks[:, -_SUMS_OF_POWERS:], 1, 0)
    count = np.maximum(counts.sum(axis=0), 1)
    mean = sums.sum(axis=0) / count
    squared_deviations = squares - 2 * mean * sums + mean**2 * counts
    variation = squared_deviations.sum(axis=0)
    # Dividing by infinity gives indices of zero where only the solver's noise varies.
    denominator = np.where(variation > noise**2 * count, variation, np.inf)
    ratios = numerators.sum(axis=0) / denominator
    # To first order, a ratio errs by its numerator less the ratio times its denominator.
    residuals = (numerators - ratios * squared_deviations[:, None]) / denominator
    first, total = np.split(ratios, 2)
    error_of_first, error_of_total = np.split(block_error(residuals, len(blocks)), 2)
    error = np.maximum(error_of_first, error_of_total)
    return SobolIndices(first=first, total=total, error=error), has_faded(variation)
