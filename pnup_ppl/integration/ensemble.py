"""One sequence of points with its solves, and the two loops by which every answer is refined.

The default rule and all questions read the same `Ensemble`. Each doubles its points by `refine`,
and measures and lowers the scout's error by `tighten`.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.seeds import generator
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.proposal import Proposal, Scores
from pnup_ppl.integration.store import FIRST_DRAWS, Store
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.sobol import sobol_run
from pnup_ppl.quadrature.variables import DrawIndex
from pnup_ppl.solvers.scout_solver import Scout

# The rules of a propagation use the first streams of its seed.
_WIDE_STREAM, _INPUT_STREAM, _NOISE_STREAM = 96, 100, 101

WIDE_POINTS = 1024
WIDTH = 2.0
"""Scores that are this many times as wide meet an event of 1e-7 once in 200 points."""
_WIDE_STEPS = 30
"""A point so far out is given up after this many times the steps of any ordinary point."""

REFERENCE_DIGITS = 2
"""A solve with an rtol this many digits smaller measures an error, at about twice the steps."""
_AIM = 0.6
"""A tighter scout aims at this share of the error allowed, so that it is the last."""
_MOST_DIGITS_AT_ONCE = 3

Found = TypeVar("Found", bound=Any)
"""A named tuple with an `error`."""
Solved = TypeVar("Solved")


class Ensemble:
    """The solves of a task at the points of a Sobol sequence, which a proposal may move.

    A filter's `error` may be drawn and added to its mean, or be kept as a variance.
    """

    def __init__(
        self,
        task: Task,
        proposal: Proposal | None = None,
        stream: int = _INPUT_STREAM,
        *,
        error: Literal["ignored", "drawn", "kept"] = "ignored",
    ) -> None:
        self.task, self.proposal, self._stream, self._error = task, proposal, stream, error
        fill = functools.partial(_solve_run, task, proposal, stream, error)
        self._store = Store(task.shape, task.problem.ode.dtype, fill)

    def __deepcopy__(self, memo: Any) -> Ensemble:
        return self  # A copy would make the very same solves.

    @property
    def size(self) -> int:
        """The number of points that have been solved."""
        return self._store.size

    def points(self, start: int, stop: int) -> tuple[Scores, Float[np.ndarray, "n"]]:
        """Return the scores of a run of points, and their weights, which are 1 on average."""
        return _points(self.task, self.proposal, self._stream, start, stop)

    def first(self, size: int) -> Batch:
        """Return the first points, failed ones included."""
        checks.memory(
            size * math.prod(self.task.shape),
            f"{size:,} trajectories",
            "use fewer draws or fewer output times",
        )
        means, (values, weights, outcomes) = self._store.first(size)
        solutions = outcomes._replace(mean=means)
        if solutions.variance is None:
            solutions = solutions.with_zero_variance()
        return Batch(values, weights / size, solutions)

    def moved(self, proposal: Proposal, stream: int) -> Ensemble:
        return Ensemble(self.task, proposal, stream, error=self._error)

    @property
    def is_movable(self) -> Bool[np.ndarray, "k"]:
        """Stored draws, as those of a posterior, have no order to move along."""
        return np.array([not isinstance(x, DrawIndex) for x in self.task.inputs.variables()], bool)

    @functools.cached_property
    def wide(self) -> Ensemble:
        """The points that look into the far tails. They need not be solvable, or worth a wait."""
        task, solver = self.task, self.task.solver
        if isinstance(solver, Scout):
            most = _WIDE_STEPS * int(self.first(min(self.size, 16) or 16).solutions.num_steps.max())
            task = task.with_solver(
                dataclasses.replace(solver, max_steps=most + 1000, fallback=None)
            )
        return Ensemble(task, Proposal(np.where(self.is_movable, WIDTH, 1.0)), _WIDE_STREAM)


def draw_scores(
    count: int, start: int, stop: int, seed: Numeric, stream: int = _INPUT_STREAM
) -> Scores:
    """Return the normal scores of a run of a result's draws."""
    return sobol_run(start, stop, count, seed, stream) if count else np.empty((stop - start, 0))


def doublings(
    statistic: Callable[[int], Found], size: int = FIRST_DRAWS, fall: float = 0.5
) -> Iterator[tuple[int, Found]]:
    """Yield a statistic of more and more points.

    The estimate of its error is noisy itself, so it is not believed to drop below `fall` times the
    last one. The default is the rate 1/n.
    """
    least: Any = 0.0
    while True:
        found = statistic(size)
        found = found._replace(error=np.fmax(found.error, least))
        yield size, found
        size, least = 2 * size, fall * np.nan_to_num(found.error, posinf=0)


def refine(
    statistic: Callable[[int], Found],
    wants_more: Callable[[int, Found], Any],
    can_grow_to: Callable[[int], bool],
    size: int = FIRST_DRAWS,
    fall: float = 0.5,
) -> tuple[int, Found]:
    """Return the first of the `doublings` that is good enough, or the last that may be taken."""
    steps = doublings(statistic, size, fall)
    return next((n, x) for n, x in steps if not (wants_more(n, x) and can_grow_to(2 * n)))


class Tightening(NamedTuple):
    digits: float
    """See `Scout.tightened`."""
    rough: Any
    fine: Any
    """The solutions at those digits, and those that have measured their error."""


def tighten(
    solve: Callable[[float], Solved], excess: Callable[[Solved, Solved], float], most: float
) -> Tightening:
    """Lower the rtol by more and more digits, up to `most`, until the `excess` is at most 1.

    That is the error over what is allowed, which is about proportional to rtol.
    """
    digits, finer, fine = 0.0, float(REFERENCE_DIGITS), solve(REFERENCE_DIGITS)
    while True:
        rough = solve(digits)
        ratio = excess(rough, fine)
        if digits and 0 < ratio < _AIM / 3:  # It has fallen faster, so fewer digits may do.
            fewer = max(digits + math.log10(ratio / _AIM), digits / 2)
            if excess(looser := solve(fewer), fine) <= 1:
                return Tightening(fewer, looser, fine)
        if not ratio > 1 or digits >= most:
            return Tightening(digits, rough, fine)
        digits = min(digits + min(math.log10(ratio / _AIM), _MOST_DIGITS_AT_ONCE), most)
        if finer < digits + 1:
            fine = solve(finer := digits + REFERENCE_DIGITS)


def _points(
    task: Task, proposal: Proposal | None, stream: int, start: int, stop: int
) -> tuple[Scores, Float[np.ndarray, "n"]]:
    count = len(task.inputs.variables()) if proposal is None else proposal.num_scores
    z = draw_scores(count, start, stop, task.seed, stream)
    if proposal is None:
        return z, np.ones(len(z))
    z = proposal.moved(z)
    return z, proposal.weights(z)


def _solve_run(
    task: Task,
    proposal: Proposal | None,
    stream: int,
    error: str,
    start: int,
    stop: int,
    out: np.ndarray,
) -> Batch:
    z, weights = _points(task, proposal, stream, start, stop)
    values = task.values_at(z)
    rng = generator(task.seed, _NOISE_STREAM + stop) if error == "drawn" else None
    return Batch(values, weights, task.solve_into(out, values, rng, keeps_variance=error == "kept"))
