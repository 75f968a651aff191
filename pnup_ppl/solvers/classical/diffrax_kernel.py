"""The compiled solve of one chunk of nodes by diffrax, from one break to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.execution.compiling import compiled
from pnup_ppl.solvers.common.breaks import Breaks, Segment
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.health import stall_reason
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.linalg import all_finite, select
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.common.tolerance import lower_fallback_size
from pnup_ppl.system.ode import Ode


class _Carry(NamedTuple):
    t: Float[Array, "n"]
    y: Float[Array, "d n"]
    segment: Segment
    least: Float[Array, "n"]
    peak: Float[Array, "d 1 n"]
    outputs: Float[Array, "T d n"]
    num_steps: Int[Array, "n"]
    status: Int[Array, "n"]


class _Stretch(NamedTuple):
    """The solve of one segment. If it failed, `t` lies before the segment's end."""

    outputs: Float[Array, "T d n"]
    t: Float[Array, "n"]
    y: Float[Array, "d n"]
    num_steps: Int[Array, "n"]
    vanished: Bool[Array, "n"]


@compiled(num_static=2)
def solve_chunk(
    solver: Any, max_steps: int, ode: Ode, limits: StepLimits, inputs: Float[Array, "n m"]
) -> NodeSolutions:
    """Solve with the tolerances and bounds of `limits`, but with diffrax's own step control."""
    times, ts = limits.times, limits.times.ts[:, None]
    dynamics = Dynamics(ode, times, inputs)
    breaks = Breaks(dynamics, find_switches=True)

    def integrate(t: Array, y: Array, segment: Segment, atol: Array, inputs: Array) -> _Stretch:
        node = Dynamics(ode, times, inputs[None])

        def field(t: Array, y: Array, _: None) -> Array:
            now = breaks.inside(segment, t)[None]
            return node.slopes(now, node.within_domain(now, y[:, None], 100 * atol[:, None]))[:, 0]

        return _integrate(solver, max_steps, limits, field, t, segment.stop, y, atol)

    def advance(carry: _Carry) -> _Carry:
        t, y, active = carry.t, carry.y, carry.status == Status.UNFINISHED
        segment = breaks.open(t)
        if ode.has_changes:
            y = y + dynamics.change(breaks.due(carry.segment, segment), y)
        size, reach = jax.lax.stop_gradient((y, times.span * dynamics.slopes(segment.opening, y)))
        least = lower_fallback_size(carry.least, size[:, None], reach[:, None], carry.peak)
        peak = jnp.maximum(carry.peak, abs(size[:, None]))
        atol = limits.tolerances.at(jnp.zeros_like(peak), peak, least)[:, 0]
        bad_start = ~all_finite(y) | (~all_finite(reach) & (carry.num_steps == 0))
        segment = segment._replace(stop=jnp.where(active & ~bad_start, segment.stop, t))
        segment = breaks.search(segment, t, limits.max_dt)

        stretch = jax.vmap(integrate, -1, -1)(t, y, segment, atol, inputs.T)
        begun = ts + times.epsilon * abs(ts) >= t
        outputs = jnp.where(begun[:, None], stretch.outputs, carry.outputs)
        num_steps = carry.num_steps + stretch.num_steps
        status = jnp.select(
            [
                bad_start,
                # A jump at the last time is made by a further segment of length zero.
                (t if ode.has_changes else stretch.t) >= times.end,
                (stretch.t >= segment.stop) & (num_steps <= max_steps),
            ],
            [Status.BAD_START, Status.SOLVED, Status.UNFINISHED],
            _failure(dynamics, limits, stretch),
        )
        new = _Carry(stretch.t, stretch.y, segment, least, peak, outputs, num_steps, status)
        return select(active, new, carry)

    segment, y0 = breaks.before_start(), dynamics.y0
    status = jnp.where(times.valid & breaks.valid, Status.UNFINISHED, Status.BAD_TIMES).astype(int)
    start = _Carry(
        t=segment.stop,
        y=y0,
        segment=segment,
        least=jnp.ones_like(segment.stop),
        peak=jnp.zeros_like(y0[:, None]),
        outputs=jnp.zeros((len(ts), *y0.shape), y0.dtype),
        num_steps=jnp.zeros_like(status),
        status=status,
    )
    end = jax.lax.while_loop(lambda x: (x.status == Status.UNFINISHED).any(), advance, start)
    overflowed = (end.status == Status.SOLVED) & ~all_finite(end.outputs)
    mean = jnp.moveaxis(end.outputs, -1, 0)
    return NodeSolutions(
        mean=mean,
        variance=None,
        covariance=None,
        diffusion=None,
        num_steps=end.num_steps,
        status=jnp.where(overflowed, Status.NOT_FINITE, end.status),
        time_reached=times.direction * end.t,
        draw=None,
    )


@compiled(num_static=2)
def solve_at_own_times(
    solver: Any, max_steps: int, ode: Ode, limits: StepLimits, inputs: Float[Array, "n m"]
) -> NodeSolutions:
    """Solve nodes whose times differ."""

    def one(t0: Array, ts: Array, max_dt: Array, inputs: Array) -> NodeSolutions:
        own = limits._replace(times=limits.times._replace(t0=t0, ts=ts), max_dt=max_dt)
        return jax.tree.map(lambda x: x[0], solve_chunk(solver, max_steps, ode, own, inputs[None]))

    t0, ts = limits.times[:2]
    return jax.vmap(one)(t0, ts.T, jnp.broadcast_to(limits.max_dt, t0.shape), inputs)


def _integrate(
    solver: Any,
    max_steps: int,
    limits: StepLimits,
    field: Callable[..., Array],
    t: Float[Array, ""],
    stop: Float[Array, ""],
    y: Float[Array, "d"],
    atol: Float[Array, "d"],
) -> _Stretch:
    outputs = diffrax.SubSaveAt(ts=jnp.clip(limits.times.ts, t, stop))
    controller = diffrax.PIDController(
        limits.tolerances.rtol,
        atol,
        dtmin=limits.resolution(t),
        dtmax=jax.lax.stop_gradient(limits.max_dt),
        force_dtmin=False,
    )
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        t,
        stop,
        None,
        y,
        saveat=diffrax.SaveAt(subs=[outputs, diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    vanished = solution.result == diffrax.RESULTS.dt_min_reached
    steps = solution.stats["num_accepted_steps"]
    return _Stretch(solution.ys[0], solution.ts[1][0], solution.ys[1][0], steps, vanished)


def _failure(dynamics: Dynamics, limits: StepLimits, stretch: _Stretch) -> Int[Array, "n"]:
    """Tell why diffrax stopped, from the field at that point and just beyond it."""
    t, y = stretch.t, stretch.y
    slope, beyond = dynamics.slopes(t, y), 1e3 * limits.resolution(t)
    met_nan = ~all_finite(dynamics.slopes(t + beyond, y + beyond * slope))
    reason = stall_reason(y, slope, t - limits.times.t0, met_nan)
    return jnp.where(
        (reason == Status.STEP_VANISHED) & ~stretch.vanished, Status.OUT_OF_STEPS, reason
    )
