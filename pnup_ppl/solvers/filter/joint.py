"""The smoother's errors at all output times jointly, as a Markov chain that runs backward.

The likelihood of data under such a chain is the Fenrir likelihood of Tronarp, Bosch and Hennig
(2022).

Within a step, y = left·x(start) + right·x(end) + the prior's noise, pinned to zero at both ends.
So the chain's state has three parts:

    1. the whitened state u at the end of the step that holds the output,
    2. u at the start of that step,
    3. the pinned noise at the output time, whitened.

Outputs within one step share the first two.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import safe_sqrt
from pnup_ppl.solvers.common.linalg import (
    combine,
    computed_once,
    diagonal_matrix,
    gram,
    matmul,
    select,
    solve_lower,
)
from pnup_ppl.solvers.common.solutions import Chain, Move, Readout
from pnup_ppl.solvers.filter.belief import Belief
from pnup_ppl.solvers.filter.slots import OutputTime, Slots, output_times
from pnup_ppl.solvers.filter.smoothing import Conditional, StoredStep
from pnup_ppl.solvers.filter.stepper import Stepper


def error_chain(
    stepper: Stepper, template: StoredStep, slots: Slots, backward: Conditional, last: Belief
) -> Chain:
    """Return the chain of a finished solve, with the axes (T, b, ·, ·, n).

    `backward` leads from `last`, the belief at the end, to the last stored step.
    """
    ts = stepper.dynamics.times.ts
    s, b, n = stepper.shape
    eye = diagonal_matrix(jnp.ones((1, b, n), last.y.dtype), stepper.order * s)

    def at_output(output: OutputTime, later: OutputTime, is_last: Bool[Array, ""]) -> Chain:
        step = slots.read(output.slot, template)
        later_step = slots.read(later.slot, template)
        # An output after the last step has no stored step. Any ordinary h and share will do there.
        h = jnp.where(output.within_step, step.start.h, 1)
        same_step = later.within_step & (output.slot == later.slot)
        share = jnp.where(output.within_step, (output.time - step.start.t) / h, 0.5)
        later_share = jnp.where(same_step, (later.time - step.start.t) / h, 1)
        pinned = _pinned_noise(stepper, h, share, later_share)

        to_this_step = select(later.within_step, later_step.to_previous, backward)
        within_step = Chain(
            shares_step=jnp.broadcast_to(same_step, (b, n)),
            to_end=_as_move(to_this_step),
            to_start=_as_move(step.across),
            pinned=pinned._replace(gain=jnp.where(same_step, pinned.gain, 0)),
            readout=_readout(stepper, step, h, share),
        )
        # After the last step, both ends are the final u. The last output draws it.
        zeros = jax.tree.map(jnp.zeros_like, within_step)
        after_last_step = Chain(
            shares_step=jnp.broadcast_to(~is_last, (b, n)),
            to_end=zeros.to_end._replace(noise=eye),
            to_start=zeros.to_start._replace(gain=eye),
            pinned=zeros.pinned,
            readout=zeros.readout._replace(of_start=last.root[0]),
        )
        return select(output.within_step, within_step, after_last_step)

    outputs = output_times(slots, ts)
    # The last output is never within a step, so it has no use for a later one, and repeats itself.
    later_outputs = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), outputs)
    is_last = jnp.arange(len(ts)) == len(ts) - 1
    chain = jax.vmap(at_output)(outputs, later_outputs, is_last)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -2, 1), chain)


def _as_move(conditional: Conditional) -> Move:
    """Drop the mean, since the errors are taken about the smoother's."""
    return Move(gain=conditional.gain, noise=conditional.noise.covariance)


def _pinned_noise(
    stepper: Stepper, h: Float[Array, "n"], share: Float[Array, "n"], later_share: Float[Array, "n"]
) -> Move:
    """Return the move of the prior's whitened noise from a later share of a step to `share`.

    Both are standard normal, so a gain G comes with the noise I − G·Gᵀ.
    """
    order, process = stepper.order, stepper.process
    positive = later_share > 0
    ratio = jnp.clip(jnp.where(positive, share / jnp.where(positive, later_share, 1), 1), 0, 1)
    span = jnp.where(positive, later_share, 1) * h
    early = process.part(order, span, ratio)
    late = process.part(order, span, 1 - ratio)
    whole_root = process.transition(order, span).noise_root
    whole_root = jnp.broadcast_to(whole_root, early.noise_root.shape)
    # Solving column by column, and stacking the results as rows, transposes the solution.
    solve_and_transpose = jax.vmap(solve_lower, in_axes=(None, 1))
    moved_noise = computed_once(matmul(*map(computed_once, (late.matrix, early.noise_root))))
    gain = computed_once(solve_and_transpose(whole_root, moved_noise))
    noise = computed_once(jnp.eye(order + 1, dtype=h.dtype)[..., None, None] - gram(gain))

    s, *batch = stepper.shape

    def for_each_state(matrix: Float[Array, "q+1 q+1 1 n"]) -> Float[Array, "k k b n"]:
        spread = jnp.kron(matrix, jnp.eye(s, dtype=h.dtype)[..., None, None])
        return jnp.broadcast_to(spread, (*spread.shape[:2], *batch))

    return Move(gain=for_each_state(gain), noise=for_each_state(noise))


def _readout(
    stepper: Stepper, step: StoredStep, h: Float[Array, "n"], share: Float[Array, "n"]
) -> Readout:
    """Return the map from the chain's state to the error of y at a share of the step."""
    order, (s, _, _) = stepper.order, stepper.shape
    bridge = stepper.process.bridge(order, h, share)
    variance = stepper.process.extrapolate(order, h, jnp.maximum(share, 0)).variance
    std = safe_sqrt(variance) * step.start.diffusion_root
    picks_y = jnp.eye(s, (order + 1) * s, dtype=h.dtype)[..., None, None]
    return Readout(
        of_end=combine(computed_once(bridge.right), step.end.root),
        of_start=combine(computed_once(bridge.left), step.start.belief.root),
        of_pinned=picks_y * std[:, None],
    )
