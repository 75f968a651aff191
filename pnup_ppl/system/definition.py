"""Turn the user's functions into an ODE over flat vectors and its uncertain inputs.

Each function is traced into a `Program`. In place of `params`, a program takes the flat vector of
one node's uncertain values, and the list of constants.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.errors import warn
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.program import Program
from pnup_ppl.system import inspection
from pnup_ppl.system.arguments import Arguments, has_labels, read_arguments
from pnup_ppl.system.calling import call, check_signature
from pnup_ppl.system.changes import CHANGE
from pnup_ppl.system.dosing.course import Course
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.events import WHEN, Event, total_effect
from pnup_ppl.system.indices import check_indices, has_indices, instants_within
from pnup_ppl.system.jumps import Jump
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.steady_state import SteadyState
from pnup_ppl.system.times import Times
from pnup_ppl.system.timetable import Due, Timetable
from pnup_ppl.system.timing import Timing
from pnup_ppl.system.tracing import trace

Entries = tuple[Jump | Regimen | Event, ...]


def define_problem(
    f: Callable[..., Any],
    y0: Any,
    timing: Timing,
    params: Any,
    *,
    outputs: Callable[..., Any] | None = None,
    names: Iterable[str] | None = None,
    finite: bool = True,
) -> OdeProblem:
    """Check the user's problem and trace it. Nothing is compiled here.

    If `finite` is False, a y0 that is NaN or infinite is not refused, and the solve fails on it.
    """
    check_signature(f, "f", ("t", "y", "params"))
    steady = y0 if isinstance(y0, SteadyState) else None
    if steady is not None:
        steady.check()
        y0 = steady.start
        if steady.period is not None:
            timing = timing._replace(start=timing.start._replace(period_for=steady.period_for))
    regimen = next((x for x in timing.jumps if isinstance(x, Regimen)), None)
    arguments = read_arguments(y0, params, finite, regimen)
    earliest = dataclasses.replace(arguments, before=steady)

    initial_program, state = _trace_initial_value(earliest)
    if names is not None and outputs is None:
        state = state.named(names)
    elif has_labels(y0):
        state = state.named(y0.index)
    ode = _trace_system(f, timing, initial_program, arguments, state)
    if steady is not None:
        before = _trace_settling(f, timing, initial_program, earliest, state)
        ode = dataclasses.replace(ode, before=before)

    layout = state
    if outputs is not None:
        output_program, layout = _trace_outputs(outputs, arguments, state, timing.times)
        ode = dataclasses.replace(ode, output_program=output_program)
        layout = layout.named(names, of="output")
    if regimen is not None:
        ode = _with_history(ode, f, outputs, timing, earliest, state)
    return OdeProblem(
        ode=ode,
        times=timing.times,
        inputs=arguments.inputs,
        layout=layout,
        state=state,
        params_form=arguments.params_form(),
        calendar=timing.calendar,
        stated=timing.stated,
    )


def _trace_initial_value(arguments: Arguments) -> tuple[Program, Layout]:
    """Return the program for the flat initial state, and the form that the user gave the state."""
    # If y0 is a function, the form of the state is first seen inside the trace.
    layouts: list[Layout] = []

    def initial_value(
        node: Float[Array, "m"], constants: list[Array], initial_constants: list[Array]
    ) -> Float[Array, "d"]:
        y0 = arguments.y0_at(node, constants, initial_constants)
        if isinstance(y0, SteadyState):
            raise TypeError(
                "y0(params) returned a SteadyState; pass the SteadyState as y0, with the function "
                "as its start"
            )
        layout = Layout.of(y0)
        layouts.append(layout)
        return layout.flatten(y0, "y0")

    constants = arguments.params.constants
    initial_constants = arguments.y0.constants
    program = trace(initial_value, arguments.example_node(), constants, initial_constants)
    check_indices(program, "y0(params)", [*constants, *initial_constants])
    return program, layouts[0]


def _trace_system(
    f: Callable[..., Any],
    timing: Timing,
    initial_program: Program,
    arguments: Arguments,
    state: Layout,
) -> Ode:
    usage, regimen = "f(t, y, params)", arguments.regimen

    def field(t: Array, y: Array, params: Any) -> Float[Array, "d"]:
        params = arguments.at_time(params, t)
        slopes = state.flatten(call(f, usage, t, state.unflatten(y), params=params), "f")
        if not (arguments.follows_rows and regimen and regimen.are_on):
            return slopes
        switched = np.array(regimen.positions_in(state))[list(regimen.emptied)]
        return slopes.at[switched].multiply(regimen.are_on.at(regimen.chosen, t))

    examples = _time_and_state(arguments, state)
    field_program = _trace(field, examples, arguments, usage, instants_within(timing.times))
    start = timing.start._replace(is_forced=inspection.reads_time(field_program))
    timed = tuple(x for x in timing.jumps if not isinstance(x, Event))
    events = tuple(x for x in timing.jumps if isinstance(x, Event))
    level_program, effect_program = _trace_events(events, arguments, state)
    watched = [x for x in (field_program, level_program) if x is not None]
    ode = Ode(
        initial_program=initial_program,
        field_program=field_program,
        **_trace_jumps(Timetable(timed, state, start, arguments.at_time), arguments, state),
        level_program=level_program,
        effect_program=effect_program,
        initial_constants=arguments.y0.constants,
        constants=arguments.params.constants,
        size=state.size,
        dtype=arguments.dtype,
        events=tuple(event.kind for event in events),
        has_roots=inspection.has_roots(field_program),
        has_switches=any(map(inspection.has_switches, watched)),
    )
    return _with_regimen(ode, regimen, arguments, state) if regimen and regimen in timed else ode


def _trace_settling(
    f: Callable[..., Any],
    timing: Timing,
    initial_program: Program,
    arguments: Arguments,
    state: Layout,
) -> Ode:
    """Return the system before t0. No event stops it, and only a period has timed jumps."""
    steady = arguments.before
    assert steady is not None
    kept: Entries = tuple(
        dataclasses.replace(x, stop=False) for x in timing.jumps if isinstance(x, Event)
    )
    period_program = None
    if steady.period is not None:
        if arguments.regimen is not None:
            raise ValueError(
                "y0: a SteadyState with a period cannot repeat the doses of a table; give the "
                "table a row with SS = 1 and II, and pass a plain y0"
            )
        kept += tuple(x for x in timing.jumps if isinstance(x, Jump) and x.repeats is not False)
        period_program = _trace(steady.period_for, (), arguments, "SteadyState's period(params)")
    # The solve that follows tells of a dose that is in doubt.
    timing = timing._replace(jumps=kept, start=timing.start._replace(fails=False))
    ode = _trace_system(f, timing, initial_program, arguments, state)
    return dataclasses.replace(
        ode, period_program=period_program, constants=[], initial_constants=[]
    )


def _with_regimen(ode: Ode, regimen: Regimen, arguments: Arguments, state: Layout) -> Ode:
    """Add what a regimen needs beside its jumps."""

    def table_of(member: Callable[[Course], tuple[Array, ...]]) -> Program:
        def table(params: Any) -> Float[Array, "members k"]:
            return jnp.stack(member(Course(regimen, params, state)))

        return _trace(table, (), arguments, "jumps: doses")

    return dataclasses.replace(
        ode,
        infusion_program=table_of(Course.infusions) if regimen.has_infusions else None,
        cycle_program=table_of(Course.cycle_table) if regimen.num_steady_states else None,
        dosed=regimen.positions_in(state),
        num_stored_states=regimen.num_stored_states,
        steady_kinds=regimen.steady_kinds,
        adds_steady_states=bool(regimen.has_baseline.any()),
    )


def _with_history(
    ode: Ode,
    f: Callable[..., Any],
    outputs: Callable[..., Any] | None,
    timing: Timing,
    arguments: Arguments,
    state: Layout,
) -> Ode:
    """Add the system behind a row with SS, in which nothing of the table changes with the time.

    That system also shows whether the user's own functions read the time.
    """
    regimen = arguments.regimen
    assert regimen is not None
    own = ode
    if regimen.changes_with_time and (regimen.num_steady_states or regimen.restarts_clock):
        initial_program, _ = _trace_initial_value(dataclasses.replace(arguments, is_history=True))
        arguments = dataclasses.replace(arguments, before=None, is_history=True)
        own = _trace_system(f, timing, initial_program, arguments, state)
        if regimen.num_steady_states:
            history = dataclasses.replace(
                own, constants=[], initial_constants=[], num_covariates=len(arguments.covariates)
            )
            ode = dataclasses.replace(ode, history=history)
        if outputs is not None:
            output_program, _ = _trace_outputs(outputs, arguments, state, timing.times)
            own = dataclasses.replace(own, output_program=output_program)
    if regimen.restarts_clock and any(map(inspection.reads_time, own.watching_outputs().watched)):
        warn(
            "jumps: TIME starts again after a reset in the dosing table, but the t that your "
            "functions read runs on. If they mean the table's TIME, give each occasion an ID of "
            "its own. Otherwise let TIME run on in the table too."
        )
    return ode


def _trace_jumps(table: Timetable, arguments: Arguments, state: Layout) -> dict[str, Any]:
    """Return the fields of an `Ode` that describe its jumps."""
    if table.is_empty:
        return {}
    times = _trace(table.times, (), arguments, "jumps: times(params)")
    fields = {"times_program": times, "action_program": _trace(table.actions, (), arguments)}
    regimen = table.regimen
    if regimen is None and not table.changing:
        return fields

    def changed(*own: Any) -> Float[Array, "d"]:
        *due, y, params = own
        return table.changed(Due(*due), y, params)

    t, y = _time_and_state(arguments, state)
    by_change = np.zeros(len(table.changing), arguments.dtype)
    nothing_due = Due(by_change, by_change, t, y)
    changed_program = _trace(changed, (*nothing_due, y), arguments)
    node, constants = arguments.example_node(), arguments.params.constants

    # These two call the program, so that the user's functions need not be traced again.
    def change(own: tuple[Array, ...], node: Array, constants: list[Array]) -> Float[Array, "d"]:
        flags, y, stored = own
        due = table.due(flags, stored, arguments.params_at(node, constants))
        return changed_program((*due, y), node, constants) - y

    def at_nth_times(n: Array, y: Array, node: Array, constants: list[Array]) -> Float[Array, "d"]:
        params = arguments.params_at(node, constants)
        each = table.times_of_changes(params)
        nth = jnp.array([x.at[n].get(mode="clip") if len(x) else t for x in each], t.dtype)
        return changed_program((*nothing_due._replace(times=nth), y), node, constants)

    if table.most_changes and has_indices(changed_program):
        numbers = np.arange(table.most_changes, dtype=np.int32)
        probe = trace(at_nth_times, numbers[0], y, node, constants)
        check_indices(probe, CHANGE, constants, instants=numbers)
    stored = np.zeros((0 if regimen is None else regimen.num_stored_states, len(y)), y.dtype)
    return fields | {
        "change_program": trace(change, (np.zeros(times.shape, bool), y, stored), node, constants),
        "changed_program": changed_program,
        "num_changes": len(table.changing),
    }


def _trace_events(
    events: tuple[Event, ...], arguments: Arguments, state: Layout
) -> tuple[Program | None, Program | None]:
    """Return the programs for the events' levels, and for their effect."""
    if not events:
        return None, None

    def levels(t: Array, y: Array, params: Any) -> Float[Array, "E"]:
        params = arguments.at_time(params, t)
        return jnp.stack([event.level_at(t, state.unflatten(y), params) for event in events])

    def effect(fires: Array, t: Array, y: Array, params: Any) -> Float[Array, "d"]:
        return total_effect(events, fires, t, y, arguments.at_time(params, t), state)

    examples = _time_and_state(arguments, state)
    level_program = _trace(levels, examples, arguments, WHEN)
    if all(event.change is None for event in events):
        return level_program, None
    fires = np.zeros(len(events), bool)
    return level_program, _trace(effect, (fires, *examples), arguments, CHANGE)


