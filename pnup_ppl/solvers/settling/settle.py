"""Find each node's steady state, in a plain call or with its derivative."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, namespace, without_derivatives
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import join
from pnup_ppl.execution.compiling import compiled
from pnup_ppl.execution.forward_mode import call_with_forward_jacobian
from pnup_ppl.execution.progress import uncounted
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.native_loop.linear import has_stiff_method
from pnup_ppl.solvers.settling.equilibrium import find_equilibrium
from pnup_ppl.solvers.settling.implicit import zero_with_derivative
from pnup_ppl.solvers.settling.periodic import find_periodic_regime
from pnup_ppl.solvers.settling.system import (
    Accuracy,
    Found,
    System,
    cycle_of,
    is_periodic,
    with_covariates,
)
from pnup_ppl.solvers.settling.totals import running_totals
from pnup_ppl.system.dosing.delivery import Cycles
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem

_SHARE_OF_RTOL = 0.01
_RTOL_RANGE = (1e-10, 1e-7)
"""The search is that much tighter than the solve, so that a filter can take its result as exact.
At a tighter rtol the Rosenbrock method runs out of steps, and a looser one blurs the differences
over a period. All three are by judgement."""
_LEAST_ROUNDINGS = 100
_CURVATURE = 1e-6
"""By judgement, kinetics count as linear if they bend by less than this share of their terms."""
_ARRAYS_OF_A_SOLVE = 16
_BATCH_FLOATS = 2**24
"""This bounds the memory of the searches that a plain call runs together."""


class Settled(NamedTuple):
    """An ODE whose steady states have been found, and the inputs that now hold them."""

    ode: Ode
    inputs: Float[Numeric, "n m"]
    """A state is NaN where its search has failed, and the solve that follows then fails too."""
    failed_at: Float[Numeric, "n"]
    """The time of the first steady state that a search has missed from a sound start, or inf."""
    is_nonlinear: Bool[Numeric, "n"] | bool = False
    """Whether that is a state which was found, but cannot be added to another."""

    def marked(self, solutions: NodeSolutions) -> NodeSolutions:
        """Return the solutions with the true reason for those failures."""
        xp = namespace(self.failed_at, solutions.status)
        never_settles = self.failed_at < np.inf
        reason = xp.where(self.is_nonlinear, Status.NOT_ADDITIVE.value, Status.NOT_SETTLED.value)
        return solutions._replace(
            status=xp.where(never_settles, reason, solutions.status),
            time_reached=xp.where(never_settles, self.failed_at, solutions.time_reached),
        )


class _Searches(NamedTuple):
    """What n searches are to find. Each runs as a node of its own."""

    inputs: Float[Numeric, "n m"]
    t0: Float[Numeric, "*n"]
    end: Float[Numeric, "*n"]
    """The span of the solve. A regimen's steady state outside it is not sought."""
    slots: Int[Numeric, "n"] | None
    """Which of a regimen's steady states each seeks, if it does not seek y0."""

    def by_node(self) -> _Searches:
        """Give each node its own times, even if all share them."""
        t0, end = (namespace(t).broadcast_to(t, len(self.inputs)) for t in (self.t0, self.end))
        return self._replace(t0=t0, end=end)


class _Outcome(NamedTuple):
    found: Found
    y: Float[Numeric, "n d"]
    """See `System.at_onset`."""
    onset: Float[Numeric, "n"]
    wanted: Bool[Numeric, "n"]
    failed_at: Float[Numeric, "n"]


def settle(
    problem: OdeProblem,
    inputs: Float[Numeric, "n m"],
    *,
    rtol: float,
    max_dt: float | None,
    max_steps: int,
) -> Settled:
    """Find each node's y0, and the steady states of its doses. The keywords are the solver's."""
    ode, times = problem.ode, problem.times
    if not has_stiff_method(ode):
        subject = "jumps: a row with SS" if ode.before is None else "y0: SteadyState"
        raise ValueError(
            f"{subject} needs the Jacobian of f, and so a field of at most 2,048 states "
            "without a callback; start the solve long before ts with t0 instead"
        )
    rtol = max(
        np.clip(_SHARE_OF_RTOL * rtol, *_RTOL_RANGE), _LEAST_ROUNDINGS * np.finfo(ode.dtype).eps
    )
    accuracy = Accuracy(
        rtol=np.asarray(rtol, ode.dtype),
        max_dt=np.asarray(max_dt or np.inf, ode.dtype),
        max_steps=np.int32(max_steps),
        epsilon=times.epsilon,
    )
    t0, end = times.direction * times.t0, times.direction * times.end
    failed_at = np.full(len(inputs), np.inf, ode.dtype)

    if ode.before is not None:
        searches = _Searches(inputs, t0, end, slots=None)
        y0, failed_at = _search(ode.settling, accuracy, searches)
        ode, inputs = ode.settled(), namespace(inputs, y0).concatenate([inputs, y0], axis=1)
    settled = Settled(ode, inputs, failed_at)
    if ode.cycle_program is None:
        return settled
    return _with_steady_doses(settled, accuracy, t0, end)


