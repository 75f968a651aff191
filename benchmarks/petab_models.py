"""Published PEtab models as `read_sbml` reads them, and the same solves by libroadrunner.

The models are folders of https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, under
`Benchmark-Models`. Each is taken in its condition with the most measurements, without
pre-equilibration, up to its last measurement. Each estimated parameter of the ODE gets a LogNormal
prior around its nominal value.
"""

from __future__ import annotations

import collections
import csv
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import libsbml
import numpy as np
import numpyro.distributions as dist
import roadrunner
import sbml_scale

import pnup_ppl as pnup
from pnup_ppl.problems import Problem

SPREAD = 0.1
"""The standard deviation of each parameter's logarithm."""
NUM_OUTPUTS = 41


class UnsupportedModel(Exception):
    """The folder does not hold one model that this can read."""


class Model:
    """One folder's model, with the values of its tables written into the SBML `text`."""

    def __init__(self, folder: Path) -> None:
        document = libsbml.readSBMLFromFile(str(_file(folder, "model*.xml")))
        sbml = document.getModel()
        if sbml is None:
            raise UnsupportedModel("libsbml cannot read it")
        parameters = _read_table(folder, "parameters*.tsv")
        measurements = _read_table(folder, "measurementData*.tsv")
        nominal = {row["parameterId"]: float(row["nominalValue"] or "nan") for row in parameters}
        for name, value in nominal.items():
            _set_value(sbml, name, value)
        for name, text in _busiest_condition(folder, measurements).items():
            sbml.removeInitialAssignment(name)
            _set_value(sbml, name, nominal[text] if text in nominal else float(text))
        self.text = libsbml.writeSBMLToString(document)
        try:
            self.sbml = pnup.read_sbml(self.text)
        except ValueError as error:
            raise UnsupportedModel(f"it is refused: {error}") from error

        values = self.sbml.params
        self._assigned = [x for x in values if sbml.getInitialAssignment(x)]
        estimated = [row["parameterId"] for row in parameters if float(row["estimate"]) == 1]
        self.priors = {
            name: dist.LogNormal(math.log(values[name]), SPREAD)
            for name in estimated
            if name not in self._assigned and values.get(name, 0) > 0
        }
        self.outputs = [
            x.getId() if x.getHasOnlySubstanceUnits() else f"[{x.getId()}]"
            for x in sbml.getListOfSpecies()
            if not sbml.getAssignmentRule(x.getId())
        ]
        end = max(t for row in measurements if math.isfinite(t := float(row["time"])))
        self.ts = np.linspace(0, end, NUM_OUTPUTS)

    def propagate(self, **options: Any) -> pnup.Mixture:
        return self.sbml.propagate(self.ts, self.priors, outputs=self.outputs, **options)

    @property
    def problem(self) -> Problem:
        """The model with a list for its state, for the benchmarks whose peer is diffrax."""
        arguments = self.sbml.arguments(self.priors)
        if arguments.jumps:
            raise UnsupportedModel("it has events")
        keys = list(arguments.y0(self.sbml.params))

        def field(t: Any, y: Any, params: dict[str, Any]) -> list[Any]:
            return list(arguments.f(t, dict(zip(keys, y, strict=True)), params).values())

        return Problem(field, lambda p: list(arguments.y0(p).values()), self.ts, self.priors)

    def settings(self, params: dict[str, np.ndarray]) -> np.ndarray:
        """Return a row for each point, with all that `Simulator.solve` sets before its solve.

        libroadrunner would compile the model anew to follow its initial assignments.
        """
        arguments = self.sbml.arguments(self.priors, outputs=self._names_to_set())
        start = jax.vmap(lambda p: arguments.outputs(0.0, arguments.y0(p), p))(params)
        return np.column_stack([start[name] for name in self._names_to_set()])

    def simulator(self) -> Simulator:
        return Simulator(self.text, self._names_to_set(), self.outputs, self.ts)

    def _names_to_set(self) -> list[str]:
        return [*self.priors, *self._assigned, *self.outputs]


class Simulator:
    """libroadrunner's CVODE on one model. Each thread needs its own."""

    def __init__(self, sbml: str, names: list[str], outputs: list[str], ts: np.ndarray) -> None:
        self._runner = roadrunner.RoadRunner(sbml)
        self._runner.timeCourseSelections = outputs
        self._names = names
        self._end = ts[-1]

    def solve(self, settings: np.ndarray, rtol: float, atol: float) -> tuple[np.ndarray, float]:
        """Return the solutions, and the CPU seconds that were spent inside the solver alone."""
        runner = self._runner
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = atol
        solutions = []
        seconds = 0.0
        for row in settings.tolist():
            runner.reset()
            for name, value in zip(self._names, row, strict=True):
                runner.model.setValue(name, value)
            start = time.thread_time()
            solution = runner.simulate(0, self._end, NUM_OUTPUTS)
            seconds += time.thread_time() - start
            solutions.append(np.array(solution))
        return np.stack(solutions), seconds


def cascade(num_species: int) -> Model:
    """Return the network of `sbml_scale.py`, with its uncertain rates around 1."""
    rates = "".join(f"k{i}\t1\t1\n" for i in range(sbml_scale.NUM_UNCERTAIN))
    files = {
        "model.xml": sbml_scale.network(num_species),
        "parameters.tsv": "parameterId\tnominalValue\testimate\n" + rates,
        "measurementData.tsv": f"simulationConditionId\ttime\nc\t{sbml_scale.TS[-1]}\n",
        "experimentalCondition.tsv": "conditionId\nc\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        return Model(Path(folder))


def model_folders(root: Path) -> dict[str, Path]:
    """Return each folder that holds a model, by its name."""
    return {file.parent.name: file.parent for file in sorted(root.glob("*/model*.xml"))}


def _file(folder: Path, pattern: str) -> Path:
    files = sorted(folder.glob(pattern))
    if len(files) != 1:
        raise UnsupportedModel(f"it has {len(files)} files like {pattern}")
    return files[0]


def _read_table(folder: Path, pattern: str) -> list[dict[str, str]]:
    with _file(folder, pattern).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def _busiest_condition(folder: Path, measurements: list[dict[str, str]]) -> dict[str, str]:
    """Return what the condition with the most measurements sets."""
    counts = collections.Counter(row["simulationConditionId"] for row in measurements)
    busiest = max(counts, key=counts.__getitem__)
    conditions = _read_table(folder, "experimentalCondition*.tsv")
    (condition,) = (row for row in conditions if row["conditionId"] == busiest)
    return {
        name: text
        for name, text in condition.items()
        if name not in ("conditionId", "conditionName") and text and text.lower() != "nan"
    }


def _set_value(sbml: Any, name: str, value: float) -> None:
    """Set a number in the model. The tables also name some that only the observations use."""
    if parameter := sbml.getParameter(name):
        parameter.setValue(value)
    elif compartment := sbml.getCompartment(name):
        compartment.setSize(value)
    elif (species := sbml.getSpecies(name)) and species.getHasOnlySubstanceUnits():
        species.setInitialAmount(value)
    elif species:
        species.setInitialConcentration(value)
