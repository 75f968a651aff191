"""Refuse the derivative of a moment that changes by weight crossing a jump.

Suppose that by some time a state has jumped at some nodes, and not yet at others. As a function of
the inputs it then has a step. If a variable moves that step, weight passes from one side of it to
the other, which changes the mean. No node's own derivative shows that, and it may well be the
larger part. A rule's few nodes cannot measure it either.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, is_traced, without_derivatives
from pnup_ppl.core.callbacks import call_back
from pnup_ppl.core.shards import on_each_shard
from pnup_ppl.execution.linear_map import apply_linear_map
from pnup_ppl.integration.task import Task
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.sensitivities.variation import is_moving, like
from pnup_ppl.solvers.tallying_scout import TallyingScout

_REFUSAL = (
    "This derivative would be wrong. At some output time, a state has jumped at some of the rule's "
    "nodes and not at others, and the variable moves the time of that jump or event. The weight "
    "that then crosses it changes the moments, and no node shows that. Take differences of plain "
    "calls, or replace the jump by a smooth pulse. If you need only other states or times, ask for "
    "those alone with outputs and ts, or use jax.grad, which looks only at those that you use."
)


def refusing_crossing_weight(
    task: Task, values: Float[Numeric, "n m"], solutions: NodeSolutions
) -> NodeSolutions:
    """Return the solutions at a rule's nodes, with a derivative that raises if it is wrong."""
    ode = task.problem.ode
    if len(values) == 1 or not (ode.has_changes or ode.effect_program is not None):
        return solutions
    leaves, structure = jax.tree.flatten((task, values))
    traced = [i for i, x in enumerate(leaves) if is_traced(x)]

    def filled(entries: list[Any], others: list[Any]) -> tuple[Task, Any]:
        replaced = dict(zip(traced, entries, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(*x) for x in enumerate(others)])

    known = [None if is_traced(x) else x for x in leaves]

    @jax.custom_jvp
    def guarded(mean: Array, entries: list[Any]) -> Array:
        return mean

    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Any]:
        (mean, entries), (of_mean, of_entries) = primals, tangents
        if not is_moving(of_mean):
            return guarded(*primals), of_mean
        moves, _ = filled([is_moving(x) for x in of_entries], [False] * len(known))
        places = [i for i, x in enumerate(of_entries) if is_moving(x)]
        entries = without_derivatives(entries)

        def tallies_at(moving: list[Any]) -> Array:
            replaced = dict(zip(places, moving, strict=True))
            task, values = filled([replaced.get(*x) for x in enumerate(entries)], known)
            values = jnp.where(
                _moving_columns(task.inputs, moves.inputs), values, without_derivatives(values)
            )
            return task.with_solver(TallyingScout()).solve_here(values).mean  # type: ignore[return-value]

        rng, moving = np.random.default_rng(0), [entries[i] for i in places]
        direction = like(moving, [rng.uniform(0.5, 1.5, x.shape) for x in moving])
        _, tallies = jax.jvp(tallies_at, (moving,), (direction,))
        has_step = jnp.nanmax(tallies, axis=0) > jnp.nanmin(tallies, axis=0)
        result = jax.ShapeDtypeStruct(mean.shape, mean.dtype)
        checked = functools.partial(apply_linear_map, _forward, _backward, result=result)
        return guarded(*primals), on_each_shard(checked, has_step, [of_mean])

    guarded.defjvp(differentiate, symbolic_zeros=True)
    return solutions._replace(mean=guarded(solutions.mean, [leaves[i] for i in traced]))


def _moving_columns(inputs: Inputs, moves: Inputs) -> Bool[np.ndarray, "#m"]:
    """Tell which inputs have a prior that moves. `moves` holds a truth for each array of `inputs`.

    The sites of a model may depend on each other, so there it is all or none.
    """
    if type(inputs) is not Inputs:
        return np.array([any(jax.tree.leaves(moves))])
    by_prior = [any(jax.tree.leaves(prior)) for prior in moves.priors]
    return np.repeat(np.array(by_prior, bool), [prior.size for prior in inputs.priors])


def _forward(has_step: Bool[Array, "T d"], tangents: list[Array]) -> Float[Array, "n T d"]:
    return _unless(has_step.any(), tangents[0])


def _backward(has_step: Bool[Array, "T d"], cotangent: Float[Array, "n T d"]) -> list[Array]:
    return [_unless((has_step & (abs(cotangent) > 0)).any(), cotangent)]


def _unless(is_refused: Bool[Array, ""], x: Array) -> Array:
    def zero(is_refused: Any) -> list[np.ndarray]:
        if np.any(is_refused):
            raise ValueError(_REFUSAL)
        return [np.zeros(np.shape(is_refused))]

    if not is_traced(is_refused):
        zero(is_refused)
        return x
    result = jax.ShapeDtypeStruct((), x.dtype)
    return x + call_back(zero, [result], is_refused, vmap_method="broadcast_all")[0]
