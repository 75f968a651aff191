"""All that a kernel needs to know of a batch, as tables with a row for each node or one for all."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, is_traced, namespace, without_derivatives
from pnup_ppl.solvers.common.breaks import MIN_TIME_SCALE, NUDGE_ROUNDINGS
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.common.tolerance import (
    LOOSEST_TAIL_RTOL,
    ROUNDING_GROWTH,
    SMALLEST_SHARE_OF_PEAK,
    TAIL_RTOL_PER_RTOL,
)
from pnup_ppl.solvers.native_loop.filter.method import FilterOptions
from pnup_ppl.solvers.native_loop.lanes import Settings
from pnup_ppl.solvers.native_loop.linear import has_stiff_method
from pnup_ppl.solvers.native_loop.loop import Variant
from pnup_ppl.solvers.native_loop.resting import NEVER
from pnup_ppl.solvers.native_loop.schedule import Schedule, schedule_of
from pnup_ppl.system.ode import Ode


class Stretch(NamedTuple):
    """What the search for a steady state asks of a solve, in place of what the ODE says."""

    y0: Float[Numeric, "n d"]
    schedule: Schedule
    frozen_time: Float[Numeric, "n"] | None
    """If this is given, the user's functions always get this time, and all steps are stiff."""


class Rest(NamedTuple):
    """Which nodes go on beyond their last time, whose output then shows their state at rest.

    Each node then needs times of its own, which increase and are not traced.
    """

    is_sought: Bool[np.ndarray, "n"]
    holds_time: Bool[np.ndarray, "n"]
    """Whether the user's functions get t0 all the while."""
    has_settled: Bool[np.ndarray, "n"]
    """Whether a node starts from the state among its inputs, which an earlier batch has found."""


class Nodes(NamedTuple):
    """All that the solves of a batch depend on."""

    ode: Ode
    limits: StepLimits
    inputs: Float[Numeric, "n m"]
    wanted: Bool[Numeric, "#n"] = np.ones(1, bool)
    """The other nodes end at once, as failures."""
    stretch: Stretch | None = None
    rest: Rest | None = None
    probe: Float[Numeric, "n m"] | None = None
    """A direction of the inputs that excites all whose derivative matters, if the caller knows one
    and nothing else is differentiated. A reverse pass then needs no probes of its own."""

    def variant(self, filter: FilterOptions | None) -> Variant:
        direction, program = self.limits.times.direction, self.ode.times_program
        count = 0 if program is None else program.shape[0]
        count = count if self.stretch is None else self.stretch.schedule.times.shape[1]
        direction = 0 if is_traced(direction) else int(direction)
        return Variant(direction, count > 0, filter=filter, may_rest=self.rest is not None)

    def tables(self, *, by_filter: bool, goes_back: bool = False) -> dict[str, Numeric]:
        ode, stretch, times = self.ode, self.stretch, self.limits.times
        limits, parts = without_derivatives(self.limits), ode.split(self.inputs)
        fixed, tolerances, xp = limits.times, limits.tolerances, namespace(limits.tolerances)
        y0 = parts.y0 if stretch is None else stretch.y0
        frozen_time = None if stretch is None else stretch.frozen_time
        eps = float(np.finfo(ode.dtype).eps)

        span, pace = fixed.span, fixed.direction
        origin: Numeric | float = 0.0
        if frozen_time is not None:
            origin, pace = without_derivatives(frozen_time), np.zeros(())
        if self.rest is not None:
            last = np.where(self.rest.is_sought, NEVER, fixed.end).astype(ode.dtype)
            times = fixed = fixed._replace(ts=np.vstack([fixed.ts[:-1], last]))
            origin, pace = fixed.t0 * self.rest.holds_time, 1.0 - self.rest.holds_time

        def nudge(t: Numeric) -> Numeric:
            least = MIN_TIME_SCALE * span.reshape(-1, 1)
            return NUDGE_ROUNDINGS * eps * namespace(t, least).maximum(abs(t), least)

        schedule = schedule_of(ode, parts.own) if stretch is None else stretch.schedule
        jumps, are_times = schedule.in_order(fixed, nudge=nudge)
        may_go_backward = not (ode.has_changes or ode.effect_program is not None)
        atol, rtol_of_tails = tolerances.atol, tolerances.rtol_of_tails
        settings = {
            "t0": fixed.t0,
            "end": fixed.end,
            "epsilon": fixed.epsilon,
            "span": span,
            "origin": origin,
            "pace": pace,
            "direction": fixed.direction,
            "is_valid": fixed.valid
            & are_times
            & self.wanted
            & ((fixed.direction > 0) | may_go_backward),
            "is_y0_given": y0 is not None if self.rest is None else self.rest.has_settled,
            "num_times": len(times.ts),
            "num_jumps": schedule.times.shape[1] + 1,
            "max_dt": limits.max_dt,
            "max_steps": limits.max_steps,
            "rtol": xp.maximum(tolerances.rtol, ROUNDING_GROWTH * eps),
            "tail_rtol": xp.minimum(TAIL_RTOL_PER_RTOL * rtol_of_tails, LOOSEST_TAIL_RTOL),
            "atol_per_peak": SMALLEST_SHARE_OF_PEAK * rtol_of_tails if atol is None else 0.0,
            "starts_stiff": frozen_time is not None,
            "may_turn_stiff": not by_filter and has_stiff_method(ode),
            "wants_peaks": stretch is not None,
            "goes_back": goes_back,
        }
        atol = xp.atleast_2d((tolerances.rtol * tolerances.least_sizes if atol is None else atol).T)
        tables = {
            "settings": Settings.table(settings),
            "inputs": parts.own,
            "t0": times.t0,
            "ts": times.ts.T.reshape(-1, len(times.ts)),
            "atol": atol + np.zeros(ode.size, ode.dtype),
            "y0": y0,
            "origin": frozen_time,
            "steady states": parts.steady_states,
            **jumps,
        }
        return {name: _as_rows(x) for name, x in tables.items() if x is not None}


class Ends(NamedTuple):
    solutions: NodeSolutions
    peak: Float[Numeric, "n d"] | None
    swings: Bool[Numeric, "n d"] | None
    """Only a `Stretch` has these two. See `settling.system.Stretch`."""

    @classmethod
    def of(cls, written: dict[str, Any], nodes: Nodes, filter: FilterOptions | None) -> Ends:
        """Read what a kernel has written. The results and any spreads must have their shapes."""
        dtype, (status, num_steps, reached, stiff) = nodes.ode.dtype, written["ends"].T
        variance = covariance = None
        if filter is not None and not filter.smooths:
            spreads = written["spreads"].astype(dtype, copy=False)
            covariance = spreads if filter.is_dense else None
            variance = (
                spreads.diagonal(axis1=2, axis2=3).copy() if filter.is_dense else spreads[..., 0]
            )
        solutions = NodeSolutions(
            mean=written["results"].astype(dtype, copy=False),
            variance=variance,
            covariance=covariance,
            diffusion=None,
            num_steps=num_steps.astype(int),
            status=status.astype(int),
            time_reached=(without_derivatives(nodes.limits.times.direction) * reached).astype(
                dtype
            ),
            draw=None,
            stiff=None if filter else stiff > 0,
        )
        if nodes.stretch is None:
            return cls(solutions, None, None)
        return cls(solutions, written["peaks"].astype(dtype), written["noise"] > 0)


def _as_rows(x: Numeric) -> Numeric:
    return x.reshape(len(x) if x.ndim else 1, int(np.prod(x.shape[1:])))