def _trace_outputs(
    g: Callable[..., Any], arguments: Arguments, state: Layout, times: Times
) -> tuple[Program, Layout]:
    """Return the program for the flat outputs, and the form in which `g` returns them."""
    usage = "outputs(t, y, params)"
    check_signature(g, "outputs", ("t", "y", "params"))
    layouts: list[Layout] = []

    def outputs(t: Array, y: Array, params: Any) -> Float[Array, "k"]:
        values = call(g, usage, t, state.unflatten(y), params=arguments.at_time(params, t))
        layouts.append(Layout.of(values, "outputs"))
        return layouts[-1].flatten(values, "outputs")

    examples = _time_and_state(arguments, state)
    program = _trace(outputs, examples, arguments, usage, instants_within(times))
    return program, layouts[-1]


def _time_and_state(arguments: Arguments, state: Layout) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((), arguments.dtype), np.zeros(state.size, arguments.dtype)


def _trace(
    function: Callable[..., Array],
    examples: tuple[np.ndarray, ...],
    arguments: Arguments,
    usage: str | None = None,
    instants: np.ndarray | None = None,
) -> Program:
    """Trace function(*examples, params), and check its indices if it has a `usage`."""

    def at_node(own: tuple[Array, ...], node: Float[Array, "m"], constants: list[Array]) -> Array:
        return function(*own, arguments.params_at(node, constants))

    constants = arguments.params.constants
    program = trace(at_node, examples, arguments.example_node(), constants)
    if usage is not None:
        check_indices(program, usage, constants, instants=instants)
    return program
