"""The task of a propagation whose ODE comes from a model, where a node may have many subjects."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.core.program import Program
from pnup_ppl.integration.task import Task
from pnup_ppl.solvers.common.solutions import NodeSolutions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ModelTask(Task):
    """At each node, the model turns the sites' values into the ODE's inputs for every subject."""

    ode_inputs: Program
    """Maps the sites' values at one node to a row of the ODE's inputs for each subject."""

    @property
    def subjects(self) -> int:
        return self.ode_inputs.shape[0]

    def solve_here(
        self, values: Float[Numeric, "n m"], seeds: UInt32[Numeric, "n 2"] | None = None
    ) -> NodeSolutions:
        """Solve all subjects of all nodes as one batch, and return one solution for each node."""
        subjects, num_inputs = self.ode_inputs.shape
        if seeds is not None:
            seeds = _seeds_for_subjects(seeds, subjects)
        inputs = self.ode_inputs.map(values.astype(self.problem.ode.dtype))
        solutions = super().solve_here(inputs.reshape(len(values) * subjects, num_inputs), seeds)
        if subjects == 1:
            return solutions
        return _join_subjects(solutions, subjects)


def _seeds_for_subjects(
    seeds: UInt32[Numeric, "n 2"], subjects: int
) -> UInt32[Numeric, "n*subjects 2"]:
    """Give each subject a seed of its own: the node's seed, XOR the subject's number."""
    numbers = np.arange(subjects, dtype=np.uint32)[:, None]
    return (seeds[:, None] ^ numbers).reshape(-1, 2)


def _join_subjects(solutions: NodeSolutions, subjects: int) -> NodeSolutions:
    """Join the solutions of each node's subjects into one, which fails if any of them does."""
    xp = namespace(solutions)
    by_subject = jax.tree.map(
        lambda array: array.reshape(-1, subjects, *array.shape[1:]), solutions
    )
    worst_subject = by_subject.status.argmax(axis=1)[:, None]  # A worse status has a higher number.

    def of_worst_subject(array: Numeric) -> Numeric:
        return xp.take_along_axis(array, worst_subject, axis=1)[:, 0]

    return NodeSolutions(
        mean=_join_states(by_subject.mean),
        variance=_join_states(by_subject.variance),
        covariance=_join_states(by_subject.covariance),
        draw=_join_states(by_subject.draw),
        status=of_worst_subject(by_subject.status),
        time_reached=of_worst_subject(by_subject.time_reached),
        num_steps=by_subject.num_steps.max(axis=1),
        stiff=None if by_subject.stiff is None else by_subject.stiff.all(axis=1),
        diffusion=None,  # Each subject has its own, so the node has none.
    )


def _join_states(
    array: Float[Numeric, "n subjects T d *columns"] | None,
) -> Float[Numeric, "n T subjects*d *columns"] | None:
    """Lay the subjects' states end to end.

    The solver's errors in different subjects are independent. So a covariance keeps its d columns,
    and holds only the blocks on the diagonal of the full matrix, one below the other.
    """
    if array is None:
        return None
    num_nodes, _, num_times, _, *columns = array.shape
    return array.swapaxes(1, 2).reshape(num_nodes, num_times, -1, *columns)
