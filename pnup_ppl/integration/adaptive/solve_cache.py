"""The solves that a refinement has made, and the rules that it makes of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.integration.adaptive.error_norm import ErrorNorm, norm_by_state, norm_by_time
from pnup_ppl.integration.adaptive.polynomial import Polynomial
from pnup_ppl.integration.adaptive.sobol_points import alternating_points, by_sequence
from pnup_ppl.integration.adaptive.solution_store import Rows, SolutionStore
from pnup_ppl.integration.adaptive.tails import tail_norm
from pnup_ppl.integration.failures import NEGLIGIBLE_WEIGHT, Batch, raise_if_unacceptable
from pnup_ppl.integration.moments import Moments, mixture_moments
from pnup_ppl.integration.singular_nodes import beside_singularities
from pnup_ppl.integration.task import Task
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.quadrature.rules import from_normal

_COPIES_OF_A_SOLVE = 2
"""A solve is held once in the cache, and once more in a batch that is drawn from it."""


class Estimate(NamedTuple):
    """A rule made of solved nodes, with its moments and their scaled error."""

    rows: Rows
    weights: Float[np.ndarray, "n"]
    error: float
    method: str
    moments: Moments
    norm: ErrorNorm
    next_cost: int
    """The solves that the next refinement would take. It is zero if the rule is exact."""
    polynomial: Polynomial | None = None
    """The polynomial that a grid fits. The next refinement may change it in place."""
    tail_error: float | None = None
    """The error in the norm of `tails.py`, or None if there are no tails or it was not measured."""


class SobolNodes(NamedTuple):
    """Quasi-random nodes, with the normal scores of their standard variables."""

    z: Float[np.ndarray, "n k"]
    rows: Rows

    @property
    def weights(self) -> Float[np.ndarray, "n"]:
        return np.full(len(self.rows), 1 / len(self.rows))


class _Order(NamedTuple):
    """Nodes that wait to be solved, as points in the standard variables of some inputs."""

    inputs: Inputs
    points: Float[np.ndarray, "n k"]


class SolveCache:
    """Solves nodes on request and keeps them, up to a budget.

    Errors are scaled by each state's largest std or, if `per_time`, by its std at each time.
    """

    def __init__(self, task: Task, max_nodes: int, *, per_time: bool = False) -> None:
        bytes_per_node = _COPIES_OF_A_SOLVE * checks.BYTES_PER_FLOAT * task.floats_per_node
        self.budget = min(max_nodes, checks.MAX_BYTES // bytes_per_node)
        self.spent = 0
        self.inputs = task.inputs
        self._task = task
        self._per_time = per_time
        self._store = SolutionStore()
        self._waiting: list[_Order] = []
        self._sobol_rows = np.empty(0, int)

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @property
    def sobol_count(self) -> int:
        return len(self._sobol_rows)

    @property
    def has_thresholds(self) -> bool:
        return self._task.has_thresholds

    def order(self, points: Float[np.ndarray, "n k"], inputs: Inputs | None = None) -> Rows:
        """Queue nodes. All that wait are solved in one round when a batch is next asked for.

        The points are in the standard variables of `inputs`, which are by default the task's.
        """
        inputs = self.inputs if inputs is None else inputs
        if self._waiting and self._waiting[0].inputs is not inputs:
            self._solve_waiting()
        self._waiting.append(_Order(inputs=inputs, points=points))
        self.spent += len(points)
        return np.arange(self.spent - len(points), self.spent)

    def sobol(self, n: int) -> SobolNodes:
        """Return n points, half from each of two Sobol sequences, and order those that are new."""
        variables = self.inputs.variables()
        z = alternating_points(n, len(variables), tuple(self._task.seed.tolist()))
        if n > self.sobol_count:
            new = from_normal(variables, z[self.sobol_count :])
            new_rows = self.order(new.points)
            self._sobol_rows = np.append(self._sobol_rows, new_rows)
        return SobolNodes(z=by_sequence(z), rows=by_sequence(self._sobol_rows[:n]))

    def batch(self, rows: Rows, weights: Float[np.ndarray, "n"], *, whole: bool = False) -> Batch:
        """Return solved nodes, or raise as the policy for failures says.

        If `whole`, they are a copy with covariances. Otherwise they may be a view of the cache.
        """
        self._solve_waiting()
        batch = self._store.batch(rows, weights, whole=whole)
        if self._task.on_failure == "raise" and batch.solutions.failed.any():
            raise_if_unacceptable(batch, self.inputs, "raise", "nodes")
        return batch

    def moments(self, batch: Batch) -> Moments:
        """Return the moments of the nodes that did not fail, or raise as the policy says."""
        if batch.solutions.failed.any():
            raise_if_unacceptable(batch, self.inputs, self._task.on_failure, "nodes")
        kept = batch.survivors()
        solutions = kept.solutions
        return mixture_moments(kept.weights, solutions.mean, solutions.variance, signed=True)

    def error_norm(self, moments: Moments, *batches: Batch) -> ErrorNorm:
        """Return the norm for errors in `moments`, given their batch and others that bear on it."""
        noise = self._task.noise(moments.mean, moments.numerical)
        if self._per_time:
            return norm_by_time(moments, noise, batches)
        return norm_by_state(moments, noise, batches)

    def tail_norm(self, moments: Moments, norm: ErrorNorm, batch: Batch) -> ErrorNorm | None:
        """Return the norm for the decayed tails in `moments`, if there are any to refine for."""
        return None if self._per_time else tail_norm(moments, norm.scale, batch.survivors())

    def _solve_waiting(self) -> None:
        if not self._waiting:
            return
        inputs = self._waiting[0].inputs
        points = np.concatenate([order.points for order in self._waiting])
        values = np.concatenate([inputs.values(order.points) for order in self._waiting])
        self._waiting = []
        solutions = self._task.solve(values)
        self._store.add(*beside_singularities(self._task, inputs, points, values, solutions))


def has_holes(batch: Batch) -> bool:
    """Tell whether so many nodes were dropped that no polynomial fits the rest."""
    return bool(batch.failed_weight >= NEGLIGIBLE_WEIGHT)