def _with_steady_doses(settled: Settled, accuracy: Accuracy, t0: Numeric, end: Numeric) -> Settled:
    """Append the K steady states of a regimen. Each is sought from y0, under its own dose alone."""
    ode, inputs, failed_at, _ = settled
    n, count = len(inputs), ode.num_steady_states
    once = _Searches(inputs, t0, end, slots=None).by_node()
    searches = jax.tree.map(lambda x: namespace(x).repeat(x, count, axis=0), once)
    searches = searches._replace(slots=np.tile(np.arange(count, dtype=np.int32), n))
    # As before t0, events fire on the way, but none stops it.
    unstopped = tuple(event._replace(stops=False) for event in ode.events)
    searches = searches._replace(inputs=with_covariates(ode, searches.inputs, searches.slots))
    history = ode.behind_steady_rows.without_outputs()
    searched = dataclasses.replace(history, events=unstopped, infusion_program=None)

    states = np.zeros((n, count * ode.size), ode.dtype)
    for kind in ode.steady_kinds:
        of_kind = dataclasses.replace(searched, steady_kinds=(kind,))
        y, failures = _search(of_kind, accuracy, searches)
        states = states + y.reshape(n, -1)
        first_failure = failures.reshape(n, count).min(axis=1)
        failed_at = namespace(failed_at, first_failure).minimum(failed_at, first_failure)
    is_nonlinear: Any = False
    if ode.adds_steady_states:
        states, bends_at = _less_baselines(
            searched, accuracy, searches, states.reshape(n * count, -1)
        )
        states, bends_at = states.reshape(n, -1), bends_at.reshape(n, count).min(axis=1)
        is_nonlinear = bends_at < failed_at
        failed_at = namespace(failed_at, bends_at).minimum(failed_at, bends_at)
    inputs = namespace(inputs, states).concatenate([inputs, states], axis=1)
    return Settled(ode.with_steady_inputs(), inputs, failed_at, is_nonlinear)


def _less_baselines(
    ode: Ode, accuracy: Accuracy, searches: _Searches, states: Float[Numeric, "n d"]
) -> tuple[Float[Numeric, "n d"], Float[Numeric, "n"]]:
    """Return what each dose adds to the state without it, and the onset if such a sum is wrong."""
    xp = jnp if inside_transformation() else np
    inputs, t0, end, slots = map(xp.asarray, without_derivatives(searches))
    ode, cycle = without_derivatives((ode, cycle_of(ode, inputs, slots)))
    is_added = (cycle.has_baseline > 0) & (cycle.onset >= t0) & (cycle.onset <= end)
    baselines = xp.where(is_added[:, None], xp.roll(states, -1, axis=0), 0)

    system = System(ode, accuracy, inputs, t0, xp.where(is_added, cycle.onset, t0), cycle)
    low, high = without_derivatives((baselines.T, states.T))
    high = high + xp.where(np.arange(ode.size)[:, None] == cycle.position, cycle.bolus, 0)
    with np.errstate(all="ignore"):
        a, b, c = (system.slopes(y, 0 * y) for y in (low, (low + high) / 2, high))
        terms = system.size_of_terms(high, abs(low) + abs(high)) + abs(a) + abs(c)
    bends = abs(a - 2 * b + c) > max(_CURVATURE, _LEAST_ROUNDINGS * np.finfo(ode.dtype).eps) * terms
    totals = running_totals(system)
    fails = is_added & (bends if totals is None else bends & ~totals).any(axis=0)
    return xp.where(fails[:, None], np.nan, states - baselines), xp.where(
        fails, cycle.onset, np.inf
    )


