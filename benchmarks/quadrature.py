"""What the default rule spends on the reference cases, and how honest its error estimate is.

The peer is plain Sobol points: the fewest, as a power of two, whose true error is under 1e-3 for
three of five keys. It is told the true error, which the default rule has to estimate. Nothing here
is timed. Run it from the project's root with PYTHONPATH=., since the problems are the tests'.
"""

from __future__ import annotations

import itertools
from typing import Any

import jax
import numpy as np
from common import print_header, print_row

import pnup_ppl as pnup
from tests.integration.adaptive import suite
from tests.support import MOMENT_CASES, moment_problem, scaled_error

TOL, SEEDS = 1e-3, 10
SETTINGS = (1e-2, pnup.Adaptive().max_nodes), (1e-3, pnup.Adaptive().max_nodes), (1e-3, 500)


def error_of(name: str, **options: Any) -> tuple[float, pnup.Mixture]:
    case, result = MOMENT_CASES[name], pnup.propagate(*moment_problem(name), **options)
    truth = np.array([case["mean"], case["std"]])
    return scaled_error([result.mean, result.std], truth, case["std"]), result


def sobol_points_needed(name: str) -> int:
    n = 64
    while (
        np.median([error_of(name, rule=pnup.QuasiMonteCarlo(n), key=k)[0] for k in range(5)]) > TOL
    ):
        n *= 2
    return n


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_header("case", "solves", "true error", "estimate", "Sobol points, × ours")
    for name in MOMENT_CASES:
        error, result = error_of(name)
        ratio = sobol_points_needed(name) / result.num_solves
        print_row(
            name,
            f"{result.num_solves:,}",
            f"{error:.0e}",
            f"{result.quadrature_error:.0e}",
            f"{ratio:.2g}",
        )

    print_header(
        "tol",
        "max_nodes",
        "runs",
        "converged",
        "error under 3 × estimate",
        "worst converged error ÷ tol",
    )
    for tol, budget in SETTINGS:
        runs = [
            suite.run_without_solver(name, tol, budget, seed)
            for name, seed in itertools.product(suite.CASES, range(SEEDS))
        ]
        errors, estimates = np.transpose([(error, found.error) for error, found, _ in runs])
        converged, honest = estimates <= tol, errors < 3 * np.maximum(estimates, suite.TRUTHS_ERROR)
        shares = (f"{100 * x.mean():.0f} %" for x in (converged, honest))
        print_row(
            f"{tol:g}",
            f"{budget:,}",
            str(len(runs)),
            *shares,
            f"{errors[converged].max() / tol:.1f}",
        )


if __name__ == "__main__":
    main()
