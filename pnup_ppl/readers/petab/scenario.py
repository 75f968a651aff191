"""What a forecast's `condition` and `params` mean: an experiment, and how it is observed."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

from pnup_ppl.readers.petab.consistency import check_settable
from pnup_ppl.readers.petab.sheets import located
from pnup_ppl.readers.petab.tables import Change, Changes, Experiment, Parameter, Period, Tables
from pnup_ppl.readers.sbml import ids
from pnup_ppl.readers.sbml.formulas import Formula

_MOST_SHOWN = 6


class Scenario(NamedTuple):
    tables: Tables
    """They have a further parameter for each value that the user gave to an id of the model."""
    experiment: Experiment
    like: Collection[str]
    """The ids of the problem's experiments that it stands for."""
    values: dict[str, Any]
    """The numbers and priors, by parameter."""


def scenario_for(tables: Tables, condition: Any, params: Any) -> Scenario:
    equations = tables.equations
    placeholders = [
        x for observable in tables.observables.values() for x in observable.placeholders
    ]
    settable = [*tables.parameters, *tables.targets, *equations.parameters, *equations.species]
    given = ids.read_values(params, [*settable, *placeholders], tables.name)
    new: dict[str, Any] = {}
    if isinstance(condition, str | None):
        experiment, like = _named(tables, condition)
    else:
        new = ids.read_values(condition, settable, tables.name, "condition")
        experiment, like = _from_common_start(tables, {}, tables.experiments), []
    for key in new.keys() & given.keys():
        raise ValueError(f"condition and params both name {key!r}; give it only once")

    values = {}
    for key, value in (given | new).items():
        with located("condition" if key in new else "params"):
            check_settable(key, tables)
        if key not in new and (key in tables.parameters or key in placeholders):
            values[key] = value
            continue
        # The id itself may have another value before the start, or after a later change.
        values[name := f"new {key}"] = value
        change = {key: Change("", equations.formulas.symbol(name))}
        experiment = (
            _in_period(experiment, 0, change)
            if key in new
            else _replaced(tables, experiment, change)
        )

    added = {key: Parameter("", math.nan, None) for key in values if key not in tables.parameters}
    tables = dataclasses.replace(tables, parameters=tables.parameters | added)
    return Scenario(tables, experiment, like, values)


def observables_of(
    tables: Tables, like: Collection[str], given: Collection[str]
) -> dict[str, Formula]:
    """Fill each observable's placeholders as its measurements do, unless they are `given`.

    Those of the experiment itself go first. If they still differ, as for a scaling by gel, each
    filling is an output of its own, such as "pErk[scale_gel1]".
    """
    formulas, found = tables.equations.formulas, {}
    for key, observable in tables.observables.items():
        read = formulas.symbols_in([observable.formula])
        open_ = [i for i, x in enumerate(observable.placeholders) if x in read and x not in given]
        rows = [x for x in tables.measurements if x.observable == key]
        rows = [x for x in rows if x.experiment in like] or rows
        fillings = (
            dict.fromkeys(tuple(x.overrides[i] for i in open_) for x in rows) if open_ else [()]
        )
        for filling in fillings:
            replacements = {
                observable.placeholders[i]: formulas.symbol(x)
                if isinstance(x, str)
                else formulas.number(x)
                for i, x in zip(open_, filling, strict=True)
            }
            name = key if len(fillings) == 1 else f"{key}[{';'.join(map(str, filling))}]"
            found[name] = formulas.substituted(observable.formula, replacements)
    return found


def _in_period(experiment: Experiment, number: int, change: Changes) -> Experiment:
    periods = list(experiment.periods)
    periods[number] = periods[number]._replace(changes=periods[number].changes | change)
    return experiment._replace(periods=tuple(periods))


def _replaced(tables: Tables, experiment: Experiment, change: Changes) -> Experiment:
    """Replace the value that an experiment gives an id, or else the one that it starts out with."""
    (key,) = change
    setting = [i for i, period in enumerate(experiment.periods) if key in period.changes]
    if len(setting) > 1:
        raise ValueError(
            f"params names {key!r}, which the experiment sets {len(setting)} times; let its "
            "conditions read parameters of the table, and give those"
        )
    if setting or experiment.before is None:
        return _in_period(experiment, setting[0] if setting else 0, change)
    experiment = experiment._replace(before=experiment.before | change)
    is_carried = tables.version == 2 or key in (*tables.equations.species, *tables.equations.slopes)
    return experiment if is_carried else _in_period(experiment, 0, change)


def _named(tables: Tables, name: str | None) -> tuple[Experiment, list[str]]:
    experiments = tables.experiments
    if name is None:
        if len(experiments) > 1:
            raise ValueError(
                f"{tables.name} has {len(experiments)} experiments; pass condition, with an id "
                f"such as {list(experiments)[:_MOST_SHOWN]} or a dict of new values"
            )
        (name,) = experiments
    if name in experiments:
        return experiments[name], [name]
    if name not in tables.conditions:
        raise ids.unknown(name, "condition", [*experiments, *tables.conditions], tables.name)
    like = [key for key, x in experiments.items() if name in x.periods[0].conditions]
    return _from_common_start(tables, tables.conditions[name], like or experiments), like


def _from_common_start(tables: Tables, changes: Changes, among: Collection[str]) -> Experiment:
    """A condition gets the pre-equilibration and the first time that these experiments share."""

    def start_of(key: str) -> tuple[Any, float]:
        before, (first, *_) = tables.experiments[key]
        values = None if before is None else frozenset((x, y.value) for x, y in before.items())
        return values, first.time

    starts = {start_of(key): key for key in among}
    if len(starts) > 1:
        raise ValueError(
            "condition: the experiments differ in their pre-equilibration or their first time. "
            f"Name one, such as {list(starts.values())[:_MOST_SHOWN]}, and put any new values in "
            "params"
        )
    before, (first, *_) = tables.experiments[next(iter(among))]
    return Experiment(before, (Period(first.time, changes),))
