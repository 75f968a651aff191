"""Local fits from many starts, on this machine's cores or on Dask.

The optimiser is Fides, a trust region within bounds, with the Fisher information for a Hessian. On
the problems of Boehm, Blasi and Liu, its starts found the optimum at least twice as often as those
of SciPy's L-BFGS-B and SLSQP.
"""

from __future__ import annotations

import logging
import math
import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.execution import blas
from pnup_ppl.execution.progress import Progress
from pnup_ppl.execution.threads import cores, on_threads, run_alone
from pnup_ppl.readers.petab.objective import Objective
from pnup_ppl.readers.sbml import ids

_MOST_STARTS = 100_000
_MOST_ITERATIONS = 1000
"""By judgement. A start on the published problems takes 30 to 400 on average."""


class End(NamedTuple):
    """The best point that one start has seen."""

    point: Float[np.ndarray, "P"]
    objective: float = math.nan
    log_likelihood: float = math.nan
    iterations: int = 0
    status: str = "failed"
    """It is "converged", "stopped" or "failed"."""
    message: str = ""


def read_starts(starts: Any, objective: Objective, rng: np.random.Generator) -> np.ndarray:
    """Return a point for each start. More random starts begin with the same ones."""
    tables, estimates = objective.tables, objective.estimates
    if not isinstance(starts, Sequence | Mapping) or isinstance(starts, str):
        shares = rng.uniform(
            size=(checks.integer(starts, "starts", 1, _MOST_STARTS), len(estimates))
        )
        columns = []
        for (key, estimate), column in zip(estimates.items(), shares.T, strict=True):
            if not estimate.starts.is_proper:
                raise ValueError(
                    f"starts: {key!r} has an infinite bound and no prior to draw from; give it "
                    "either, or pass a list of starts, such as [problem.nominal]"
                )
            columns.append(estimate.starts.quantile(column))
        return objective.point_of(np.column_stack(columns))

    rows = []
    for number, start in enumerate([starts] if isinstance(starts, Mapping) else starts):
        given = ids.read_values(start, estimates, tables.name, f"starts[{number}]")
        rows.append([given.get(key, tables.parameters[key].nominal) for key in estimates])
        for (key, estimate), value in zip(estimates.items(), rows[-1], strict=True):
            _, lower, upper = estimate.scale
            if not lower <= checks.finite(value, f"starts[{number}][{key!r}]") <= upper:
                raise ValueError(
                    f"starts[{number}] has {key} = {value:g}; give a value "
                    f"from {lower:g} to {upper:g}"
                )
    if not rows:
        raise ValueError("starts is empty; give a number, or at least one dict")
    return objective.point_of(np.array(rows, float))


def run_starts(
    objective: Objective, points: np.ndarray, show: bool | None, client: Any
) -> list[End]:
    progress = Progress(show, unit="starts")
    progress.expect(len(points))

    def run(point: np.ndarray) -> End:
        end = _descend(objective, point, progress)
        progress.advance(1)
        return end

    try:
        if client is not None:
            return list(_on_cluster(objective, points, progress, client))
        with blas.single_threaded():
            return list(on_threads(run, points, cores()))
    finally:
        progress.end()


def _on_cluster(
    objective: Objective, points: np.ndarray, progress: Progress, client: Any
) -> Iterator[End]:
    """The objective is the result of a task, so a worker keeps it with all that it has compiled."""
    from distributed import as_completed

    shared = client.submit(pickle.loads, pickle.dumps(objective), pure=False)
    futures = [
        client.submit(run_alone, _descend, shared, point, None, pure=False) for point in points
    ]
    try:
        for _ in as_completed(futures):
            progress.advance(1)
        for future, point in zip(futures, points, strict=True):
            error = future.exception()
            yield future.result() if error is None else End(point, message=repr(error))
    finally:
        client.cancel(futures)


def _descend(objective: Objective, start: np.ndarray, progress: Progress | None) -> End:
    import fides

    best = End(start)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        nonlocal best
        if progress is not None:
            progress.stop_if_ended()
        local, size = objective.about(point), len(point)
        if not all(np.isfinite(x).all() for x in local):
            if math.isnan(best.objective):
                raise FloatingPointError(objective.failure_at(point))
            return math.inf, np.zeros(size), np.zeros((size, size))
        if not local.value >= best.objective:
            best = End(point.copy(), float(local.value), float(local.log_likelihood))
        return (
            float(local.value),
            np.array(local.gradient),
            local.information + objective.prior_precision,
        )

    options = {fides.Options.MAXITER: _MOST_ITERATIONS}
    optimiser = fides.Optimizer(evaluate, objective.high, objective.low, logging.CRITICAL, options)
    try:
        with np.errstate(all="ignore"):
            optimiser.minimize(start)
    except CancelledError:
        raise
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        status, message = "failed" if math.isnan(best.objective) else "stopped", str(error)
    else:
        # The solver's error ends a fit by a vanishing radius, before any tolerance is met.
        converged = optimiser.exitflag > 0 or optimiser.exitflag == fides.ExitFlag.DELTA_TOO_SMALL
        status, message = ("converged", "") if converged else ("stopped", optimiser.exitflag.name)
    return best._replace(iterations=optimiser.iteration, status=status, message=message)
