"""The result of a propagation. Each member hands its work to the folder whose job it is."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int

from pnup_ppl.api import plotting, saving
from pnup_ppl.api.quantity import Quantity
from pnup_ppl.api.sensitivity import Sensitivity
from pnup_ppl.core.arrays import Numeric, is_single
from pnup_ppl.core.errors import warn
from pnup_ppl.core.form import Form
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.store import MOST_DRAWS
from pnup_ppl.questions import sampling
from pnup_ppl.questions.distribution import as_distribution
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.expectation import expectation
from pnup_ppl.questions.quantiles import (
    CENTRAL_95,
    at_levels,
    central_interval,
    draws_for,
    read_probability,
)
from pnup_ppl.questions.quantities import catalogue, derived
from pnup_ppl.questions.sensitivity import sobol_indices
from pnup_ppl.report import arviz, summary
from pnup_ppl.report.dataset import as_dataset, with_quantiles
from pnup_ppl.report.plots.shares import draw_variance
from pnup_ppl.report.table import as_table
from pnup_ppl.report.timeline import Timeline

if TYPE_CHECKING:
    import xarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mixture:
    """The distribution of an ODE's solution: one Gaussian for each of n quadrature nodes.

    It is immutable and a JAX pytree. `mean`, `std`, `variance`, quantiles and draws have the form
    of the state after the time axis. Covariances and components are over the flat state, whose d
    entries are in the order of `names`. Dense covariances are formed when they are asked for.
    """

    _mixture: GaussianMixture
    _source: Source
    """The further solves behind quantiles and other questions."""

    @property
    def ts(self) -> Float[Numeric, "T"]:
        """The T output times. For dates, these are the days since the start."""
        return self._mixture.ts

    @property
    def dates(self) -> Any:
        """The output times as dates, or None if they were given as numbers.

        They are a `datetime64` array or, with a time zone, a pandas `DatetimeIndex`.
        """
        calendar = self._mixture.calendar
        return None if calendar is None else calendar.outputs.for_user()

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each entry of the flat state."""
        return self._mixture.layout.names

    @property
    def mean(self) -> Any:
        """The mean at each time, in the form of the state."""
        return self._unflatten(self._mixture.moments.mean)

    @property
    def std(self) -> Any:
        """The square root of `variance`."""
        return self._unflatten(self._mixture.moments.std)

    @property
    def variance(self) -> Any:
        """The sum of `parametric_variance` and `numerical_variance`."""
        return self._unflatten(self._mixture.moments.variance)

    @property
    def parametric_variance(self) -> Any:
        """The diagonal of `parametric_covariance`, in the form of the state."""
        return self._unflatten(self._mixture.moments.parametric)

    @property
    def numerical_variance(self) -> Any:
        """The diagonal of `numerical_covariance`, in the form of the state."""
        return self._unflatten(self._mixture.moments.numerical)

    @property
    def covariance(self) -> Float[Numeric, "T d d"]:
        """The sum of `parametric_covariance` and `numerical_covariance`."""
        return self.parametric_covariance + self.numerical_covariance

    @property
    def parametric_covariance(self) -> Float[Numeric, "T d d"]:
        """The covariance of the nodes' means, which is what the priors contribute."""
        return self._mixture.parametric_covariance()

    @property
    def numerical_covariance(self) -> Float[Numeric, "T d d"]:
        """The mean of the nodes' covariances, which is what the solver's steps contribute."""
        return self._mixture.numerical_covariance()

    @property
    def weights(self) -> Float[Numeric, "n"]:
        """The weight of each of the n nodes."""
        return self._mixture.weights

    @property
    def nodes(self) -> dict[str, Numeric]:
        """Each uncertain input's value at each node, by name."""
        return self._source.by_name(self._mixture.values)

    @property
    def has_components(self) -> bool:
        """Whether each node's solution was kept; see `keep_components`."""
        return self._mixture.has_components

    @property
    def component_means(self) -> Float[Numeric, "n T d"]:
        """The solver's mean at each node."""
        return self._mixture.components().means

    @property
    def component_variances(self) -> Float[Numeric, "n T d"]:
        """The solver's variance at each node."""
        return self._mixture.components().variances

    @property
    def component_covariances(self) -> Float[Numeric, "n T d d"]:
        """The solver's covariance at each node."""
        return self._mixture.components().dense_covariances()

    @property
    def quadrature_error(self) -> Float[Numeric, ""] | None:
        """The estimated scaled error of mean and std. None if the rule gives no estimate."""
        return self._mixture.quadrature_error

    @property
    def converged(self) -> Bool[Numeric, ""] | None:
        """Whether `quadrature_error` met the rule's tolerance. None if it has none."""
        return self._mixture.converged

    @property
    def failed_weight(self) -> Float[Numeric, ""]:
        """The weight of the nodes whose solve failed. The others are rescaled to sum to one."""
        return self._mixture.failed_weight

    @property
    def coarse_weight(self) -> Float[Numeric, ""]:
        """The weight of the nodes that were solved, but too coarsely to be trusted."""
        return self._mixture.coarse_weight

    @property
    def success(self) -> Bool[Numeric, ""]:
        """False if the call failed inside a JAX transformation. The moments are then NaN."""
        return self._mixture.success

    @property
    def num_steps(self) -> Int[Numeric, ""]:
        """The most steps that any node took."""
        return self._mixture.num_steps

    @property
    def num_solves(self) -> Int[Numeric, ""]:
        """The nodes solved for the moments, with those that `Adaptive` tried on its way."""
        return self._mixture.num_solves

    @property
    def num_scout_solves(self) -> Int[Numeric, ""]:
        """The solves without a covariance that the moments took. Later draws are not counted."""
        return self._mixture.num_scout_solves

    @property
    def num_filter_solves(self) -> Int[Numeric, ""]:
        """The solves by an ODE filter that the moments took."""
        return self._mixture.num_filter_solves

    def quantile(self, q: Any, *, method: str = "propagated") -> Any:
        """Return the quantile q at each time. An array of q adds a leading axis.

        Args:
            q: Probabilities strictly between 0 and 1.
            method: "propagated" is true of the propagated distribution, whatever the rule; it
                solves at quasi-random inputs on first use. "mixture" takes the mixture literally,
                which for a small rule is a few spikes. "normal" is mean + z·std.
        """
        levels = read_probability(q, "q")
        flat = at_levels(self._mixture, self._source, levels.ravel(), method)
        return self._unflatten(flat.reshape(levels.shape + flat.shape[1:]))

    def interval(self, prob: float = 0.95, *, method: str = "propagated") -> tuple[Any, Any]:
        """Return the ends of the central interval at each time. `method` is as for `quantile`."""
        low, high = central_interval(self._mixture, self._source, prob, method)
        return self._unflatten(low), self._unflatten(high)

    def sample(self, key: Any, n: int, *, method: str = "propagated") -> Any:
        """Draw n whole trajectories, with the solver's uncertainty where that matters.

        Args:
            key: A JAX random key or an integer.
            n: The number of trajectories.
            method: "propagated" takes them from the solves kept for `quantile`, so the samples of
                two keys can overlap. "mixture" draws each around one of the rule's nodes.
        """
        return self._unflatten(sampling.sample(self._mixture, self._source, key, n, method))

    def expect(
        self,
        g: Callable[..., Any],
        *,
        return_error: bool = False,
        tol: float | None = None,
        max_draws: int = MOST_DRAWS,
    ) -> Any:
        """Return the mean of `g(trajectory)`, with the solver's uncertainty where that matters.

        It averages over the draws that `quantile` uses, so `g` need not be smooth. Inside a JAX
        transformation it sums over the rule's nodes instead, and is only as good as the rule.
        It warns if the output times are too far apart for an extreme, a count or an integral.

        Args:
            g: Takes one trajectory in the form of `mean`, and returns numbers in any pytree. If
                it requires a second argument, that is `params` at the same draw or, from
                `propagate_model`, a dict of the sites that the ODE depends on.
            return_error: Return a pair of the mean and its standard error, which covers the
                sampling, the solver, and what `g` misses between the output times.
            tol: The standard error to reach, with a warning if it is not. By default the draws
                double until it is 0.002 of the standard deviation of `g`.
            max_draws: The most trajectories to use.
        """
        return expectation(
            self._mixture,
            self._source,
            g,
            is_event=False,
            return_error=return_error,
            tol=tol,
            max_draws=max_draws,
        )

    def probability(
        self,
        event: Callable[..., Any],
        *,
        return_error: bool = False,
        tol: float | None = None,
        max_draws: int = MOST_DRAWS,
    ) -> Any:
        """Return the probability that `event(trajectory)` is true. The options are `expect`'s."""
        return expectation(
            self._mixture,
            self._source,
            event,
            is_event=True,
            return_error=return_error,
            tol=tol,
            max_draws=max_draws,
        )

    def peak(self, state: Any, *, between: Any = None) -> Quantity:
        """Return the distribution of a state's highest value.

        This and the next five come from the continuous solution, whatever `ts` holds. For dates,
        their times are in days since the start.

        Args:
            state: A name or an index, among the outputs if there are any. The name of an array,
                or a list, gives a quantity with several entries.
            between: Two times, or dates, that narrow the span from `t0` to the last of `ts`. A
                jump at the second belongs to the next span, unless that is the last of `ts`.
        """
        return self._measure("peak", state, between)

    def trough(self, state: Any, *, between: Any = None) -> Quantity:
        """Return the distribution of a state's lowest value, which may be that before a dose."""
        return self._measure("trough", state, between)

    def time_of_peak(self, state: Any, *, between: Any = None) -> Quantity:
        """Return the distribution of the time of `peak`, or of the first of several equal peaks.

        The quantity's `never` is the probability that the state is still rising to it at the end.
        """
        return self._measure("time_of_peak", state, between)

    def integral(self, state: Any, *, between: Any = None) -> Quantity:
        """Return the distribution of the area under a state's curve."""
        return self._measure("integral", state, between)

    def time_above(self, state: Any, level: float, *, between: Any = None) -> Quantity:
        """Return the distribution of the total time that a state spends above a level."""
        return self._measure("time_above", state, between, level)

    def first_crossing(
        self, state: Any, level: float, *, between: Any = None, direction: int = 0
    ) -> Quantity:
        """Return the distribution of the time at which a state first reaches or passes a level.

        `direction` is 1 to count only a rise, and −1 only a fall. The quantity's `never` is the
        probability that there is no such time.
        """
        return self._measure("first_crossing", state, between, level, direction)

    def derive(self, g: Callable[..., Any]) -> Quantity:
        """Return the distribution of `g(trajectory)` or `g(trajectory, params)`; see `expect`."""
        return Quantity(derived.derive(self._mixture, self._source, g))

    def summary(self, quantiles: Any = (0.025, 0.5, 0.975), *, method: str = "propagated") -> Any:
        """Return a pandas table by state and time: `mean`, `std` as "sd", and some quantiles.

        Unlike `az.summary`, it has the mixture's own moments, and not those of draws.
        """
        self._require_single("summary")
        if quantiles is None or np.size(quantiles) == 0:
            return as_table(self._mixture, np.empty(0), np.empty((0, 0, 0)))
        levels = read_probability(quantiles, "quantiles").ravel()
        return as_table(
            self._mixture, levels, at_levels(self._mixture, self._source, levels, method)
        )

    def sensitivity(self, *, tol: float = 0.01, max_solves: int = 200_000) -> Sensitivity:
        """Return the first-order and total Sobol indices of each named input over time.

        All entries of one prior count as one input. The indices take further solves.

        Args:
            tol: The error allowed in any index.
            max_solves: The most solves to make.
        """
        indices = sobol_indices(self._mixture, self._source, tol, max_solves)
        form = Form.of_layout(self._mixture.layout, len(self.ts))
        return Sensitivity._of(indices, form, "y", Timeline.of(self._mixture))

    def as_distribution(self) -> dist.MixtureSameFamily:
        """Return the literal mixture, with batch shape (T,) and event shape (d,).

        A small rule and a fine solver make it a few narrow spikes; see `quantile`.
        """
        return as_distribution(self._mixture, self._source)

    def to_arviz(
        self, num_draws: int | None = None, *, group: str = "posterior", add_to: Any = None
    ) -> Any:
        """Return draws of the states and the inputs, as the installed ArviZ's own data type.

        It warns if the draws miss `mean` or `std`, as those of a very skewed state do.

        Args:
            num_draws: The number of trajectories. By default, as many as `interval` needs.
            group: Where to put them. The default is the group that `az.summary` looks for.
            add_to: ArviZ data, as from `az.from_numpyro`. A copy of it is returned, with the draws
                as a further group such as "prior" or "predictions".
        """
        draws = self._draws_for_arviz(num_draws)
        inputs = self._source.by_name(draws.values)
        dataset = arviz.to_dataset(
            Timeline.of(self._mixture), draws.trajectories, self._mixture.layout, inputs
        )
        return arviz.as_group(dataset, group, add_to)

    def to_xarray(self, quantiles: Any = None) -> xarray.Dataset:
        """Return the moments, nodes and diagnostics over the axes `time` and `state`.

        Args:
            quantiles: Probabilities whose quantiles to add. Only they take further solves.
        """
        self._require_single("to_xarray")
        dataset = as_dataset(self._mixture, self.nodes)
        if quantiles is None:
            return dataset
        levels = read_probability(quantiles, "quantiles").ravel()
        return with_quantiles(
            dataset, levels, at_levels(self._mixture, self._source, levels, "propagated")
        )

    def save(self, path: str | os.PathLike[str], *, num_draws: int | None = None) -> None:
        """Write the result to a NetCDF file for `load`. A failure leaves any old file whole.

        The file holds no code, so the draws behind quantiles are solved now and stored. So are each
        state's `peak`, `trough`, `time_of_peak` and `integral`, and any that were asked for.

        Args:
            path: The file's name. By custom it ends in ".nc".
            num_draws: The fewest draws to store, or 0 for none. By default, all made so far, and
                enough for any interval up to 99 %. With 32768, `expect` and `probability` keep
                their full accuracy too.
        """
        self._require_single("save")
        saving.write(self._mixture, self._source, path, num_draws)

    def plot(
        self,
        ax: Any = None,
        *,
        prob: Any = (0.5, 0.8, 0.95),
        states: Any = None,
        method: str = "propagated",
        trajectories: int = 0,
        data: Any = None,
        reference: Any = None,
        color: Any = None,
        label: str | None = None,
    ) -> Any:
        """Draw the mean and nested central bands of each state, and return the axes.

        Args:
            ax: One matplotlib axes for all states, or one for each. By default, a new figure.
            prob: The probability within the band, or one for each band.
            states: The states to draw, by name or index. By default, all.
            method: As for `quantile`.
            trajectories: How many single trajectories to add.
            data: Points: values at `ts`, a tuple `(times, values)`, a dict of either by name,
                or a DataFrame with the times as its index or in a column "time".
            reference: Dashed lines: the mean and widest band of another `Mixture`, the mean of a
                `Solution`, or curves in the forms of `data`.
            color: A matplotlib colour. By default, the axes' next one.
            label: This result's name in the legend, to compare several on the same axes.
        """
        self._require_single("plot")
        if isinstance(reference, Mixture):
            reference = plotting.OtherMixture(reference._mixture, reference._source)
        return plotting.plot_bands(
            self._mixture,
            self._source,
            ax,
            prob=prob,
            states=states,
            method=method,
            trajectories=trajectories,
            data=data,
            reference=reference,
            color=color,
            label=label,
        )

    def plot_variance(self, ax: Any = None, *, states: Any = None, share: bool = False) -> Any:
        """Draw the parametric and the numerical variance over time, and return the axes.

        Args:
            ax: One matplotlib axes for each state. By default, a new figure.
            states: As for `plot`.
            share: Stack their shares of the whole, instead of lines on a logarithmic scale.
        """
        self._require_single("plot_variance")
        moments = jax.tree.map(np.asarray, self._mixture.moments)
        return draw_variance(ax, states, Timeline.of(self._mixture), self.names, moments, share)

    def plot_phase(
        self,
        ax: Any = None,
        *,
        states: Any = None,
        trajectories: int = 20,
        times: Any = None,
        data: Any = None,
    ) -> Any:
        """Draw one state against another, and return the one axes.

        Args:
            ax: A matplotlib axes. By default, a new figure.
            states: The horizontal and the vertical state. By default, the first two.
            trajectories: How many single trajectories to draw beside the mean.
            times: Output times, or dates, at which to show a cloud of draws. By default, both ends.
            data: Points, as for `plot`, with both states at the same times.
        """
        self._require_single("plot_phase")
        return plotting.plot_phase(
            self._mixture,
            self._source,
            ax,
            states=states,
            trajectories=trajectories,
            times=times,
            data=data,
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Return draws with the axes (chain, draw, time, state), which ArviZ reads directly."""
        return np.asarray(arviz.by_chain(self._draws_for_arviz(None).trajectories), dtype)

    def __repr__(self) -> str:
        return summary.of_mixture(self._mixture, list(self.nodes)).text()

    def _repr_html_(self) -> str:
        return summary.of_mixture(self._mixture, list(self.nodes)).html()

    def _measure(self, kind: str, *arguments: Any) -> Quantity:
        return Quantity(catalogue.measure(self._mixture, self._source, kind, *arguments))

    def _unflatten(self, flat: Float[Numeric, "*batch d"]) -> Any:
        return self._mixture.layout.unflatten(flat)

    def _draws_for_arviz(self, n: int | None) -> Draws:
        if n is None:
            needed = draws_for(self._mixture, self._source, CENTRAL_95)
            n = arviz.in_whole_chains(len(needed.trajectories))
        draws = sampling.repeatable_draws(self._mixture, self._source, n)
        return sampling.for_export(self._mixture, draws)

    def _require_single(self, method: str) -> None:
        if not is_single(self):
            raise TypeError(
                f"{method} needs one concrete result. Return the result from jax.jit first, or "
                "pick one out of a vmap with jax.tree.map."
            )


def load(path: str | os.PathLike[str]) -> Mixture:
    """Return the result that `Mixture.save` wrote, and repeat the warnings that came with it.

    It has the original's moments, quantiles, draws and ArviZ data. What would solve the ODE
    again, such as `sensitivity`, raises an error that says so.

    Raises:
        ValueError: The file is truncated, damaged, not a result, or of a newer format.
    """
    mixture, source = saving.read(path)
    for message in source.warnings:
        warn(f"When this result was made: {message}")
    return Mixture(_mixture=mixture, _source=source)
