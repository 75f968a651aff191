"""How time and memory grow with the nodes, doses and steps, and what a Dask cluster adds.

The system is Lotka–Volterra with 101 output times. Each number of nodes runs in a new process,
whose peak memory includes imports and compilation.
Run it from the project's root with PYTHONPATH=.
"""

from __future__ import annotations

import functools
import json
import os
import subprocess
import sys
from typing import Any

import numpy as np
import numpyro.distributions as dist
from common import begin, median_times, peak_memory, print_header, print_row, rounded, timed

import pnup_ppl as pnup
from pnup_ppl import problems
from tests.support import MOMENT_CASES, scaled_error

PROBLEM = problems.lotka_volterra()._replace(ts=np.linspace(0, 2, 101))
TRUTH = MOMENT_CASES["lotka_volterra/gaussian"]


def run(nodes: int, **options: Any) -> pnup.Mixture:
    return pnup.propagate(*PROBLEM, rule=pnup.QuasiMonteCarlo(nodes), progress=False, **options)


def error_of(result: pnup.Mixture) -> float:
    truth = np.array([TRUTH["mean"], TRUTH["std"]])
    return scaled_error([result.mean[::10], result.std[::10]], truth, TRUTH["std"])


def measure_nodes(nodes: int, solver: Any) -> None:
    run(64, solver=solver)
    seconds, result = timed(lambda: run(nodes, solver=solver))
    print(json.dumps([seconds, peak_memory(), error_of(result)]))


def over_nodes(solver: str) -> None:
    print_header(
        f"nodes, with `{solver}()`", "time, s", "× the first row", "peak memory, MB", "scaled error"
    )
    first = None
    for nodes in (10**5, 10**6):
        output = subprocess.check_output([sys.executable, __file__, str(nodes), solver])
        seconds, peak, error = json.loads(output)
        first = first or seconds
        cells = rounded(seconds), f"{seconds / first:.1f}", f"{peak / 1e6:.0f}", f"{error:.0e}"
        print_row(f"{nodes:,}", *cells)


def over_doses() -> None:
    print_header("daily doses, at 4,096 nodes", "time, s", "for each dose, × the first row")
    first = None
    for days in (7, 365, 3650):
        job = functools.partial(
            pnup.propagate,
            lambda t, y, k: [-y[0], y[0] - k * y[1]],
            [0.0, 0.0],
            np.linspace(0, 24 * days, 8),
            dist.LogNormal(-2, 0.3),
            jumps=pnup.Jump(24 * np.arange(days), [100.0, 0.0]),
            rule=pnup.QuasiMonteCarlo(4096),
            solver=pnup.Classical(),
            progress=False,
        )
        (seconds,) = median_times([job], 1.0)
        first = first or seconds / days
        print_row(f"{days:,}", rounded(seconds), rounded(seconds / days / first))


def over_steps() -> None:
    print_header("steps, at 64 nodes", "time, s", "× the first row", "scaled error")
    counts, rule = (10**4, 10**5), pnup.Gauss(8)
    runs = [
        functools.partial(pnup.propagate, *PROBLEM, rule=rule, solver=pnup.EK1(2, 2 / steps))
        for steps in counts
    ]
    errors = [error_of(run()) for run in runs]
    times = median_times(runs, 8.0)
    for steps, time, error in zip(counts, times, errors, strict=True):
        print_row(f"{steps:,}", rounded(time), f"{time / times[0]:.1f}", f"{error:.0e}")


def on_a_cluster() -> None:
    from distributed import Client, LocalCluster

    print_header("nodes", "threads, s", "a worker process per core, s", "ratio")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=os.cpu_count(), **options) as cluster, Client(cluster) as client:
        for title, nodes in [("1,024, first call", 1024), (0, 128), (0, 1024), (0, 2**16)]:
            runs = [functools.partial(run, nodes, executor=x) for x in (None, client)]
            times, results = zip(*map(timed, runs), strict=True)
            np.testing.assert_allclose(results[0].std, results[1].std, rtol=1e-12)
            own, remote = times if title else median_times(runs, 3.0, at_least=1)
            print_row(title or f"{nodes:,}", rounded(own), rounded(remote), f"{remote / own:.1f}")


def main() -> None:
    begin("distributed")
    over_nodes("EK1")
    over_nodes("Classical")
    over_doses()
    over_steps()
    on_a_cluster()


if __name__ == "__main__":
    measure_nodes(int(sys.argv[1]), getattr(pnup, sys.argv[2])()) if sys.argv[1:] else main()
