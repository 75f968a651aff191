"""The forward pass: each output is conditioned on the grid points up to its time."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from pnup_ppl.solvers.linalg import combine, gram, matvec
from pnup_ppl.solvers.stepper import Marginals, State, Step, Stepper, normals
from pnup_ppl.solvers.update import correct


def run_filter(
    stepper: Stepper, start: State, length: int | None, keys: Key[Array, "n"] | None
) -> tuple[State, Marginals]:
    """Filter over the grid, keeping only the states that precede an output time.

    With `length`, the number of steps, the loop has a reverse-mode gradient. Without it, one
    compiled loop serves every number of steps.
    """
    grid = stepper.grid
    # Outputs between the same two grid points share the slot of the first of them. Each step
    # overwrites the current slot, and the step that the slot waits for moves on to the next.
    slots, next_slot = grid.first_alike, grid.next_unlike

    def keep(kept: Any, slot: Array, k: Any, values: Any) -> tuple[Any, Array]:
        kept = jax.tree.map(
            lambda buffer, value: jax.lax.dynamic_update_index_in_dim(buffer, value, slot, 0),
            kept,
            values,
        )
        return kept, jnp.where(grid.index[slot] == k, next_slot[slot], slot)

    def advance(k: Array, state: State, error: Any) -> tuple[State, Any]:
        state, step = stepper.advance(state, k, backward=False)
        if keys is not None:
            error = _advance_error(error, step, normals(keys, k, error.shape[:-1]))
        return state, error

    def body(k: Array, carry: Any) -> Any:
        state, error, kept, slot = carry
        # Besides ending early, the branch sets the step's small arrays apart from the large
        # buffers. XLA then runs them in plain sequence, which is a third faster at few nodes.
        alive = ~jnp.isnan(state.misfit).all()
        step = functools.partial(advance, k)
        state, error = jax.lax.cond(alive, step, lambda *same: same, state, error)
        return state, error, *keep(kept, slot, k + 1, (state.mean, state.root, error))

    error = None if keys is None else jnp.zeros_like(start.mean)
    values = (start.mean, start.root, error)
    empty = jax.tree.map(lambda x: jnp.zeros((len(slots), *x.shape), x.dtype), values)
    carry = (start, error, *keep(empty, slots[0], 0, values))
    end, _, kept, _ = jax.lax.fori_loop(
        0, grid.num_steps if length is None else length, body, carry
    )

    def extrapolate(slot: Array, k: Array, delay: Array) -> Marginals:
        mean, root, error = jax.tree.map(lambda x: x[slot], kept)
        weights, variance = stepper.process.extrapolate(delay)
        d = mean.shape[1]
        covariance = gram(combine(weights, root)) + variance * jnp.eye(d)[..., None]
        deviation = None
        if keys is not None:
            between = normals(keys, grid.num_steps + k, (d,))
            deviation = combine(weights, error) + jnp.sqrt(variance) * between
        return Marginals(combine(weights, mean), covariance, deviation)

    return end, jax.vmap(extrapolate)(slots, grid.index, grid.delay)


def _advance_error(
    error: Float[Array, "q+1 d n"], step: Step, noise: Float[Array, "q+1 d n"]
) -> Float[Array, "q+1 d n"]:
    """Simulate the filter's own error, e ↦ (I − K·H)·(A·e + Q^(1/2)·w).

    Its covariance at every step is the filter's, and it is correlated from step to step.
    """
    matrix, scale, _, noise_root = step.transition
    predicted = combine(matrix, error) + combine(scale[:, None] * noise_root, noise)
    slope = matvec(step.jacobian, predicted[0])
    return correct(predicted, slope, step.jacobian, step.transition, step.factors)[0]
