"""The CPU time of one solve at equal accuracy: `Classical()` beside diffrax and libroadrunner.

Each side gets the loosest tolerance at which every node's error is below a thousandth of that
state's largest spread. Both run on one thread, over a batch of Sobol points, and in turns.
"""

from __future__ import annotations

import argparse
import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cases
import jax
import numpy as np
from common import begin, is_chosen, print_header, print_row, rounded, taking_turns
from sampling_script import CHUNK_SIZE, Priors, Script

import pnup_ppl as pnup
from pnup_ppl.execution.threads import run_alone
from pnup_ppl.problems import Problem
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing

POINTS = 2048
STIFF_POINTS = 256
NODE_ERROR = 1e-3
LEAST_SPREAD = 1e-4
"""A state that hardly varies is measured against this share of its size."""
RTOLS = 10 ** -np.arange(2, 10, 0.5)
FINE_RTOL = 1e-11
ATOL_PER_RTOL = 1e-2
"""The atol of each state is rtol times this share of its size."""
RANGE_OF_PEER_ATOL = (1e-14, 1e-8)
"""libroadrunner takes one atol for all states."""
CASCADES = (100, 250)

Solve = Callable[[float], tuple[np.ndarray, float]]
"""Given rtol, it returns the solutions and the CPU seconds."""


def on_the_clock(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def sizes_of(solutions: np.ndarray) -> np.ndarray:
    return abs(solutions).max(axis=(0, 1)).clip(min=1e-10)


def ours(problem: Problem, points: np.ndarray, outputs: Any = None) -> tuple[Solve, np.ndarray]:
    """Time the solver alone, as the peers are timed. Also return the size of each state."""
    params = dict(sorted(problem.params.items()))  # The columns of the points are in this order.
    given = (problem.f, problem.y0, read_timing(problem.ts, None, ()), params)
    sizes = sizes_of(pnup.Classical().solve(define_problem(*given), points).mean)
    traced = define_problem(*given, outputs=outputs)

    def solve(rtol: float) -> tuple[np.ndarray, float]:
        solver = pnup.Classical(rtol=rtol, atol=ATOL_PER_RTOL * rtol * sizes)
        return on_the_clock(lambda: run_alone(solver.solve, traced, points).mean)

    return solve, sizes


def beside_diffrax(name: str, problem: Problem) -> None:
    points = Priors(problem).sobol(POINTS)
    at_once = jax.jit(jax.vmap(Script(problem).solve_one, (0, None, None)))
    chunks = points.reshape(-1, CHUNK_SIZE, points.shape[1])
    our_solve, sizes = ours(problem, points)

    def solve(rtol: float) -> tuple[np.ndarray, float]:
        atol = ATOL_PER_RTOL * rtol * sizes
        parts, seconds = on_the_clock(lambda: [np.asarray(at_once(x, rtol, atol)) for x in chunks])
        return np.concatenate(parts), seconds

    compare(name, our_solve, "diffrax", solve)


def beside_libroadrunner(name: str, model: Any) -> None:
    points = Priors(model.problem).sobol(STIFF_POINTS)
    simulator = model.simulator()
    settings = model.settings(dict(zip(sorted(model.priors), points.T, strict=True)))
    given = model.sbml.arguments(model.priors, outputs=model.outputs)
    our_solve, sizes = ours(
        Problem(given.f, given.y0, model.ts, given.params), points, given.outputs
    )

    def solve(rtol: float) -> tuple[np.ndarray, float]:
        atol = np.clip(ATOL_PER_RTOL * rtol * sizes.min(), *RANGE_OF_PEER_ATOL)
        return simulator.solve(settings, rtol, atol)

    compare(name, our_solve, "libroadrunner", solve)


def loosest_rtol(solve: Solve, truth: np.ndarray) -> float:
    spread = np.maximum(truth.std(axis=0).max(axis=0), LEAST_SPREAD * sizes_of(truth))
    for rtol in RTOLS:
        with contextlib.suppress(RuntimeError):  # CVODE can lose the solution at a loose tolerance.
            if abs((solve(rtol)[0] - truth) / spread).max() < NODE_ERROR:
                return rtol
    raise RuntimeError("No tolerance is tight enough")


def compare(name: str, our_solve: Solve, peer: str, peer_solve: Solve) -> None:
    truth, _ = peer_solve(FINE_RTOL)
    rtols = [loosest_rtol(solve, truth) for solve in (our_solve, peer_solve)]
    clocks = [lambda: our_solve(rtols[0])[1], lambda: peer_solve(rtols[1])[1]]
    our_time, peer_time = (1e6 * x / len(truth) for x in taking_turns(clocks, seconds=1))
    times = map(rounded, (our_time, peer_time, peer_time / our_time))
    print_row(name, truth.shape[-1], peer, *times, ", ".join(f"{x:.0e}" for x in rtols))


def stiff_models(root: Path | None) -> Iterator[tuple[str, Callable[[], Any]]]:
    import petab_models

    for name, folder in (petab_models.model_folders(root) if root else {}).items():
        yield name, lambda folder=folder: petab_models.Model(folder)
    for size in CASCADES:
        yield f"cascade of {size}", lambda size=size: petab_models.cascade(size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs="+", default=[], help="keep the names that start so")
    parser.add_argument("--models", type=Path, help="a folder with a folder for each PEtab model")
    options = parser.parse_args()
    begin("diffrax", "libroadrunner")
    print_header("model", "states", "peer", "ours, µs", "the peer, µs", "its time ÷ ours", "rtols")
    models = cases.user_models()
    plain = {"readme": cases.readme(), **{x: models[x] for x in ("hodgkin_huxley", "seir_by_age")}}
    for name, case in plain.items():
        if is_chosen(name, options.case):
            beside_diffrax(name, case.problem)
    for name, read in stiff_models(options.models):
        if is_chosen(name, options.case):
            beside_libroadrunner(name, read())


if __name__ == "__main__":
    main()
