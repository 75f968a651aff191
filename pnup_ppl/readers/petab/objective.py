"""What a fit minimises, as a function of the parameters on their own scales."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.core.precision import own_precision
from pnup_ppl.readers.petab.likelihood import Likelihood
from pnup_ppl.readers.petab.simulation import Simulated
from pnup_ppl.readers.petab.tables import Tables
from pnup_ppl.solvers.scout_solver import Scout

_DIRECTIONS_AT_ONCE = 8
"""So many columns of a Jacobian fill the lanes even with one experiment, and bound the memory."""


class Objective:
    """The negative log-likelihood, less the log density of the priors that the table states.

    A *point* has each parameter's coordinate on its scale. The methods work in float64, on any
    thread.
    """

    def __init__(self, tables: Tables, solver: Scout) -> None:
        self.tables, self._solver = tables, solver
        self.estimates = tables.estimates
        self.likelihood = Likelihood(tables, tuple(self.estimates), solver)
        scales = [x.scale for x in self.estimates.values()]
        self.is_log = np.array([x.is_log for x in scales])
        self.low, self.high = np.array([x.ends for x in scales]).T
        self._bounds = np.array([[x.lower, x.upper] for x in scales]).T
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.tables, self._solver)

    def values_at(self, points: Float[np.ndarray, "*n P"]) -> Float[np.ndarray, "*n P"]:
        return np.clip(self._values(points), *self._bounds)

    def point_of(self, values: Float[np.ndarray, "*n P"]) -> Float[np.ndarray, "*n P"]:
        with np.errstate(all="ignore"):
            return np.clip(np.where(self.is_log, np.log(values), values), self.low, self.high)

    def evaluate(self, point: Float[np.ndarray, "P"]) -> tuple[float, float, Simulated]:
        """Return the objective, the log-likelihood and the simulation."""
        value, (log_likelihood, simulated) = self._call("value", point)
        return float(value), float(log_likelihood), simulated

    def with_gradient(self, point: Float[np.ndarray, "P"]) -> tuple[float, np.ndarray]:
        both = self._call("gradient", point)
        return float(both[0]), both[1:]

    def information(self, point: Float[np.ndarray, "P"]) -> Float[np.ndarray, "P P"]:
        """Return the Fisher information of the measurements."""
        jacobian = self._call("jacobian", point)
        return jacobian @ jacobian.T

    def _call(self, name: str, point: np.ndarray) -> Any:
        with own_precision(double=True):
            with self._lock:
                if name not in self._compiled:
                    self._compiled[name] = jax.jit(getattr(self, f"_{name}")).lower(point).compile()
            return jax.tree.map(np.asarray, self._compiled[name](point))

    def _values(self, points: Numeric) -> Numeric:
        xp = namespace(points)
        return xp.where(self.is_log, xp.exp(xp.where(self.is_log, points, 0)), points)

    def _value(self, point: Array) -> tuple[Array, tuple[Array, Simulated]]:
        values = self._values(point)
        log_likelihood, simulated = self.likelihood.evaluate(values)
        stated = {i: x.prior for i, x in enumerate(self.estimates.values()) if x.has_prior}
        log_prior = sum(
            prior.objective(values[np.array([i for i in stated if stated[i] == prior])]).sum()
            for prior in dict.fromkeys(stated.values())
        )
        return -(log_likelihood + log_prior), (log_likelihood, simulated)

    def _gradient(self, point: Array) -> Array:
        (value, _), gradient = jax.value_and_grad(self._value, has_aux=True)(point)
        return jnp.append(value, gradient)

    def _jacobian(self, point: Array) -> Array:
        def standardised(point: Array) -> Array:
            simulated = self.likelihood.simulate(self._values(point))
            return self.likelihood.noise(simulated).standardised()

        def column(direction: Array) -> Array:
            return jax.jvp(standardised, (point,), (direction,))[1]

        count = len(point)
        directions = jnp.eye(count + -count % _DIRECTIONS_AT_ONCE, count)
        return jax.lax.map(column, directions, batch_size=_DIRECTIONS_AT_ONCE)[:count]
