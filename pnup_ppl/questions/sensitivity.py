"""Sobol indices, from pairs of solves that differ in one input or share only that one."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.errors import warn
from pnup_ppl.mixture.moments import Moments, block_error
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.system.layout import Layout

if TYPE_CHECKING:
    from pnup_ppl.sampling import Sampler

_FIRST_PAIRS = 1024


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """Each input's share of the parametric variance, by name, in the form of `Mixture.mean`."""

    first: dict[str, Any]
    """The share that would go if this input were known."""
    total: dict[str, Any]
    """The share that would stay if all other inputs were known."""
    error: dict[str, Any]
    """The larger standard error of the two."""


def sobol_indices(
    sampler: Sampler, moments: Moments, layout: Layout, tol: float, most_solves: int
) -> Sensitivity:
    """Double the pairs until every index is within about `tol`."""
    priors = sampler.inputs.priors
    varied = [i for i, prior in enumerate(priors) if prior.law.variables()]
    # Where the inputs move a state no more than the solver's noise does, there is nothing to share.
    noise = sampler.solver.noise(moments.mean, moments.numerical) + 1e3 * moments.rounding
    indices = np.zeros((3, len(priors), *moments.mean.shape))
    if len(varied) == 1:
        spread = next(sampler.crossed([], 0, 128, 128)).var(axis=(0, 1))
        indices[:2, varied[0]] = np.maximum(spread, moments.parametric) > noise**2
    elif varied:
        indices[:, varied] = _estimate(sampler, varied, noise, tol, most_solves)
    return Sensitivity(
        *(
            {x.name: layout.unflatten(row) for x, row in zip(priors, rows, strict=True)}
            for rows in indices
        )
    )


def _estimate(
    sampler: Sampler,
    varied: list[int],
    noise: Float[np.ndarray, "T d"],
    tol: float,
    most_solves: int,
) -> Float[np.ndarray, "3 g T d"]:
    per_pair, sums, start, dropped = len(varied) + 2, [], 0, 0
    stop = min(_FIRST_PAIRS, max(SOBOL_BLOCKS, 1 << (most_solves // per_pair).bit_length() >> 1))
    run, error, centre = stop // SOBOL_BLOCKS, np.zeros(()), None
    while True:
        for means in sampler.crossed(varied, start, stop, run):
            dropped += run - means.shape[1]
            if centre is None and means.size:  # a rule's own mean may be far off
                centre = means[:2].mean(axis=(0, 1))
            sums.append(_sums(means if centre is None else means - centre))
        # Neighbouring runs merge, so that each block is again an eighth of the sequence.
        blocks = np.reshape(sums, (SOBOL_BLOCKS, -1, *sums[0].shape)).sum(axis=1)
        first, total, found = _ratios(blocks, noise)
        error = np.maximum(found, error / 2)
        if 2 * error.max() <= tol or 2 * stop * per_pair > most_solves:
            break
        sums, run, start, stop = list(blocks), stop // SOBOL_BLOCKS, stop, 2 * stop
    if dropped:
        warn(
            f"{dropped:,} of {stop:,} sets of solves had a failure and were dropped. The inputs "
            "that remain are not independent, so the Sobol indices are only a guide."
        )
    if error.max() > tol:
        warn(
            f"After {stop * per_pair:,} solves a Sobol index is still uncertain by "
            f"{error.max():.2g}, over tol={tol:g}. `error` shows where; raise max_solves or tol."
        )
    total = np.clip(total, 0, 1)
    return np.stack([np.clip(first, 0, total), total, error])


def _sums(means: Float[np.ndarray, "g+2 n T d"]) -> Float[np.ndarray, "2g+3 T d"]:
    """Sum the terms of Saltelli's first-order and Jansen's total estimator, and y², y and 1.

    The rows of `means` are at the points a, at b, and at a with each input in turn from b.
    """
    a, b, crossed = means[0], means[1], means[2:]
    terms = b * (crossed - a), (crossed - a) ** 2 / 2, [(a**k + b**k) / 2 for k in (2, 1, 0)]
    return np.concatenate(terms).sum(axis=1)


def _ratios(
    blocks: Float[np.ndarray, "blocks 2g+3 T d"], noise: Float[np.ndarray, "T d"]
) -> Float[np.ndarray, "3 g T d"]:
    """Return the first-order and total indices and their standard error."""
    parts, (squares, sums, counts) = blocks[:, :-3], np.moveaxis(blocks[:, -3:], 1, 0)
    count = np.maximum(counts.sum(axis=0), 1)
    mean = sums.sum(axis=0) / count
    squares = squares - 2 * mean * sums + mean**2 * counts
    whole = np.where(squares.sum(axis=0) > noise**2 * count, squares.sum(axis=0), np.inf)
    ratios = parts.sum(axis=0) / whole
    errors = block_error((parts - ratios * squares[:, None]) / whole, len(blocks))
    return np.stack([*np.split(ratios, 2), np.maximum(*np.split(errors, 2))])
