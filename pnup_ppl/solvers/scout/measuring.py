"""Measure the continuous solution as it is solved: its extremes, its integral and its crossings.

The scout follows a few *signals*, which are states or outputs, through each step; see
`common/proxy.py`. It stores no output times, so the measures do not depend on any. One compiled
function takes them all, since together they cost less than the step does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.execution.compiling import compiled
from pnup_ppl.execution.groups import for_each_chunk
from pnup_ppl.solvers.common import proxy
from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.linalg import all_finite, select
from pnup_ppl.solvers.common.loop import Loop, LoopEnd
from pnup_ppl.solvers.common.method import Attempt, Trial
from pnup_ppl.solvers.common.proxy import Piece, Proxy
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.scout.equations import Equations
from pnup_ppl.solvers.scout.method import IfStiff, ScoutMethod, ScoutState
from pnup_ppl.system import inspection
from pnup_ppl.system.ode import Ode

KINDS = ("peak", "trough", "time_of_peak", "integral", "time_above", "first_crossing")
"""The measures, in the order in which they take the place of the output times in a solution."""

# These constants were chosen by judgement. tests/questions/test_measures.py holds the measures that
# they give to closed forms.
_SHORTEST_SHARE = 1e-7
"""An output's misfit forces no step below this share of the span, as it would at a kink."""
_SMALLEST_SHARE_OF_RANGE = 1e-6
"""An output is held to rtol until it falls to this share of its range, as a state is."""
_TOUCH_IN_TOLERANCES = 10
"""A signal that an event leaves within so many tolerances of the level has reached that level."""
_EQUAL_PEAKS = 1e-5
"""A later peak is the higher one if it wins by this share of the valley between the two. Otherwise
the solver's error would choose among the equal peaks of a periodic solution."""
_HELD_ROUNDING = 1e-9
_HELD_PIECES = 256
"""After an event has stopped the solve, an output that reads the time is followed in so many."""


class Watchlist(NamedTuple):
    """What to measure. Its times increase, as those of `Times` do, and end where the solve does."""

    columns: Int[Numeric, "k"]
    since: Float[Numeric, ""]
    counts_end: Bool[Numeric, ""]
    """Whether the state after any jump at the last time belongs to the span."""
    level: Float[Numeric, ""]
    """It is NaN if no level is of interest."""
    heading: Float[Numeric, ""]
    """1 if only a rise counts as a crossing, −1 if only a fall does, and else 0."""


class _Measures(NamedTuple):
    peak: Float[Array, "k n"]
    trough: Float[Array, "k n"]
    time_of_peak: Float[Array, "k n"]
    integral: Float[Array, "k n"]
    time_above: Float[Array, "k n"]
    first_crossing: Float[Array, "k n"]
    """It is infinite until there has been one."""
    side: Float[Array, "k n"]
    """The sign of the signal's last distance from the level."""
    summit: Float[Array, "k n"]
    """The value at `time_of_peak`."""
    valley: Float[Array, "k n"]
    """The lowest value since then."""

    @property
    def range(self) -> Float[Array, "k n"]:
        return jnp.maximum(self.peak - self.trough, 0)

    def with_value(self, value: Float[Array, "k n"], time: Float[Array, "#k n"]) -> _Measures:
        depth = jnp.where(self.valley < self.summit, self.summit - self.valley, 0)
        is_higher = value > self.summit + _EQUAL_PEAKS * depth
        return self._replace(
            peak=jnp.maximum(self.peak, value),
            trough=jnp.minimum(self.trough, value),
            time_of_peak=jnp.where(is_higher, time, self.time_of_peak),
            summit=jnp.where(is_higher, value, self.summit),
            valley=jnp.where(is_higher, value, jnp.minimum(self.valley, value)),
        )


class _Span(NamedTuple):
    """The signals over a part of a step."""

    signals: Proxy
    start: Float[Array, "n"]
    length: Float[Array, "n"]
    is_resolved: Bool[Array, "k n"] | bool = True
    """At a discontinuity the polynomial overshoots, and only the evaluated values count."""


