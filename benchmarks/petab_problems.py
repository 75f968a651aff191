"""Whole PEtab problems: their simulation, their gradient, and the time that both take.

    python benchmarks/petab_problems.py Benchmark-Models [Boehm Raia ...] [--fit 100]

The folder is that of https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab. An error is
the largest over the measurements, relative to the largest simulation of the same observable.
"""

from __future__ import annotations

import argparse
import contextlib
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import begin, is_chosen, median_times, print_header, print_row, rounded, timed
from numpyro import handlers
from petab_peer import Peer

import pnup_ppl as pnup

RTOLS = 10.0 ** -np.arange(3, 12, 0.5)
ATOLS_PER_RTOL = (1.0, 1e-2, 1e-4, 1e-8)
ERROR = 1e-5
"""For the times, each tool has the loosest tolerances that keep its error below this."""
FINE = [(1e-10, 1e-13), (1e-10, 1e-11), (1e-9, 1e-10)]
"""libroadrunner's rtol and atol for the reference. At a step in an input, the first may stall."""
STEP = 1e-4
"""That of the central differences, in the logarithms of the parameters."""
FIRST_GRADIENT = """
import sys, time
start = time.perf_counter()
import pnup_ppl as pnup
imported = time.perf_counter()
import jax
jax.config.update("jax_enable_x64", True)
problem = pnup.read_petab(sys.argv[1])
jax.block_until_ready(jax.jit(jax.grad(problem.log_likelihood))(problem.nominal))
print(imported - start, time.perf_counter() - imported)
"""


def error_of(simulation: np.ndarray, truth: np.ndarray, table: pd.DataFrame) -> float:
    sizes = pd.Series(abs(truth)).groupby(table.observableId).transform("max")
    return float((abs(simulation - truth) / sizes.where(sizes > 0, 1)).max(skipna=False))


def reference_of(peer: Peer) -> np.ndarray:
    for tolerances in FINE[:-1]:
        with contextlib.suppress(RuntimeError):
            return peer.simulation(*tolerances)
    return peer.simulation(*FINE[-1])


def stored_simulation(folder: Path, table: pd.DataFrame) -> np.ndarray | None:
    """Its rows may be in another order, so they are matched by what they measure."""
    paths = sorted(folder.glob("simulat*.tsv"))
    if not paths:
        return None
    stored = pd.read_csv(paths[0], sep="\t")
    stored = stored.rename(columns={"simulationCondition": "simulationConditionId"})
    # Some were stored before their observables got their present ids.
    own = {x.removeprefix("observable_"): x for x in table.observableId}
    stored["observableId"] = [own.get(x.partition("__")[0], x) for x in stored.observableId]
    column = "simulation" if "simulation" in stored else "measurement"
    keys = ["observableId", "simulationConditionId", "time"]

    def numbered(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(time=rows.time.astype(float).round(9))
        return rows.assign(replicate=rows.groupby(keys).cumcount()).set_index([*keys, "replicate"])

    return numbered(stored)[column].reindex(numbered(table).index).to_numpy()


def in_logarithms(problem: pnup.PetabProblem) -> Callable[[jax.Array], jax.Array]:
    """Return the log-likelihood as a function of log(value / nominal value)."""
    nominal = np.array(list(problem.nominal.values()))
    return lambda x: problem.log_likelihood(
        dict(zip(problem.nominal, jax.numpy.unstack(nominal * jax.numpy.exp(x)), strict=True))
    )


def gradient_error(path: Path, problem: pnup.PetabProblem, most: int) -> float:
    """Compare away from the optimum, where the gradient is more than noise."""
    rng = np.random.default_rng(0)
    point = rng.normal(0, 0.05, len(problem.nominal))
    gradient = np.asarray(jax.jit(jax.grad(in_logarithms(problem)))(point))
    fine = jax.jit(in_logarithms(pnup.read_petab(path, rtol=1e-10)))
    steps = STEP * np.eye(len(point))[np.argsort(-abs(gradient))[:most]]
    differences = np.array([fine(point + step) - fine(point - step) for step in steps])
    return abs(differences / 2 - steps @ gradient).max() / (STEP * abs(gradient).max())


def tuned_peer(peer: Peer, truth: np.ndarray, table: pd.DataFrame) -> Callable[[], object]:
    """Take the quickest of the loosest sufficient rtols for several ratios of atol."""

    def suffices(rtol: float, atol: float) -> bool:
        try:
            return error_of(peer.simulation(rtol, atol), truth, table) < ERROR
        except RuntimeError:
            return False

    runs = []
    for ratio in ATOLS_PER_RTOL:
        rtol = next((x for x in RTOLS if suffices(x, ratio * x)), None)
        if rtol is not None:
            runs.append(lambda rtol=rtol, ratio=ratio: peer.run(rtol, ratio * rtol) and None)
    return runs[np.argmin(median_times(runs, seconds=0.5, at_least=1))]


def tuned_gradient(path: Path, truth: np.ndarray, table: pd.DataFrame) -> Callable[[], object]:
    """The error is that of the simulation which comes with the gradient."""
    for rtol in RTOLS:
        problem = pnup.read_petab(path, rtol=rtol)

        def evaluate(values: jax.Array, problem: pnup.PetabProblem = problem) -> tuple:
            params = dict(zip(problem.nominal, jax.numpy.unstack(values), strict=True))
            sites = handlers.trace(handlers.substitute(problem.model, params)).get_trace()
            measured = sites["measurement"]
            return measured["fn"].log_prob(measured["value"]).sum(), sites["simulation"]["value"]

        point = jax.numpy.array(list(problem.nominal.values()))
        _, simulation = jax.jit(jax.grad(evaluate, has_aux=True))(point)
        if error_of(np.asarray(simulation), truth, table) < ERROR:
            break
    function = jax.jit(jax.value_and_grad(in_logarithms(problem)))
    point = jax.numpy.zeros(len(problem.nominal))
    function(point)
    return lambda: function(point)


def first_gradient(path: Path, repeats: int) -> tuple[float, float]:
    """Return its seconds in a fresh process, and their ratio to those of importing the package."""
    command = [sys.executable, "-c", FIRST_GRADIENT, str(path)]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(repeats)]
    importing, waiting = np.median(np.array(runs, float), axis=0)
    return waiting, waiting / importing


