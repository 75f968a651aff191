"""The tables of PEtab 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from petab import v1 as petab

from pnup_ppl.readers.petab import priors
from pnup_ppl.readers.petab.maths import FormulaReader
from pnup_ppl.readers.petab.priors import Law, Scale
from pnup_ppl.readers.petab.sheets import Row, Sheet, located, number_in, read_sheet
from pnup_ppl.readers.petab.tables import (
    Change,
    Changes,
    Estimate,
    Experiment,
    Measurement,
    Observable,
    Parameter,
    Period,
)

_PRIOR_COLUMNS = [
    f"{kind}Prior{part}"
    for kind in ("initialization", "objective")
    for part in ("Type", "Parameters")
]
_OVERRIDES = ("observableParameters", "noiseParameters")
_UPGRADE = "set format_version to 2.0.0, or rewrite the table"


def read_tables(files: Mapping[str, Sequence[Path]], reader: FormulaReader) -> dict[str, Any]:
    """Return the fields of `Tables` that the tables give."""
    observable_sheet = read_sheet(
        files["observable"],
        ["observableId", "observableFormula", "noiseFormula"],
        ["observableTransformation", "noiseDistribution"],
        dict.fromkeys(["observablePlaceholders", "noisePlaceholders"], _UPGRADE),
    )
    sheet = read_sheet(
        files["measurement"],
        ["observableId", "simulationConditionId", "measurement", "time"],
        ["preequilibrationConditionId", *_OVERRIDES],
    )
    observables = _observables(observable_sheet, reader)
    conditions = _conditions(
        read_sheet(files["condition"], ["conditionId"], ["conditionName"]), reader
    )
    table = sheet.frame(["measurement", "time"])
    of_observables = observable_sheet.frame().set_index("observableId")
    sheet.check(lambda n: petab.check_measurement_df(table[:n], of_observables))

    experiments: dict[str, Experiment] = {}
    measurements = []
    for row in sheet.rows:
        with located(row.place):
            before, own = (
                row.cells.get("preequilibrationConditionId"),
                row.text("simulationConditionId"),
            )
            for key in filter(None, (before, own)):
                if key not in conditions:
                    raise ValueError(f"the condition table has no {key!r}; add it there")
            key = own if before is None else f"{before}:{own}"
            experiments[key] = Experiment(
                None if before is None else conditions[before],
                (Period(0.0, conditions[own], (own,)),),
            )
            measurements.append(measurement_of(row, key))
    return {
        "parameters": _parameters(files["parameter"]),
        "observables": observables,
        "conditions": conditions,
        "experiments": experiments,
        "measurements": measurements,
        "measurement_table": table,
    }


def measurement_of(row: Row, experiment: str) -> Measurement:
    lists = [petab.split_parameter_replacement_list(row.cells.get(x)) for x in _OVERRIDES]
    return Measurement(
        place=row.place,
        observable=row.text("observableId"),
        experiment=experiment,
        time=row.number("time"),
        value=row.number("measurement"),
        overrides=(*lists[0], *lists[1]),
    )


def parameter_of(row: Row, estimate: Callable[[Row], Estimate] | None) -> Parameter:
    """Equal bounds leave nothing to estimate."""
    if estimate is None:
        return Parameter(row.place, row.number("nominalValue"), None)
    if row.number("lowerBound") == row.number("upperBound"):
        return Parameter(row.place, row.number("nominalValue", row.number("lowerBound")), None)
    return Parameter(row.place, row.number("nominalValue", math.nan), estimate(row))


def _check_ids(sheet: Sheet, heading: str) -> None:
    places: dict[str, str] = {}
    for row in sheet.rows:
        with located(row.place):
            key = row.text(heading)
            if not petab.is_valid_identifier(key):
                raise ValueError(f"{key!r} is no valid id; use letters, digits and underscores")
            if places.setdefault(key, row.place) != row.place:
                raise ValueError(f"{key!r} stands in {places[key]} too; remove one of the two")


def _observables(sheet: Sheet, reader: FormulaReader) -> dict[str, Observable]:
    _check_ids(sheet, "observableId")
    table = sheet.frame()
    sheet.check(lambda n: petab.assert_noise_distributions_valid(table[:n]))
    observables = {}
    for row in sheet.rows:
        with located(row.place):
            key, formula, noise = map(
                row.text, ("observableId", "observableFormula", "noiseFormula")
            )
            observables[key] = Observable(
                place=row.place,
                formula=reader.read(formula),
                noise=reader.read(noise),
                placeholders=(
                    *petab.get_formula_placeholders(formula, key, "observable"),
                    *petab.get_formula_placeholders(noise, key, "noise"),
                ),
                transformation=row.cells.get("observableTransformation", "lin"),
                is_laplace=row.cells.get("noiseDistribution") == "laplace",
            )
    return observables


def _conditions(sheet: Sheet, reader: FormulaReader) -> dict[str, Changes]:
    _check_ids(sheet, "conditionId")
    conditions = {}
    for row in sheet.rows:
        with located(row.place):
            conditions[row.text("conditionId")] = {
                key: Change(row.place, reader.read(text))
                for key, text in row.cells.items()
                if key not in ("conditionId", "conditionName")
            }
    return conditions


def _parameters(paths: Sequence[Path]) -> dict[str, Parameter]:
    numeric = ["lowerBound", "upperBound", "nominalValue", "estimate"]
    sheet = read_sheet(
        paths,
        ["parameterId", "parameterScale", "lowerBound", "upperBound", "estimate"],
        ["nominalValue", *_PRIOR_COLUMNS],
        {"priorDistribution": _UPGRADE},
    )
    # The specification lets several files repeat a row.
    distinct = {frozenset(row.cells.items()): row for row in sheet.rows}
    sheet = sheet._replace(rows=list(distinct.values()))
    _check_ids(sheet, "parameterId")
    table = sheet.frame(numeric).set_index("parameterId")
    sheet.check(lambda n: petab.check_parameter_df(table[:n]))
    parameters = {}
    for row in sheet.rows:
        with located(row.place):
            parameter = parameter_of(row, _estimate if row.number("estimate") else None)
            parameters[row.text("parameterId")] = parameter
    return parameters


def _estimate(row: Row) -> Estimate:
    is_log = row.text("parameterScale") != "lin"
    prior = _law(
        row, "objective", Scale(is_log, row.number("lowerBound"), row.number("upperBound"))
    )
    scale = Scale(is_log, prior.lower, prior.upper)
    has_prior = "objectivePriorParameters" in row.cells
    try:
        starts = _law(row, "initialization", scale)
    except ValueError:  # It is only a hint, and may lie outside the bounds.
        starts = priors.flat(scale)
    return Estimate(scale, prior, has_prior, starts)


def _law(row: Row, kind: str, scale: Scale) -> Law:
    heading = f"{kind}PriorParameters"
    if heading not in row.cells:
        return priors.flat(scale)
    name = row.cells.get(f"{kind}PriorType", "parameterScaleUniform")
    is_on_scale = name.startswith("parameterScale") and scale.is_log
    unit = math.log(10) if is_on_scale and row.text("parameterScale") == "log10" else 1.0
    return Law.within(
        (scale.lower, scale.upper),
        name.removeprefix("parameterScale").removeprefix("log").lower(),
        tuple(unit * number_in(x, heading) for x in row.text(heading).split(";")),
        of_log=is_on_scale or name.startswith("log"),
        peaks_on_scale=is_on_scale,
    )
