"""Run the semantic cases of the SBML Test Suite, and print a table by feature.

Download https://github.com/sbmlteam/sbml-test-suite, and pass its folder `cases/semantic`. Each
case is judged at its own tolerances, in the newest level and version that it comes in. A case is
*refused* if it ends in an error or overruns its time, and *wrong* if it gives other numbers than
the suite's. The script fails if one of ours is wrong.
"""

from __future__ import annotations

import argparse
import collections
import csv
import itertools
import multiprocessing
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import print_header, print_row

FEATURES = {
    "reactions": ("Reaction",),
    "local parameters": ("LocalParameters",),
    "function definitions": ("FunctionDefinition",),
    "initial assignments": ("InitialAssignment",),
    "assignment rules": ("AssignmentRule",),
    "rate rules": ("RateRule",),
    "concentrations": ("Concentration",),
    "boundary and constant species": ("BoundaryCondition", "ConstantSpecies"),
    "compartments that change size": ("NonConstantCompartment",),
    "variable stoichiometry": ("AssignedVariableStoichiometry", "AssignedConstantStoichiometry"),
    "conversion factors": ("ConversionFactors",),
    "uncommon MathML": ("UncommonMathML", "L3v2MathML", "BoolNumericSwap"),
    "time, Avogadro's number, rateOf": ("CSymbolTime", "CSymbolAvogadro", "CSymbolRateOf"),
    "events without delay": ("EventNoDelay",),
    "events with a delay": ("EventWithDelay",),
    "event priorities": ("EventPriority",),
    "events at the start": ("EventT0Firing",),
    "hierarchical models": ("comp:Submodel",),
}
UNSUPPORTED = {
    "algebraic rules": ("AlgebraicRule",),
    "delays in formulas": ("CSymbolDelay",),
    "fast reactions": ("FastReaction",),
    "flux balance": ("FluxBalanceSteadyState",),
}
SIMULATORS = ("filter", "scout", "libroadrunner")
VERDICTS = ("right", "refused", "wrong")
ROADRUNNER_RTOL = 1e-8
ROADRUNNER_ATOL = 1e-14
"""The peer gets tight tolerances, so that they cost it no case. Ours are the defaults."""
CASES_PER_PROCESS = 25
"""JAX keeps what it has compiled, so the worker is replaced after so many models."""


class Case(NamedTuple):
    model: Path
    tags: frozenset[str]

    @property
    def number(self) -> str:
        return self.model.parent.name

    def has(self, tags: tuple[str, ...]) -> bool:
        return not self.tags.isdisjoint(tags)

    @property
    def is_in_scope(self) -> bool:
        return not any(map(self.has, UNSUPPORTED.values()))


class Outcome(NamedTuple):
    verdict: str
    remark: str = ""


def read_cases(root: Path, level: str) -> list[Case]:
    listed = {}
    if (root / "tags.tsv").exists():
        with (root / "tags.tsv").open(newline="") as file:
            listed = {
                x["case"]: f"{x['type']},{x['tags']}" for x in csv.DictReader(file, delimiter="\t")
            }
    cases = []
    for folder in sorted(root.glob("[0-9]*")):
        models = sorted(folder.glob(f"{folder.name}-sbml-{level}*.xml"))
        if models:
            tags = listed.get(folder.name) or tags_in(folder / f"{folder.name}-model.m")
            cases.append(Case(models[-1], frozenset(re.findall(r"[\w:-]+", tags))))
    return cases


def tags_in(description: Path) -> str:
    text = description.read_text(errors="replace")
    return ",".join(re.findall(r"(?:componentTags|testTags|testType):(.*)", text))


def simulate(simulator: str, model: Path, ts: np.ndarray, outputs: list[str]) -> np.ndarray:
    if simulator == "libroadrunner":
        import roadrunner

        roadrunner.Logger.disableLogging()
        runner = roadrunner.RoadRunner(str(model))
        runner.integrator.relative_tolerance = ROADRUNNER_RTOL
        runner.integrator.absolute_tolerance = ROADRUNNER_ATOL
        return np.array(runner.simulate(ts[0], ts[-1], len(ts), selections=outputs))

    import pnup_ppl as pnup

    solver = pnup.EK1() if simulator == "filter" else pnup.Classical()
    mean = pnup.read_sbml(model).solve(ts, outputs=outputs, solver=solver).mean
    return np.column_stack([mean[output] for output in outputs])


