"""The system before t0 in a plain call, which the native scout solves. NumPy does the rest."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pnup_ppl.core.arrays import Numeric, Tree
from pnup_ppl.execution.chunks import AUTOMATIC
from pnup_ppl.solvers.common.dynamics import zero_if_not_finite
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop import solving
from pnup_ppl.solvers.native_loop.at_nodes import AtNodes
from pnup_ppl.solvers.native_loop.schedule import Schedule, schedule_of, tabulate
from pnup_ppl.solvers.settling.stretch import (
    Accuracy,
    Stretch,
    probes,
    select,
    within_one_period,
)
from pnup_ppl.system.actions import Action
from pnup_ppl.system.dosing.delivery import Cycles
from pnup_ppl.system.finite_slopes import safe_in_reverse
from pnup_ppl.system.ode import Ode


def cycle_of(ode: Ode, inputs: Float[np.ndarray, "n m"], slots: Int[np.ndarray, "n"]) -> Cycles:
    """Return, for each node, the cycle of the steady state with that node's number."""
    table = tabulate(Ode.cycle_table, ode, ode.split(inputs).own)
    return Cycles(*table[np.arange(len(slots)) % len(table), :, slots].T)


@dataclasses.dataclass
class NativeSystem:
    """See `System`. With a cycle it repeats that dose, and t0 is the onset."""

    ode: Ode
    accuracy: Accuracy
    inputs: Float[np.ndarray, "n m"]
    t0: Float[np.ndarray, "n"]
    cycle: Cycles | None

    @property
    def xp(self) -> ModuleType:
        return np

    @functools.cached_property
    def start(self) -> Float[np.ndarray, "d n"]:
        own, y0, _ = self.ode.split(self.inputs)
        y0 = tabulate(Ode.initial_value, self.ode, own) if y0 is None else y0
        return np.broadcast_to(y0, (len(own), self.ode.size)).T

    def slopes(self, y: Numeric, margin: Numeric) -> Numeric:
        slopes = self._at_nodes(_slopes, y)
        fails = ~np.isfinite(slopes).all(axis=0)
        if self.ode.has_roots and fails.any():
            slopes = self._at_nodes(_slopes, np.where(fails & (y < 0) & (y > -margin), 0, y))
        if self.cycle is not None:
            slopes[self.cycle.position.astype(int), np.arange(len(self.t0))] += self.cycle.rate
        return slopes

    def size_of_terms(self, y: Numeric, sizes: Numeric) -> Numeric:
        return np.max([self._at_nodes(_response, y, x * sizes) for x in probes(y)], axis=0)

    def solve(
        self,
        y: Numeric,
        wanted: Numeric,
        length: Numeric | None = None,
        least_sizes: Numeric | None = None,
    ) -> Stretch:
        spans = self._period if length is None else length
        nodes = np.arange(len(wanted)) % len(self.t0)
        rows = np.flatnonzero(wanted & (spans[nodes] > 0) & (spans[nodes] < np.inf))
        nodes, no = nodes[rows], np.zeros(len(wanted), bool)
        whole = Stretch(np.array(y), abs(y), np.zeros(y.shape, bool), no.astype(int), no)
        if not rows.size:
            return whole
        t0 = self.t0[nodes]
        times = self.accuracy.times(t0 if length is None else np.zeros_like(t0), spans[nodes])
        sizes = None if least_sizes is None else least_sizes[:, nodes]
        limits, if_stiff = self.accuracy.limits(times, sizes, is_period=length is None)
        schedule = Schedule(*(x[nodes % len(x)] for x in self._schedule))
        stretch = solving.Stretch(y.T[rows], schedule, None if length is None else t0)
        solutions, peak, swings = solving.solve_nodes(
            self.ode, limits, self.inputs[nodes], AUTOMATIC, if_stiff=if_stiff, stretch=stretch
        )
        is_solved = solutions.status < Status.DIVERGED
        parts = Stretch(solutions.mean[:, 0].T, peak.T, swings.T, solutions.num_steps, is_solved)
        for array, part in zip(whole, parts, strict=True):
            array[..., rows] = part  # type: ignore[index]
        return whole

    def repeat(self, advance: Callable[[Any, Any], Tree], first: Tree) -> Tree:
        search: Any = first
        for count in itertools.count():
            if not search.active.any():
                break
            search = select(search.active, advance(search, count), search)
        return search

    @functools.cached_property
    def _period(self) -> Float[np.ndarray, "n"]:
        if self.cycle is not None:
            return np.asarray(self.cycle.period)
        return np.broadcast_to(tabulate(Ode.period, self.ode, self.inputs), self.t0.shape)

    @functools.cached_property
    def _schedule(self) -> Schedule:
        cycle = self.cycle
        if cycle is None:
            own = schedule_of(self.ode, self.inputs)
            if self.ode.period_program is None:
                return own
            times = self.accuracy.times(self.t0, self._period)
            return own._replace(times=np.asarray(within_one_period(own.times.T, times)).T)

        # The inflow steps up at the arrival and down at the completion, whichever comes first.
        is_bolus, repeats = cycle.bolus != 0, cycle.period > 0
        arrival = np.where(repeats, self.t0 + cycle.arrival, np.inf)
        completion = np.where(repeats & ~is_bolus, self.t0 + cycle.completion, np.inf)
        entries: list[tuple[Any, Any, Any]] = [
            (-np.inf, Action.START, cycle.running * cycle.rate),
            (arrival, Action.BOLUS, cycle.bolus),
            (arrival, Action.START, cycle.rate),
            (completion, Action.START, -cycle.rate),
        ]
        table = [np.broadcast_arrays(t, kind, cycle.position, x) for t, kind, x in entries]
        return Schedule(*np.array(table, float).transpose(1, 2, 0))

    def _at_nodes(self, function: Callable[..., Array], *vectors: Numeric) -> np.ndarray:
        at_nodes = AtNodes(function, self.ode, len(vectors))
        own = np.asarray(self.ode.split(self.inputs).own)
        values = at_nodes(own, self.t0[:, None], *(np.asarray(x).T[:, None] for x in vectors))
        return values[:, 0].T.astype(self.ode.dtype)


def _slopes(ode: Ode, t: Array, y: Array, inputs: Array) -> Array:
    return ode.field(t, y, inputs)


def _response(ode: Ode, t: Array, y: Array, change: Array, inputs: Array) -> Array:
    """A state that rests at zero under a root must not hide the other terms."""
    field = safe_in_reverse(ode.field_program) if ode.has_roots else ode.field_program
    _, response = jax.jvp(lambda y: field(t, y, inputs, ode.constants), (y,), (change,))
    return jnp.abs(zero_if_not_finite(response))
