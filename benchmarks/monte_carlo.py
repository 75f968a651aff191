"""The moments alone: a default `propagate` call beside sampling with diffrax and with SciPy.

The peers are told how many points the error needs. Each diffrax peer has two forms. The plain one
is one `jit` and `vmap` of Tsit5 at a usual rtol. The tuned one has the loosest rtol that suffices,
and chunks on a thread for each core. The table "headline" gives the peers their points for free,
and the table "cases" times them both without and with the making of their points.
"""

from __future__ import annotations

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import cases
import jax
import jax.numpy as jnp
import numpy as np
from answers import scaled_error
from common import begin, is_chosen, median_times, print_header, print_row, rounded
from sampling_script import ATOL_PER_RTOL, CHUNK_SIZE, Script
from scipy.integrate import solve_ivp

import pnup_ppl as pnup

HEADLINE = "lotka_volterra/gaussian"
"""The least ratio of diffrax's time to ours, as a geometric mean."""
TOL = 1e-3
"""The scaled error that both sides must reach. It is our default."""
SOLVER_SHARE = 0.2
"""A peer's solver may move its moments by this share of `TOL`. It is chosen by judgement."""
PLAIN_RTOL = 1e-6
FINE_RTOL = 1e-10
EXACT_RTOL = 1e-13
"""The first makes the solver's error negligible in the moments, and the second at one node."""
RTOLS = 10.0 ** -np.arange(2, 12.1, 0.5)
PILOT_POINTS = 1024
"""So many points choose the rtol."""
SOBOL_SIZES = [2**exponent for exponent in range(6, 18)]
SEEDS = 5
"""A number of Sobol points suffices if it does so for most of this many scramblings."""
RANDOM_DRAWS = 100_000
"""The paper's reference has this many."""
LSODA_DRAWS = 300
"""LSODA's time is extrapolated from this many."""

Moments = tuple[Any, Any]


