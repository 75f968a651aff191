"""Hold a filter's solutions against a tighter scout, which takes a small share of its time."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float

from pnup_ppl.execution.chunks import Chunking
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.switches import Held

_LOOSENING = 10
"""The scout's error is taken as its distance from a solve with this many times its rtol. That is
mostly the looser solve's error, and so on the safe side."""
_ADMITTED_ERRORS = 10
"""By judgement, two right solutions differ by less than this many times their stated errors."""

_LOST = 0.1
"""A solution that errs by this share of a state's size has lost track of it, as under chaos."""
_BEYOND_STD = 3


@np.errstate(all="ignore")  # A node that has failed holds arbitrary numbers.
def widened(filtered: NodeSolutions, scouted: NodeSolutions, scouts_rtol: float) -> NodeSolutions:
    """Raise each variance to the square of the filter's distance from the scout.

    Once the filter has been lost at two times in a row, it may still pass the scout by chance, and
    the scout may be lost too. So from then on the error keeps its share of each state's size.
    """
    errors = abs(filtered.mean - scouted.mean) - scouts_rtol * abs(scouted.mean)
    is_usable = (scouted.status == Status.SOLVED) & ~filtered.failed
    errors = np.where(is_usable[:, None, None] & (errors > 0), errors, 0)
    is_wrong = errors > _BEYOND_STD * np.sqrt(filtered.variance)
    sizes = np.maximum(abs(filtered.mean), abs(scouted.mean)).max(axis=1, keepdims=True)
    is_wrong &= sizes > scouts_rtol * sizes.max(axis=2, keepdims=True)
    shares = np.where(is_wrong, errors / sizes, 0).max(axis=2)
    lasting = np.maximum.accumulate(np.minimum(shares[:, 1:], shares[:, :-1]), axis=1)
    shares[:, 1:] = np.maximum(shares[:, 1:], lasting)
    is_lost = is_wrong & (shares > _LOST)[..., None]
    errors = np.where(is_lost, np.minimum(shares, 1)[..., None] * sizes, errors)

    added = np.maximum(errors**2 - filtered.variance, 0)
    covariance = filtered.covariance
    if covariance is not None:
        covariance = covariance + added[..., None] * np.eye(added.shape[-1], dtype=added.dtype)
    is_coarse = (lasting > _LOST).any(axis=1) & (filtered.status == Status.SOLVED)
    return filtered._replace(
        variance=filtered.variance + added,
        covariance=covariance,
        status=np.where(is_coarse, Status.COARSE, filtered.status),
    )


def mend_missed_switches(
    filtered: NodeSolutions,
    scout: Scout,
    problem: OdeProblem,
    inputs: Float[np.ndarray, "n m"],
    chunking: Chunking,
) -> NodeSolutions:
    """Return the scout's solution and error wherever a filter in JAX has failed or is far from it.

    Such a filter meets a switch that reads a state, or lies in a loop, only by shorter steps. So it
    may step over a short pulse, and it cannot come to rest on a threshold.
    """
    if not Held(problem.ode.field_program, of_state=True).count:
        return filtered
    looser = dataclasses.replace(scout, rtol=_LOOSENING * scout.rtol)
    scouted, rough = (x.solve(problem, inputs, chunking=chunking) for x in (scout, looser))
    with np.errstate(all="ignore"):  # A node that has failed holds arbitrary numbers.
        error = abs(scouted.mean - rough.mean) + scout.rtol * abs(scouted.mean)
        admitted = _ADMITTED_ERRORS * (np.sqrt(filtered.variance) + error).max(axis=1)
        is_far = (abs(filtered.mean - scouted.mean).max(axis=1) > admitted).any(axis=1)
    is_solved = (scouted.status == Status.SOLVED) & ~rough.failed
    rows = np.flatnonzero(is_solved & (filtered.failed | is_far))
    if not rows.size:
        return filtered

    mean, variance = scouted.mean[rows], error[rows] ** 2
    identity = np.eye(mean.shape[-1], dtype=mean.dtype)
    mended = NodeSolutions(
        mean=mean,
        variance=variance,
        covariance=None if filtered.covariance is None else variance[..., None] * identity,
        diffusion=None if filtered.diffusion is None else np.zeros(len(rows), mean.dtype),
        num_steps=scouted.num_steps[rows],
        status=scouted.status[rows],
        time_reached=scouted.time_reached[rows],
        draw=None if filtered.draw is None else mean,
    )
    return filtered.overwritten(rows, mended)
