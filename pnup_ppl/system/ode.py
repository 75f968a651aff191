"""The user's equations as a solver sees them: traced functions of flat vectors."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, Tree, static
from pnup_ppl.core.program import Program
from pnup_ppl.system import inspection, pulses
from pnup_ppl.system.dosing.delivery import Infusions
from pnup_ppl.system.events import EventKind


class Call(NamedTuple):
    """One of an ODE's methods, and examples of its arguments before the node's inputs."""

    method: Callable[..., Array]
    examples: tuple[np.ndarray, ...]


class InputParts(NamedTuple):
    """The inputs of n nodes, and the states that settling has appended to them."""

    own: Float[Numeric, "n m"]
    y0: Float[Numeric, "n d"] | None
    steady_states: Float[Numeric, "n K d"] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Ode:
    """An ODE for a flat state of d entries, with J jump times, E events and k outputs, as a pytree.

    In each method, `inputs` are the m uncertain values of one node. The constants are leaves of the
    pytree, so they can change between calls without a new compilation.
    """

    initial_program: Program
    field_program: Program
    times_program: Program | None = None
    """Gives the times of all jumps. It is None if there are no jumps."""
    action_program: Program | None = None
    """Gives what happens at each of those times."""
    change_program: Program | None = None
    """Gives what the jumps add to the state. It is None if no jump changes the state."""
    changed_program: Program | None = None
    """Gives the state after those jumps, in a form that does not grow with their number."""
    level_program: Program | None = None
    """Gives the `when` of each event. It is None if there are no events."""
    effect_program: Program | None = None
    """Gives the state after the events. It is None if no event changes the state."""
    output_program: Program | None = None
    """Gives what a result describes in place of the state, if anything."""
    period_program: Program | None = None
    """Gives the period with which a settling system repeats, if it has one."""
    infusion_program: Program | None = None
    """Gives the infusions of a regimen, if it has any."""
    cycle_program: Program | None = None
    """Gives the doses that the steady states of a regimen repeat, if it has any."""
    before: Ode | None = None
    """The system that settles before t0, if `y0` is a `SteadyState`. Use `settling` to get it."""
    history: Ode | None = None
    """The system behind a row with SS, unless it is this one. That row's covariates follow its
    inputs. Use `behind_steady_rows` to get it."""
    initial_constants: list[Numeric]
    """The floats and arrays in `y0`."""
    constants: list[Numeric]
    """The floats and arrays in `params`."""
    size: int = static()
    """The number of states."""
    dtype: np.dtype = static()
    events: tuple[EventKind, ...] = static()
    has_roots: bool = static()
    """Whether the field takes a root or a real power, which is singular at zero."""
    has_switches: bool = static()
    """Whether any of the `watched` functions chooses between formulas by the time."""
    watches_outputs: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether the outputs are wanted at all times, and not only at the output times."""
    starts_from_inputs: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether a node's inputs are followed by its initial state, which was found by settling."""
    num_changes: int = dataclasses.field(default=0, metadata={"static": True})
    """How many `Jump`s have a change."""
    dosed: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The places of the states that a regimen can dose."""
    num_stored_states: int = dataclasses.field(default=0, metadata={"static": True})
    """How many states a regimen can put in: none, or y0 and its K steady states."""
    steady_kinds: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    """See `Regimen.steady_kinds`."""
    adds_steady_states: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether any of them is added to the present state."""
    num_covariates: int = dataclasses.field(default=0, metadata={"static": True})
    """How many covariates follow the inputs, if this is a `history`."""
    has_steady_inputs: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether those K states have been found, and stand last in a node's inputs."""
    known_inputs: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The inputs that no traced value reaches, such as a subject's weight. They get no column."""

    @property
    def num_steady_states(self) -> int:
        return max(self.num_stored_states - 1, 0)

    @property
    def has_jumps(self) -> bool:
        """Whether any jump was declared."""
        return self.times_program is not None

    @property
    def has_changes(self) -> bool:
        """Whether any jump changes the state."""
        return self.change_program is not None

    @property
    def has_restarts(self) -> bool:
        """Whether any jump or event was declared."""
        return self.has_jumps or bool(self.events)

    @property
    def has_outputs(self) -> bool:
        return self.output_program is not None

    @property
    def result_size(self) -> int:
        """The numbers that a solution has at each time: its outputs, or else its states."""
        return self.size if self.output_program is None else self.output_program.shape[0]

    @property
    def programs(self) -> dict[str, Program]:
        """The user's functions, by the names of their fields."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Program)}

    @property
    def watched(self) -> list[Program]:
        """The functions of (t, y) whose switches and pulses no step may pass over."""
        outputs = self.output_program if self.watches_outputs else None
        return [x for x in (self.field_program, self.level_program, outputs) if x is not None]

    @property
    def reads_time(self) -> bool:
        """Whether the field may depend on the time."""
        return inspection.reads_time(self.field_program)

    @property
    def settling(self) -> Ode:
        """The system before t0. It shares this one's constants, so a gradient counts them once."""
        assert self.before is not None
        return dataclasses.replace(
            self.before, constants=self.constants, initial_constants=self.initial_constants
        )

    @property
    def behind_steady_rows(self) -> Ode:
        if self.history is None:
            return self
        return dataclasses.replace(
            self.history,
            constants=self.constants,
            initial_constants=self.initial_constants,
            starts_from_inputs=self.starts_from_inputs,
        )

    def calls(self) -> dict[str, Call]:
        """Return how each of the `programs` is called."""
        t, y = np.zeros((), self.dtype), np.zeros(self.size, self.dtype)
        due = np.zeros(self.times_program.shape if self.times_program else 0, bool)
        stored = np.zeros((self.num_stored_states, self.size), self.dtype)
        by_change = np.zeros(self.num_changes, self.dtype)
        calls = {
            "initial_program": Call(Ode.initial_value, ()),
            "field_program": Call(Ode.field, (t, y)),
            "times_program": Call(Ode.jump_times, ()),
            "action_program": Call(Ode.actions, ()),
            "change_program": Call(Ode.change, (due, y, stored)),
            "changed_program": Call(Ode.changed, (by_change, by_change, t, y, y)),
            "level_program": Call(Ode.levels, (t, y)),
            "effect_program": Call(Ode.effect, (np.zeros(len(self.events), bool), t, y)),
            "output_program": Call(Ode.outputs, (t, y)),
            "period_program": Call(Ode.period, ()),
            "infusion_program": Call(Ode.infusion_table, ()),
            "cycle_program": Call(Ode.cycle_table, ()),
        }
        return {name: calls[name] for name in self.programs}

    def with_programs(self, rewrite: Callable[[Program], Program]) -> Ode:
        rewritten: dict[str, Any] = {name: rewrite(old) for name, old in self.programs.items()}
        return dataclasses.replace(self, **rewritten)

    def without_outputs(self) -> Ode:
        return dataclasses.replace(self, output_program=None) if self.has_outputs else self

    def watching_outputs(self) -> Ode:
        """Return the ODE for a solve that follows the outputs between the output times."""
        if self.output_program is None:
            return self
        has_switches = self.has_switches or inspection.has_switches(self.output_program)
        return dataclasses.replace(self, watches_outputs=True, has_switches=has_switches)

    def settled(self) -> Ode:
        """Return the ODE for inputs to which the settled state has been appended."""
        return dataclasses.replace(self, before=None, starts_from_inputs=True)

    def with_steady_inputs(self) -> Ode:
        """Return the ODE for inputs to which the regimen's steady states have been appended."""
        return dataclasses.replace(self, cycle_program=None, history=None, has_steady_inputs=True)

    def split(self, inputs: Float[Numeric, "n m"]) -> InputParts:
        """Take apart the inputs that a solver is given. The methods below want only `own`."""
        y0 = steady_states = None
        if self.has_steady_inputs:
            count = self.num_steady_states * self.size
            steady_states = inputs[:, -count:].reshape(len(inputs), -1, self.size)
            inputs = inputs[:, :-count]
        if self.starts_from_inputs:
            inputs, y0 = inputs[:, : -self.size], inputs[:, -self.size :]
        return InputParts(own=inputs, y0=y0, steady_states=steady_states)

    def initial_value(self, inputs: Float[Array, "m"]) -> Float[Array, "d"]:
        return self.initial_program(inputs, self.constants, self.initial_constants)

    def field(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> Float[Array, "d"]:
        return self.field_program(t, y, inputs, self.constants)

    def switches(
        self, t: Float[Array, ""], inputs: Float[Array, "m"]
    ) -> tuple[Float[Array, "k"], Float[Array, "k"]]:
        """Return the choices of formula at time t, and the smooth levels that decide them."""
        # These choices do not depend on the state, so any state serves.
        any_state = jnp.ones(self.size, self.dtype)
        switching = filter(inspection.has_switches, self.watched)
        return _joined(
            [inspection.switches(x, t, any_state, inputs, self.constants) for x in switching]
        )

    def phases(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> pulses.Phases:
        """Return the arguments of the functions that can shape a pulse."""
        return _joined([pulses.phases(x, t, y, inputs, self.constants) for x in self.watched])

    def jump_times(self, inputs: Float[Array, "m"]) -> Float[Array, "J"]:
        assert self.times_program is not None
        return self.times_program(inputs, self.constants)

    def actions(self, inputs: Float[Array, "m"]) -> Float[Array, "3 J"]:
        """Return the `Action`, its place and its amount, for each of the `jump_times`."""
        assert self.action_program is not None
        return self.action_program(inputs, self.constants)

    def changed(
        self,
        counts: Float[Array, "C"],
        times: Float[Array, "C"],
        keeps: Float[Array, ""],
        added: Float[Array, "d"],
        y: Float[Array, "d"],
        inputs: Float[Array, "m"],
    ) -> Float[Array, "d"]:
        """Return the state after a break. The first four arguments are those of `timetable.Due`."""
        assert self.changed_program is not None
        return self.changed_program((counts, times, keeps, added, y), inputs, self.constants)

    def change(
        self,
        due: Bool[Array, "J"],
        y: Float[Array, "d"],
        stored: Float[Array, "k d"],
        inputs: Float[Array, "m"],
    ) -> Float[Array, "d"]:
        """Return what the jumps that are due add to the state."""
        assert self.change_program is not None
        return self.change_program(due, y, stored, inputs, self.constants)

    def levels(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> Float[Array, "E"]:
        """Return the numbers at whose zeros the events fire."""
        assert self.level_program is not None
        return self.level_program(t, y, inputs, self.constants)

    def effect(
        self,
        fires: Bool[Array, "E"],
        t: Float[Array, ""],
        y: Float[Array, "d"],
        inputs: Float[Array, "m"],
    ) -> Float[Array, "d"]:
        """Return the state after the events that fire."""
        assert self.effect_program is not None
        return self.effect_program(fires, t, y, inputs, self.constants)

    def outputs(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> Float[Array, "k"]:
        assert self.output_program is not None
        return self.output_program(t, y, inputs, self.constants)

    def period(self, inputs: Float[Array, "m"]) -> Float[Array, ""]:
        assert self.period_program is not None
        return self.period_program(inputs, self.constants)

    def infusions(self, inputs: Float[Array, "m"]) -> Infusions:
        return Infusions(*self.infusion_table(inputs))

    def infusion_table(self, inputs: Float[Array, "m"]) -> Float[Array, "members I"]:
        """A program has one array as its result, so the members of a record are its rows."""
        assert self.infusion_program is not None
        return self.infusion_program(inputs, self.constants)

    def cycle_table(self, inputs: Float[Array, "m"]) -> Float[Array, "members+C K"]:
        """Return the members of `Cycles`, and then the covariates."""
        assert self.cycle_program is not None
        return self.cycle_program(inputs, self.constants)


def _joined(trees: list[Tree]) -> Tree:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *vectors: jnp.concatenate(vectors), *trees)
