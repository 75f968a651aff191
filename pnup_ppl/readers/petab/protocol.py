"""One ODE for several experiments, by writing their conditions into the model's equations.

A *run* is one solve: a pre-equilibration, or an experiment from its first time on. The runs differ
only in some formulas. Whoever asks for a `Protocol` says how a solve is to choose among those, as
by a column of inputs for a batch.

A first condition replaces initial values, and the model's initial assignments follow it. A later
one is a `Jump`, so what it sets must be a state. A constant that merely differs before and after a
pre-equilibration stays a constant, since the two are separate solves. That keeps the system small.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from pnup_ppl.readers.petab.tables import Changes, Experiment, Tables
from pnup_ppl.readers.sbml import operators
from pnup_ppl.readers.sbml.equations import UNSET, amount_name, concentration_name, label
from pnup_ppl.readers.sbml.formulas import SYMBOL, TIME, Formula
from pnup_ppl.readers.sbml.system import State, System
from pnup_ppl.solvers.common.event_search import SAME_TIME
from pnup_ppl.system.jumps import Jump

Choose = Callable[[Sequence[Formula]], Formula]
"""Given a formula for each run, returns one that has the right value in all."""

Values = dict[str, Formula]

_LEAD_IN_ROUNDINGS = 1024
"""This is a few times the margin of a comparison in `sbml/comparisons.py`."""


class Run(NamedTuple):
    t0: float
    first: Values
    """The values at the start."""
    later: list[tuple[float, Values]]
    follows: int | None
    """The number of the pre-equilibration whose state it starts from."""


class Protocol:
    """The equations of some experiments.

    Attributes:
        runs: The distinct pre-equilibrations, followed by the experiments.
        equations: The model with the nominal values, the conditions and the observables.
        renamed: For each parameter of the table that a condition sets, the name of its own value.
    """

    def __init__(self, tables: Tables, experiments: Sequence[Experiment], choose: Choose) -> None:
        self._tables, self._choose = tables, choose
        model, self._formulas = tables.equations, tables.equations.formulas
        added = [key for key in (*tables.parameters, *tables.targets) if key not in model.rules]
        added = [key for key in added if key not in model.parameters]
        self.equations = equations = dataclasses.replace(
            model,
            parameters=(*model.parameters, *added),
            rules=model.rules | {key: x.formula for key, x in tables.observables.items()},
            initial=model.initial | {key: self._formulas.symbol(UNSET + key) for key in added},
            slopes=dict(model.slopes),
        )
        for key, parameter in tables.parameters.items():
            equations.initial[key] = self._formulas.number(parameter.nominal)

        self.renamed: dict[str, str] = {}
        for key in self._carried(experiments):
            self._make_state(key)
        self.runs = self._runs(experiments)
        self.num_settling = len(self.runs) - len(experiments)
        for key in _keys(run.first for run in self.runs):
            self._set_at_start(key)
        self._times, self._changes = self._later_changes()

    def jumps(self, system: System) -> list[Jump]:
        if not self._times:
            return []
        times = functools.partial(_times_of_changes, system, self._times)
        change = functools.partial(_changed, system, self._times, self._changes)
        return [Jump(times, change, replace=True)]

    def last_switch(self, system: System) -> list[Jump]:
        """Mark the times that the model compares the time with, so that no solve rests earlier.

        For a comparison such as time < T or time − T < 0, the sides differ by T − t0 at the start.
        """
        formulas, equations = self._formulas, self.equations
        roots = [*equations.slopes.values(), *(event.trigger for event in equations.events)]
        marks = []
        for formula in formulas.terms_in(roots, equations.rules):
            term = formulas[formula]
            is_relation = term.operator in operators.RELATIONS
            if is_relation and TIME in formulas.symbols_in([formula], equations.rules):
                gap = formulas.apply("abs", formulas.apply("minus", *term.operands))
                marks.append(formulas.apply("plus", formulas.symbol(TIME), gap))
        last = [formulas.apply("max", *marks)]
        return [Jump(functools.partial(_values_at_start, system, last))] if marks else []

    def reads(self, outputs: Iterable[Formula] = ()) -> set[str]:
        """Return all names that a solve depends on, with these formulas as its outputs."""
        equations = self.equations
        roots = [*outputs, *equations.slopes.values(), *self._times, *self._changes.values()]
        for event in equations.events:
            parts = (event.trigger, event.priority, event.delay, *event.assignments.values())
            roots += [x for x in parts if x is not None]
        now = self._formulas.symbols_in(roots, equations.rules)
        starts = map(self._formulas.symbol, [*now, *equations.slopes])
        return {*now, *self._formulas.symbols_in(starts, equations.at_start)}

    def _carried(self, experiments: Sequence[Experiment]) -> list[str]:
        """Return the ids that must be states, though the model may hold them constant."""
        equations, symbols_in = self.equations, self._formulas.symbols_in
        carried = _keys(period.changes for x in experiments for period in x.periods[1:])
        switched: list[Formula | None] = []
        names = []
        for before, (period, *_) in experiments:
            old, new = _values(before or {}), _values(period.changes)
            for key in _keys([old, new] if before is not None else []):
                if old.get(key) != new.get(key) or self._reads_model(new[key]):
                    names.append(key)
                    switched.append(new.get(key))
        if not names:
            return carried

        sizes = {species.compartment for species in equations.species.values()}
        constants = {key: x for key, x in equations.initial.items() if key not in equations.slopes}
        if self._tables.version == 1:
            # An initial assignment follows the new condition, but a species keeps its value.
            for key, species in equations.species.items():
                read = symbols_in([self._formulas.symbol(species.stated)], equations.at_start)
                if key not in equations.ruled and not set(names).isdisjoint(read):
                    carried.append(key)
            is_needed = set()
        else:
            # An initial assignment is made only once, so it must go on reading the old value.
            given = [x.value for e in experiments for x in (e.before or {}).values()]
            is_needed = set(symbols_in([*constants.values(), *given], equations.at_start))
            pairs = zip(names, switched, strict=True)
            is_needed |= {key for key, x in pairs if x is not None and self._reads_model(x)}
        # Only a change within a solve can set off an event.
        is_needed |= {*equations.species, *sizes, *(names if equations.events else ())}
        return carried + [key for key in names if key in is_needed]

    def _reads_model(self, formula: Formula) -> bool:
        names = self._formulas.symbols_in([formula])
        return any(x not in self._tables.parameters or x in self.equations.slopes for x in names)

    def _make_state(self, key: str) -> None:
        equations = self.equations
        equations.slopes.setdefault(equations.state_of(key), self._formulas.number(0))
        for symbol, species in equations.species.items():
            if key in (symbol, species.compartment):
                (derived,) = {amount_name(symbol), concentration_name(symbol)} - {species.kept}
                equations.rules.setdefault(derived, equations.conversions[derived])
                if symbol not in equations.ruled:
                    equations.slopes.setdefault(species.kept, self._formulas.number(0))

    def _runs(self, experiments: Sequence[Experiment]) -> list[Run]:
        settling: list[Run] = []
        runs = []
        for before, (period, *others) in experiments:
            t0, first = period.time, _values(period.changes)
            later = [(x.time, _values(x.changes)) for x in others if x.changes]
            if before is None:
                runs.append(Run(t0, first, later, None))
                continue
            run = Run(t0, _values(before), [], None)
            if run not in settling:
                settling.append(run)
            first, at_once = self._after_settling(run.first, first)
            later = [(t0, at_once), *later] if at_once else later
            runs.append(Run(t0, first, later, settling.index(run)))
        return settling + runs

    def _after_settling(self, old: Values, new: Values) -> tuple[Values, Values]:
        """Return the values at the start of an experiment, and the changes to the steady state."""
        equations = self.equations
        states = [key for key in _keys([old, new]) if equations.state_of(key) in equations.slopes]
        if self._tables.version == 2:
            constants = {key: x for key, x in new.items() if key not in states}
            return old | constants, {key: new[key] for key in states if key in new}
        # In version 1 an empty cell keeps a state, but gives a constant the model's value again.
        at_once = {}
        for key in states:
            moves = key in equations.species or key in self._tables.equations.slopes
            if key in new or not moves:
                equations.initial[f"{key} at the start"] = self._formulas.symbol(key)
                at_once[key] = self._formulas.symbol(f"{key} at the start")
        return new, at_once

    def _set_at_start(self, key: str) -> None:
        initial, species = self.equations.initial, self.equations.species.get(key)
        own = initial.pop(key if species is None else species.stated)
        if key in self._tables.parameters:  # Only a forecast's condition can set such a one.
            self.renamed[key] = f"{key} in the table"
            initial[self.renamed[key]], own = own, self._formulas.symbol(self.renamed[key])
        if species is not None and species.stated != species.meant:
            operator = "times" if species.meant == amount_name(key) else "divide"
            own = self._formulas.apply(operator, own, self._formulas.symbol(species.compartment))
        options = [run.first.get(key, own) for run in self.runs]
        if species is None and key not in (*self._tables.equations.parameters, *self.renamed):
            # Only observables read it, and nothing is observed during a pre-equilibration.
            options[: self.num_settling] = options[-1:] * self.num_settling
        initial[key if species is None else species.meant] = self._chosen(options)

    def _later_changes(self) -> tuple[list[Formula], Values]:
        """Return the times of the changes, and each state after the one that is due."""
        formulas, times = self._formulas, []
        new: Values = {}
        for number in range(max(len(run.later) for run in self.runs)):
            periods = [[*run.later[number:], (math.inf, {})][0] for run in self.runs]
            times.append(self._chosen([formulas.number(time) for time, _ in periods]))
            is_due = formulas.apply("eq", formulas.symbol(TIME), times[-1])
            for key in _keys(values for _, values in periods):
                old = formulas.symbol(key)
                value = self._chosen([values.get(key, old) for _, values in periods])
                new[key] = formulas.apply("piecewise", value, is_due, new.get(key, old))

        changes = {self.equations.state_of(key): value for key, value in new.items()}
        # Unlike an event, a condition that resizes a compartment keeps the concentrations in it.
        for key, (size, meant, _, kept) in self.equations.species.items():
            if kept != meant and (key in new or size in new):
                factors = (new.get(x, formulas.symbol(x)) for x in (key, size))
                changes[kept] = formulas.apply("times", *factors)
        return times, changes

    def _chosen(self, options: Sequence[Formula]) -> Formula:
        """A value that the model leaves out is needed only if some run does not set it."""
        is_unset = [
            self._formulas[x].operator == SYMBOL and self._formulas[x].text.startswith(UNSET)
            for x in options
        ]
        if any(is_unset):
            return options[is_unset.index(True)]
        return options[0] if len(set(options)) == 1 else self._choose(options)


def _values(changes: Changes) -> Values:
    return {key: change.value for key, change in changes.items()}


def _keys(mappings: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


def _values_at_start(system: System, formulas: list[Formula], params: Mapping[str, Any]) -> Any:
    return jnp.array(list(map(system.at_start(params).number, formulas)))


def _times_of_changes(system: System, times: list[Formula], params: Mapping[str, Any]) -> Any:
    """A condition precedes an event at its time. The solver has them the other way round, so the
    change comes a little early, by more than what counts as the same time."""
    stated = _values_at_start(system, times, params)
    if not system.equations.events:
        return stated
    t0 = system.at_start(params).symbol(TIME)
    rounding = _LEAD_IN_ROUNDINGS * jnp.finfo(stated.dtype).eps * abs(stated)
    early = stated - rounding - 4 * SAME_TIME * (stated - t0)
    return jnp.where((stated > t0) & (stated < math.inf), early, stated)


def _changed(
    system: System, times: list[Formula], changes: Values, t: Any, y: State, params: Any
) -> State:
    """All values are read before any is set, and at the time that the table states."""
    stated = _values_at_start(system, times, params)
    now = system.at(jnp.where(stated >= t, stated, math.inf).min(), y, params)
    return {label(name): now.number(formula) for name, formula in changes.items()}
