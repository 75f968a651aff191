"""The result of a propagation."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl import checks
from pnup_ppl.arrays import Numeric, is_traced, namespace, nan_unless, safe_sqrt, static
from pnup_ppl.errors import SolverError, warn
from pnup_ppl.mixture import quantiles
from pnup_ppl.mixture.distribution import mixture_distribution
from pnup_ppl.mixture.moments import (
    Components,
    Moments,
    Spread,
    covariance_of_means,
    dense_covariance,
)
from pnup_ppl.mixture.signed import semi_definite
from pnup_ppl.quadrature.build import as_seed, generator
from pnup_ppl.questions.expectation import expectation
from pnup_ppl.questions.sensitivity import Sensitivity, sobol_indices
from pnup_ppl.report import text
from pnup_ppl.report.arviz import CHAINS, as_group, by_chain, to_dataset
from pnup_ppl.report.plot import plot_bands
from pnup_ppl.system.layout import Layout

if TYPE_CHECKING:
    import numpyro.distributions as dist

    from pnup_ppl.sampling import Draws, Sampler


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """The distribution of an ODE's solution: one Gaussian for each of n quadrature nodes.

    It is immutable and a JAX pytree. `mean`, `std`, `variance`, quantiles and draws have the form
    of the state after the time axis. Covariances and components are over the flat state, whose d
    entries are in the order of `names`. Dense covariances are formed when they are asked for.
    """

    ts: Float[Numeric, "T"]
    weights: Float[Numeric, "n"]
    quadrature_error: Float[Numeric, ""] | None
    """The estimated scaled error of mean and std. None if the rule gives no estimate."""
    converged: Bool[Numeric, ""] | None
    """Whether `quadrature_error` met the rule's tolerance. None if it has none."""
    failed_weight: Float[Numeric, ""]
    """The weight of the nodes whose solve failed. The other weights are rescaled to sum to one."""
    coarse_weight: Float[Numeric, ""]
    """The weight of the nodes that were solved, but too coarsely to be trusted."""
    success: Bool[Numeric, ""]
    """False if the call failed inside a JAX transformation. The moments are then NaN."""
    num_steps: Int[Numeric, ""]
    """The most steps that any node took."""
    num_solves: Int[Numeric, ""]
    """All solves behind the moments, with those that `Adaptive` made on its way."""
    _parts: Components | Spread
    _values: Float[Numeric, "n m"]
    _moments: Moments
    _sampler: Sampler
    _layout: Layout = static()
    _signed: bool = static()
    _recipe: str = static()

    @property
    def names(self) -> tuple[str, ...]:
        """The label of each entry of the flat state."""
        return self._layout.names

    @property
    def nodes(self) -> dict[str, Numeric]:
        """Each uncertain input's value at each node, by name."""
        return self._sampler.task.inputs.by_name(self._values)

    @property
    def mean(self) -> Any:
        return self._layout.unflatten(self._moments.mean)

    @property
    def std(self) -> Any:
        return self._layout.unflatten(self._moments.std)

    @property
    def variance(self) -> Any:
        return self._layout.unflatten(self._moments.variance)

    @property
    def covariance(self) -> Float[Numeric, "T d d"]:
        return self.parametric_covariance + self.numerical_covariance

    @property
    def parametric_covariance(self) -> Float[Numeric, "T d d"]:
        """The covariance of the nodes' means: what the priors contribute."""
        weights, parts = jax.tree.map(_on_host, (self.weights, self._parts))
        covariance = parts.parametric if isinstance(parts, Spread) else None
        if covariance is None:
            covariance = covariance_of_means(weights, _on_host(self.component_means))
        return self._checked(covariance, self._moments.parametric, self.converged is not None)

    @property
    def numerical_covariance(self) -> Float[Numeric, "T d d"]:
        """The mean of the nodes' covariances: what the solver's steps contribute."""
        weights, parts = jax.tree.map(_on_host, (self.weights, self._parts))
        is_spread = isinstance(parts, Spread)
        blocks = parts.numerical if is_spread else parts.numerical(weights, signed=self._signed)
        covariance = dense_covariance(blocks, _on_host(self._moments.numerical))
        return self._checked(covariance, self._moments.numerical, True)

    @property
    def parametric_variance(self) -> Any:
        """The diagonal of `parametric_covariance`, in the form of the state."""
        return self._layout.unflatten(self._moments.parametric)

    @property
    def numerical_variance(self) -> Any:
        """The diagonal of `numerical_covariance`, in the form of the state."""
        return self._layout.unflatten(self._moments.numerical)

    @property
    def has_components(self) -> bool:
        """Whether each node's solution was kept; see `keep_components`."""
        return isinstance(self._parts, Components)

    @property
    def component_means(self) -> Float[Numeric, "n T d"]:
        return self._components().means

    @property
    def component_variances(self) -> Float[Numeric, "n T d"]:
        return self._components().variances

    @property
    def component_covariances(self) -> Float[Numeric, "n T d d"]:
        return dense_covariance(self._components().covariances, self.component_variances)

    def quantile(self, q: Any, *, method: str = "propagated") -> Any:
        """Return the quantile q at each time. An array of q adds a leading axis.

        Args:
            q: Probabilities strictly between 0 and 1.
            method: "propagated" is true of the propagated distribution, whatever the rule; it
                solves at quasi-random inputs on first use. "mixture" takes the mixture literally,
                which for a small rule is a few spikes. "normal" is mean + z·std.
        """
        levels = quantiles.read_probability(q, "q")
        flat = self._quantiles(levels.ravel(), method)
        return self._layout.unflatten(flat.reshape(levels.shape + flat.shape[1:]))

    def interval(self, prob: float = 0.95, *, method: str = "propagated") -> tuple[Any, Any]:
        """Return the ends of the central interval at each time. `method` is as for `quantile`."""
        low, high = self._band(prob, method)
        return self._layout.unflatten(low), self._layout.unflatten(high)

    def sample(self, key: Any, n: int, *, method: str = "propagated") -> Any:
        """Draw n whole trajectories, with the solver's uncertainty included.

        Args:
            key: A JAX random key or an integer.
            n: The number of trajectories.
            method: "propagated" takes them from the solves kept for `quantile`, so the samples of
                two keys can overlap. "mixture" draws each around one of the rule's nodes.
        """
        checks.choice(method, "method", ("propagated", "mixture"))
        n, seed = checks.integer(n, "n", 1, checks.MAX_NODES), as_seed(key)
        self._require_solvable(seed)
        rng = generator(seed, 0)
        if method == "propagated":
            return self._layout.unflatten(self._sampler.choose(rng, n).trajectories)
        self._require_positive_weights()
        weights = np.asarray(self.weights, np.float64)
        values = np.asarray(self._values)[rng.choice(len(weights), n, p=weights / weights.sum())]
        return self._layout.unflatten(self._sampler.draw_at(values, rng).trajectories)

    def expect(
        self,
        g: Callable[[Any], Any],
        *,
        return_error: bool = False,
        tol: float | None = None,
        max_draws: int = quantiles.MOST_DRAWS,
    ) -> Any:
        """Return the mean of `g(trajectory)`, with the solver's uncertainty included.

        It averages over the draws that `quantile` uses, so `g` need not be smooth. Inside a JAX
        transformation it sums over the rule's nodes instead, and is only as good as the rule.

        Args:
            g: Takes one trajectory in the form of `mean`, and returns numbers in any pytree.
            return_error: Return a pair of the mean and its standard error.
            tol: The standard error to reach, with a warning if it is not. By default the draws
                double until it is 0.002 of the standard deviation of `g`.
            max_draws: The most trajectories to use.
        """
        return expectation(self, g, "g", return_error, tol, max_draws)

    def probability(
        self,
        event: Callable[[Any], Any],
        *,
        return_error: bool = False,
        tol: float | None = None,
        max_draws: int = quantiles.MOST_DRAWS,
    ) -> Any:
        """Return the probability that `event(trajectory)` is true. The options are `expect`'s."""
        self._require_solvable()
        return expectation(self, event, "event", return_error, tol, max_draws)

    def sensitivity(self, *, tol: float = 0.01, max_solves: int = 200_000) -> Sensitivity:
        """Return the first-order and total Sobol indices of each named input over time.

        All entries of one prior count as one input. The indices take further solves.

        Args:
            tol: The error allowed in any index.
            max_solves: The most solves to make.
        """
        tol, most = checks.positive(tol, "tol"), checks.integer(max_solves, "max_solves", 1)
        self._require_solvable()
        moments = jax.tree.map(np.asarray, self._moments)
        with self._sampler.tracking():
            return sobol_indices(self._sampler, moments, self._layout, tol, most)

    def as_distribution(self) -> dist.MixtureSameFamily:
        """Return the literal mixture, with batch shape (T,) and event shape (d,).

        A small rule and a fine solver make it a few narrow spikes; see `quantile`.
        """
        if is_traced(self):
            valid = self.success & (self.weights >= 0).all()
            means = nan_unless(valid, self.component_means)
            return mixture_distribution(self.weights, means, self.component_covariances)
        self._require_solvable()
        if (self.weights >= 0).all():
            parts = self.weights, self.component_means, self.component_covariances
            return mixture_distribution(*map(np.asarray, parts))
        _, weights, paths = self._sampler.components()
        warn(
            "This rule has negative weights, so its mixture is no distribution. The one returned "
            f"has {len(weights):,} equal components at quasi-random inputs instead."
        )
        covariances = dense_covariance(paths.covariance, paths.variance)
        return mixture_distribution(weights, paths.mean, covariances)

    def to_arviz(
        self, num_draws: int | None = None, *, group: str = "posterior", add_to: Any = None
    ) -> Any:
        """Return draws of the states and the inputs, as the installed ArviZ's own data type.

        Args:
            num_draws: The number of trajectories. By default, as many as `interval` needs.
            group: Where to put them. The default is the group that `az.summary` looks for.
            add_to: ArviZ data, as from `az.from_numpyro`. A copy of it is returned, with the draws
                as a further group such as "prior" or "predictions".
        """
        draws = self._draws(num_draws)
        inputs = self._sampler.task.inputs.by_name(draws.values)
        dataset = to_dataset(np.asarray(self.ts), draws.trajectories, self._layout, inputs)
        return as_group(dataset, group, add_to)

    def plot(
        self,
        ax: Any = None,
        *,
        prob: float = 0.95,
        states: Iterable[str] | None = None,
        method: str = "propagated",
    ) -> Any:
        """Draw the mean and the central band of each state, and return the axes.

        Args:
            ax: One matplotlib axes for all states, or one for each. By default, a new figure.
            prob: The probability within the band.
            states: The `names` to draw. By default, all.
            method: As for `quantile`.
        """
        chosen = self.names if states is None else [states] if isinstance(states, str) else states
        columns = []
        for name in chosen:
            checks.choice(name, "states", self.names)
            columns.append(self.names.index(name))
        mean, low, high = np.stack([self._moments.mean, *self._band(prob, method)])[..., columns]
        names = [self.names[i] for i in columns]
        return plot_bands(np.asarray(self.ts), mean, low, high, names, prob, ax)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Return draws with the axes (chain, draw, time, state), which ArviZ reads directly."""
        return np.asarray(by_chain(self._draws(None).trajectories), dtype)

    def __repr__(self) -> str:
        if not text.is_printable(self, self.ts):
            return f"Mixture({self._recipe}; traced or batched)"
        return text.describe_mixture(self, self._moments, self._recipe)

    def _components(self) -> Components:
        if isinstance(self._parts, Spread):
            raise ValueError(
                f"This needs the solution at each of the {self.weights.shape[-1]:,} nodes, but the "
                "result did not keep them; propagate with keep_components=True"
            )
        return self._parts

    def _checked(
        self, covariance: Float[Numeric, "T d d"], variance: Float[Numeric, "T d"], quiet: bool
    ) -> Float[Numeric, "T d d"]:
        if self._signed:
            covariance = semi_definite(covariance, _on_host(variance), quiet=quiet)
        xp = namespace(self.success, covariance)
        return xp.where(xp.asarray(self.success)[..., None, None, None], covariance, np.nan)

    def _quantiles(self, q: Float[np.ndarray, "k"], method: str) -> Float[Numeric, "k T d"]:
        checks.choice(method, "method", ("propagated", "mixture", "normal"))
        if method == "normal" or not self._sampler.task.inputs.size:  # then it is one Gaussian
            return quantiles.of_normal(self._moments.mean, self._moments.std, q)
        if method == "mixture":
            self._require_positive_weights()
            stds = safe_sqrt(self.component_variances)
            means = self.component_means + 0 * self._moments.mean  # NaN if the result failed
            means = nan_unless((self.weights >= 0).all(), means)
            return quantiles.of_mixture(self.weights, means, stds, q)
        self._require_solvable()
        return quantiles.of_draws(self._trajectories, q, heavy=self._sampler.task.inputs.heavy)

    def _band(self, prob: float, method: str) -> Float[Numeric, "2 T d"]:
        mass = float(quantiles.read_probability(checks.positive(prob, "prob"), "prob"))
        return self._quantiles(np.array([1 - mass, 1 + mass]) / 2, method)

    def _draws(self, n: int | None) -> Draws:
        self._require_solvable()
        if n is None:
            ends, heavy = np.array([0.025, 0.975]), self._sampler.task.inputs.heavy
            sample, _ = quantiles.enough_draws(self._trajectories, ends, heavy=heavy)
            n = len(sample) - len(sample) % CHAINS or len(sample)
        n = checks.integer(n, "num_draws", 1, checks.MAX_NODES)
        return self._sampler.choose(np.random.default_rng(0), n)

    def _trajectories(self, size: int) -> Float[np.ndarray, "n T d"]:
        return self._sampler.first(size).trajectories

    def _require_positive_weights(self) -> None:
        if not is_traced(self.weights) and (self.weights < 0).any():
            raise ValueError(
                "method='mixture' needs weights that are probabilities, but this rule has negative "
                "weights; leave method at 'propagated', or use a rule such as Gauss(n)"
            )

    def _require_solvable(self, *arguments: Any) -> None:
        if is_traced(self, arguments) or np.ndim(self.ts) != 1:
            raise TypeError(
                "Quantiles, draws, probabilities and sensitivities take further solves, which need "
                "one concrete result. Return the result from jax.jit first, pick one out of a vmap "
                "with jax.tree.map, or ask for quantiles with method='normal'. For a gradient, "
                "pass a smoothed event to expect."
            )
        if not self.success:
            raise SolverError(
                f"This result failed inside a JAX transformation, at nodes of total weight "
                f"{float(self.failed_weight):.3g}, so it has no draws. Call propagate outside the "
                "transformation for the reason."
            )


def _on_host(array: Numeric) -> Numeric:
    return namespace(array).asarray(array)
