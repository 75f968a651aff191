"""A PEtab 1 problem simulated by libroadrunner, with none of our code.

libsbml works out each condition's initial values beforehand. A timed run then only copies them in
and integrates, which is the least that a simulation can cost.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import libsbml
import numpy as np
import petab.v1 as petab
import roadrunner
import sympy
from petab.v1.math import sympify_petab

LONG_TIMES = 10.0 ** np.arange(2, 10)
"""A steady state is the state after the first of these that a ten times longer solve confirms."""


class Values(NamedTuple):
    parameters: np.ndarray
    boundary: np.ndarray
    floating: np.ndarray
    is_set: np.ndarray
    """Which floating species the condition sets."""


class Peer:
    def __init__(self, path: Path) -> None:
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        config = petab.load_yaml(path)
        config["problems"][0].pop("visualization_files", None)
        self.problem = problem = petab.Problem.from_yaml(config, base_path=str(path.parent))
        self._nominal = problem.parameter_df.nominalValue.to_dict()
        self._document = problem.model.sbml_document
        self._runner = runner = roadrunner.RoadRunner(self._document.toSBML())
        runner.integrator.maximum_num_steps = 1_000_000
        model = self._document.getModel()
        ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
        ids = runner.model.getGlobalParameterIds(), runner.model.getBoundarySpeciesIds()
        self._ids = [*ids, runner.model.getFloatingSpeciesIds()]
        self._places = [
            np.array([i for i, x in enumerate(own) if x not in ruled], np.int32)
            for own in self._ids
        ]

        observables = problem.observable_df.observableFormula
        self._formulas = {key: sympify_petab(text) for key, text in observables.items()}
        names = {str(x) for formula in self._formulas.values() for x in formula.free_symbols}
        self._read = ["time", *sorted(filter(model.getElementBySId, names))]
        runner.timeCourseSelections = [_selection(model, x) for x in self._read]

        table = problem.measurement_df
        before = table.get("preequilibrationConditionId", table.time * math.nan).fillna("")
        self._groups = table.groupby([before, "simulationConditionId"]).groups
        self._values = {x: self._values_of(x) for pair in self._groups for x in pair if x}
        settling = {*before, *table.simulationConditionId[np.isinf(table.time)]} - {""}
        self._long_time = max(map(self._time_to_rest, settling), default=math.inf)
        self._table_times = table.time.replace(math.inf, self._long_time)
        self._times = {
            pair: np.unique([0.0, *self._table_times[rows]]) for pair, rows in self._groups.items()
        }

    def run(self, rtol: float, atol: float) -> dict[tuple[str, str], np.ndarray]:
        """Solve all conditions, and each pre-equilibration once."""
        runner, results, steady = self._runner, {}, {}
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
        for (before, own), times in self._times.items():
            if before and before not in steady:
                self._load(self._values[before])
                runner.simulate(0, self._long_time, 2)
                steady[before] = runner.model.getFloatingSpeciesConcentrations(self._places[2])
            values = self._values[own]
            if before:
                floating = np.where(values.is_set, values.floating, steady[before])
                values = values._replace(floating=floating)
            self._load(values)
            results[before, own] = runner.simulate(times=times if times[-1] else [0, 1e-9])
        return results

    def simulation(self, rtol: float, atol: float) -> np.ndarray:
        """Return the simulation of each measurement."""
        table, results = self.problem.measurement_df, self.run(rtol, atol)
        found = np.empty(len(table))
        symbols = {key: list(x.free_symbols) for key, x in self._formulas.items()}
        functions = {key: sympy.lambdify(symbols[key], x) for key, x in self._formulas.items()}
        for pair, rows in self._groups.items():
            for number, row in table.loc[rows].iterrows():
                key, step = (
                    row.observableId,
                    self._times[pair].searchsorted(self._table_times[number]),
                )
                known = self._nominal | self._changes(pair[1])
                known |= dict(zip(self._read, results[pair][step], strict=True))
                overrides = petab.split_parameter_replacement_list(row.get("observableParameters"))
                for i, x in enumerate(overrides, start=1):
                    known[f"observableParameter{i}_{key}"] = known.get(x, x)
                found[number] = functions[key](*(known[str(x)] for x in symbols[key]))
        return found

    def _time_to_rest(self, condition: str) -> float:
        runner, earlier = self._runner, math.nan
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
        for time in LONG_TIMES:
            self._load(self._values[condition])
            runner.simulate(0, time, 2)
            state = runner.model.getFloatingSpeciesConcentrations()
            if np.allclose(state, earlier, rtol=1e-8, atol=1e-12):
                return time / 10
            earlier = state
        raise RuntimeError(f"{condition} does not come to rest")

    def _changes(self, condition: str) -> dict[str, float]:
        row = self.problem.condition_df.loc[condition].drop("conditionName", errors="ignore")
        return {key: float(self._nominal.get(x, x)) for key, x in row.dropna().items()}

    def _values_of(self, condition: str) -> Values:
        document, changes = self._document.clone(), self._changes(condition)
        model = document.getModel()
        for key, value in (self._nominal | changes).items():
            if model.getElementBySId(key) is not None:
                model.removeInitialAssignment(key)
                assignment = model.createInitialAssignment()
                assignment.setSymbol(key)
                assignment.setMath(libsbml.parseL3Formula(repr(value)))
        libsbml.SBMLTransforms.expandInitialAssignments(model)
        assert not model.getNumInitialAssignments()
        chosen = [
            [own[i] for i in places] for own, places in zip(self._ids, self._places, strict=True)
        ]
        values = [np.array([_value_of(model, x) for x in own], float) for own in chosen]
        return Values(*values, is_set=np.array([x in changes for x in chosen[2]], bool))

    def _load(self, values: Values) -> None:
        model = self._runner.model
        model.setTime(0)
        model.setGlobalParameterValues(self._places[0], values.parameters)
        model.setBoundarySpeciesConcentrations(self._places[1], values.boundary)
        model.setFloatingSpeciesConcentrations(self._places[2], values.floating)


def _selection(model: Any, key: str) -> str:
    species = model.getSpecies(key)
    return key if species is None or species.getHasOnlySubstanceUnits() else f"[{key}]"


def _value_of(model: Any, key: str) -> float:
    """A species gives its concentration."""
    species = model.getSpecies(key)
    if species is None:
        return model.getParameter(key).getValue()
    if species.isSetInitialConcentration():
        return species.getInitialConcentration()
    return species.getInitialAmount() / model.getCompartment(species.getCompartment()).getSize()
