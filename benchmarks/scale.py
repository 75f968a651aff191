"""How time and memory grow with the nodes and the steps, and what a Dask cluster adds.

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


def measure_nodes(nodes: int) -> None:
    run(64)
    seconds, result = timed(lambda: run(nodes))
    print(json.dumps([seconds, peak_memory(), error_of(result)]))


def over_nodes() -> None:
    print_header("nodes", "time, s", "× the first row", "peak memory, MB", "scaled error")
    first = None
    for nodes in (10**5, 10**6):
        output = subprocess.check_output([sys.executable, __file__, str(nodes)])
        seconds, peak, error = json.loads(output)
        first = first or seconds
        cells = rounded(seconds), f"{seconds / first:.1f}", f"{peak / 1e6:.0f}", f"{error:.0e}"
        print_row(f"{nodes:,}", *cells)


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
    over_nodes()
    over_steps()
    on_a_cluster()


if __name__ == "__main__":
    measure_nodes(int(sys.argv[1])) if sys.argv[1:] else main()
