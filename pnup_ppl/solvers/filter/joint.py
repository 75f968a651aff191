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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import safe_sqrt
from pnup_ppl.execution.compiling import compiled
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
from pnup_ppl.solvers.filter.process import Process
from pnup_ppl.solvers.filter.slots import OutputTime, Slots, output_times
from pnup_ppl.solvers.filter.smoothing import Conditional, StoredStep
from pnup_ppl.solvers.filter.stepper import Stepper
from pnup_ppl.solvers.filter.wiener import IntegratedWiener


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
        pinned = _pinned_noise(stepper.process, stepper.order, stepper.shape, h, share, later_share)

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


class Recorded(NamedTuple):
    """What the native filter leaves for each output. The members are those of `StoredStep`."""

    step: Float[Array, "n T"]
    share: Float[Array, "n T"]
    diffusion_root: Float[Array, "n T d"]
    of_start: Float[Array, "n T d r"]
    of_end: Float[Array, "n T d r"]
    gain_to_previous: Float[Array, "n T r r"]
    mean_to_previous: Float[Array, "n T r"]
    noise_to_previous: Float[Array, "n T r r"]
    gain_across: Float[Array, "n T r r"]
    mean_across: Float[Array, "n T r"]
    noise_across: Float[Array, "n T r r"]


@compiled(num_static=1)
def smoothed(
    order: int, bridged: Float[Array, "n T d"], recorded: Recorded
) -> tuple[Float[Array, "n T d"], Chain]:
    """Return the smoother's means and its chain, given the means of the prior's bridge."""
    (n, num_times, d), process, dtype = bridged.shape, IntegratedWiener(), bridged.dtype

    def of_next(array: Array, after_last: Array | float) -> Array:
        return jnp.concatenate([array[:, 1:], jnp.full_like(array[:, :1], after_last)], axis=1)

    shares_step = recorded.step == of_next(recorded.step, -1)
    eye = jnp.eye(order * d, dtype=dtype)
    to_end = Move(of_next(recorded.gain_to_previous, 0), of_next(recorded.noise_to_previous, eye))

    def go_back(
        later: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        stays, gain, mean, own = row[0], row[1], row[2], Recorded(*row[3:])
        end = jnp.where(stays[:, None], later[0], (gain * later[1][:, None]).sum(axis=2) + mean)
        start = (own.gain_across * end[:, None]).sum(axis=2) + own.mean_across
        shift = (own.of_end * end[:, None] + own.of_start * start[:, None]).sum(axis=2)
        return (end, start), shift

    rows = (shares_step, to_end.gain, of_next(recorded.mean_to_previous, 0), *recorded)
    zero = jnp.zeros_like(recorded.mean_across[:, 0])
    _, shifts = jax.lax.scan(
        go_back, (zero, zero), tuple(x.swapaxes(0, 1) for x in rows), reverse=True
    )

    share, one = recorded.share.ravel(), jnp.ones(n * num_times, dtype)
    later_share = jnp.where(shares_step, of_next(recorded.share, 1), 1).ravel()
    pinned = _pinned_noise(process, order, (d, 1, len(share)), one, share, later_share)
    pinned = pinned._replace(gain=jnp.where(shares_step.ravel(), pinned.gain, 0))
    std = safe_sqrt(process.extrapolate(order, one, share).variance).reshape(n, num_times, 1)
    of_pinned = (std * recorded.diffusion_root)[..., None] * jnp.eye(
        d, (order + 1) * d, dtype=dtype
    )
    chain = Chain(
        shares_step=shares_step,
        to_end=to_end,
        to_start=Move(recorded.gain_across, recorded.noise_across),
        pinned=Move(
            *(jnp.moveaxis(x[:, :, 0], 2, 0).reshape(n, num_times, *x.shape[:2]) for x in pinned)
        ),
        readout=Readout(recorded.of_end, recorded.of_start, of_pinned),
    )
    return bridged + shifts.swapaxes(0, 1), jax.tree.map(lambda x: x[:, :, None], chain)


def _as_move(conditional: Conditional) -> Move:
    """Drop the mean, since the errors are taken about the smoother's."""
    return Move(gain=conditional.gain, noise=conditional.noise.covariance)


def _pinned_noise(
    process: Process,
    order: int,
    shape: tuple[int, ...],
    h: Float[Array, "n"],
    share: Float[Array, "n"],
    later_share: Float[Array, "n"],
) -> Move:
    """Return the move of the prior's whitened noise from a later share of a step to `share`.

    Both are standard normal, so a gain G comes with the noise I − G·Gᵀ.
    """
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

    s, *batch = shape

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
