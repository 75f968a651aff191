"""Refine a sparse grid where its last grids changed the most. It suits smooth responses.

A sparse grid is blind to interactions that vanish on its axes, so its error does not rest on its
own changes alone. Quasi-random solves measure how far the grid's polynomial is from the response,
and that gives an independent estimate of the mean and variance with a small standard error.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pnup_ppl.adaptive.axes import Axis
from pnup_ppl.adaptive.expansion import Expansion, Index, shifted
from pnup_ppl.adaptive.ledger import Estimate, Ledger, Yardstick, has_holes
from pnup_ppl.failures import Batch
from pnup_ppl.mixture.moments import Moments, block_error, standard_errors, std_change
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS

MOST_INPUTS = 64
_FIRST_CHECKS, _FIRST_LEVELS = 128, 3
"""Three levels reach 3.75 standard deviations along each axis."""
_FAIR_TRIAL = 1500
"""Solves after which a grid that is no better than its own checks is given up."""


def refine_sparse(ledger: Ledger, axes: Sequence[Axis]) -> Iterator[Estimate]:
    grid, num_checks = Expansion(ledger, axes), _FIRST_CHECKS
    pending: list[Index] = [()]
    for axis in range(len(axes)):
        levels = min(_FIRST_LEVELS, grid.top_level(axis))
        pending += [((axis, level + 1),) for level in range(levels)]
    if sum(map(grid.cost, pending)) + num_checks > ledger.left / 3:
        return
    while pending:
        grid.order(pending)
        z, check_rows = ledger.sobol(num_checks)
        checks = ledger.batch(check_rows, np.full(num_checks, 1 / num_checks))
        if has_holes(checks) or not all(map(grid.add, pending)):
            return
        rows, weights = grid.rule()
        moments = ledger.moments(batch := ledger.batch(rows, weights))
        measure = ledger.yardstick(moments, batch, checks)
        outermost = set(grid.surpluses).difference(*map(_parents, grid.surpluses))
        checked, residual = _check(grid, moments, checks, z, measure)
        error = max(_last_changes(grid, outermost, moments, measure), checked)

        norms = {index: float(measure(x.norm)) for index, x in grid.surpluses.items()}
        blind = residual > 3 * math.hypot(*(norms[index] for index in outermost))
        pending = _choose(grid, norms, len(axes), max(128, len(rows) // 2), blind)
        cost = sum(map(grid.cost, pending))
        if 4 * num_checks <= len(rows) + cost:
            num_checks *= 2
        yield Estimate(rows, weights, error, "sparse grid", cost + num_checks - len(z))
        plain = standard_errors(checks.weights, checks.paths, ledger.moments(checks), SOBOL_BLOCKS)
        if ledger.spent > _FAIR_TRIAL and error > measure(plain) / 2:
            return


def _parents(index: Index) -> list[Index]:
    return [shifted(index, axis, -1) for axis, _ in index]


def _last_changes(
    grid: Expansion, outermost: set[Index], moments: Moments, measure: Yardstick
) -> float:
    """Return the outermost grids' effect on mean and std. They reach tails that checks do not."""
    changes = [grid.surpluses[index] for index in sorted(outermost)]
    mean = np.sum([x.first for x in changes], axis=0)
    variance = sum(x.second - 2 * grid.offset * x.first for x in changes)
    return float(measure(np.maximum(abs(mean), std_change(variance, moments.std))))


def _check(
    grid: Expansion, moments: Moments, checks: Batch, z: np.ndarray, measure: Yardstick
) -> tuple[float, float]:
    """Return the scaled error of the grid's moments, and its polynomial's distance from the truth.

    With p for the polynomial and f for the response, both minus the grid's mean, the errors are
    E[f − p] and E[f² − p²] + Var p − the grid's variance.
    """
    true, fitted = checks.paths.mean - moments.mean, grid.deviations(z)
    errors = []
    for gaps, known in (
        (true - fitted, 0),
        (true**2 - fitted**2, grid.variance - moments.parametric),
    ):
        shares = (gaps - gaps.mean(axis=0)) / len(z)
        errors.append(abs(gaps.mean(axis=0) + known) + block_error(shares, SOBOL_BLOCKS))
    error = measure(np.maximum(errors[0], std_change(errors[1], moments.std)))
    return float(error), float(measure(np.sqrt(((true - fitted) ** 2).mean(axis=0))))


def _choose(
    grid: Expansion, norms: dict[Index, float], m: int, cost: int, blind: bool
) -> list[Index]:
    """Return grids to add, of about the given cost: the most promising, or else the lowest."""
    above = {shifted(x, axis, 1) for x in norms for axis in range(m)}.difference(norms)
    candidates = sorted(
        index
        for index in above
        if all(level <= grid.top_level(axis) for axis, level in index)
        and all(parent in norms for parent in _parents(index))
    )

    def promise(index: Index) -> float:
        """Guess a grid's change from those below it, as if the response were a product."""
        guess = min(norms[parent] for parent in _parents(index))
        for (a, _), (b, _) in itertools.pairwise(index):
            first, second = shifted(index, a, -1), shifted(index, b, -1)
            both = shifted(first, b, -1)
            below = norms[both] if both else 1.0
            guess = min(guess, norms[first] * norms[second] / below if below else guess)
        return guess**2 / grid.cost(index)

    lowest = sorted(
        candidates, key=lambda index: (sum(level for _, level in index), grid.cost(index))
    )
    best = sorted(candidates, key=promise, reverse=True)
    chosen: dict[Index, int] = {}
    for ranking, share in ((lowest, 1.0 if blind else 0.2), (best, 1.0)):
        spent = sum(chosen.values())
        for index in ranking:
            if spent >= share * cost:
                break
            if index not in chosen:
                chosen[index] = grid.cost(index)
                spent += chosen[index]
    return list(chosen)
