"""The whole job after compilation: the moments, the 95 % bands and one probability.

There are three tables. In "reference" and "users", the peer is a diffrax script that was tuned by
hand, with its points and its statistics included. In "petab", it is libroadrunner's solver alone.
The sides take turns, and both sides' answers are checked against a reference.
"""

from __future__ import annotations

import argparse
import functools
import importlib.util
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cases
import numpy as np
from answers import ERRORS_NOTE, Answers, Event
from common import begin, is_chosen, print_header, print_row, rounded, taking_turns, timed
from sampling_script import CHUNK_SIZE, CORES, Script

import pnup_ppl as pnup

TABLES = ("reference", "petab", "users")
SCRIPT_POINTS = 16384
SCRIPT_RTOL = 1e-5
REFERENCE_POINTS = 65536
REFERENCE_RTOL = 1e-7
"""The reference is the script with more points, scrambled anew, and a tighter tolerance."""
PILOT_POINTS = 1024
"""So many solutions set the threshold of an event."""


class Row(NamedTuple):
    """One case's times in seconds, its errors, and our solves behind the moments."""

    our_time: float
    peer_time: float
    our_errors: str
    peer_errors: str
    solves: str


def our_job(
    propagate: Callable[..., pnup.Mixture], event: Event, **options: Any
) -> Callable[[], tuple[Any, Answers]]:
    def run() -> tuple[Any, Answers]:
        result = propagate(progress=False, **options)
        return result, Answers.of_result(result, event)

    return run


def compare(
    ours: Callable[[], tuple[Any, Answers]],
    peer_seconds: Callable[[], float],
    peer_answers: Answers,
    truth: Answers,
    seconds: float,
) -> Row:
    result, our_answers = ours()  # This call compiles.
    our_time, peer_time = taking_turns([lambda: timed(ours)[0], peer_seconds], seconds)
    return Row(
        our_time=our_time,
        peer_time=peer_time,
        our_errors=our_answers.errors(truth),
        peer_errors=peer_answers.errors(truth),
        solves=f"{result.num_scout_solves:,} + {result.num_filter_solves:,}",
    )


def beside_script(case: cases.Case, solver: Any, seconds: float) -> Row:
    script = Script(case.problem, case.breaks)

    def solutions(n: int, rtol: float, seed: int = 0) -> np.ndarray:
        return script.in_chunks(script.priors.sobol(n, seed), rtol)

    event = case.event or Event.typical_of(solutions(PILOT_POINTS, SCRIPT_RTOL))
    truth = Answers.of_solutions(solutions(REFERENCE_POINTS, REFERENCE_RTOL, seed=1), event)
    if case.stored is not None:
        mean, std, low, high = (np.array(case.stored[x]) for x in ("mean", "std", "q025", "q975"))
        truth = Answers(mean, std, low, high, truth.probability)

    def peer() -> Answers:
        return Answers.of_solutions(solutions(SCRIPT_POINTS, SCRIPT_RTOL), event)

    chosen = solver() if case.breaks is None else solver(jumps=case.breaks)
    ours = our_job(functools.partial(pnup.propagate, *case.problem), event, solver=chosen)
    return compare(ours, lambda: timed(peer)[0], peer(), truth, seconds)


def script_table(chosen: dict[str, cases.Case], solver: Any, seconds: float) -> None:
    if not chosen:
        return
    print_titles("diffrax")
    rows = [printed(name, beside_script(case, solver, seconds)) for name, case in chosen.items()]
    print_summary(rows)
    print(
        f"\ndiffrax runs Tsit5 at rtol {SCRIPT_RTOL:g} on {SCRIPT_POINTS:,} Sobol points, in "
        f"chunks of {CHUNK_SIZE} on {CORES} cores. The reference is `tests/reference` where that "
        f"has the answer, and else {REFERENCE_POINTS:,} other points at rtol {REFERENCE_RTOL:g}. "
        f"{ERRORS_NOTE}"
    )


