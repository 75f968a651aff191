"""What a search needs of the system before t0: above all, a solve over one stretch of time.

The scout solves it. The rest is NumPy in a plain call, and JAX inside a transformation.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, Tree, namespace, without_derivatives
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import AUTOMATIC
from pnup_ppl.solvers.common.dynamics import zero_if_not_finite
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.tolerance import Tolerances
from pnup_ppl.solvers.native_loop import tables
from pnup_ppl.solvers.native_loop.at_nodes import AtNodes
from pnup_ppl.solvers.native_loop.schedule import Schedule, schedule_of, tabulate
from pnup_ppl.solvers.native_loop.solving import solve_nodes
from pnup_ppl.solvers.native_loop.traced import solve_traced
from pnup_ppl.system.actions import Action
from pnup_ppl.system.dosing.delivery import Cycles
from pnup_ppl.system.finite_slopes import safe_in_reverse
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times

_FEWEST_STEPS = 8
"""By judgement: a small departure from an unstable state then grows over several steps. One long
Rosenbrock step would damp it."""

_FEWEST_STEPS_IN_PERIOD = 32
"""As in any solve of a field that reads the time."""

_SLIVER = 1e-7
"""With events, the history behind a row with SS ends this share of a period before it, so that one
at the row's own time does not act on all of the past. The event search resolves 1e-9 of a step."""

_PROBES = 2
"""By judgement, the size of f's terms is read off so many derivatives along random directions."""


class Accuracy(NamedTuple):
    rtol: Float[Numeric, ""]
    max_dt: Float[Numeric, ""]
    max_steps: Int[Numeric, ""]
    epsilon: Float[Numeric, ""]
    """See `Times.epsilon`."""

    def times(self, start: Float[Numeric, "n"], length: Float[Numeric, "n"]) -> Times:
        one, end = np.ones((), start.dtype), start + length
        return Times(start, end[None], direction=one, epsilon=self.epsilon, valid=np.ones((), bool))

    def limits(
        self, times: Times, least_sizes: Float[Numeric, "d n"] | None, *, is_period: bool
    ) -> StepLimits:
        """Return how a stretch is solved. See `Tolerances` for the sizes."""
        max_dt = times.span / (_FEWEST_STEPS_IN_PERIOD if is_period else _FEWEST_STEPS)
        if is_period:
            max_dt = namespace(max_dt, self).minimum(max_dt, self.max_dt)
        tolerances = Tolerances(
            rtol=self.rtol,
            atol=None,
            rtol_of_tails=self.rtol,
            least_sizes=np.zeros(1, times.ts.dtype) if least_sizes is None else least_sizes,
        )
        return StepLimits(times, tolerances, max_dt, self.max_steps)


class Stretch(NamedTuple):
    y: Float[Numeric, "d n"]
    peak: Float[Numeric, "d n"]
    swings: Bool[Numeric, "d n"]
    """Whether a state has changed its sign since its peak."""
    num_steps: Int[Numeric, "n"]
    solved: Bool[Numeric, "n"]


class Found(NamedTuple):
    """A steady state, with what its derivative needs."""

    y: Float[Numeric, "d n"]
    settled: Bool[Numeric, "n"]
    sizes: Float[Numeric, "d n"]
    """A positive scale for each state."""
    elapsed: Float[Numeric, "n"] | None
    """How long an equilibrium took."""
    jacobian: Float[Numeric, "n d d"] | None
    """That of the map over one period, in units of the sizes."""
    left_out: Bool[Numeric, "d n"] | None
    """The running totals that still grow. They have their first values."""


def cycle_of(ode: Ode, inputs: Float[Numeric, "n m"], slots: Int[Numeric, "n"]) -> Cycles:
    """Return, for each node, the cycle of the steady state with that node's number."""
    return Cycles(*_of_slots(ode, inputs, slots)[:, : len(Cycles._fields)].T)