def judge(job: tuple[str, Case]) -> Outcome:
    simulator, case = job
    folder = case.model.parent
    lines = (folder / f"{case.number}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (x.partition(":") for x in lines)}
    concentrations = re.findall(r"\w+", settings["concentration"])
    variables = re.findall(r"\w+", settings["variables"])
    outputs = [f"[{x}]" if x in concentrations else x for x in variables]
    start, duration = float(settings["start"] or 0), float(settings["duration"] or 1)
    ts = np.linspace(start, start + duration, int(settings["steps"] or 1) + 1)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = simulate(simulator, case.model, ts, outputs)
    except Exception as error:
        return Outcome("refused", f"{type(error).__name__}: {' '.join(str(error).split())}")

    expected = np.loadtxt(folder / f"{case.number}-results.csv", delimiter=",", skiprows=1, ndmin=2)
    expected = expected[:, -len(outputs) :]
    tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
    agrees = np.isclose(found, expected, equal_nan=True, **tolerances)
    if agrees.all():
        return Outcome("right", "; ".join(str(warning.message) for warning in caught))
    row, column = np.argwhere(~agrees)[0]
    values = (
        f"{found[row, column]:.9g} for {np.broadcast_to(expected, found.shape)[row, column]:.9g}"
    )
    return Outcome("wrong", f"{outputs[column]} at t = {ts[row]:g} is {values}")


def judge_in_turn(jobs: list[tuple[str, Case]], seconds: float) -> list[Outcome]:
    """Use a process of its own, and replace it if a case overruns its time."""
    outcomes: list[Outcome] = []
    while len(outcomes) < len(jobs):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                for job in jobs[len(outcomes) :]:
                    outcomes.append(pool.apply_async(judge, (job,)).get(seconds))
            except multiprocessing.TimeoutError:
                outcomes.append(Outcome("refused", f"no answer within {seconds:g} s"))
    return outcomes


def run(simulator: str, cases: list[Case], processes: int, seconds: float) -> list[Outcome]:
    jobs = [(simulator, case) for case in cases]
    batches = [jobs[i : i + CASES_PER_PROCESS] for i in range(0, len(jobs), CASES_PER_PROCESS)]
    outcomes = []
    with ThreadPoolExecutor(processes) as threads:
        judged = threads.map(lambda batch: judge_in_turn(batch, seconds), batches)
        for case, outcome in zip(cases, itertools.chain.from_iterable(judged), strict=True):
            if outcome.remark and (case.is_in_scope or outcome.verdict != "refused"):
                print(simulator, case.number, *outcome, flush=True)
            outcomes.append(outcome)
    return outcomes


def print_table(cases: list[Case], outcomes: dict[str, list[Outcome]]) -> None:
    def row(title: str, chosen: list[bool]) -> None:
        cells = []
        for results in outcomes.values():
            counts = collections.Counter(
                x.verdict for x, y in zip(results, chosen, strict=True) if y
            )
            cells.append(" / ".join(str(counts[verdict]) for verdict in VERDICTS))
        print_row(title, str(sum(chosen)), *cells)

    print_header(" / ".join(VERDICTS), "cases", *outcomes)
    row("**all within the scope**", [case.is_in_scope for case in cases])
    for title, tags in FEATURES.items():
        row(title, [case.is_in_scope and case.has(tags) for case in cases])
    for title, tags in UNSUPPORTED.items():
        row(f"not supported: {title}", [case.has(tags) for case in cases])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a folder with a folder for each case")
    parser.add_argument("--simulator", nargs="+", choices=SIMULATORS, default=SIMULATORS)
    parser.add_argument("--level", default="", help="take the files of this level, such as l2")
    parser.add_argument("--case", nargs="+", help="run these cases alone, such as 00026")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=300, help="the time allowed for a case")
    options = parser.parse_args()
    cases = read_cases(options.folder, options.level)
    cases = [case for case in cases if not options.case or case.number in options.case]
    if not cases:
        sys.exit(f"{options.folder} holds no such cases")
    outcomes = {
        name: run(name, cases, options.processes, options.seconds) for name in options.simulator
    }
    print_table(cases, outcomes)
    ours = [results for name, results in outcomes.items() if name != "libroadrunner"]
    if any(outcome.verdict == "wrong" for results in ours for outcome in results):
        sys.exit("Some cases are wrong")


if __name__ == "__main__":
    main()
