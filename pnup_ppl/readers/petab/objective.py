"""What a fit minimises, as a function of the parameters on their own scales."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.core.precision import own_precision
from pnup_ppl.readers.petab.likelihood import Likelihood
from pnup_ppl.readers.petab.noise import Noise
from pnup_ppl.readers.petab.tables import Estimate, Tables
from pnup_ppl.solvers.scout_solver import Scout

_AT_ONCE = 8
"""So many directions or points fill the lanes even with one experiment, and bound the memory."""
_TRACING = threading.Lock()
"""The starts need the same function at the same moment, and only one is to compile it."""


class Local(NamedTuple):
    """The objective about one point."""

    value: Float[Numeric, ""]
    log_likelihood: Float[Numeric, ""]
    gradient: Float[Numeric, "P"]
    information: Float[Numeric, "P P"]
    """The Fisher information of the measurements."""


class Objective:
    """The negative log-likelihood, less the log density of the priors that the table states.

    A *point* has each parameter's coordinate on its scale. The methods work in float64, on any
    thread.
    """

    def __init__(self, tables: Tables, solver: Scout) -> None:
        self.tables, self.solver = tables, solver
        self.estimates = tables.estimates
        self.likelihood = Likelihood(tables, tuple(self.estimates), solver)
        scales = [x.scale for x in self.estimates.values()]
        self.is_log = np.array([x.is_log for x in scales])
        self.low, self.high = np.array([x.ends for x in scales]).T
        self.prior_precision = np.diag(list(map(_precision_of, self.estimates.values())))
        self._bounds = np.array([[x.lower, x.upper] for x in scales]).T
        self._compiled: dict[str, Callable[..., Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.tables, self.solver)

    def values_at(self, points: Float[np.ndarray, "*n P"]) -> Float[np.ndarray, "*n P"]:
        return np.clip(self._values(points), *self._bounds)

    def point_of(self, values: Float[np.ndarray, "*n P"]) -> Float[np.ndarray, "*n P"]:
        with np.errstate(all="ignore"):
            return np.clip(np.where(self.is_log, np.log(values), values), self.low, self.high)

    def about(self, point: Float[np.ndarray, "P"]) -> Local:
        return self._call(self._about, point)

    def slope(self, point: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P"]:
        """Return the gradient of the log-likelihood alone."""
        return self._call(self._slope, point)

    def at(self, points: Float[np.ndarray, "n P"]) -> Float[np.ndarray, "n"]:
        padded = np.pad(points, [(0, -len(points) % _AT_ONCE), (0, 0)], mode="edge")
        blocks = padded.reshape(-1, _AT_ONCE, points.shape[1])
        return np.concatenate([self._call(self._at, x) for x in blocks])[: len(points)]

    def failure_at(self, point: Float[np.ndarray, "P"]) -> str:
        """Say why the objective or its gradient is not finite."""
        simulated = self._call(self._simulate, point)
        return self.likelihood.failure(simulated) or (
            "The likelihood or its gradient is not finite. A noise may be zero, or the simulation "
            "under a logarithm."
        )

    def _call(self, method: Callable[..., Any], argument: np.ndarray) -> Any:
        with own_precision(double=True):
            with _TRACING:
                if method.__name__ not in self._compiled:
                    self._compiled[method.__name__] = jax.jit(method).lower(argument).compile()
            return jax.tree.map(np.asarray, self._compiled[method.__name__](argument))

    def _values(self, points: Numeric) -> Numeric:
        xp = namespace(points)
        return xp.where(self.is_log, xp.exp(xp.where(self.is_log, points, 0)), points)

    def _simulate(self, point: Array) -> Any:
        return self.likelihood.simulate(self._values(point))

    def _slope(self, point: Array) -> Array:
        return jax.grad(lambda x: self.likelihood.evaluate(self._values(x))[0])(point)

    def _log_prior(self, point: Array) -> Array:
        stated = {i: x.prior for i, x in enumerate(self.estimates.values()) if x.has_prior}
        values, total = self._values(point), jnp.zeros(())
        for prior in dict.fromkeys(stated.values()):
            places = np.array([i for i in stated if stated[i] == prior])
            total += prior.objective(values[places]).sum()
        return total

    def _at(self, points: Array) -> Array:
        def at(point: Array) -> Array:
            return -self.likelihood.evaluate(self._values(point))[0] - self._log_prior(point)

        return jax.vmap(at)(points)

    def _about(self, point: Array) -> Local:
        """One Jacobian gives both derivatives. Only the equations' parameters cost it a solve."""
        likelihood, simulator = self.likelihood, self.likelihood.simulator

        def observe(point: Array, states: Array) -> Noise:
            return likelihood.noise(*simulator.observe(self._values(point), states))

        def moments(point: Array, states: Array) -> Float[Array, "2 N"]:
            return observe(point, states).moments

        states, of_states = jax.linearize(lambda x: simulator.solve(self._values(x))[0], point)
        _, of_moments = jax.linearize(moments, point, states)
        directions, columns = np.eye(len(point)), []
        for is_solved in (True, False):
            change = of_states if is_solved else lambda _: jnp.zeros_like(states)
            chosen = directions[simulator.are_solved_for == is_solved]
            columns.append(_mapped(functools.partial(_column, of_moments, change), chosen))
        order = np.argsort(np.argsort(~simulator.are_solved_for, kind="stable"))
        jacobian = jnp.concatenate(columns)[order]

        log_likelihood, slopes, weights = observe(point, states).about(likelihood.measured)
        log_prior, of_prior = jax.value_and_grad(self._log_prior)(point)
        weighted = (jacobian * weights).reshape(len(point), -1)
        return Local(
            value=-log_likelihood - log_prior,
            log_likelihood=log_likelihood,
            gradient=-(jacobian * slopes).sum(axis=(1, 2)) - of_prior,
            information=weighted @ weighted.T,
        )


def _column(of_moments: Callable[..., Array], of_states: Callable[..., Array], x: Array) -> Array:
    return of_moments(x, of_states(x))


def _mapped(function: Callable[[Any], Array], rows: np.ndarray) -> Array:
    """The rows are padded to whole batches, since a remainder would be compiled on its own."""
    if len(rows) <= _AT_ONCE:
        padded = np.vstack([rows, np.zeros((int(not len(rows)), rows.shape[1]))])
        return jax.vmap(function)(padded)[: len(rows)]
    padded = np.pad(rows, [(0, -len(rows) % _AT_ONCE), (0, 0)])
    return jax.lax.map(function, padded, batch_size=_AT_ONCE)[: len(rows)]


def _precision_of(estimate: Estimate) -> float:
    """Return the curvature of a parabola through the log prior at three central quantiles.

    That is exact for a normal prior, and unlike a second derivative it sees the kink of Laplace's.
    """
    if estimate.prior.is_flat:
        return 0.0
    values = estimate.prior.quantile(np.array([0.16, 0.5, 0.84]))
    x, y = estimate.scale.of(values), estimate.prior.objective(values)
    return max(float(-2 * np.diff(np.diff(y) / np.diff(x))[0] / (x[2] - x[0])), 0.0)
