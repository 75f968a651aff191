"""Let the scout take over the nodes at which a filter has stumbled over a switch.

A filter meets a switch that reads a state, or lies in a loop, only by shorter steps. So it may step
over a short pulse, even a continuous one, and it cannot come to rest on a threshold. The scout
locates these switches, in a small share of the filter's time.
"""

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


def mend_missed_switches(
    filtered: NodeSolutions,
    scout: Scout,
    problem: OdeProblem,
    inputs: Float[np.ndarray, "n m"],
    chunking: Chunking,
) -> NodeSolutions:
    """Return the scout's solution and error wherever the filter has failed or is far from it."""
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
