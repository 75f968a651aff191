"""The true error over the reported standard deviation, for the adaptive filters.

Each entry is the root mean square of that ratio over all states and output times after t0, against
SciPy at rtol 1e-13. Above 1 the solver is overconfident. A standard deviation counts as at least
1e-12 of the state's range, since the reference is no better. Nothing here is timed.
"""

from __future__ import annotations

import warnings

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


def main() -> None:
    begin("scipy")
    warnings.simplefilter("ignore", pnup.AccuracyWarning)
    print("Entries are for rtol = 1e-3 / 1e-6 / 1e-9. A star marks a solve that warned.")
    print_header("system", *VARIANTS)
    for name, problem in (NOT_STIFF | STIFF).items():
        truth = reference(problem, "Radau" if name in STIFF else "DOP853")
        cells = [
            " / ".join(ratio(problem, truth, kind(rtol=rtol, **options)) for rtol in TOLERANCES)
            if kind is pnup.EK1 or name in NOT_STIFF
            else ""
            for kind, options in VARIANTS.values()
        ]
        print_row(name, *cells)

    print_header("system", "steps", "largest error over range")
    for name, problem in STIFF.items():
        solution, truth = pnup.solve(*problem), reference(problem)
        error = error_by_range(solution.mean, truth)
        print_row(name, f"{solution.num_steps:,}", f"{error:.0e}")


if __name__ == "__main__":
    main()
