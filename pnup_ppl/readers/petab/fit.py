"""`PetabFit`: the best of many local fits."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from pnup_ppl.core import checks
from pnup_ppl.core.errors import SolverError
from pnup_ppl.core.seeds import as_seed, generator
from pnup_ppl.readers.petab import plots
from pnup_ppl.readers.petab.laplace import Laplace
from pnup_ppl.readers.petab.multistart import End
from pnup_ppl.readers.petab.objective import Objective
from pnup_ppl.report.summary import Summary

SAME_OPTIMUM = 0.1
"""By judgement, starts whose objectives differ by less have found the same optimum."""


class PetabFit:
    """The result of a problem's `fit`. All values are on the linear scale."""

    def __init__(self, objective: Objective, ends: list[End], seed: np.ndarray) -> None:
        self._objective, self._ends, self._seed = objective, ends, seed
        if all(end.status == "failed" for end in ends):
            raise SolverError(
                f"All {len(ends)} starts failed; narrow the bounds, or pass starts that can be "
                f"simulated. The first says: {ends[0].message}"
            )
        self._best = ends[np.nanargmin([end.objective for end in ends])]

    @property
    def params(self) -> dict[str, float]:
        """The best value of each estimated parameter."""
        values = self._objective.values_at(self._best.point).tolist()
        return dict(zip(self._objective.estimates, values, strict=True))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of `params`, without the priors."""
        return self._best.log_likelihood

    @property
    def starts(self) -> pd.DataFrame:
        """A row for each start by its number, the best first, with the parameters where it ended.

        `objective` is what was minimised. `status` is "converged", "stopped" or "failed", and
        `message` gives the reason for the last two.
        """
        ends = pd.DataFrame(self._ends).drop(columns="point")
        values = self._objective.values_at(np.array([end.point for end in self._ends]))
        values = pd.DataFrame(values, columns=list(self._objective.estimates))
        values.columns = [f"{x}_" if x in ends else x for x in values.columns]
        table = pd.concat([ends, values], axis=1).rename_axis("start")
        return table.sort_values("objective", kind="stable")

    @property
    def undetermined(self) -> list[str]:
        """The parameters that the data do not determine near the fit, whatever their priors.

        The 95 % interval of such a one is wider than half its range or, on a logarithmic scale,
        than a factor of 100.
        """
        flags = self._laplace.are_undetermined()
        return [key for key, flag in zip(self._objective.estimates, flags, strict=True) if flag]

    def draws(self, n: int = 1000, *, key: Any = None) -> dict[str, np.ndarray]:
        """Return n draws of the Laplace approximation, in the form of `mcmc.get_samples()`.

        They keep within the bounds. A draw that fits the data far worse than `params` is made anew,
        and if nearly all do, the approximation is of no use and you are warned.
        """
        n = checks.integer(n, "n", 1, checks.MAX_NODES)
        rng = generator(self._seed if key is None else as_seed(key), stream=1)
        values = self._objective.values_at(self._laplace.draw(n, rng))
        return dict(zip(self._objective.estimates, values.T.copy(), strict=True))

    def plot(self, observables: Any = None, *, ax: Any = None) -> Any:
        """Plot the sorted results of the starts, and then the fit against the data.

        Each of the `observables` gets a panel. By default all do if there are at most eleven, and
        otherwise one panel shows every simulation against its measurement.
        """
        objectives = self.starts.objective.to_numpy()
        return plots.plot_fit(
            self._objective, self.params, objectives, observables, ax, SAME_OPTIMUM
        )

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    @functools.cached_property
    def _laplace(self) -> Laplace:
        return Laplace(self._objective, self._best.point)

    def _summary(self) -> Summary:
        ends, best = self._ends, self._best
        agreeing = sum(end.objective < best.objective + SAME_OPTIMUM for end in ends)
        failed = sum(end.status == "failed" for end in ends)
        cautions = []
        if agreeing == 1 < len(ends):
            cautions.append("No second start confirms the best, so more starts may do better.")
        if best.status != "converged":
            cautions.append(f"The best start has not converged ({best.message}).")
        if undetermined := self.undetermined:
            cautions.append(f"The data do not determine {', '.join(undetermined)}.")
        return Summary(
            f"PetabFit(log_likelihood={best.log_likelihood:.6g})",
            facts=[f"Of {len(ends)} starts, {agreeing} reached the best and {failed} failed."],
            cautions=cautions,
            table=[["parameter", "value"], *([key, f"{x:.4g}"] for key, x in self.params.items())],
        )
