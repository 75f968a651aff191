"""The time to reach a given error: adaptive EK1 beside probdiffeq's EK1 and diffrax, in one run.

Each solver runs under jit at rtol = 1e-3, ..., 1e-9 with atol = 1e-4·rtol, on the same nodes: the
initial value times a factor between 0.95 and 1.05. The error is the largest over the output times
and the two outer nodes, as a share of each state's range, against SciPy's Radau.
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from common import (
    adaptive_probdiffeq,
    begin,
    error_by_range,
    field_of,
    median_times,
    print_header,
    print_row,
    reference,
    rounded,
    timed,
)

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.problems import Problem

CASES = {
    "Lotka–Volterra": (problems.lotka_volterra(problems.known), diffrax.Tsit5()),
    "Robertson": (problems.robertson(), diffrax.Kvaerno5()),
    "HIRES": (problems.hires(), diffrax.Kvaerno5()),
}
SOLVERS = "pnup_ppl", "probdiffeq", "diffrax"
TOLERANCES = 10.0 ** -np.arange(3, 10)
TARGETS = 1e-5, 1e-7
ATOL_SHARE = 1e-4


class Point(NamedTuple):
    error: float
    seconds: float
    steps: int


def ours(problem: Problem, nodes: int, rtol: float) -> Callable[[], Any]:
    def run(low: float, high: float) -> tuple[Any, ...]:
        result = pnup.propagate(
            problem.f,
            lambda p: p["factor"] * np.array(problem.y0),
            problem.ts,
            problem.params | {"factor": dist.Uniform(low, high)},
            rule=pnup.Gauss(nodes),
            solver=pnup.EK1(rtol=rtol, atol=ATOL_SHARE * rtol),
        )
        return result.component_means, result.component_variances, result.num_steps

    return functools.partial(jax.jit(run), 0.95, 1.05)


def classical(problem: Problem, solver: Any) -> Callable[..., tuple[Any, ...]]:
    def solve(y0: jax.Array, rtol: float, atol: float) -> tuple[Any, ...]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field_of(problem)),
            solver,
            problem.ts[0],
            problem.ts[-1],
            None,
            y0,
            saveat=diffrax.SaveAt(ts=problem.ts),
            stepsize_controller=diffrax.PIDController(rtol, atol),
            adjoint=diffrax.ForwardMode(),
            max_steps=100_000,
        )
        return solution.ys, None, solution.stats["num_accepted_steps"]

    return solve


def measure(problem: Problem, solver: Any, nodes: int, seconds: float) -> dict[str, list[Point]]:
    """Return each solver's curve. A solver drops out once it has passed the tightest target."""
    y0s = np.outer(1 + 0.05 * np.polynomial.legendre.leggauss(nodes)[0], problem.y0)
    outer = sorted({0, nodes - 1})
    truth = np.stack([reference(problem._replace(y0=y0s[i])) for i in outer])
    peers = {
        "probdiffeq": adaptive_probdiffeq(problem, dense=True),
        "diffrax": classical(problem, solver),
    }
    peers = {name: jax.jit(jax.vmap(peer, (0, None, None))) for name, peer in peers.items()}

    curves: dict[str, list[Point]] = {name: [] for name in SOLVERS}
    for rtol in TOLERANCES:
        runs = {"pnup_ppl": ours(problem, nodes, rtol)} | {
            name: functools.partial(peer, y0s, rtol, ATOL_SHARE * rtol)
            for name, peer in peers.items()
        }
        runs = {
            name: run
            for name, run in runs.items()
            if not any(point.error < min(TARGETS) for point in curves[name])
        }
        if not runs:
            break
        results = [timed(run)[1] for run in runs.values()]
        times = median_times(list(runs.values()), seconds, at_least=1)
        for name, (means, _, steps), time in zip(runs, results, times, strict=True):
            error = error_by_range(np.asarray(means)[outer], truth)
            curves[name].append(Point(error, time, int(np.max(steps))))
    return curves


def time_to_reach(curve: list[Point], target: float) -> float:
    """Interpolate in logarithms. If the loosest run is good enough, its time counts."""
    for i, point in enumerate(curve):
        if point.error <= target:
            pair = np.log([point[:2], curve[max(i - 1, 0)][:2]])
            return float(np.exp(np.interp(np.log(target), *pair.T)))
    return np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[1, 64])
    parser.add_argument("--seconds", type=float, default=1.0, help="timing budget for each point")
    parser.add_argument("--figure", help="where to save the curves")
    options = parser.parse_args()

    begin("probdiffeq", "diffrax")
    print_header(
        "system", "nodes", "error", "pnup_ppl, ms", "probdiffeq, × ours", "diffrax, × ours"
    )
    figure, axes = plt.subplots(
        len(options.nodes), len(CASES), figsize=(10, 3 * len(options.nodes)), squeeze=False,
        layout="constrained",
    )  # fmt: skip
    for column, (name, case) in zip(axes.T, CASES.items(), strict=True):
        for ax, nodes in zip(column, options.nodes, strict=True):
            curves = measure(*case, nodes, options.seconds)
            for target in TARGETS:
                own, *others = (time_to_reach(curves[x], target) for x in SOLVERS)
                ratios = (rounded(time / own) for time in others)
                print_row(name, nodes, f"{target:.0e}", rounded(1e3 * own), *ratios)
            for label, curve in curves.items():
                ax.loglog(
                    [x.error for x in curve], [1e3 * x.seconds for x in curve], "o-", label=label
                )
            ax.set(title=f"{name}, nodes: {nodes}", xlabel="error", ylabel="time, ms")
    if options.figure:
        axes[0, 0].legend()
        figure.savefig(options.figure, dpi=90)


if __name__ == "__main__":
    main()