class Comparison:
    """A reference case, with our call and the forms of the peer."""

    def __init__(self, case: cases.Case) -> None:
        self.problem = case.problem
        self.script = Script(case.problem)
        self._truth = np.array([case.stored["mean"], case.stored["std"]])

    def ours(self, **options: Any) -> Callable[[], Moments]:
        def run() -> Moments:
            result = pnup.propagate(*self.problem, **options)
            return result.mean, result.std

        return run

    def plain(self, points: np.ndarray) -> Callable[[np.ndarray], Moments]:
        rtol = min(PLAIN_RTOL, self._loosest_rtol(points))
        return jax.jit(lambda points: moments(self.script.at_once(points, rtol)))

    def tuned(self, points: np.ndarray) -> Callable[[np.ndarray], Moments]:
        rtol = self._loosest_rtol(points)
        size = min(CHUNK_SIZE, len(points))
        return lambda points: moments(self.script.in_chunks(points, rtol, size))

    def enough_sobol_points(self) -> Callable[[], np.ndarray]:
        """Return what makes the fewest that suffice, with the scrambling of the median error."""
        for n in SOBOL_SIZES:
            makers = [functools.partial(self.script.priors.sobol, n, seed) for seed in range(SEEDS)]
            errors = [self.error(self._moments(make(), FINE_RTOL)) for make in makers]
            median = np.argsort(errors)[SEEDS // 2]
            if errors[median] <= TOL:
                return makers[median]
        raise RuntimeError("No number of Sobol points reaches the reference")

    def distance(self, one: Any, other: Any) -> float:
        _, true_std = self._truth
        return scaled_error(one, other, true_std)

    def error(self, found: Moments) -> float:
        return self.distance(found, self._truth)

    def _moments(self, points: np.ndarray, rtol: float) -> Moments:
        return moments(self.script.in_chunks(points, rtol))

    def _loosest_rtol(self, points: np.ndarray) -> float:
        pilot = points[:PILOT_POINTS]
        fine = self._moments(pilot, FINE_RTOL)
        allowed = SOLVER_SHARE * TOL
        return next(x for x in RTOLS if self.distance(self._moments(pilot, x), fine) < allowed)


def moments(solutions: Any) -> Moments:
    return solutions.mean(axis=0), solutions.std(axis=0)


def lsoda(comparison: Comparison, points: np.ndarray) -> np.ndarray:
    """The field is plain Python here, and the inputs are the initial value."""
    f, _, ts, params = comparison.problem
    options = {"args": (params,), "rtol": PLAIN_RTOL, "atol": ATOL_PER_RTOL * PLAIN_RTOL}
    return np.stack([solve_ivp(f, ts[[0, -1]], x, "LSODA", ts, **options).y.T for x in points])


def on_our_nodes(comparison: Comparison) -> tuple[Callable[[], Any], float]:
    """Return Tsit5 on the default rule's solves at the error of our solver, and that error."""
    solve = comparison.script.at_once
    result = pnup.propagate(*comparison.problem)
    nodes = result.nodes["y0"]
    exact = solve(nodes, EXACT_RTOL)
    error = comparison.distance(result.component_means, exact)
    rtol = next(x for x in RTOLS if comparison.distance(solve(nodes, x), exact) <= error)
    every_solve = jnp.resize(nodes, (result.num_solves, nodes.shape[1]))
    return functools.partial(solve, every_solve, rtol), error


def headline(figure: str | None) -> None:
    comparison = Comparison(cases.reference_cases()[HEADLINE])
    runs = {
        "`propagate`, all defaults": comparison.ours(),
        "the same with `solver=EK1(rtol=1e-4)`": comparison.ours(solver=pnup.EK1(rtol=1e-4)),
        "the same with `solver=Classical()`": comparison.ours(solver=pnup.Classical()),
    }
    num_ours = len(runs)
    random = comparison.script.priors.random(RANDOM_DRAWS)
    sobol = comparison.enough_sobol_points()()
    for points, kind in ((random, "draws"), (sobol, "Sobol points")):
        name = f"diffrax, {len(points):,} {kind}"
        runs[name] = functools.partial(comparison.plain(points), points)
        runs[f"{name}, tuned"] = functools.partial(comparison.tuned(points), points)
    errors = {name: f"{comparison.error(run()):.0e}" for name, run in runs.items()}

    few = random[:LSODA_DRAWS]
    fine = comparison.script.in_chunks(few, FINE_RTOL)
    assert comparison.distance(lsoda(comparison, few), fine) < TOL
    scipy_name = f"SciPy LSODA, {RANDOM_DRAWS:,} draws, extrapolated from {LSODA_DRAWS}"
    runs[scipy_name] = functools.partial(lsoda, comparison, few)
    errors[scipy_name] = "as for diffrax"

    nodes_name = "diffrax on our nodes, at our solver's error"
    runs[nodes_name], solver_error = on_our_nodes(comparison)
    errors[nodes_name] = f"{solver_error:.0e} at a node"

    # A short run that follows a long one starts cold, so each turn repeats it.
    turns = [
        [median_times([run], seconds=0.3, at_least=1)[0] for run in runs.values()] for _ in range(5)
    ]
    milliseconds = dict(zip(runs, 1e3 * np.median(turns, axis=0), strict=True))
    milliseconds[scipy_name] *= RANDOM_DRAWS / LSODA_DRAWS

    print_header("Lotka–Volterra", "scaled error", "time, ms", "× ours")
    our_time = next(iter(milliseconds.values()))
    for name, time in milliseconds.items():
        print_row(name, errors[name], rounded(time), rounded(time / our_time))
    if figure:
        save_bars(milliseconds, num_ours, figure)


def save_bars(milliseconds: dict[str, float], num_ours: int, path: str) -> None:
    import matplotlib.pyplot as plt

    times = list(milliseconds.values())
    labels = [name.replace("`", "") for name in milliseconds]
    colors = ["C0"] * num_ours + ["C7"] * (len(times) - num_ours)
    _, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
    bars = ax.barh(labels, times, color=colors, log=True)
    ax.bar_label(bars, [rounded(time) for time in times], padding=3)
    ax.set(xlabel="time after compilation, ms", xlim=(0.3, 30 * max(times)))
    ax.invert_yaxis()
    ax.figure.savefig(path, dpi=90)


def print_case(name: str, comparison: Comparison, seconds: float) -> list[float]:
    """Print one row, and return the ratio of each form's time to ours."""
    make_points = comparison.enough_sobol_points()
    points = make_points()
    plain = comparison.plain(points)
    tuned = comparison.tuned(points)
    runs = [
        comparison.ours(),
        lambda: plain(points),
        lambda: tuned(points),
        lambda: plain(make_points()),
        lambda: tuned(make_points()),
    ]
    our_error, *peer_errors = (comparison.error(run()) for run in runs)
    assert our_error <= TOL, f"{name}: our error is {our_error:.2g}"
    assert max(peer_errors) <= (1 + SOLVER_SHARE) * TOL, f"{name}: diffrax's are {peer_errors}"
    our_time, *peer_times = median_times(runs, seconds)
    ratios = [time / our_time for time in peer_times]
    ours = [rounded(1e3 * our_time), f"{our_error:.0e}"]
    print_row(name, *ours, f"{len(points):,}", f"{max(peer_errors):.0e}", *map(rounded, ratios))
    return ratios


def every_case(names: list[str], seconds: float) -> None:
    forms = ["plain", "tuned", "plain with its points", "tuned with its points"]
    titles = ["ours, ms", "our error", "Sobol points", "diffrax's error"]
    print_header("the moments alone", *titles, *(f"{form} ÷ ours" for form in forms))
    rows = [
        print_case(name, Comparison(case), seconds)
        for name, case in cases.reference_cases().items()
        if is_chosen(name, names)
    ]
    means = [statistics.geometric_mean(column) for column in zip(*rows, strict=True)]
    print_row("geometric mean", *[""] * len(titles), *map(rounded, means))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=("headline", "cases"), help="print this table alone")
    parser.add_argument("--case", nargs="+", default=[], help="keep the names that start so")
    parser.add_argument("--seconds", type=float, default=2.0, help="timing budget for each row")
    parser.add_argument("--figure", help="where to save the headline table as bars")
    options = parser.parse_args()
    begin("diffrax", "scipy")
    if options.table != "cases" and is_chosen(HEADLINE, options.case):
        headline(options.figure)
    if options.table != "headline":
        every_case(options.case, options.seconds)


if __name__ == "__main__":
    main()