def with_covariates(ode: Ode, inputs: Float[Numeric, "n m"], slots: Int[Numeric, "n"]) -> Numeric:
    """Return the inputs of `Ode.behind_steady_rows`."""
    if ode.history is None:
        return inputs
    own, y0, _ = ode.split(inputs)
    parts = [
        own,
        _of_slots(ode, inputs, slots)[:, len(Cycles._fields) :],
        *([] if y0 is None else [y0]),
    ]
    return namespace(parts).concatenate(parts, axis=1)


def _of_slots(ode: Ode, inputs: Float[Numeric, "n m"], slots: Int[Numeric, "n"]) -> Numeric:
    table = tabulate(Ode.cycle_table, ode, ode.split(inputs).own)
    return namespace(table, slots).asarray(table)[np.arange(len(slots)) % len(table), :, slots]


@dataclasses.dataclass
class System:
    """The system before t0, at n nodes. Its time runs forward, whichever way `ts` does.

    With a cycle it repeats that dose over the period before the onset.
    """

    ode: Ode
    accuracy: Accuracy
    inputs: Float[Numeric, "n m"]
    first_time: Float[Numeric, "n"]
    onset: Float[Numeric, "n"]
    """These are the times at which the solve starts, and at which the steady state holds."""
    cycle: Cycles | None

    def __post_init__(self) -> None:
        self.xp: ModuleType = jnp if inside_transformation() else np
        own, y0, _ = self.ode.split(self.inputs)
        y0 = tabulate(Ode.initial_value, self.ode, own) if y0 is None else y0
        self.y0: Float[Numeric, "d n"] = self.xp.broadcast_to(y0, (len(own), self.ode.size)).T
        self._period = None
        if self.is_periodic:
            period = (
                self.cycle.period if self.cycle else tabulate(Ode.period, self.ode, self.inputs)
            )
            self._period = namespace(period).broadcast_to(period, self.onset.shape)
        self.t0 = (
            self.onset
            if self.cycle is None
            else self.onset - without_derivatives(self._length_of_history())
        )
        self._schedule = self._doses() if self.cycle else self._jumps()

    def start(self, wanted: Bool[Numeric, "n"]) -> Float[Numeric, "d n"]:
        """Return y0, after the events that precede the history behind a row with SS."""
        return self._without_doses(self.y0, wanted, self.first_time, self.t0)

    def at_onset(self, y: Float[Numeric, "d n"], wanted: Bool[Numeric, "n"]) -> Numeric:
        """Return a steady state after the events at the time of its row. None fires at t0."""
        end_of_history = self.t0 if self._period is None else self.t0 + self._period
        return self._without_doses(
            y, wanted & (end_of_history > self.first_time), end_of_history, self.onset
        )

    @property
    def is_periodic(self) -> bool:
        return is_periodic(self.ode, is_dosed=self.cycle is not None)

    def slopes(
        self, y: Float[Numeric, "d n"], margin: Float[Numeric, "d n"]
    ) -> Float[Numeric, "d n"]:
        """Return the slopes at t0. See `Dynamics.within_domain` for the margin."""
        xp = self.xp
        if self.ode.has_roots:
            fails = ~xp.isfinite(self.at_nodes(_slopes, y)).all(axis=0)
            y = xp.where(fails & (y < 0) & (y > -margin), 0, y)
        slopes = self.at_nodes(_slopes, y)
        if self.cycle is None:
            return slopes
        return slopes + xp.where(
            np.arange(len(y))[:, None] == self.cycle.position, self.cycle.rate, 0
        )

    def size_of_terms(
        self, y: Float[Numeric, "d n"], sizes: Float[Numeric, "d n"]
    ) -> Float[Numeric, "d n"]:
        """Return about |J|·sizes, where J is the Jacobian at y."""
        weights = np.random.default_rng(0).standard_normal((_PROBES, len(y), 1)).astype(y.dtype)
        responses = [self.response(y, x * sizes) for x in weights + np.sign(weights)]
        return functools.reduce(self.xp.maximum, responses)

    def response(self, y: Float[Numeric, "d n"], change: Float[Numeric, "d n"]) -> Numeric:
        """Return |J·change|."""
        return self.at_nodes(_response, y, change)

    def solve(
        self,
        y: Float[Numeric, "d c*n"],
        wanted: Bool[Numeric, "c*n"],
        length: Float[Numeric, "n"] | None = None,
        least_sizes: Float[Numeric, "d n"] | None = None,
        *,
        undosed_from: Float[Numeric, "n"] | None = None,
    ) -> Stretch:
        """Solve from y, over `length`, or else over a period for c runs of the nodes in a row."""
        nodes = np.arange(len(wanted)) % len(self.t0)
        spans = (self._period if length is None else length)[nodes]  # type: ignore[index]
        wanted = wanted & (spans > 0) & (spans < np.inf)
        if self.xp is not np:
            return self._solve(y, wanted, nodes, spans, least_sizes, undosed_from)

        rows, no = np.flatnonzero(wanted), np.zeros(len(wanted), bool)
        whole = Stretch(np.array(y), abs(y), np.zeros(y.shape, bool), no.astype(int), no)
        if rows.size:
            parts = self._solve(
                y[:, rows], wanted[rows], nodes[rows], spans[rows], least_sizes, undosed_from
            )
            for array, part in zip(whole, parts, strict=True):
                array[..., rows] = part  # type: ignore[index]
        return whole

    def repeat(self, advance: Callable[[Any, Any], Tree], first: Tree) -> Tree:
        """Apply `advance(search, count)` to the nodes that are `active`, until none is."""

        def once(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            old, count = carry
            return select(old.active, advance(old, count), old), count + 1

        carry: tuple[Any, Any] = (first, 0)
        if self.xp is not np:
            return jax.lax.while_loop(lambda x: x[0].active.any(), once, carry)[0]
        while carry[0].active.any():
            carry = once(carry)
        return carry[0]

    def _length_of_history(self) -> Float[Numeric, "n"]:
        """Under a constant infusion the time stands still, just before the onset."""
        assert self.cycle is not None
        xp, period = namespace(self.onset, self.cycle), self.cycle.period
        rounding = 4 * self.accuracy.epsilon * abs(self.onset)
        if self.ode.events:
            scale = period if self.is_periodic else abs(self.onset)
            return period + xp.maximum(_SLIVER * scale, rounding)
        return period if self.is_periodic else rounding + np.finfo(self.ode.dtype).tiny ** 0.5

    def _without_doses(self, y: Numeric, wanted: Numeric, start: Numeric, end: Numeric) -> Numeric:
        if self.cycle is None or not self.ode.events:
            return y
        wanted = wanted & (end > start)
        stretch = self.solve(y, wanted, end - start, undosed_from=start)
        return self.xp.where(wanted, self.xp.where(stretch.solved, stretch.y, np.nan), y)

    def _solve(
        self,
        y: Numeric,
        wanted: Numeric,
        nodes: np.ndarray,
        spans: Numeric,
        sizes: Numeric | None,
        undosed_from: Numeric | None,
    ) -> Stretch:
        """Without a period the time stands still. Near an equilibrium every system is stiff."""
        t0 = (self.t0 if undosed_from is None else undosed_from)[nodes]
        time_runs = self.is_periodic or undosed_from is not None
        times = self.accuracy.times(t0 if time_runs else np.zeros(len(t0), t0.dtype), spans)
        sizes = None if sizes is None else sizes[:, nodes]
        limits = self.accuracy.limits(times, sizes, is_period=time_runs)
        schedule = Schedule(*(x if len(x) == 1 else x[nodes] for x in self._schedule))
        if undosed_from is not None:
            schedule = schedule._replace(times=np.full(schedule.times.shape, np.inf, t0.dtype))
        stretch = tables.Stretch(y.T, schedule, None if time_runs else t0)
        batch = tables.Nodes(self.ode, limits, self.inputs[nodes], wanted, stretch)
        solutions, peak, swings = (
            solve_nodes(batch, AUTOMATIC) if self.xp is np else solve_traced(batch)
        )
        assert peak is not None
        assert swings is not None
        return Stretch(
            solutions.mean[:, 0].T, peak.T, swings.T, solutions.num_steps, ~solutions.failed
        )

    def _jumps(self) -> Schedule:
        """A jump at the period's end opens the next period, if there is one at its start too."""
        own = schedule_of(self.ode, self.inputs)
        if self._period is None:
            return own
        t0, end = without_derivatives((self.t0[:, None], (self.t0 + self._period)[:, None]))
        xp = namespace(own.times, t0, end, self.accuracy)
        rounding = self.accuracy.epsilon * xp.maximum(abs(t0), abs(end))
        has_first = (abs(own.times - t0) <= rounding).any(axis=1, keepdims=True)
        return own._replace(
            times=xp.where(has_first & (abs(own.times - end) <= rounding), np.inf, own.times)
        )

    def _doses(self) -> Schedule:
        """The inflow steps up at the arrival and down at the completion, whichever comes first."""
        cycle, xp = self.cycle, namespace(self.cycle, self.t0)
        assert cycle is not None
        is_bolus, repeats = cycle.bolus != 0, cycle.period > 0
        arrival = xp.where(repeats, self.t0 + cycle.arrival, np.inf)
        completion = xp.where(repeats & ~is_bolus, self.t0 + cycle.completion, np.inf)
        times = [xp.full_like(arrival, -np.inf), arrival, arrival, completion]
        amounts = [cycle.running * cycle.rate, cycle.bolus, cycle.rate, -cycle.rate]
        actions = np.array(
            [[Action.START, Action.BOLUS, Action.START, Action.START]], arrival.dtype
        )
        places = xp.stack([cycle.position] * len(times), axis=1)
        return Schedule(xp.stack(times, axis=1), actions, places, xp.stack(amounts, axis=1))

    def at_nodes(self, function: Callable[..., Array], *vectors: Numeric) -> Numeric:
        own = self.ode.split(self.inputs).own
        if self.xp is not np:
            at_node = functools.partial(function, self.ode)
            return jax.vmap(at_node)(self.t0, *(x.T for x in vectors), own).T
        kernel = AtNodes(function, self.ode, len(vectors))
        values = kernel(own, self.t0[:, None], *(x.T[:, None] for x in vectors))  # type: ignore[arg-type]
        return values[:, 0].T.astype(self.ode.dtype)


def is_periodic(ode: Ode, *, is_dosed: bool) -> bool:
    """Tell the kind of steady state that is sought, for a regimen or else for y0."""
    return ode.steady_kinds == ("periodic",) if is_dosed else ode.period_program is not None


def select(chosen: Bool[Numeric, "n"], new: Tree, old: Tree) -> Tree:
    """Take `new` at the chosen nodes and `old` at the others, in NumPy unless they are traced."""
    xp = namespace(chosen, new, old)
    return jax.tree.map(lambda a, b: xp.where(chosen, a, b), new, old)


def positive_sizes(peak: Float[Numeric, "d n"]) -> Float[Numeric, "d n"]:
    """A state that has always been zero borrows the size of the largest, or else has size 1."""
    xp, largest = namespace(peak), peak.max(axis=0)
    return xp.where(peak > 0, peak, xp.where(largest > 0, largest, 1))


def _slopes(ode: Ode, t: Array, y: Array, inputs: Array) -> Array:
    """A state that rests at zero under a root must not spoil the derivatives."""
    field = safe_in_reverse(ode.field_program) if ode.has_roots else ode.field_program
    return field(t, y, inputs, ode.constants)  # type: ignore[return-value]


def _response(ode: Ode, t: Array, y: Array, change: Array, inputs: Array) -> Array:
    _, response = jax.jvp(lambda y: _slopes(ode, t, y, inputs), (y,), (change,))
    return jnp.abs(zero_if_not_finite(response))
