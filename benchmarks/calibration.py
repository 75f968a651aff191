"""The true error over the reported standard deviation, for the adaptive filters.

Each entry is the root mean square of that ratio over all states and output times after t0, against
SciPy at rtol 1e-13. Above 1 the solver is overconfident. A standard deviation counts as at least
1e-12 of the state's range, since the reference is no better. Nothing here is timed.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from common import begin, error_by_range, print_header, print_row, reference, rounded

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.problems import Problem

TOLERANCES = 1e-3, 1e-6, 1e-9


def resampled(problem: Problem, end: float) -> Problem:
    return problem._replace(ts=np.linspace(0, end, 101))


NOT_STIFF = {
    "logistic": resampled(problems.logistic(problems.known), 3),
    "Lotka–Volterra": resampled(problems.lotka_volterra(problems.known), 10),
    "FitzHugh–Nagumo": resampled(problems.fitzhugh_nagumo(problems.known), 20),
    "SIR": resampled(problems.sir(), 60)._replace(
        params={"beta": 0.5, "gamma": 1 / 6}, y0=[0.99, 0.01, 0]
    ),
    "Lorenz-96, 8 states, chaotic": resampled(problems.lorenz96(8), 5),
    "spring with a clipped force": Problem(
        lambda t, y, p: [y[1], -jnp.clip(3 * y[0], -1, 1)], [2.0, 0], np.linspace(0, 20, 101), {}
    ),
}
STIFF = {
    "Robertson": problems.robertson(),
    "HIRES": problems.hires(),
    "Van der Pol, μ = 1000": problems.stiff_van_der_pol(),
}
VARIANTS = {
    "EK1": (pnup.EK1, {}),
    "SparseEK1": (pnup.SparseEK1, {}),
    "smooth=True": (pnup.EK1, {"smooth": True}),
    "order=2": (pnup.EK1, {"order": 2}),
    "DiagonalEK1": (pnup.DiagonalEK1, {}),
    "EK0": (pnup.EK0, {}),
}


def ratio(problem: Problem, truth: np.ndarray, solver: pnup.EK1) -> str:
    try:
        solution = pnup.solve(*problem, solver=solver)
    except pnup.SolverError:
        return "fails"
    std = np.maximum(solution.std, 1e-12 * np.ptp(truth, axis=0))
    value = np.sqrt(np.mean(((solution.mean - truth) / std)[1:] ** 2))
    return rounded(value) + ("*" if solution.coarse else "")


def sparse_beside_dense(name: str, propagate: Callable[..., pnup.Mixture]) -> None:
    """Solve the default rule's nodes with both filters, and with a far tighter scout."""
    cells = []
    for solver in (pnup.EK1(), pnup.SparseEK1()):
        result = propagate(solver=solver, progress=False)
        task = result._source.host_task.with_solver(pnup.Classical(rtol=1e-10))
        with task.solving():
            errors = result.component_means - task.solve(result._mixture.values).mean
        error, std = (
            np.sqrt(np.tensordot(result.weights, x, 1)).max(axis=0)
            for x in (errors**2, result.component_variances)
        )
        cells += [
            f"{result.num_steps:,}",
            rounded(
                (
                    error
                    / np.maximum(std, 1e-12 * abs(result.component_means).max(axis=(0, 1)) + 1e-300)
                ).max()
            ),
        ]
    print_row(name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="a folder with a folder for each PEtab model")
    models = parser.parse_args().models
    begin("scipy")
    warnings.simplefilter("ignore", pnup.AccuracyWarning)
    print("Entries are for rtol = 1e-3 / 1e-6 / 1e-9. A star marks a solve that warned.")
    print_header("system", *VARIANTS)
    for name, problem in (NOT_STIFF | STIFF).items():
        truth = reference(problem, "Radau" if name in STIFF else "DOP853")
        cells = [
            " / ".join(ratio(problem, truth, kind(rtol=rtol, **options)) for rtol in TOLERANCES)
            if kind in (pnup.EK1, pnup.SparseEK1) or name in NOT_STIFF
            else ""
            for kind, options in VARIANTS.values()
        ]
        print_row(name, *cells)

    print_header("system", "EK1: steps", "error over range", "SparseEK1: steps", "error over range")
    for name, problem in STIFF.items():
        solutions = (pnup.solve(*problem, solver=x) for x in (pnup.EK1(), pnup.SparseEK1()))
        cells = [
            (f"{x.num_steps:,}", f"{error_by_range(x.mean, reference(problem)):.0e}")
            for x in solutions
        ]
        print_row(name, *cells[0], *cells[1])

    if models is not None:
        import petab_models

        print_header(
            "the default rule", "EK1: steps", "error ÷ std", "SparseEK1: steps", "error ÷ std"
        )
        for name, folder in petab_models.model_folders(models).items():
            sparse_beside_dense(name, petab_models.Model(folder).propagate)


if __name__ == "__main__":
    main()
