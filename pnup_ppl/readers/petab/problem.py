"""`read_petab`, and the problem that it returns."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pnup_ppl.core.arrays import is_traced
from pnup_ppl.core.errors import SolverError
from pnup_ppl.core.precision import working_precision
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.readers.petab.likelihood import Likelihood
from pnup_ppl.readers.petab.simulation import Simulated
from pnup_ppl.readers.petab.tables import Tables
from pnup_ppl.readers.sbml import ids
from pnup_ppl.solvers.classical_solver import Classical
from pnup_ppl.solvers.scout_solver import Scout


def read_petab(
    path: str | os.PathLike[str], *, rtol: float = 1e-6, max_steps: int | None = None
) -> PetabProblem:
    """Read an estimation problem of PEtab 1 or 2, with an SBML model. This needs the extra `petab`.

    Args:
        path: The problem's YAML file.
        rtol: The error allowed in a step of the solves behind the likelihood, as in `Classical`.
        max_steps: The most steps that such a solve may try. The default is 100,000.

    Raises:
        ValueError: A file is invalid, or uses what is not supported. The message has its line.
    """
    try:
        import petab  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "read_petab needs the petab package; install it with pip install 'pnup_ppl[petab]'"
        ) from error
    from pnup_ppl.readers.petab.loading import load

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a YAML file, got {type(path).__name__}")
    checked = Classical(rtol=rtol, max_steps=max_steps)
    solver = Scout(rtol=checked.rtol, max_steps=checked.max_steps)
    return PetabProblem(load(Path(path).expanduser()), solver)


class PetabProblem:
    """An estimation problem, from `read_petab`. All values are on the linear scale.

    `params` is a dict by the ids of the parameter table. Those that it leaves out have their
    nominal values, and it may also name some that are not estimated.
    """

    def __init__(self, tables: Tables, solver: Scout) -> None:
        self._tables, self._solver = tables, solver
        self._likelihoods: dict[tuple[str, ...], Likelihood] = {}

    @property
    def nominal(self) -> dict[str, float]:
        """The nominal value of each estimated parameter. It is NaN if the table has none."""
        return {key: self._tables.parameters[key].nominal for key in self._tables.estimates}

    @property
    def measurements(self) -> pd.DataFrame:
        """The measurement table. The rows of several files follow each other."""
        return self._tables.measurement_table.copy()

    def simulate(self, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Return the measurement table, with a further column `simulation`.

        Raises:
            SolverError: A solve failed. The message names its condition or experiment.
        """
        if is_traced(params):
            raise TypeError("params is traced, but a table cannot be; use log_likelihood or model")
        _, simulated = self._evaluate(params)
        return self.measurements.assign(simulation=np.asarray(simulated.simulation))

    def log_likelihood(self, params: Mapping[str, Any] | None = None) -> Any:
        """Return the log-likelihood of all measurements, without the priors.

        It works under `jit`, `grad` and `vmap`. It is −∞ where a noise or a logarithm is undefined.

        Raises:
            SolverError: A solve failed. Inside a JAX transformation the result is −∞ instead.
        """
        value, _ = self._evaluate(params)
        return value if is_traced(value) else np.float64(value)

    def __repr__(self) -> str:
        tables = self._tables
        return (
            f"PetabProblem({tables.name!r}, estimated={len(tables.estimates)}, "
            f"observables={len(tables.observables)}, experiments={len(tables.experiments)}, "
            f"measurements={len(tables.measurements)})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """What has been compiled cannot be pickled, and is compiled anew."""
        return PetabProblem, (self._tables, self._solver)

    def _likelihood(self, free: tuple[str, ...]) -> Likelihood:
        if free not in self._likelihoods:
            self._likelihoods[free] = Likelihood(self._tables, free, self._solver)
        return self._likelihoods[free]

    def _evaluate(self, params: Any) -> tuple[Any, Simulated]:
        values = self.nominal | ids.read_values(params, self._tables.parameters, self._tables.name)
        for key, value in values.items():
            if is_distribution(value) or np.ndim(value):
                raise TypeError(f"params[{key!r}] must be one number; for many, use jax.vmap")
            if isinstance(value, float) and math.isnan(value):
                raise ValueError(
                    f"{self._tables.name} has no nominalValue for {key!r}; pass one in params"
                )
        likelihood = self._likelihood(tuple(values))
        with working_precision():
            value, simulated = likelihood.evaluate(list(values.values()))
            if not is_traced(value, simulated) and (failure := likelihood.failure(simulated)):
                raise SolverError(failure)
        return value, simulated