def petab_table(root: Path | None, names: list[str], solver: Any, seconds: float) -> None:
    if root is None or not root.is_dir():
        print(
            "\nThe published models are skipped. Pass --models with the folder Benchmark-Models "
            "of https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab."
        )
        return
    if not all(map(importlib.util.find_spec, ("libsbml", "roadrunner"))):
        print("\nThe published models are skipped. They need pip install '.[bench]'.")
        return
    import petab_models
    import roadrunner_peer

    folders = {
        x: path for x, path in petab_models.model_folders(root).items() if is_chosen(x, names)
    }
    if not folders:
        print(f"\nThe published models are skipped. No folder in {root} holds a chosen one.")
        return
    print_titles("libroadrunner")
    rows = []
    notes = []
    for name, folder in folders.items():
        try:
            model = petab_models.Model(folder)
            peer = roadrunner_peer.RoadRunnerPeer(model)
            peer_answers = peer.answers()
            truth = peer.reference()
        except petab_models.UnsupportedModel as reason:
            notes.append(f"{name} is skipped, since {reason}.")
            continue
        except RuntimeError as error:
            notes.append(f"{name} is skipped, since libroadrunner failed on it: {error}")
            continue
        ours = our_job(model.propagate, peer.event, solver=solver())
        row = compare(ours, peer.seconds, peer_answers, truth, seconds)
        rows.append(printed(f"{name} (peer's rtol {peer.rtol:.0e})", row))
    print_summary(rows)
    print(
        f"\nlibroadrunner's time is its solver's alone for {roadrunner_peer.POINTS:,} Sobol "
        f"points, extrapolated from {roadrunner_peer.TIMED_POINTS} and divided by {CORES} cores. "
        f"The reference is {roadrunner_peer.REFERENCE_POINTS:,} other points at an rtol "
        f"{roadrunner_peer.REFERENCE_TIGHTENING} times smaller, so its own error is not far below "
        f"the peer's. {ERRORS_NOTE}",
        *notes,
    )


def print_titles(peer: str) -> None:
    print_header(
        "the whole job",
        "ours, ms",
        f"{peer}, ms",
        "its time ÷ ours",
        "our errors",
        "its errors",
        "scout + filter solves for the moments",
    )


def printed(name: str, row: Row) -> Row:
    times = [rounded(1e3 * time) for time in (row.our_time, row.peer_time)]
    ratio = rounded(row.peer_time / row.our_time)
    print_row(name, *times, ratio, row.our_errors, row.peer_errors, row.solves)
    return row


def print_summary(rows: list[Row]) -> None:
    if not rows:
        return
    ratios = [row.peer_time / row.our_time for row in rows]
    mean = rounded(statistics.geometric_mean(ratios))
    least = rounded(min(ratios))
    print_row("geometric mean", "", "", mean, "", "", "")
    print_row("least", "", "", least, "", "", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=TABLES, help="print this table alone")
    parser.add_argument("--case", nargs="+", default=[], help="keep the names that start so")
    parser.add_argument("--models", type=Path, help="a folder with a folder for each PEtab model")
    parser.add_argument("--seconds", type=float, default=2.0, help="timing budget for each row")
    parser.add_argument("--solver", choices=("EK1", "Classical"), default="EK1")
    options = parser.parse_args()
    solver = getattr(pnup, options.solver)
    tables = [options.table] if options.table else TABLES

    def chosen(named: dict[str, cases.Case]) -> dict[str, cases.Case]:
        return {name: case for name, case in named.items() if is_chosen(name, options.case)}

    begin("diffrax", "scipy")
    if "reference" in tables:
        named = {"readme": cases.readme(), **cases.reference_cases()}
        script_table(chosen(named), solver, options.seconds)
    if "petab" in tables:
        petab_table(options.models, options.case, solver, options.seconds)
    if "users" in tables:
        script_table(chosen(cases.user_models()), solver, options.seconds)


if __name__ == "__main__":
    main()
