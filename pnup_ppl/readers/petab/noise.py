"""The distribution of the measurements about their simulation, as PEtab specifies it."""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution, constraints

from pnup_ppl.readers.petab.tables import Tables


class Kinds(NamedTuple):
    """The kind of each measurement's noise."""

    is_log: Bool[np.ndarray, "N"]
    is_laplace: Bool[np.ndarray, "N"]
    unit: Float[np.ndarray, "N"]
    """That of its width, which is ln 10 for a width in log10."""

    @classmethod
    def of(cls, tables: Tables) -> Kinds:
        observables = [tables.observables[x.observable] for x in tables.measurements]
        return cls(
            is_log=np.array([x.transformation != "lin" for x in observables]),
            is_laplace=np.array([x.is_laplace for x in observables]),
            unit=np.array(
                [math.log(10) if x.transformation == "log10" else 1 for x in observables]
            ),
        )

    def transformed(self, value: Any) -> Array:
        """The inner choice keeps the slope of an unused logarithm finite."""
        return jnp.where(self.is_log, jnp.log(jnp.where(self.is_log, value, 1)), value)


class Noise(Distribution):
    """Normal or Laplace noise on each measurement, or on its logarithm.

    A simulation that has failed is NaN. It has a density of zero, so that a sampler rejects it.
    """

    support = constraints.real
    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("centre", "width", "kinds")

    def __init__(
        self, simulation: Float[Array, "N"], noise: Float[Array, "N"], kinds: Kinds
    ) -> None:
        self.kinds = kinds
        self.centre = kinds.transformed(simulation)
        self.width = jnp.asarray(noise * kinds.unit.astype(noise.dtype))
        super().__init__(batch_shape=simulation.shape, validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        transformed = self.kinds.transformed(value)
        score = (transformed - self.centre) / self.width
        log_density = jnp.where(
            self.kinds.is_laplace,
            -abs(score) - math.log(2),
            -(score**2 + math.log(2 * math.pi)) / 2,
        )
        log_density -= jnp.log(self.width) + jnp.where(self.kinds.is_log, transformed, 0)
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        scores = jnp.where(
            self.kinds.is_laplace, jax.random.laplace(key, shape), jax.random.normal(key, shape)
        )
        transformed = self.centre + self.width * scores
        return jnp.where(self.kinds.is_log, jnp.exp(transformed), transformed)

    @property
    def moments(self) -> Float[Array, "2 N"]:
        return jnp.stack([self.centre, self.width])

    def about(self, value: Any) -> tuple[Array, Float[Array, "2 N"], Float[Array, "2 N"]]:
        """Return the log-likelihood, its slopes in the `moments`, and their information's roots."""
        score = (self.kinds.transformed(value) - self.centre) / self.width
        pull = jnp.where(self.kinds.is_laplace, jnp.sign(score), score)
        slopes = jnp.stack([pull, pull * score - 1])
        roots = jnp.stack([jnp.ones_like(score), jnp.where(self.kinds.is_laplace, 1, math.sqrt(2))])
        return self.log_prob(value).sum(), slopes / self.width, roots / self.width