def compare(path: Path) -> float:
    """Print a problem's row, and return how many times as long the peer takes."""
    problem, peer = pnup.read_petab(path), Peer(path)
    table, truth = problem.simulate(), reference_of(peer)
    stored, species = (
        stored_simulation(path.parent, table),
        peer.problem.model.sbml_model.getNumSpecies(),
    )
    is_large = species > 100
    runs = [tuned_gradient(path, truth, table), tuned_peer(peer, truth, table)]
    ours, theirs = median_times(runs, seconds=2, at_least=1 if is_large else 3)
    waiting, imports = first_gradient(path, 1 if is_large else 3)
    print_row(
        path.parent.name.partition("_")[0],
        f"{species}, {len(problem.nominal)}",
        f"{error_of(table.simulation, truth, table):.0e}",
        "" if stored is None else f"{error_of(table.simulation, stored, table):.0e}",
        f"{gradient_error(path, problem, 3 if is_large else 200):.0e}",
        rounded(1e3 * ours),
        rounded(theirs / ours),
        f"{waiting:.1f} s, {imports:.1f}×",
    )
    return theirs / ours


def fit(path: Path, starts: int) -> None:
    problem = pnup.read_petab(path)
    seconds, best = timed(lambda: problem.fit(starts=starts))
    reached = (best.starts.log_likelihood > best.log_likelihood - 0.1).sum()
    values = (f"{x:.2f}" for x in (problem.log_likelihood(), best.log_likelihood))
    print_row(path.parent.name.partition("_")[0], *values, reached, f"{seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the beginnings of the problems' names")
    parser.add_argument("--fit", type=int, metavar="STARTS", help="fit them instead")
    arguments = parser.parse_args()
    begin("petab", "libroadrunner")
    paths = sorted(arguments.folder.glob("*/*.yaml"))
    paths = [path for path in paths if is_chosen(path.parent.name, arguments.names)]
    if arguments.fit:
        print_header("problem", "nominal", "best", "starts within 0.1", "time")
        for path in paths:
            fit(path, arguments.fit)
        return
    print_header(
        "problem",
        "species, parameters",
        "error against libroadrunner",
        "against the stored simulation",
        "of the gradient",
        "ms for a gradient",
        "× libroadrunner",
        "first gradient, × import",
    )
    ratios = [compare(path) for path in paths]
    print(f"\nThe geometric mean of the speeds is {statistics.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
