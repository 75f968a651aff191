"""Check that every id in the tables means something in the model, and the reverse.

The `petab` package would parse each formula five more times for this, and could name no row.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

from pnup_ppl.readers.petab.sheets import located
from pnup_ppl.readers.petab.tables import Measurement, Tables
from pnup_ppl.readers.sbml.formulas import TIME, Formula
from pnup_ppl.readers.sbml.ids import hint_for


def check_ids(tables: Tables) -> None:
    equations, targets = tables.equations, tables.targets
    in_model = {*equations.parameters, *equations.species, *equations.reactions}
    known = {TIME, *in_model, *tables.parameters, *targets}
    used: set[str] = set()

    def check_known(names: Iterable[str], also: Collection[str] = ()) -> None:
        for name in names:
            if name not in known and name not in also:
                raise ValueError(
                    f"{name!r} is neither in the model nor in the parameter table; "
                    + hint_for(name, sorted({*known, *also} - {TIME}))
                )
            used.add(name)

    def symbols(*formulas: Formula) -> list[str]:
        return equations.formulas.symbols_in(formulas)

    for key, observable in tables.observables.items():
        with located(observable.place):
            if key in known:
                raise ValueError(f"the model or another table has the id {key!r} too; rename it")
            if observable.noise == equations.formulas.number(math.inf):
                raise ValueError("noiseFormula is infinite; give a finite one")
            check_known(symbols(observable.formula, observable.noise), _readable(tables, key))
    definitions = {key: x.formula for key, x in tables.observables.items()}
    for key, observable in tables.observables.items():
        if key in equations.formulas.symbols_in([observable.formula], definitions):
            raise ValueError(f"{observable.place}: {key!r} is defined by itself; break the circle")
    for changes in tables.conditions.values():
        for change in changes.values():
            with located(change.place):
                check_known(symbols(change.value))
    for measurement in tables.measurements:
        with located(measurement.place):
            check_known(x for x in measurement.overrides if isinstance(x, str))
            _check_numbers(measurement, tables)

    for kind in (tables.parameters, targets):
        for key, entry in kind.items():
            with located(entry.place):
                if key not in in_model and key not in used:
                    hint = hint_for(key, [*equations.parameters, *equations.species])
                    raise ValueError(f"nothing in the problem reads {key!r}; {hint}")
                check_settable(key, tables)
    for key, parameter in tables.parameters.items():
        with located(parameter.place):
            if key in targets:
                raise ValueError(f"{targets[key].place} sets {key!r} too; remove one of the two")
            if key in equations.species:
                raise ValueError(f"{key!r} is a species; let a condition set it to a parameter")
            if math.isinf(parameter.nominal):
                raise ValueError("nominalValue is infinite; give a finite number")


def check_settable(key: str, tables: Tables) -> None:
    if key in tables.equations.ruled or key in tables.equations.reactions:
        raise ValueError(f"the model computes {key!r} at all times; set the values that it reads")


def _readable(tables: Tables, key: str) -> set[str]:
    """Another observable may be read unless it has placeholders, which no row would fill."""
    formulas = tables.equations.formulas
    others = {
        other
        for other, x in tables.observables.items()
        if not x.placeholders or set(x.placeholders).isdisjoint(formulas.symbols_in([x.formula]))
    }
    return {key, *others, *tables.observables[key].placeholders}


def _check_numbers(measurement: Measurement, tables: Tables) -> None:
    start = tables.experiments[measurement.experiment].periods[0].time
    if not measurement.time >= start:
        raise ValueError(
            f"the time {measurement.time:g} lies before the start at {start:g}; move one of the two"
        )
    numbers = [x for x in (measurement.value, *measurement.overrides) if not isinstance(x, str)]
    if not all(map(math.isfinite, numbers)):
        raise ValueError("the measurement or a parameter of it is not finite; remove the row")
