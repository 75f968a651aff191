"""`read_petab`, and the problem that it returns."""

from __future__ import annotations

import dataclasses
import gc
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd

from pnup_ppl.api.mixture import Mixture
from pnup_ppl.core.arrays import is_traced
from pnup_ppl.core.errors import SolverError
from pnup_ppl.core.precision import working_precision
from pnup_ppl.core.seeds import as_seed, generator
from pnup_ppl.execution.options import read_execution
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.readers.petab.fit import PetabFit
from pnup_ppl.readers.petab.forecast import forecast
from pnup_ppl.readers.petab.likelihood import Likelihood
from pnup_ppl.readers.petab.multistart import read_starts, run_starts
from pnup_ppl.readers.petab.objective import Objective
from pnup_ppl.readers.petab.simulation import Simulated
from pnup_ppl.readers.petab.sites import PetabPrior
from pnup_ppl.readers.petab.tables import Tables
from pnup_ppl.readers.sbml import ids
from pnup_ppl.solvers.classical_solver import Classical
from pnup_ppl.solvers.scout_solver import Scout

_MOST_STEPS_IN_A_FIT = 10_000
"""By judgement. A random start may oscillate or never rest, and is then given up sooner."""


def read_petab(
    path: str | os.PathLike[str], *, rtol: float = 1e-6, max_steps: int | None = None
) -> PetabProblem:
    """Read an estimation problem of PEtab 1 or 2, with an SBML model. This needs the extra `petab`.

    Args:
        path: The problem's YAML file.
        rtol: The error allowed in a step of the solves behind the likelihood, as in `Classical`.
        max_steps: The most steps of such a solve. The default is 100,000, and 10,000 in a fit.

    Raises:
        ValueError: A file is invalid, or uses what is not supported. The message has its line.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a YAML file, got {type(path).__name__}")
    checked = Classical(rtol=rtol, max_steps=max_steps)
    solver = Scout(rtol=checked.rtol, max_steps=checked.max_steps)
    return PetabProblem(_loader()(Path(path).expanduser()), solver)


def _loader() -> Callable[[Path], Tables]:
    """The garbage collector would slow this import by its many walks over JAX's objects."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        from pnup_ppl.readers.petab.loading import load
    except ImportError as error:
        raise ImportError(
            f"read_petab needs the package {error.name}; install all that it needs with pip "
            "install 'pnup_ppl[petab]'"
        ) from error
    finally:
        if was_collecting:
            gc.enable()
    return load


class PetabProblem:
    """An estimation problem, from `read_petab`. All values are on the linear scale.

    `params` is a dict by the ids of the parameter table. Those that it leaves out have their
    nominal values, and it may also name some that are not estimated.
    """

    def __init__(self, tables: Tables, solver: Scout) -> None:
        self._tables, self._solver = tables, solver
        self._likelihoods: dict[tuple[str, ...], Likelihood] = {}
        self._objective: Objective | None = None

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

    @property
    def priors(self) -> dict[str, Any]:
        """The NumPyro distribution of each estimated parameter, cut off at its bounds."""
        return {key: PetabPrior(x.prior, x.scale) for key, x in self._tables.estimates.items()}

    def model(self, observed: bool = True) -> None:
        """The NumPyro model, with a site for each estimated parameter under its id.

        The site "simulation" has the simulation of each row of the measurement table, and
        "measurement" its measurement. Pass `observed=False` to have `Predictive` draw those anew.
        """
        values = [numpyro.sample(key, prior) for key, prior in self.priors.items()]
        likelihood = self._likelihood(tuple(self._tables.estimates))
        with working_precision():
            simulated = likelihood.simulate(values)
            simulated = simulated if is_traced(simulated) else jax.tree.map(np.asarray, simulated)
        numpyro.deterministic(self._unused("simulation"), jnp.asarray(simulated.simulation))
        with numpyro.plate(self._unused("row"), len(likelihood.measured)):
            measured = jnp.asarray(likelihood.measured) if observed else None
            numpyro.sample(
                self._unused("measurement"), likelihood.noise(*simulated[:2]), obs=measured
            )

    def fit(
        self,
        starts: Any = 20,
        *,
        key: Any = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> PetabFit:
        """Return the best of many local fits, of the likelihood and any priors that are stated.

        Args:
            starts: How many random starts to make, or a list of starts, each like `params`.
            key: A JAX random key or an integer, for the starts and the draws. The default is fixed.
            progress: True or False to show or hide a progress bar. By default, long runs show one
                in a terminal or a notebook.
            executor: A Dask `distributed.Client`, whose workers then run the starts. By default
                they run on this machine's cores.

        Raises:
            SolverError: Every start failed.
        """
        if not self._tables.estimates:
            raise ValueError(f"{self._tables.name} estimates no parameter; set estimate for some")
        read_execution(None, progress, None, executor)
        if self._objective is None:
            most = self._solver.max_steps or _MOST_STEPS_IN_A_FIT
            self._objective = Objective(
                self._tables, dataclasses.replace(self._solver, max_steps=most)
            )
        seed = as_seed(key)
        points = read_starts(starts, self._objective, generator(seed, stream=0))
        return PetabFit(
            self._objective, run_starts(self._objective, points, progress, executor), seed
        )

    def propagate(
        self,
        ts: Any,
        *,
        condition: Any = None,
        params: Mapping[str, Any] | None = None,
        posterior: Any = None,
        outputs: Any = None,
        **options: Any,
    ) -> Mixture:
        """Return the distribution of the observables, without the noise of a measurement.

        Args:
            ts: The output times. The solve starts when the experiment does.
            condition: The id of a condition or an experiment, or a dict of new values such as a
                row of the condition table has. A problem with one experiment needs none.
            params: Numbers or priors for parameters. They go before the posterior and the nominal
                values. They may also replace what the condition sets.
            posterior: `mcmc.get_samples()`, a fit's `draws(n)`, the MCMC object, or ArviZ data.
            outputs: Ids, formulas or functions in place of the observables, as for an `SbmlModel`.
                As in PEtab's tables, a species' id means what it means in the model's formulas.
            options: They are passed on to `pnup.propagate`.
        """
        return forecast(self._tables, ts, condition, params, posterior, outputs, options)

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

    def _unused(self, name: str) -> str:
        return self._unused(name + "_") if name in self._tables.parameters else name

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
