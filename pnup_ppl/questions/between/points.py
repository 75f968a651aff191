"""The solution within the intervals between outputs: guessed by interpolation, or solved."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import Legendre

from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.integration.task import Task
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.draws.stored import StoredDraws
from pnup_ppl.solvers.scout_solver import Scout

FEW_POINTS, MANY_POINTS = 4, 16
"""By judgement. The first finds about 90 % of what the outputs miss of a round peak, and the second
over 99 %, since that loss falls with the square of the spacing."""
_SAVED_DRAWS = 64
"""The draws whose points a file holds. By judgement: they add a quarter to the smallest file."""

Points = Float[np.ndarray, "P n T d"]
"""The draws at P points of the interval that follows each output. The first is the output itself.
No interval follows the last output, so that is repeated."""


class Spacing(NamedTuple):
    shares: Float[np.ndarray, "P"]
    """The place of each point, as a share of its interval."""
    weights: Float[np.ndarray, "P"]
    """They give the mean over an interval of whatever is zero at its ends."""


@functools.cache
def spacing(num_points: int) -> Spacing:
    """Return the Gauss–Lobatto rule on [0, 1] without its last node, which is the next output.

    Its nodes are uneven, so doses that keep step with the outputs cannot keep step with them too.
    """
    legendre = Legendre.basis(num_points, domain=[0, 1])
    shares = np.r_[0, legendre.deriv().roots().real]
    return Spacing(shares, 1 / (num_points * (num_points + 1) * legendre(shares) ** 2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StoredPoints(StoredDraws):
    """The draws of a loaded result, with the points of the first few."""

    points: Points


def to_save(source: Source) -> Points | None:
    """Return the points that a file needs, since a loaded result cannot solve for them."""
    if isinstance(source, Sampler):
        first = Draws(*(x[:_SAVED_DRAWS] for x in source.first(FIRST_DRAWS)))
        return solved(source, first, MANY_POINTS)
    return np.asarray(source.points) if isinstance(source, StoredPoints) else None


def interpolated(
    ts: Float[np.ndarray, "T"], draws: Float[np.ndarray, "n T d"], num_points: int
) -> Points:
    """Fill each interval with a cubic, which may pass its ends only where the outputs turn."""
    # NumPy is slow along a short last axis, so the draws go there.
    y = np.ascontiguousarray(draws.transpose(1, 2, 0))
    widths = abs(np.diff(ts))[:, None, None]
    squares = widths**2 / 6
    widths = np.where(widths > 0, widths, np.inf)  # A repeated time has no slope.
    start, end = y[:-1], y[1:]
    rises = end - start
    bends = np.zeros_like(y)
    bends[1:-1] = np.diff(rises / widths, axis=0) * (2 / (widths[:-1] + widths[1:]))
    bends[0], bends[-1] = bends[1], bends[-2]
    turns = np.zeros(y.shape, bool)
    turns[1:-1] = rises[:-1] * rises[1:] < 0
    may_pass = turns[:-1] | turns[1:]
    low, high = np.minimum(start, end), np.maximum(start, end)
    low[may_pass], high[may_pass] = -np.inf, np.inf

    x = spacing(num_points).shares[1:, None]
    weights = np.hstack([x**0, x, x * (x - 1) * (2 - x), x * (x - 1) * (1 + x)])
    terms = np.stack([start, rises, squares * bends[:-1], squares * bends[1:]])
    points = np.stack([y] * num_points)
    inner = np.maximum(np.einsum("pk,ktdn->ptdn", weights, terms), low)
    np.minimum(inner, high, out=points[1:, :-1])
    return points.transpose(0, 3, 1, 2)


def solved(sampler: Sampler, draws: Draws, num_points: int) -> Points:
    """Solve at the inputs of some draws, and give NaN where that fails.

    Each solve has shifted output times, but as many as the draws have, so it compiles nothing. A
    Dask worker makes its own task, with the user's times. So these solves stay in this process.
    """
    task = sampler.host_task.with_solver(sampler.solvers.for_draws)
    shares = spacing(num_points).shares
    with task.solving():
        if isinstance(task.solver, Scout):
            scout = dataclasses.replace(task.solver, shifts=tuple(shares[1:]), fallback=None)
            inner = dataclasses.replace(task, solver=scout).solve_here(draws.values)
            if not inner.failed.any():
                n, *shape = draws.trajectories.shape
                by_point = inner.mean.reshape(n, -1, *shape).swapaxes(0, 1)
                return np.concatenate([draws.trajectories[None], by_point])
        at_share = functools.partial(_solved_at_share, task, draws.values)
        return np.stack(list(on_threads(at_share, shares, cores())))


def _solved_at_share(
    task: Task, values: Float[np.ndarray, "n m"], share: float
) -> Float[np.ndarray, "n T d"]:
    """Do for one point, and with any solver, what the scout does for all points at once."""
    times = task.problem.times
    widths = np.diff(times.ts, append=times.ts[-1])
    shifted = times._replace(ts=(times.ts + share * widths).astype(times.ts.dtype))
    problem = dataclasses.replace(task.problem, times=shifted)
    solutions = dataclasses.replace(task, problem=problem).solve_here(values)
    return np.where(solutions.failed[:, None, None], np.nan, solutions.mean)