class MeasuringMethod(ScoutMethod):
    """The scout, with the measures so far as its memory. It lives inside a single trace."""

    def __init__(
        self, dynamics: Dynamics, if_stiff: IfStiff, limits: StepLimits, watchlist: Watchlist
    ) -> None:
        super().__init__(Equations(dynamics), dynamics.times.ts, if_stiff)
        self._rtol = limits.tolerances.rtol
        self._watchlist = watchlist

    def initial(self) -> tuple[ScoutState, _Measures, None]:
        state, _, _ = super().initial()
        zero = jnp.zeros_like(state.columns, shape=(len(self._watchlist.columns), len(state.y.T)))
        none = zero + jnp.inf
        measures = _Measures(
            peak=-none,
            trough=none,
            time_of_peak=zero,
            integral=zero,
            time_above=zero,
            first_crossing=none,
            side=zero,
            summit=-none,
            valley=none,
        )
        return state, measures, None

    def step(self, state: ScoutState, attempt: Attempt) -> Trial:
        trial = super().step(state, attempt)
        since = jnp.clip((self._watchlist.since - attempt.t) / attempt.h, 0, 1)
        start, length = attempt.t + since * attempt.h, (1 - since) * attempt.h
        if not self.dynamics.ode.has_outputs:
            curve = trial.details[0]
            y, terms = jax.tree.map(lambda x: x[self._watchlist.columns], (curve.y, curve.terms))
            signals = curve._replace(y=y, terms=terms)
            values = [signals.at_share(since + x * (1 - since)) for x in proxy.SHARES.tolist()]
            return trial._replace(details=_Span(Proxy(values), start, length))

        samples = proxy.sample(self._signals, attempt, trial.curve, self._rtol, since)
        signals = Proxy(samples.values)
        low, high = signals.bounds()
        size = jnp.maximum(high, -low) + _SMALLEST_SHARE_OF_RANGE * attempt.memory.range
        misfit = signals.misfit_over(self._rtol * size + samples.leeway)
        misfit = jnp.where(self._counts(attempt), misfit, 0)
        shortest = _SHORTEST_SHARE * self.dynamics.times.span
        # An output that is not finite is no fault of the step. It spoils the integral instead.
        too_long = proxy.as_error_ratio(jnp.where(misfit >= 0, misfit, 0), attempt.h, shortest)
        assert trial.error_ratio is not None
        return trial._replace(
            error_ratio=jnp.maximum(trial.error_ratio, too_long),
            details=_Span(signals, start, length, is_resolved=misfit <= 1),
        )

    def record(
        self, memory: Any, attempt: Attempt, trial: Trial, *, accepted: Array, step_end: Array
    ) -> tuple[None, _Measures]:
        span = trial.details
        measures = self._with_span(memory, span)
        if attempt.watch is not None:
            # An event at the very level may turn the signal back just short of it.
            lands = attempt.target >= attempt.watch.aim
            level = self._watchlist.level
            tolerance = _TOUCH_IN_TOLERANCES * self._rtol * (abs(level) + measures.range)
            touches = lands & (abs(span.signals.values[-1] - level) <= tolerance)
            approach = jnp.sign(span.signals.values[0] - level)
            is_reached = touches & (measures.side == approach)
            measures = self._with_crossing(measures, is_reached, attempt.target)
        return None, select(accepted & self._counts(attempt), measures, memory)

    def store(self, slots: None, record: None) -> None:
        return None

    def measured(self, end: LoopEnd) -> NodeSolutions:
        """Add what follows the last step, and return the measures in place of the outputs."""
        measures = self._with_rest(end.memory, end.position.t, end.position.state.columns)
        direction = self.dynamics.times.direction
        crossing = measures.first_crossing
        measures = measures._replace(
            time_of_peak=direction * measures.time_of_peak,
            first_crossing=jnp.where(crossing < jnp.inf, direction * crossing, jnp.inf),
        )
        table = jnp.moveaxis(jnp.stack([getattr(measures, kind) for kind in KINDS]), -1, 0)
        is_bad = (end.status < Status.DIVERGED) & ~all_finite(measures.integral + measures.peak)
        return self.solutions(end, end.position.state.columns.T[:, None])._replace(
            mean=table, status=jnp.where(is_bad, Status.BAD_SIGNAL, end.status)
        )

    def _signals(self, t: Float[Array, "n"], y: Float[Array, "d n"]) -> Float[Array, "k n"]:
        return self.dynamics.outputs(t, y)[self._watchlist.columns]

    def _counts(self, attempt: Attempt) -> Bool[Array, "n"]:
        """A step that ends within rounding of the span's start shows the state before its dose."""
        since = self._watchlist.since
        return attempt.target > since + self.dynamics.times.epsilon * abs(since)

    def _with_rest(self, measures: _Measures, t: Array, y: Float[Array, "d n"]) -> _Measures:
        """Take in the last state, for as long as an event has held it."""
        ode, level = self.dynamics.ode, self._watchlist.level
        start = jnp.maximum(t, self._watchlist.since)
        length = self.dynamics.times.end - start
        counts = (length > 0) | self._watchlist.counts_end
        if not any(event.stops for event in ode.events):  # This is much quicker to compile.
            return select(counts, self._with_start(measures, self._signals(t, y), t), measures)
        may_move = ode.output_program is not None and inspection.reads_time(ode.output_program)
        pieces = _HELD_PIECES if may_move else 1

        def add_piece(number: Array, measures: _Measures) -> _Measures:
            times = start + length * (number + proxy.SHARES[:, None].astype(t.dtype)) / pieces
            values = jax.vmap(self._signals, in_axes=(0, None))(times, y)
            # A state that is held on the level is not above it, whatever its rounding.
            is_at_level = abs(values - level) <= _HELD_ROUNDING * (abs(level) + measures.range)
            values = jnp.where(is_at_level & (length > 0), level, values)
            span = _Span(Proxy(list(values)), times[0], length / pieces, is_resolved=False)
            return self._with_span(measures, span)

        return select(counts, jax.lax.fori_loop(0, pieces, add_piece, measures), measures)

    def _with_start(self, measures: _Measures, value: Array, time: Array) -> _Measures:
        """Take in the value after a step or a jump, which may have crossed the level."""
        distance = value - self._watchlist.level
        measures = self._with_crossing(measures, measures.side * distance <= 0, time)
        return measures.with_value(value, time)._replace(side=jnp.sign(distance))

    def _with_span(self, measures: _Measures, span: _Span) -> _Measures:
        level, signals = self._watchlist.level, span.signals
        bounds = signals.bounds()

        def visit(measures: _Measures, piece: Piece) -> _Measures:
            first, last = piece.first - level, piece.last - level
            crosses = (first != 0) & (jnp.sign(first) * last <= 0)
            share = signals.crossing(piece, level, crosses)
            part = jnp.where(first > 0, share - piece.start, piece.end - share)
            above = jnp.where(crosses, part, (piece.end - piece.start) * (first + last > 0))
            measures = self._with_crossing(measures, crosses, span.start + share * span.length)
            value = piece.last
            if span.is_resolved is not True:
                value = jnp.where(span.is_resolved, value, jnp.clip(value, *bounds))
            return measures.with_value(value, span.start + piece.end * span.length)._replace(
                time_above=measures.time_above + above * span.length, side=jnp.sign(last)
            )

        measures = self._with_start(measures, signals.values[0], span.start)
        measures = measures._replace(integral=measures.integral + span.length * signals.mean())
        return signals.through_pieces(visit, measures)

    def _with_crossing(self, measures: _Measures, crosses: Array, time: Array) -> _Measures:
        """Note where the signal reaches the level from its last side, if that is the first time."""
        counts = crosses & (measures.side != 0) & (measures.side * self._watchlist.heading <= 0)
        first_crossing = jnp.minimum(measures.first_crossing, jnp.where(counts, time, jnp.inf))
        return measures._replace(first_crossing=first_crossing)


@compiled(num_static=1)
def measure_group(
    if_stiff: IfStiff,
    ode: Ode,
    limits: StepLimits,
    watchlist: Watchlist,
    group: Float[Array, "chunks n m+1"],
    in_use: Int[Array, ""],
    may_leave_stragglers: Bool[Array, ""],
) -> NodeSolutions:
    """Do what `kernel.solve_group` does, but return the measures."""

    def measure_chunk(chunk: Float[Array, "n m+1"]) -> NodeSolutions:
        dynamics = Dynamics(ode, limits.times, chunk[:, :-1])
        method = MeasuringMethod(dynamics, if_stiff, limits, watchlist)
        loop = Loop(method, AdaptiveSteps(limits))
        return method.measured(loop.run(may_leave_stragglers=may_leave_stragglers))

    return for_each_chunk(measure_chunk, group, in_use)