def _search(
    ode: Ode, accuracy: Accuracy, searches: _Searches
) -> tuple[Float[Numeric, "n d"], Float[Numeric, "n"]]:
    """Return the states, which are zero where none was wanted, and `Settled.failed_at`."""
    if inside_transformation():
        outcome = _find_traced(*jax.lax.stop_gradient((ode, accuracy, searches.by_node())))
    else:
        outcome = _find_in_batches(ode, accuracy, searches.by_node())

    xp = namespace(outcome)
    y = xp.where(outcome.found.settled[:, None], outcome.y, np.nan)
    y = xp.where(outcome.wanted[:, None], y, 0)
    if inside_transformation():
        onset = searches.t0 if searches.slots is None else outcome.onset
        first_time = without_derivatives(searches.t0)
        y += call_with_forward_jacobian(
            _zero_with_derivative,
            (ode, accuracy, first_time, onset, searches.slots, outcome.found),
            searches.inputs,
            undifferentiated=lambda shared, _: jnp.zeros_like(shared[-1].y),
        )
    return y, outcome.failed_at


def _find_in_batches(ode: Ode, accuracy: Accuracy, searches: _Searches) -> _Outcome:
    d, nodes = ode.size, len(searches.inputs)
    copies = d + 1 if is_periodic(ode, is_dosed=searches.slots is not None) else 1
    stride = max(_BATCH_FLOATS // (copies * d * (_ARRAYS_OF_A_SOLVE + d)), 1)

    def find(start: int) -> _Outcome:
        return _find(
            ode, accuracy, jax.tree.map(lambda x: np.asarray(x)[start:][:stride], searches)
        )

    # A search that has failed goes on with NaN, and the stretches are no solves to be counted.
    with np.errstate(all="ignore"), uncounted():
        return join(map(find, range(0, nodes, stride)), nodes)


def _onsets(
    ode: Ode, accuracy: Accuracy, cycle: Cycles | None, t0: Numeric, end: Numeric
) -> tuple[Float[Numeric, "n"], Bool[Numeric, "n"]]:
    """Return when each steady state holds, and whether it is wanted."""
    xp = namespace(accuracy, cycle, t0, end)
    if cycle is None:
        return t0, xp.ones(len(t0), bool)
    rounding = accuracy.epsilon * xp.maximum(abs(t0), abs(end))
    wanted = (cycle.onset >= t0 - rounding) & (cycle.onset <= end + rounding)
    wanted &= (cycle.period > 0) == is_periodic(ode, is_dosed=True)
    return xp.where(wanted, cycle.onset, t0), wanted


def _find(ode: Ode, accuracy: Accuracy, searches: _Searches) -> _Outcome:
    inputs, t0, end, slots = searches
    cycle = None if slots is None else cycle_of(ode, inputs, slots)
    onset, wanted = _onsets(ode, accuracy, cycle, t0, end)
    system = System(ode, accuracy, inputs, t0, onset, cycle)
    xp, start = system.xp, system.start(wanted)
    found = (find_periodic_regime if system.is_periodic else find_equilibrium)(
        system, start, wanted
    )
    if found.left_out is not None:  # If all states grow, nothing has settled.
        found = found._replace(settled=found.settled & ~found.left_out.all(axis=0))
    has_failed = wanted & ~found.settled
    if xp is not np or has_failed.any():  # Otherwise a plain call need not compile the slopes.
        slopes = system.slopes(start, xp.zeros_like(start))
        has_failed &= (xp.isfinite(system.y0) & (xp.isfinite(slopes) | (cycle is not None))).all(
            axis=0
        )
    y = system.at_onset(found.y, found.settled).T
    return _Outcome(_transposed(found), y, onset, wanted, xp.where(has_failed, onset, np.inf))


_find_traced = compiled(num_static=0)(_find)


@compiled(num_static=0)
def _zero_with_derivative(shared: tuple[Any, ...], inputs: Float[Array, "n m"]) -> Array:
    ode, accuracy, *times, slots, found = shared
    cycle = None if slots is None else cycle_of(ode, inputs, slots)
    first_time, onset = (jnp.broadcast_to(t, len(inputs)) for t in times)
    system = System(ode, accuracy, inputs, first_time, onset, cycle)
    return zero_with_derivative(system, _transposed(found)).T


def _transposed(found: Found) -> Found:
    """The node axis is last within the search, and first outside it."""
    left_out = None if found.left_out is None else found.left_out.T
    return found._replace(y=found.y.T, sizes=found.sizes.T, left_out=left_out)
