"""Published PEtab models as problems for `propagate`, and the same solves by libroadrunner.

The models are folders of https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, under
`Benchmark-Models`. Each is taken in its condition with the most measurements, without
pre-equilibration, up to its last measurement. Each estimated parameter of the ODE gets a LogNormal
prior around its nominal value. This reads reactions, assignment rules and initial assignments only.
"""

from __future__ import annotations

import collections
import csv
import functools
import graphlib
import math
import operator
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import libsbml
import numpy as np
import numpyro.distributions as dist
import roadrunner

from pnup_ppl.problems import Problem

SPREAD = 0.1
"""The standard deviation of each parameter's logarithm."""
NUM_OUTPUTS = 41
TIME = "<time>"
"""The name of time in a formula. No SBML identifier can equal it."""

Formula = Callable[[dict[str, Any]], Any]


class UnsupportedModel(Exception):
    """The model uses a part of SBML or PEtab that is not read here."""


class Model:
    """One folder. Its state holds each species as SBML's formulas mean it."""

    def __init__(self, folder: Path) -> None:
        self._document = _read_sbml(_file(folder, "model*.xml"))
        sbml = self._document.getModel()
        parameters = _read_table(folder, "parameters*.tsv")
        measurements = _read_table(folder, "measurementData*.tsv")
        nominal = {row["parameterId"]: float(row["nominalValue"] or "nan") for row in parameters}
        for name, value in nominal.items():
            _set_value(sbml, name, value)
        for name, text in _busiest_condition(folder, measurements).items():
            sbml.removeInitialAssignment(name)
            _set_value(sbml, name, nominal[text] if text in nominal else float(text))

        rules = {rule.getVariable(): rule.getMath() for rule in sbml.getListOfRules()}
        assigned = {x.getSymbol(): x.getMath() for x in sbml.getListOfInitialAssignments()}
        self._species = [x for x in sbml.getListOfSpecies() if x.getId() not in rules]
        self._states = [species.getId() for species in self._species]
        self._derived = [name for name in assigned if sbml.getParameter(name)]
        self._constants = {x.getId(): x.getValue() for x in sbml.getListOfParameters()}
        self._constants |= {x.getId(): x.getSize() for x in sbml.getListOfCompartments()}
        starts = {species.getId(): _stated_start(species) for species in self._species}
        self._at_start = _in_order(starts | assigned | rules)
        self._rules = _in_order(rules)
        self._reactions = [_reaction(sbml, x, self._states) for x in sbml.getListOfReactions()]

        estimated = [row["parameterId"] for row in parameters if float(row["estimate"]) == 1]
        priors = {
            name: dist.LogNormal(math.log(self._constants[name]), SPREAD)
            for name in estimated
            if name not in self._at_start and self._constants.get(name, 0) > 0
        }
        end = max(t for row in measurements if math.isfinite(t := float(row["time"])))
        self.problem = Problem(self._field, self._y0, np.linspace(0, end, NUM_OUTPUTS), priors)

    def settings(self, params: dict[str, np.ndarray]) -> np.ndarray:
        """Return a row for each point, with all that `Simulator.solve` sets before its solve."""
        known = jax.vmap(self._known_at_start)(params)
        return np.column_stack([known[x] for x in (*self._parameters(), *self._states)])

    def simulator(self) -> Simulator:
        columns = [
            x.getId() if x.getHasOnlySubstanceUnits() else f"[{x.getId()}]" for x in self._species
        ]
        text = libsbml.writeSBMLToString(self._document)
        return Simulator(text, self._parameters(), columns, self.problem.ts)

    def _parameters(self) -> list[str]:
        return [*self.problem.params, *self._derived]

    def _known_at_start(self, params: dict[str, Any]) -> dict[str, Any]:
        return _evaluated(self._at_start, {**self._constants, **params, TIME: 0.0})

    def _y0(self, params: dict[str, Any]) -> list[Any]:
        known = self._known_at_start(params)
        return [known[name] for name in self._states]

    def _field(self, t: Any, y: Any, params: dict[str, Any]) -> list[Any]:
        state = dict(zip(self._states, y, strict=True))
        known = _evaluated(self._rules, {**self._known_at_start(params), **state, TIME: t})
        flows = collections.defaultdict(list)
        for rate_law, changes in self._reactions:
            rate = rate_law(known)
            for name, change in changes:
                flows[name].append(change * rate)
        slopes = []
        for species in self._species:
            flow = sum(flows[species.getId()], 0.0)
            is_amount = species.getHasOnlySubstanceUnits()
            slopes.append(flow if is_amount else flow / known[species.getCompartment()])
        return slopes


