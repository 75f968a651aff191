"""Run the SBML cases of the PEtab test suite, of versions 1 and 2, at the suite's tolerances.

    python benchmarks/petab_conformance.py petabtests/cases

The suite is at https://github.com/PEtab-dev/petab_test_suite. Each case's simulation is checked
twice: as `simulate` gives it, and as `propagate` does.
"""

from __future__ import annotations

import argparse
import collections
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import yaml
from numpyro import handlers

import pnup_ppl as pnup


def forecast_of(problem: pnup.PetabProblem, row: pd.Series) -> float:
    """Return NaN for a measurement at rest, since a forecast has finite times."""
    ids = row.reindex(["preequilibrationConditionId", "simulationConditionId", "experimentId"])
    if np.isinf(row.time):
        return np.nan
    mean = problem.propagate([row.time], condition=":".join(ids.dropna())).mean
    values = [x[0] for name, x in mean.items() if name.partition("[")[0] == row.observableId]
    return min(values, key=lambda value: abs(value - row.simulation))


def misses(path: Path, solution: dict) -> list[str]:
    problem = pnup.read_petab(path)
    table = problem.simulate()
    files = [pd.read_csv(path.parent / name, sep="\t") for name in solution["simulation_files"]]
    expected = pd.concat(files).simulation.to_numpy()
    forecasts = np.array([forecast_of(problem, row) for _, row in table.iterrows()])
    sites = handlers.trace(handlers.substitute(problem.model, problem.nominal)).get_trace()
    noise = sites["measurement"]["fn"]
    scores = (noise.kinds.transformed(table.measurement.to_numpy()) - noise.centre) / noise.width
    priors = {key: x.log_prob(problem.nominal[key]) for key, x in problem.priors.items()}

    errors = {
        "llh": problem.log_likelihood() - solution["llh"],
        "chi2": (scores**2).sum() - solution["chi2"],
        "simulations": np.append(
            table.simulation - expected, (forecasts - expected)[np.isfinite(table.time)]
        ),
    }
    if "log_prior" in solution:
        errors["log_prior"] = np.array(
            [priors[key] - x for key, x in solution["log_prior"].items()]
        )
        posterior = problem.log_likelihood() + sum(priors.values())
        errors["unnorm_log_posterior"] = posterior - solution["unnorm_log_posterior"]
    largest = {name: np.abs(error).max() for name, error in errors.items()}
    return [f"{name} by {x:.1e}" for name, x in largest.items() if not x <= solution[f"tol_{name}"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    counts: collections.Counter[str] = collections.Counter()
    for path in sorted(folder.rglob("*_solution.yaml")):
        if not any(path.parent.glob("*.xml")):
            continue
        problem = path.with_name(path.name.replace("_solution", ""))
        try:
            found = misses(problem, yaml.safe_load(path.read_text()))
            outcome = "wrong" if found else "right"
        except (ValueError, pnup.SolverError) as error:
            outcome, found = "refused", [str(error)]
        counts[outcome] += 1
        print(path.parent.relative_to(folder), outcome, *found, flush=True)
    print(", ".join(f"{counts[outcome]} {outcome}" for outcome in ("right", "refused", "wrong")))
    sys.exit(counts["right"] < counts.total() or not counts)


if __name__ == "__main__":
    main()
