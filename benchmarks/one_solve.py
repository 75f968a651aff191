"""The CPU time of one solve at equal accuracy: `Classical()` beside diffrax and libroadrunner.

Each side gets the loosest tolerance at which every node's error is below a thousandth of that
state's largest spread. Both run on one thread, over a batch of Sobol points, and in turns.
"""

from __future__ import annotations

import argparse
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
from pnup_ppl.system.times import read_times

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

Solve = Callable[[float, np.ndarray], tuple[np.ndarray, float]]
"""Given rtol and the atol of each state, it returns the solutions and the CPU seconds."""


def on_the_clock(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def ours(problem: Problem, points: np.ndarray) -> Solve:
    """Time the solver alone, as the peers are timed, without the moments of `propagate`."""
    traced = define_problem(problem.f, problem.y0, read_times(problem.ts, None, ()), problem.params)

    def solve(rtol: float, atol: np.ndarray) -> tuple[np.ndarray, float]:
        solver = pnup.Classical(rtol=rtol, atol=atol).for_state(traced.state)
        return on_the_clock(lambda: run_alone(solver.solve, traced, points).mean)

    return solve


def diffrax(problem: Problem, points: np.ndarray) -> Solve:
    at_once = jax.jit(jax.vmap(Script(problem).solve_one, (0, None, None)))
    chunks = points.reshape(-1, CHUNK_SIZE, points.shape[1])

    def solve(rtol: float, atol: np.ndarray) -> tuple[np.ndarray, float]:
        parts, seconds = on_the_clock(lambda: [np.asarray(at_once(x, rtol, atol)) for x in chunks])
        return np.concatenate(parts), seconds

    return solve


def libroadrunner(model: Any, points: np.ndarray) -> Solve:
    simulator = model.simulator()
    settings = model.settings(dict(zip(sorted(model.priors), points.T, strict=True)))
    return lambda rtol, atol: simulator.solve(settings, rtol, atol.min().clip(*RANGE_OF_PEER_ATOL))


def loosest(solve: Solve, truth: np.ndarray) -> tuple[float, Callable[[], float]]:
    """Return the loosest rtol that is right, and a function that times a solve with it."""
    size = abs(truth).max(axis=(0, 1)).clip(min=1e-10)
    spread = np.maximum(truth.std(axis=0).max(axis=0), LEAST_SPREAD * size)
    for rtol in RTOLS:
        try:
            solutions, _ = solve(rtol, ATOL_PER_RTOL * rtol * size)
        except RuntimeError:  # CVODE can lose the solution at a loose tolerance.
            continue
        if abs((solutions - truth) / spread).max() < NODE_ERROR:
            return rtol, lambda: solve(rtol, ATOL_PER_RTOL * rtol * size)[1]
    raise RuntimeError("No tolerance is tight enough")


def compare(name: str, problem: Problem, peer: Callable[..., Solve], given: Any, n: int) -> None:
    points = Priors(problem).sobol(n)
    sides = ours(problem, points), peer(given, points)
    truth, _ = sides[1](FINE_RTOL, np.array(RANGE_OF_PEER_ATOL[:1]))
    rtols, clocks = zip(*(loosest(side, truth) for side in sides), strict=True)
    our_time, peer_time = (1e6 * seconds / n for seconds in taking_turns(clocks, seconds=1))
    times = map(rounded, (our_time, peer_time, peer_time / our_time))
    print_row(name, truth.shape[-1], peer.__name__, *times, ", ".join(f"{x:.0e}" for x in rtols))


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
            compare(name, case.problem, diffrax, case.problem, POINTS)
    for name, read in stiff_models(options.models):
        if is_chosen(name, options.case):
            model = read()
            compare(name, model.problem, libroadrunner, model, STIFF_POINTS)


if __name__ == "__main__":
    main()
