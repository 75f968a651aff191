"""Choose the number of equal steps when the user gives no dt."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.arrays import diagonal, namespace
from pnup_ppl.errors import warn
from pnup_ppl.solvers.interface import NEGLIGIBLE_WEIGHT, Paths, Status

STEP_COUNTS = (61, 127, 251, 509, 1021, 2039, 4093, 8191)
"""Primes, so that no two grids share a point and periodic forcing cannot fool both alike."""
TRACED_STEP_COUNT = 1021
"""Inside a JAX transformation no value can be inspected, so the count is fixed."""

_MAX_TRACED_STD = 1e-2
"""As a share of the largest state."""
_SMALLEST_SCALE = 1e-6
"""A state smaller than this share of the largest is held to the tolerance of that share."""


class Tolerance(NamedTuple):
    """The error allowed at a time: atol + rtol·(the state's peak) + share·(the nodes' spread)."""

    rtol: float
    atol: float
    share: float


def refine(
    solve: Callable[[int], Paths],
    counts: list[int],
    weights: Float[np.ndarray, "n"],
    order: int,
    tolerance: Tolerance,
) -> tuple[int, Paths]:
    """Solve with each of `counts` steps in turn, until the estimated error meets the tolerance.

    All nodes share one grid. Their errors are then a smooth function of the inputs, which keeps
    even a tiny parametric variance accurate.
    """
    paths, excess = solve(counts[0]), np.inf
    for count in counts[1:]:
        coarse, paths = paths, solve(count)
        solved = ~(coarse.failed | paths.failed)
        excess = _excess(coarse, paths, weights * solved, order, tolerance)
        if excess <= 1 and weights[~solved].sum() < NEGLIGIBLE_WEIGHT:
            return count, paths
    if excess > 1 and not paths.failed.all():
        warn(
            f"EK1 did not meet rtol={tolerance.rtol:g} in {counts[-1]:,} equal steps: the "
            f"estimated error is {excess:,.1f} times the tolerance. The ODE may be stiff, "
            "discontinuous or close to blowing up. Choose a smaller step with EK1(dt=...), or "
            "accept a larger rtol."
        )
    return counts[-1], paths


def fail_unresolved(paths: Paths, tolerance: Tolerance) -> Paths:
    """Fail the nodes for which the fixed count of a trace was far too small.

    A trace can neither refine nor warn, and from about this size on the standard deviation stops
    tracking the error.
    """
    xp = namespace(paths)
    variance = diagonal(paths.covariance).max(axis=(1, 2))
    allowed = tolerance.atol + max(tolerance.rtol, _MAX_TRACED_STD) * paths.peak.max(axis=1)
    status = xp.where(variance > allowed**2, Status.DIVERGED.value, paths.status)
    return paths._replace(status=status)


def _excess(
    coarse: Paths, fine: Paths, weights: np.ndarray, order: int, tolerance: Tolerance
) -> float:
    """Return the largest ratio of error to tolerance, as root mean squares over the nodes.

    The error is the larger of Richardson's estimate and the filter's own standard deviation.
    """
    used = weights > 0
    if not used.any():
        return np.inf
    average = functools.partial(np.average, axis=0, weights=weights[used])
    means = fine.mean[used]

    change = np.sqrt(average((means - coarse.mean[used]) ** 2)) / (2**order - 1)
    error = np.maximum(change, np.sqrt(average(diagonal(fine.covariance)[used])))
    peak = np.sqrt(average(fine.peak[used] ** 2))
    scale = np.where(peak > 0, np.maximum(peak, _SMALLEST_SCALE * peak.max()), peak.max())
    spread = np.sqrt(average((means - average(means)) ** 2))
    allowed = tolerance.atol + tolerance.rtol * scale + tolerance.share * spread
    return float(np.max(error / np.maximum(allowed, np.finfo(float).tiny)))
