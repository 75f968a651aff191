"""Solve at the nodes of a rule that does not depend on the solutions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, is_traced
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.integration.accuracy import error_scale, standard_errors
from pnup_ppl.integration.crossing_weight import refusing_crossing_weight
from pnup_ppl.integration.draw_solvers import DrawSolvers
from pnup_ppl.integration.ensemble import Ensemble
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moment_sums import MomentSums, moments_of, standard_errors_of
from pnup_ppl.integration.moments import mixture_moments
from pnup_ppl.integration.singular_nodes import beside_singularities, values_beside_singularities
from pnup_ppl.integration.streaming import keeps_components, stream
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.build import build_nodes, count_nodes
from pnup_ppl.quadrature.rules import ImportanceGaussHermite, RandomRule, Rule
from pnup_ppl.quadrature.variables import reuse_factor
from pnup_ppl.solvers.base import Solver

FEWEST_HELD = 2
"""However a rule is solved, memory holds one node's solution beside another's, or beside sums."""


class SolvedRule(NamedTuple):
    """The solved nodes of a rule, and what the rule knows of its own accuracy."""

    batch: Batch
    sums: list[MomentSums] | None
    """The sums that stand for the solutions, if those were not kept."""
    error: Float[Numeric, ""] | None
    """The estimated scaled error of the mean and the std, if the rule gives an estimate."""
    converged: Bool[Numeric, ""] | None
    num_solves: int
    signed: bool
    """Whether a weight can be negative."""
    description: str
    solves_by_kind: Mapping[str, int]
    solver: Solver
    """The user's solver, with the rtol that was used."""
    thinned: Batch | None = None
    """The fewer nodes that stand for `batch` in the mixture, if there are such."""
    draw_solvers: DrawSolvers | None = None
    """The solvers for further questions, if they have been chosen already."""
    ensemble: Ensemble | None = None
    """The draws that the scout has solved on the way."""


def solve_at_nodes(rule: Rule, task: Task, keep_components: bool | None) -> SolvedRule:
    """Build the rule's nodes and weights, and solve the ODE at each node."""
    inputs = task.inputs
    if not isinstance(rule, RandomRule):
        inputs = inputs.by_importance(tabulated_too=isinstance(rule, ImportanceGaussHermite))
    variables = inputs.variables()
    count = count_nodes(rule, variables)
    keep = _holds_all_solutions(count, task, keep_components)
    check_memory(count, task, keep=keep)

    nodes = build_nodes(rule, variables, task.seed, stream=0)
    values = inputs.values(nodes.points)
    weights = inputs.reweight(nodes.points, nodes.weights)
    runs = rule.blocks if isinstance(rule, RandomRule) else None
    if keep:
        solutions = task.solve(values)
        if inside_transformation():
            solutions = refusing_crossing_weight(task, values, solutions)
        elif not runs:
            values, solutions = beside_singularities(task, inputs, nodes.points, values, solutions)
        batch = Batch(values, weights, solutions)
        sums = None
    else:
        batch, sums = stream(task, values, weights, runs)
        if not runs and batch.solutions.failed.any():
            moved = values_beside_singularities(task, inputs, nodes.points, values, batch.solutions)
            if not np.array_equal(moved, values):
                batch, sums = stream(task, moved, weights, runs)

    error = None
    if runs and (is_traced(batch) or not batch.solutions.failed.all()):
        error = _standard_error(batch, sums, runs) if variables else np.float64(0)
        error = error * reuse_factor(variables, count)
    return SolvedRule(
        batch=batch,
        sums=sums,
        error=error,
        converged=None,
        num_solves=count,
        signed=rule.signed,
        description=str(rule),
        solves_by_kind={task.solver.kind: count},
        solver=task.solver,
    )


def check_memory(count: int, task: Task, *, keep: bool) -> None:
    """Refuse a rule of `count` nodes whose inputs or solutions would not fit in memory."""
    checks.memory(count * task.inputs.size, f"rule: the inputs at {count:,} nodes", "use fewer")
    held = count if keep else min(count, FEWEST_HELD)
    remedy = "use fewer nodes or fewer output times"
    if held > FEWEST_HELD:
        remedy += ", or leave out keep_components in a call outside jax.jit"
    checks.memory(
        held * task.floats_per_node,
        f"rule: the solutions at {held:,} nodes and {len(task.problem.times.ts):,} times",
        remedy,
    )


def _holds_all_solutions(count: int, task: Task, keep_components: bool | None) -> bool:
    if inside_transformation():  # Streaming works on concrete arrays only.
        return True
    return keeps_components(count, task) if keep_components is None else keep_components


def _standard_error(batch: Batch, sums: list[MomentSums] | None, runs: int) -> Float[Numeric, ""]:
    """Return the largest scaled standard error of a random rule, from its independent runs."""
    if is_traced(batch):
        batch = jax.lax.stop_gradient(batch)
    nodes = batch.survivors()
    runs = min(runs, len(nodes.weights))
    # One group of sums gives an error only if each of its nodes is an independent draw.
    only_one_run_survived = sums is not None and len(sums) == 1 and runs < len(nodes.weights)
    if runs < 2 or only_one_run_survived:
        return np.float64(np.inf)
    if sums:
        moments, _ = moments_of(sums)
        errors = standard_errors_of(sums, moments)
    else:
        moments = mixture_moments(nodes.weights, nodes.solutions.mean, nodes.solutions.variance)
        errors = standard_errors(nodes.weights, nodes.solutions, moments, runs)
    return (errors / error_scale(moments)).max()
