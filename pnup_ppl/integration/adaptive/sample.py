"""One growing sample of the moments. Its first points are kept, and the rest leave their sums."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.execution.chunks import join
from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.integration.adaptive.solves import Estimate, Solves, power_of_two_up_to
from pnup_ppl.integration.adaptive.sums import Sums, Table
from pnup_ppl.integration.ensemble import Ensemble, doublings
from pnup_ppl.integration.failures import Batch, joined
from pnup_ppl.integration.moments import Moments
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.quadrature.variables import reuse_factor
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status

# These constants were chosen by judgement.

_KEPT_SHARE = 8
"""Thinning reads the correlations off one in so many points, which leaves them within its slack."""
_POINTS_AT_ONCE = 2**15
_FLOATS_AT_ONCE = 2**16
"""So many stay in a core's cache while they are summed."""


class Sample:
    """It holds the `estimate` from its first `size` points."""

    estimate: Estimate
    errors: Table
    """The unscaled errors behind the estimate's."""
    _sums: Sums
    _input_sums: Sums

    def __init__(self, solves: Solves, ensemble: Ensemble, size: int, most_kept: int) -> None:
        self._solves, self.ensemble, self._most_kept = (
            solves,
            ensemble,
            max(power_of_two_up_to(most_kept), size),
        )
        first = solves.first(size, ensemble)
        self._origin = np.asarray(solves.moments(first).mean, float)
        self._input_origin = np.asarray(first.survivors().values[:1], float)
        self._first_size, self.size = size, 0
        self._trouble: Batch | None = None
        self._extremes: list[Batch] = []
        self.history: list[float] = []
        self._doublings = doublings(self._estimate, size)
        self.double()

    @property
    def reach(self) -> Table:
        """The largest distance of any point from the mean."""
        return np.sqrt(self._sums.largest_square).reshape(self._origin.shape)

    @property
    def is_shifted(self) -> bool:
        return self.ensemble.proposal is not None and self.ensemble.proposal.centres is not None

    def of_inputs(self) -> tuple[Moments, Table]:
        return self._input_sums.moments(self._input_origin)

    def double(self) -> None:
        _, self.estimate = next(self._doublings)
        self.history.append(self.estimate.error)

    def _estimate(self, size: int) -> Estimate:
        solves = self._solves
        if self.size:
            self._sums, self._input_sums = (
                self._sums.in_first_half(),
                self._input_sums.in_first_half(),
            )
        for start in range(self.size, size, _POINTS_AT_ONCE):
            self._add(start, min(start + _POINTS_AT_ONCE, size), size)
        self.size = size

        moments, self.errors = self._sums.moments(self._origin)
        kept = min(max(size // _KEPT_SHARE, self._first_size), self.ensemble.size)
        nodes, stored = self.ensemble.first(kept), self.ensemble.first(min(size, self._most_kept))
        norm = solves.error_norm(moments, nodes)
        error = reuse_factor(solves.inputs.variables(), size) * float(norm(self.errors))
        return Estimate(
            nodes=nodes,
            error=error if size >= SOBOL_BLOCKS else math.inf,
            method="Sobol points" if self.ensemble.is_movable.all() else "Monte Carlo",
            moments=moments,
            norm=norm,
            next_cost=size,
            reserves=(stored.select(slice(kept, None)), *self._extremes),
            of_inputs=self.of_inputs()[0],
            outcomes=None if (nodes.solutions.status != Status.SOLVED).any() else self._trouble,
        )

    def _add(self, start: int, stop: int, size: int) -> None:
        """Take in a run of the first `size` points."""
        solves, task = self._solves, self._solves.task
        blocks = np.arange(start, stop) * SOBOL_BLOCKS // size
        if stop <= self._most_kept:
            batch = solves.first(stop, self.ensemble).select(slice(start, stop))
            batch = batch._replace(weights=stop * batch.weights)

            def sum_part(rows: np.ndarray) -> list[Sums]:
                part = batch.select(slice(rows[0], rows[-1] + 1))
                return _sums_of(part.solutions, part.weights, blocks[rows], self._origin)

            shares = np.array_split(np.arange(stop - start), min(cores(), stop - start))
            parts = [
                x for part in on_threads(sum_part, shares, cores(), are_brief=True) for x in part
            ]
        else:
            z, weights = self.ensemble.points(start, stop)
            values, jobs = task.values_at(z), task.blocks(np.arange(stop - start))
            work = functools.partial(
                _solve_and_sum, origin=self._origin, variance=self.estimate.moments.variance
            )
            outcomes, lists, extremes = zip(
                *task.map(work, jobs, values, weights, blocks), strict=True
            )
            batch, parts = (
                Batch(values, weights, join(outcomes, len(z))),
                [x for part in lists for x in part],
            )
            self._extremes.append(joined(extremes))
            solves.spent += len(z)

        failed = batch.solutions.failed
        if (batch.solutions.status != Status.SOLVED).any():
            outcomes = batch.solutions.without_solutions()
            self._trouble = solves.judged(
                Batch(batch.values, batch.weights / len(failed), outcomes)
            )
        if parts:
            values = batch.values[~failed, None]
            inputs = Sums.of(batch.weights[~failed], blocks[~failed], values, self._input_origin)
            self._sums = functools.reduce(Sums.merged, [self._sums, *parts] if start else parts)
            self._input_sums = self._input_sums.merged(inputs) if start else inputs


def _sums_of(
    solutions: NodeSolutions,
    weights: Float[np.ndarray, "n"],
    blocks: Int[np.ndarray, "n"],
    origin: Table,
) -> list[Sums]:
    """Return the sums over the points that did not fail, unless there are none."""
    means, variances = solutions.mean, solutions.variance
    if solutions.failed.any():
        means, variances, weights, blocks = (
            x[~solutions.failed] for x in (means, variances, weights, blocks)
        )
    step = max(_FLOATS_AT_ONCE // origin.size, 8 * SOBOL_BLOCKS)
    runs: Iterator[slice] = (slice(i, i + step) for i in range(0, len(means), step))
    parts = (Sums.of(weights[run], blocks[run], means[run], origin, variances[run]) for run in runs)
    return [functools.reduce(Sums.merged, parts)] if len(means) else []


def _solve_and_sum(
    task: Task,
    values: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
    *,
    origin: Table,
    variance: Table,
) -> tuple[NodeSolutions, list[Sums], Batch]:
    """Also keep the most extreme point. Thinning needs such, if they hold some of a variance."""
    solutions = task.solve_here(values)._replace(covariance=None)
    sums, rows = _sums_of(solutions, weights, blocks, origin), np.flatnonzero(~solutions.failed)
    if sums:
        column = np.argmax(
            sums[0].largest_square / np.where(variance > 0, variance, np.inf).ravel()
        )
        distances = abs(solutions.mean.reshape(len(values), -1)[rows, column] - origin.flat[column])
        rows = rows[[distances.argmax()]]
    return solutions.without_solutions(), sums, Batch(values, weights, solutions).select(rows)
