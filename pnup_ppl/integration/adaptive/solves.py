"""The solves of one refinement, and what it makes of them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.integration.adaptive.error_norm import ErrorNorm, norm_by_state, norm_by_time
from pnup_ppl.integration.adaptive.polynomial import Polynomial
from pnup_ppl.integration.adaptive.tails import tail_norm
from pnup_ppl.integration.ensemble import Ensemble
from pnup_ppl.integration.failures import NEGLIGIBLE_WEIGHT, Batch, raise_if_unacceptable
from pnup_ppl.integration.moments import Moments, mixture_moments
from pnup_ppl.integration.singular_nodes import beside_singularities
from pnup_ppl.integration.task import Task
from pnup_ppl.parameters.inputs import Inputs

_SHARE_OF_MEMORY = 1 / 8
"""A grid is held together with the one before, its polynomial and a few arrays of that size."""


class Estimate(NamedTuple):
    """Moments with their scaled error."""

    nodes: Batch
    """A grid's nodes, or the first of a sample's. Failed ones are included."""
    error: float
    method: str
    moments: Moments
    norm: ErrorNorm
    next_cost: int
    """The solves that the next refinement would take. It is zero if the rule is exact."""
    polynomial: Polynomial | None = None
    tail_error: float | None = None
    """The error in the norm of `tails.py`, or None if there are no tails or it was not measured."""
    of_inputs: Moments | None = None
    """A sample's moments of the inputs, since its `nodes` are too few to give them."""
    outcomes: Batch | None = None
    """Points of a sample that show its failures, if its `nodes` have none."""
    reserves: tuple[Batch, ...] = ()
    """Further points of a sample: those that are stored, and the extremes of the rest."""


class Solves:
    """Errors are scaled by each state's largest std or, if `per_time`, by its std at each time."""

    def __init__(self, task: Task, budget: int, *, per_time: bool = False) -> None:
        self.task, self.inputs, self.budget, self.spent = task, task.inputs, budget, 0
        self.ensemble = Ensemble(task, error="kept")
        self.most_held = int(
            _SHARE_OF_MEMORY * checks.MAX_BYTES / (checks.BYTES_PER_FLOAT * task.floats_per_node)
        )
        self.reserved = 0
        """Solves that are kept for later."""
        self._per_time = per_time

    @property
    def left(self) -> int:
        return self.budget - self.spent - self.reserved

    def can_afford(self, count: int) -> bool:
        return count <= min(self.left, self.most_held)

    def at(
        self,
        points: Float[np.ndarray, "n k"],
        weights: Float[np.ndarray, "n"],
        inputs: Inputs | None = None,
    ) -> Batch:
        """Solve at points in the standard variables of `inputs`, which default to the task's."""
        inputs = inputs or self.inputs
        self.spent += len(points)
        values = inputs.values(points)
        values, solutions = beside_singularities(
            self.task, inputs, points, values, self.task.solve(values)
        )
        return self.judged(Batch(values, weights, solutions._replace(covariance=None)))

    def first(self, size: int, ensemble: Ensemble | None = None) -> Batch:
        """Return the first points of an ensemble, and count those that were new."""
        ensemble = ensemble or self.ensemble
        self.spent += max(size - ensemble.size, 0)
        return ensemble.first(size)

    def judged(self, batch: Batch) -> Batch:
        """Raise if the policy for failures says so."""
        if self.task.on_failure == "raise" and batch.solutions.failed.any():
            raise_if_unacceptable(batch, self.inputs, "raise", "nodes")
        return batch

    def moments(self, batch: Batch) -> Moments:
        """Return the moments of the nodes that did not fail."""
        raise_if_unacceptable(batch, self.inputs, self.task.on_failure, "nodes")
        kept = batch.survivors()
        return mixture_moments(kept.weights, kept.solutions.mean, kept.solutions.variance)

    def error_norm(self, moments: Moments, *batches: Batch) -> ErrorNorm:
        """Return the norm for errors in `moments`, given their batch and others that bear on it."""
        noise = self.task.noise(moments.mean, moments.numerical)
        return (norm_by_time if self._per_time else norm_by_state)(moments, noise, batches)

    def tail_norm(self, moments: Moments, norm: ErrorNorm, batch: Batch) -> ErrorNorm | None:
        """Return the norm for the decayed tails in `moments`, if there are any to refine for."""
        return None if self._per_time else tail_norm(moments, norm.scale, batch.survivors())


def has_holes(batch: Batch) -> bool:
    """Tell whether so many nodes were dropped that no polynomial fits the rest."""
    return bool(batch.failed_weight >= NEGLIGIBLE_WEIGHT)


def power_of_two_up_to(n: float) -> int:
    """Sobol points are spread evenly only in numbers that are a power of two."""
    return 2 ** math.floor(math.log2(n)) if n >= 1 else 0
