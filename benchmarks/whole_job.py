"""The whole job after compilation: the moments, the 95 % bands and one probability.

In the tables "reference" and "users", the peer is a diffrax script that was tuned by hand, with its
points and its statistics included. In "petab" and "cascade", it is libroadrunner's solver alone.
The sides take turns, and both sides' answers are checked against a reference. Where the peer's
moments are less accurate than the default `tol`, our side is also timed with that error as `tol`.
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
from answers import ERRORS_NOTE, Answers, Event, scaled_error
from common import begin, is_chosen, print_header, print_row, rounded, taking_turns, timed
from sampling_script import CHUNK_SIZE, CORES, Script

import pnup_ppl as pnup

TABLES = ("reference", "users", "petab", "cascade")
CASCADES = (100, 250)
SCRIPT_POINTS = 16384
SCRIPT_RTOL = 1e-5
REFERENCE_POINTS = 65536
REFERENCE_RTOL = 1e-7
"""These serve the bands and the probability. The moments need more points than a peer can afford,
so theirs come from our own scout under a fixed rule. The peer's errors check that too."""
MOMENT_POINTS = 2**19
MOMENT_FLOATS = 2**30
"""A large system gets fewer points, so that their solutions have about this many numbers."""
PILOT_POINTS = 1024
"""So many solutions set the threshold of an event."""


class Row(NamedTuple):
    """One case's times in seconds, its errors, and our solves behind the moments."""

    default_time: float
    our_time: float
    """At the peer's accuracy, if that is lower than the default."""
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


def with_best_moments(truth: Answers, propagate: Callable[..., pnup.Mixture]) -> Answers:
    points = min(MOMENT_POINTS, 2 ** int(np.log2(MOMENT_FLOATS / truth.mean.size)))
    options = {
        "solver": pnup.Classical(rtol=REFERENCE_RTOL / 10),
        "keep_components": False,
        "key": 1,
    }
    result = propagate(rule=pnup.QuasiMonteCarlo(points), progress=False, **options)
    mean, std = (
        np.column_stack(list(x.values())) if isinstance(x, dict) else x
        for x in (result.mean, result.std)
    )
    return truth._replace(mean=mean, std=std)


def compare(
    propagate: Callable[..., pnup.Mixture],
    event: Event,
    peer_seconds: Callable[[], float],
    peer_answers: Answers,
    truth: Answers,
    seconds: float,
) -> Row:
    jobs = [our_job(propagate, event)]
    peer_error = scaled_error(peer_answers[:2], truth[:2], truth.std)
    if peer_error > pnup.Adaptive().tol:
        jobs.append(our_job(propagate, event, rule=pnup.Adaptive(tol=peer_error)))
    results, answers = zip(*(job() for job in jobs), strict=True)  # These calls compile.
    sides = [lambda job=job: timed(job)[0] for job in jobs]
    *our_times, peer_time = taking_turns([*sides, peer_seconds], seconds)
    return Row(
        default_time=our_times[0],
        our_time=our_times[-1],
        peer_time=peer_time,
        our_errors="; ".join(x.errors(truth) for x in answers),
        peer_errors=peer_answers.errors(truth),
        solves=f"{results[0].num_scout_solves:,} + {results[0].num_filter_solves:,}",
    )


def beside_script(case: cases.Case, seconds: float) -> Row:
    script = Script(case.problem, case.breaks)

    def solutions(n: int, rtol: float, seed: int = 0) -> np.ndarray:
        return script.in_chunks(script.priors.sobol(n, seed), rtol)

    event = case.event or Event.typical_of(solutions(PILOT_POINTS, SCRIPT_RTOL))
    truth = Answers.of_solutions(solutions(REFERENCE_POINTS, REFERENCE_RTOL, seed=1), event)
    propagate = functools.partial(pnup.propagate, *case.problem, jumps=case.breaks)
    if case.stored is None:
        truth = with_best_moments(truth, propagate)
    else:
        mean, std, low, high = (np.array(case.stored[x]) for x in ("mean", "std", "q025", "q975"))
        truth = Answers(mean, std, low, high, truth.probability)

    def peer() -> Answers:
        return Answers.of_solutions(solutions(SCRIPT_POINTS, SCRIPT_RTOL), event)

    return compare(propagate, event, lambda: timed(peer)[0], peer(), truth, seconds)


def script_table(chosen: dict[str, cases.Case], seconds: float) -> None:
    if not chosen:
        return
    print_titles("diffrax")
    rows = [printed(name, beside_script(case, seconds)) for name, case in chosen.items()]
    print_summary(rows)
    print(
        f"\ndiffrax runs Tsit5 at rtol {SCRIPT_RTOL:g} on {SCRIPT_POINTS:,} Sobol points, in "
        f"chunks of {CHUNK_SIZE} on {CORES} cores. The reference is `tests/reference` where that "
        f"has the answer, and else {REFERENCE_POINTS:,} other points at rtol {REFERENCE_RTOL:g}. "
        f"{ERRORS_NOTE}"
    )


