"""The fast loop, for a filter whose nodes all take the same steps with a constant diffusion.

It gives the numbers of the general loop. With one clock for all nodes it needs no
masks and no scatter, and with a known number of steps JAX can differentiate it in reverse mode.

Outputs between the same two grid points share the slot of the first of them. Each step overwrites
the current slot, and the step that reaches that slot's grid point moves on to the next.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pnup_ppl.execution.fusing import fused
from pnup_ppl.solvers.common.health import Health
from pnup_ppl.solvers.common.linalg import all_finite
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.filter.belief import Belief, Gaussian
from pnup_ppl.solvers.filter.fixed_steps import FixedSteps
from pnup_ppl.solvers.filter.method import LoopResult
from pnup_ppl.solvers.filter.process import Transition, powers
from pnup_ppl.solvers.filter.stepper import Stepper


class _Carry(NamedTuple):
    belief: Belief
    health: Health
    chi_square: Float[Array, "n"]
    records: Any
    """A `Belief` or a `Gaussian`, with a leading axis for the slots."""
    slot: Int[Array, ""]
    """This stays last, because `fused` needs a result that ends in a computed integer."""


def run_on_shared_grid(
    stepper: Stepper,
    stepping: FixedSteps,
    *,
    static_num_steps: int | None,
    outputs_share_steps: bool,
) -> LoopResult:
    """Filter over the grid, and extrapolate to the output times.

    With `static_num_steps`, the loop has a reverse-mode gradient. Without it, one compiled loop
    serves every number of steps. If `outputs_share_steps`, the loop keeps the whole belief before
    each output, and extrapolates afterwards. Otherwise it extrapolates at once, and keeps less.
    """
    times, grid = stepping.times, stepping.grid
    num_outputs = len(grid.point)
    dt = grid.dt[None]
    last_step = grid.last_step[None]
    regular = stepper.process.transition(stepper.order, dt)
    final = stepper.process.transition(stepper.order, last_step)
    # The last step's matrix also changes the unit of time from dt to that step.
    final = final._replace(matrix=final.matrix * powers(last_step / dt, stepper.order))

    def extrapolate(belief: Belief, output: Int[Array, ""]) -> Gaussian:
        """Return y at an output, given the belief at the grid point before it."""
        h = jnp.where(grid.point[output] == grid.num_steps, last_step, dt)
        diffusion_root = stepper.calibration.diffusion_root(stepper.order, h, None)
        return stepper.extrapolate(
            belief,
            h=h,
            share=grid.offset[output] / h,
            diffusion_root=diffusion_root,
            index=grid.first_in_step[output][None],
        )

    def record_of(belief: Belief, slot: Int[Array, ""]) -> Belief | Gaussian:
        return belief if outputs_share_steps else extrapolate(belief, slot)

    def store(carry: _Carry, point: Array | int, record: Belief | Gaussian) -> _Carry:
        """Write the record of a grid point, and move on if the slot was waiting for that point."""
        slot = carry.slot
        records = jax.tree.map(
            lambda buffer, value: jax.lax.dynamic_update_index_in_dim(buffer, value, slot, 0),
            carry.records,
            record,
        )
        following = jnp.where(grid.point[slot] == point, grid.first_after_step[slot], slot)
        return carry._replace(records=records, slot=following)

    def advance(k: Int[Array, ""], carry: _Carry) -> _Carry:
        """Step from grid point k to the next."""
        is_last = k + 1 == grid.num_steps
        t = jnp.where(is_last, times.end, times.t0 + (k + 1) * dt)
        h = jnp.where(is_last, last_step, dt)
        transition = _choose_transition(is_last, final, regular)
        margin = stepping.margin(None, carry.health.peak)
        step = stepper.step(
            carry.belief, t=t, h=h, transition=transition, index=k[None], margin=margin
        )
        end = step.belief
        carry = carry._replace(
            belief=end,
            health=carry.health.after_step(
                t, end.y, defect=stepper.defect(end, t, h, margin), variance=end.variance
            ),
            chi_square=carry.chi_square + step.chi_square,
        )
        return store(carry, k + 1, record_of(end, carry.slot))

    def take_all_steps(carry: _Carry) -> _Carry:
        num_steps = grid.num_steps if static_num_steps is None else static_num_steps
        return jax.lax.fori_loop(0, num_steps, advance, carry)

    initial = stepper.initial(with_draw=stepper.keys is not None)
    initial = stepper.restart(initial, times.t0[None], grid.dt, margin=None)
    first_record = record_of(initial, grid.first_in_step[0])
    empty = jax.tree.map(lambda x: jnp.zeros((num_outputs, *x.shape), x.dtype), first_record)
    carry = _Carry(
        belief=initial,
        health=Health.start(times.t0, initial.y),
        chi_square=jnp.zeros_like(initial.y[0, 0]),
        records=empty,
        slot=grid.first_in_step[0],
    )
    carry = fused(take_all_steps, store(carry, 0, first_record), forward_mode=False)

    marginals = carry.records
    if outputs_share_steps:
        beliefs = jax.tree.map(lambda x: x[grid.first_in_step], carry.records)
        marginals = jax.vmap(extrapolate)(beliefs, jnp.arange(num_outputs))

    status = jnp.where(all_finite(initial.mean), Status.SOLVED, Status.BAD_START)
    num_steps = jnp.full(carry.chi_square.shape, grid.num_steps)
    reached_all_outputs = grid.valid & (carry.slot == num_outputs)
    return LoopResult(
        marginals=marginals,
        health=carry.health,
        chi_square=carry.chi_square,
        num_steps=num_steps,
        status=jnp.where(reached_all_outputs, status, Status.BAD_TIMES),
    )


def _choose_transition(is_last: Array, final: Transition, regular: Transition) -> Transition:
    """Choose between two transitions. A NumPy array is the same in both, and stays a constant."""
    return jax.tree.map(
        lambda a, b: jnp.where(is_last, a, b) if isinstance(a, jax.Array) else a, final, regular
    )
