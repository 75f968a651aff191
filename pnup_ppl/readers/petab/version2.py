"""The tables of PEtab 2. The `petab` package checks each row, and then how the tables agree."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from petab import v2 as petab
from petab.v2 import lint

from pnup_ppl.readers.petab import priors
from pnup_ppl.readers.petab.maths import FormulaReader
from pnup_ppl.readers.petab.priors import Law, Scale
from pnup_ppl.readers.petab.sheets import Row, Sheet, located, plain, read_sheet
from pnup_ppl.readers.petab.tables import (
    Change,
    Changes,
    Estimate,
    Experiment,
    Observable,
    Parameter,
    Period,
)
from pnup_ppl.readers.petab.version1 import measurement_of, parameter_of

_CONVERT = "convert the problem with petab.v2.petab1to2, or set format_version to 1"


def read_tables(files: Mapping[str, Sequence[Path]], reader: FormulaReader) -> dict[str, Any]:
    """Return the fields of `Tables` that the tables give."""
    parameters = _parameters(files["parameter"])
    observables, checked_observables = _observables(files["observable"], reader)
    conditions = _conditions(files["condition"], reader)
    experiments = _experiments(files["experiment"], conditions)
    sheet = read_sheet(
        files["measurement"],
        ["observableId", "time", "measurement", *(["experimentId"] if experiments else [])],
        ["experimentId", "observableParameters", "noiseParameters"],
        dict.fromkeys(["simulationConditionId", "preequilibrationConditionId"], _CONVERT),
    )
    measurements = _each(sheet, lambda row: measurement_of(row, row.cells.get("experimentId", "")))
    checked = _each(sheet, lambda row: petab.Measurement(**_plain_cells(row)))

    def with_measurements(count: int) -> Any:
        return petab.Problem(
            observable_tables=[petab.ObservableTable(checked_observables)],
            experiment_tables=[
                petab.ExperimentTable([petab.Experiment(id=x) for x in experiments])
            ],
            measurement_tables=[petab.MeasurementTable(checked[:count])],
        )

    _validate(
        sheet,
        with_measurements,
        lint.CheckMeasuredObservablesDefined(),
        lint.CheckMeasuredExperimentsDefined(),
        lint.CheckOverridesMatchPlaceholders(),
        lint.CheckPosLogMeasurements(),
    )
    if any(not x.experiment for x in measurements):
        experiments[""] = Experiment(None, (Period(0.0, {}),))
    return {
        "parameters": parameters,
        "observables": observables,
        "conditions": conditions,
        "experiments": experiments,
        "measurements": measurements,
        "measurement_table": sheet.frame(["measurement", "time"]),
    }


def _plain_cells(row: Row) -> dict[str, str]:
    return {heading: plain(cell) for heading, cell in row.cells.items()}


def _each(sheet: Sheet, read: Callable[[Row], Any]) -> list[Any]:
    results = []
    for row in sheet.rows:
        with located(row.place):
            results.append(read(row))
    return results


def _validate(sheet: Sheet, with_first_rows: Callable[[int], Any], *tasks: Any) -> None:
    def check(count: int) -> None:
        problem = with_first_rows(count)
        for task in tasks:
            if (issue := task.run(problem)) is not None:
                raise ValueError(issue.message)

    sheet.check(check)


def _parameters(paths: Sequence[Path]) -> dict[str, Parameter]:
    sheet = read_sheet(
        paths,
        ["parameterId", "estimate"],
        ["lowerBound", "upperBound", "nominalValue", "priorDistribution", "priorParameters"],
        dict.fromkeys(["objectivePriorType", "objectivePriorParameters"], _CONVERT),
    )

    def read(row: Row) -> tuple[Any, Parameter]:
        checked = petab.Parameter(**_plain_cells(row) | {"estimate": row.text("estimate")})
        return checked, parameter_of(
            row, (lambda _: _estimate(checked)) if checked.estimate else None
        )

    pairs = _each(sheet, read)
    _validate(
        sheet,
        lambda n: petab.Problem(parameter_tables=[petab.ParameterTable([x for x, _ in pairs[:n]])]),
        lint.CheckUniquePrimaryKeys(),
    )
    return {checked.id: parameter for checked, parameter in pairs}


def _estimate(parameter: Any) -> Estimate:
    """Version 2 leaves the scale to the tool. Rates span decades, so a positive one gets a log."""
    bounds, name = (parameter.lb, parameter.ub), parameter.prior_distribution
    numbers = tuple(parameter.prior_parameters)
    if name is None and numbers:
        raise ValueError("priorParameters is given without a priorDistribution; name one")
    if name == "log-uniform":
        numbers = tuple(map(math.log, numbers))
    prior = (
        priors.flat(Scale(False, *bounds))
        if name is None
        else Law.within(bounds, name.removeprefix("log-"), numbers, of_log=name.startswith("log-"))
    )
    scale = Scale(prior.lower > 0 or prior.of_log, prior.lower, prior.upper)
    return Estimate(scale, prior, name is not None, prior if name else priors.flat(scale))


def _observables(
    paths: Sequence[Path], reader: FormulaReader
) -> tuple[dict[str, Observable], list[Any]]:
    formulas = ["observableFormula", "noiseFormula"]
    sheet = read_sheet(
        paths,
        ["observableId", *formulas],
        ["noiseDistribution", "observablePlaceholders", "noisePlaceholders"],
        {"observableTransformation": "write log-normal or log-laplace in noiseDistribution"},
    )

    def read(row: Row) -> tuple[Any, Observable]:
        checked = petab.Observable(**row.cells | {x: reader.parse(row.text(x)) for x in formulas})
        noise = row.cells.get("noiseDistribution", "normal")
        return checked, Observable(
            place=row.place,
            formula=reader.read(row.text("observableFormula")),
            noise=reader.read(row.text("noiseFormula")),
            placeholders=(*map(str, checked.observable_placeholders + checked.noise_placeholders),),
            transformation=noise.rpartition("-")[0] or "lin",
            is_laplace=noise.endswith("laplace"),
        )

    pairs = _each(sheet, read)
    checked = [x for x, _ in pairs]
    _validate(
        sheet,
        lambda n: petab.Problem(observable_tables=[petab.ObservableTable(checked[:n])]),
        lint.CheckUniquePrimaryKeys(),
    )
    return {x.id: observable for x, observable in pairs}, checked


def _conditions(paths: Sequence[Path], reader: FormulaReader) -> dict[str, Changes]:
    conditions: dict[str, Changes] = {}
    for row in read_sheet(paths, ["conditionId", "targetId", "targetValue"]).rows:
        with located(row.place):
            key, target, value = map(row.text, ("conditionId", "targetId", "targetValue"))
            change = petab.Change(target_id=target, target_value=reader.parse(value))
            petab.Condition(id=key, changes=[change])
            conditions[key] = _joined(
                conditions.get(key, {}), {target: Change(row.place, reader.read(value))}
            )
    return conditions


def _experiments(paths: Sequence[Path], conditions: dict[str, Changes]) -> dict[str, Experiment]:
    timelines: dict[str, dict[float, Period]] = collections.defaultdict(dict)
    for row in read_sheet(paths, ["experimentId", "time", "conditionId"]).rows:
        with located(row.place):
            key, time = row.text("experimentId"), row.number("time")
            named = [row.cells["conditionId"]] if "conditionId" in row.cells else []
            petab.Experiment(
                id=key, periods=[petab.ExperimentPeriod(time=time, condition_ids=named)]
            )
            if named and named[0] not in conditions:
                raise ValueError(f"the condition table has no {named[0]!r}; add it there")
            _, changes, others = timelines[key].get(time, Period(time, {}))
            changes = _joined(changes, conditions[named[0]] if named else {})
            timelines[key][time] = Period(time, changes, (*others, *named))

    def experiment(timeline: dict[float, Period]) -> Experiment:
        before = timeline.pop(-np.inf, None)
        periods = tuple(timeline[time] for time in sorted(timeline)) or (Period(0.0, {}),)
        return Experiment(before and before.changes, periods)

    return {key: experiment(timeline) for key, timeline in timelines.items()}


def _joined(first: Changes, second: Changes) -> Changes:
    for target in first.keys() & second.keys():
        raise ValueError(
            f"{target!r} is set twice at once, also in {first[target].place}; set it only once"
        )
    return first | second