def published_models(root: Path | None, names: list[str]) -> dict[str, Callable[[], Any]]:
    import petab_models

    if root is None or not root.is_dir():
        print(
            "\nThe published models are skipped. Pass --models with the folder Benchmark-Models "
            "of https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab."
        )
        return {}
    folders = petab_models.model_folders(root).items()
    return {
        x: functools.partial(petab_models.Model, path) for x, path in folders if is_chosen(x, names)
    }


def cascades(names: list[str]) -> dict[str, Callable[[], Any]]:
    import petab_models

    sizes = {f"cascade of {n}": n for n in CASCADES}
    return {
        x: functools.partial(petab_models.cascade, n)
        for x, n in sizes.items()
        if is_chosen(x, names)
    }


def roadrunner_table(models: dict[str, Callable[[], Any]], seconds: float) -> None:
    import petab_models
    import roadrunner_peer

    if not models:
        return
    print_titles("libroadrunner")
    rows = []
    notes = []
    for name, load in models.items():
        try:
            model = load()
            peer = roadrunner_peer.RoadRunnerPeer(model)
            peer_answers = peer.answers()
            truth = with_best_moments(peer.reference(), model.propagate)
        except petab_models.UnsupportedModel as reason:
            notes.append(f"{name} is skipped, since {reason}.")
            continue
        except RuntimeError as error:
            notes.append(f"{name} is skipped, since libroadrunner failed on it: {error}")
            continue
        row = compare(model.propagate, peer.event, peer.seconds, peer_answers, truth, seconds)
        rows.append(printed(f"{name} (peer's rtol {peer.rtol:.0e})", row))
    print_summary(rows)
    print(
        f"\nlibroadrunner's time is its solver's alone for {roadrunner_peer.POINTS:,} Sobol "
        f"points, extrapolated from {roadrunner_peer.TIMED_POINTS} and divided by {CORES} cores. "
        "The reference for the bands and the probability is "
        f"{roadrunner_peer.REFERENCE_POINTS:,} other points at an rtol "
        f"{roadrunner_peer.REFERENCE_TIGHTENING} times smaller, so its own error is not far below "
        f"the peer's. {ERRORS_NOTE}",
        *notes,
    )


def print_titles(peer: str) -> None:
    print_header(
        "the whole job",
        "default, ms",
        "at equal accuracy, ms",
        f"{peer}, ms",
        "its time ÷ ours",
        "our errors",
        "its errors",
        "scout + filter solves for the moments",
    )


def printed(name: str, row: Row) -> Row:
    times = [rounded(1e3 * time) for time in (row.default_time, row.our_time, row.peer_time)]
    ratio = rounded(row.peer_time / row.our_time)
    print_row(name, *times, ratio, row.our_errors, row.peer_errors, row.solves)
    return row


def print_summary(rows: list[Row]) -> None:
    if not rows:
        return
    ratios = [row.peer_time / row.our_time for row in rows]
    mean = rounded(statistics.geometric_mean(ratios))
    least = rounded(min(ratios))
    print_row("geometric mean", "", "", "", mean, "", "", "")
    print_row("least", "", "", "", least, "", "", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=TABLES, help="print this table alone")
    parser.add_argument("--case", nargs="+", default=[], help="keep the names that start so")
    parser.add_argument("--models", type=Path, help="a folder with a folder for each PEtab model")
    parser.add_argument("--seconds", type=float, default=2.0, help="timing budget for each row")
    options = parser.parse_args()
    tables = [options.table] if options.table else TABLES

    def chosen(named: dict[str, cases.Case]) -> dict[str, cases.Case]:
        return {name: case for name, case in named.items() if is_chosen(name, options.case)}

    begin("diffrax", "scipy")
    if "reference" in tables:
        named = {"readme": cases.readme(), **cases.reference_cases()}
        script_table(chosen(named), options.seconds)
    if "users" in tables:
        script_table(chosen(cases.user_models()), options.seconds)
    if not all(map(importlib.util.find_spec, ("libsbml", "roadrunner"))):
        print("\nThe tables with libroadrunner are skipped. They need pip install '.[bench]'.")
        return
    if "petab" in tables:
        roadrunner_table(published_models(options.models, options.case), options.seconds)
    if "cascade" in tables:
        roadrunner_table(cascades(options.case), options.seconds)


if __name__ == "__main__":
    main()