class Simulator:
    """libroadrunner's CVODE on one model. Each thread needs its own."""

    def __init__(self, sbml: str, parameters: list[str], states: list[str], ts: np.ndarray) -> None:
        self._runner = roadrunner.RoadRunner(sbml)
        self._runner.timeCourseSelections = states
        self._names = [*parameters, *states]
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


def _read_sbml(path: Path) -> Any:
    """Return the document with its functions written out, and all its parameters global."""
    document = libsbml.readSBMLFromFile(str(path))
    sbml = document.getModel()
    if sbml is None:
        raise UnsupportedModel("libsbml cannot read it")
    if sbml.getNumEvents() or not all(rule.isAssignment() for rule in sbml.getListOfRules()):
        raise UnsupportedModel("it has events, rate rules or algebraic rules")
    for converter in (
        libsbml.SBMLFunctionDefinitionConverter(),
        libsbml.SBMLLocalParameterConverter(),
    ):
        document.convert(converter.getDefaultProperties())
    return document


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


def _stated_start(species: Any) -> Any:
    """Return the formula for a species' initial value, unless an assignment replaces it."""
    if species.isSetInitialAmount():
        text = repr(species.getInitialAmount())
        if not species.getHasOnlySubstanceUnits():
            text += f" / {species.getCompartment()}"
    else:
        text = repr(species.getInitialConcentration())
        if species.getHasOnlySubstanceUnits():
            text += f" * {species.getCompartment()}"
    return libsbml.parseL3Formula(text)


def _reaction(
    sbml: Any, reaction: Any, states: list[str]
) -> tuple[Formula, list[tuple[str, float]]]:
    """Return the rate law, and how much of each state one unit of the reaction makes."""
    changes = [(x.getSpecies(), -x.getStoichiometry()) for x in reaction.getListOfReactants()]
    changes += [(x.getSpecies(), x.getStoichiometry()) for x in reaction.getListOfProducts()]
    free = [name for name in states if not sbml.getSpecies(name).getBoundaryCondition()]
    rate_law = _formula(reaction.getKineticLaw().getMath())
    return rate_law, [(name, change) for name, change in changes if name in free]


def _in_order(definitions: dict[str, Any]) -> dict[str, Formula]:
    """Return the formulas, each after those that it uses."""
    uses = {name: set(_names_in(node)) & set(definitions) for name, node in definitions.items()}
    ordered = graphlib.TopologicalSorter({name: sorted(x) for name, x in uses.items()})
    return {name: _formula(definitions[name]) for name in ordered.static_order()}


def _evaluated(formulas: dict[str, Formula], known: dict[str, Any]) -> dict[str, Any]:
    for name, formula in formulas.items():
        known[name] = formula(known)
    return known


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _names_in(node: Any) -> Iterator[str]:
    if node.getType() == libsbml.AST_NAME:
        yield node.getName()
    for child in _children(node):
        yield from _names_in(child)


def _formula(node: Any) -> Formula:
    """Turn a tree of MathML into a function of the named values."""
    if node.getType() == libsbml.AST_NAME:
        return operator.itemgetter(node.getName())
    if node.getType() == libsbml.AST_NAME_TIME:
        return operator.itemgetter(TIME)
    if node.isNumber() or node.isConstantNumber():
        number = node.getValue()
        return lambda known: number
    name = node.getOperatorName() or node.getName()
    if name not in _FUNCTIONS:
        raise UnsupportedModel(f"it uses the function {name}")
    operands = [_formula(child) for child in _children(node)]
    return lambda known: _FUNCTIONS[name](*(operand(known) for operand in operands))


def _power(base: Any, exponent: Any) -> Any:
    """Multiply for a whole exponent. That is quicker, and defined below zero too."""
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    return base ** (int(exponent) if is_whole else exponent)


def _piecewise(*operands: Any) -> Any:
    """The operands are pairs of a value and its condition, and perhaps a last, default value."""
    if len(operands) < 2:
        return operands[0] if operands else math.nan
    value, condition, *rest = operands
    return jnp.where(condition, value, _piecewise(*rest))


def _minus(first: Any, *rest: Any) -> Any:
    return first - rest[0] if rest else -first


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "plus": _folded(operator.add),
    "minus": _minus,
    "times": _folded(operator.mul),
    "divide": operator.truediv,
    "power": _power,
    "exp": jnp.exp,
    "ln": jnp.log,
    "abs": jnp.abs,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "piecewise": _piecewise,
    "and": _folded(jnp.logical_and),
    "or": _folded(jnp.logical_or),
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
}
