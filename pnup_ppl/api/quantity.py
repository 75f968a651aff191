"""The distribution of a peak, an integral, a contrast or another function of the trajectory."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from pnup_ppl.api.sensitivity import Sensitivity
from pnup_ppl.core import checks
from pnup_ppl.core.form import Form
from pnup_ppl.core.seeds import as_seed, generator
from pnup_ppl.questions.quantiles import central_levels, read_probability
from pnup_ppl.questions.quantities.estimates import Estimate
from pnup_ppl.questions.quantities.exceedance import exceedance
from pnup_ppl.questions.quantities.indices import sobol_indices
from pnup_ppl.report import arviz, summary
from pnup_ppl.report.plots.bands import Layers, draw_bands
from pnup_ppl.report.plots.histograms import draw_histograms
from pnup_ppl.report.plots.panels import columns_of
from pnup_ppl.report.timeline import Timeline


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """The distribution of a number, or an array, that is computed from a whole trajectory.

    Get one from `Mixture.peak` and its kin, from `Mixture.derive`, or from `contrast`.

    A level that is never crossed, or a peak that is yet to come, has the time infinity. That is
    what `sample` and `quantile` show, and it exceeds any time. `never` is its probability, and
    `mean` and `std` leave it out.
    """

    _estimate: Estimate
    _timeline: Timeline | None = None
    """The output times, if the quantity runs over them."""

    @property
    def mean(self) -> Any:
        """The mean, given that the quantity has a value."""
        return self._form.unflatten(self._estimate.mean)

    @property
    def std(self) -> Any:
        """The standard deviation, given that the quantity has a value."""
        return self._form.unflatten(self._estimate.std)

    @property
    def error(self) -> Any:
        """The standard error of `mean`, which covers the sampling and the solver."""
        return self._form.unflatten(self._estimate.error)

    @property
    def never(self) -> Any:
        """The probability that the quantity has no value, as when its level is never crossed."""
        return self._form.unflatten(self._estimate.never)

    def quantile(self, q: Any) -> Any:
        """Return the quantile q, strictly between 0 and 1. An array of q adds a leading axis."""
        levels = read_probability(q, "q")
        tables = self._estimate.quantiles(levels.ravel())
        return self._form.unflatten(tables.reshape(levels.shape + tables.shape[1:]))

    def interval(self, prob: float = 0.95) -> tuple[Any, Any]:
        """Return the ends of the central interval."""
        low, high = self._estimate.quantiles(central_levels(prob))
        return self._form.unflatten(low), self._form.unflatten(high)

    def sample(self, key: Any, n: int) -> Any:
        """Return n draws, given a JAX random key or an integer. Those of two keys can overlap."""
        n = checks.integer(n, "n", 1, checks.MAX_NODES)
        draws = self._estimate.choose(generator(as_seed(key), stream=0), n)
        return self._form.unflatten(draws.values)

    def exceedance(self, level: Any, *, return_error: bool = False) -> Any:
        """Return the probability that the quantity is above a level.

        If hardly any draw is, or nearly all are, it searches for the rare outcome with up to
        100,000 further solves. That reaches probabilities of 1e-7 and below.

        Args:
            level: One number, or one for each entry of the quantity.
            return_error: Return a pair of the probability and its standard error.
        """
        try:
            levels = self._form.flatten(level)
        except (TypeError, ValueError):
            levels = np.array(np.nan)
        if not np.isfinite(levels).all():
            raise ValueError(
                f"level must be a finite number, or have the form of mean; got {level!r}"
            )
        probability, error = map(self._form.unflatten, exceedance(self._estimate, levels))
        return (probability, error) if return_error else probability

    def sensitivity(self, *, tol: float = 0.01, max_solves: int = 200_000) -> Sensitivity:
        """Return the Sobol indices of each named input. See `Mixture.sensitivity`."""
        indices = sobol_indices(self._estimate, tol, max_solves)
        return Sensitivity._of(indices, self._form, self._name, self._timeline)

    def to_arviz(
        self, num_draws: int | None = None, *, group: str = "posterior", add_to: Any = None
    ) -> Any:
        """Return draws of the quantity and of the inputs. See `Mixture.to_arviz`.

        A draw without a value is NaN, and is marked in a further variable that ends in "_never".
        """
        n = arviz.in_whole_chains(self._estimate.num_draws) if num_draws is None else num_draws
        n = checks.integer(n, "num_draws", 1, checks.MAX_NODES)
        draws = self._estimate.choose(np.random.default_rng(0), n)
        dataset = arviz.of_quantity(
            self._form, self._name, self._timeline, draws.values, draws.inputs
        )
        return arviz.as_group(dataset, group, add_to)

    def plot(
        self,
        ax: Any = None,
        *,
        prob: Any = 0.95,
        entries: Any = None,
        color: Any = None,
        label: str | None = None,
    ) -> Any:
        """Draw a histogram with the mean and a central interval, and return the axes.

        A contrast of two results is drawn as bands over time.

        Args:
            ax: One matplotlib axes for each entry. By default, a new figure.
            prob: The probability within the interval.
            entries: The entries of an array to draw, by name or index. By default, all.
            color: A matplotlib colour. By default, the axes' next one.
            label: This quantity's name in the legend, to compare several on the same axes.
        """
        estimate, names = self._estimate, self._form.names(self._name)
        columns = columns_of(entries, names, "entries")
        ends = estimate.quantiles(central_levels(prob))
        if self._timeline is not None:
            no_lines = np.empty((0, *estimate.mean.shape))
            layers = Layers(self._timeline, names, estimate.mean, {prob: ends}, no_lines, {}, {})
            return draw_bands(ax, columns, layers, color, label)
        draws = estimate.all_draws()
        return draw_histograms(
            ax,
            names=[names[i] for i in columns],
            draws=draws.values[~draws.failed, 0][:, columns],
            means=estimate.mean[0, columns],
            ends=ends[:, 0, columns],
            prob=prob,
            color=color,
            label=label,
        )

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    @property
    def _form(self) -> Form:
        return self._estimate.response.form

    @property
    def _name(self) -> str:
        return self._estimate.response.name

    def _summary(self) -> summary.Summary:
        estimate = self._estimate
        return summary.of_quantity(
            self._name,
            self._form.names(self._name),
            self._timeline,
            num_draws=estimate.num_draws,
            columns={"mean": estimate.mean, "std": estimate.std, "error": estimate.error},
            never=estimate.never,
        )
