"""A parameter's prior as a NumPyro distribution.

Its values are on the linear scale. A sampler moves in the coordinates that the support gives it,
and those follow the parameter's own scale. So bounds of 1e-5 and 1e5 are ten even decades to NUTS.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from pnup_ppl.core.arrays import is_traced
from pnup_ppl.readers.petab.priors import Law, Scale

_MARGIN = 1e-6
"""A fit often ends on a bound, which lies at infinity for a sampler. It starts this far inside."""


class _Range(constraints.Constraint):
    def __init__(self, scale: Scale) -> None:
        self.scale = scale
        self.lower_bound, self.upper_bound = scale.lower, scale.upper

    def __call__(self, value: Any) -> Any:
        return (value >= self.lower_bound) & (value <= self.upper_bound)

    def feasible_like(self, prototype: Any) -> Array:
        return _FromLine(self.scale)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), vars(self).copy())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Range) and other.scale == self.scale

    def __hash__(self) -> int:
        return hash(self.scale)


class _FromLine(transforms.Transform):
    """Maps the real line onto a range. An end that is finite on the scale is approached."""

    sign = 1

    def __init__(self, scale: Scale) -> None:
        self.scale = scale

    @property
    def codomain(self) -> _Range:
        return _Range(self.scale)

    def __call__(self, x: Any) -> Array:
        return self.scale.value_at(self._coordinate(x)[0])

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        coordinate, log_slope = self._coordinate(x)
        return log_slope + coordinate if self.scale.is_log else log_slope

    def _inverse(self, y: Any) -> Array:
        (low, high), coordinate = self.scale.ends, self.scale.of(jnp.asarray(y))
        if math.isfinite(high - low):
            share = (coordinate - low) / (high - low)
            return jax.scipy.special.logit(jnp.clip(share, _MARGIN, 1 - _MARGIN))
        if math.isinf(low) and math.isinf(high):
            return coordinate
        distance = coordinate - low if math.isfinite(low) else high - coordinate
        logarithm = jnp.log(jnp.where(distance > 0, distance, _MARGIN))
        return logarithm if math.isfinite(low) else -logarithm

    def _coordinate(self, x: Any) -> tuple[Array, Array]:
        """Return it with the logarithm of its slope."""
        (low, high), x = self.scale.ends, jnp.asarray(x)
        if math.isfinite(high - low):
            log_slope = math.log(high - low) - abs(x) - 2 * jnp.log1p(jnp.exp(-abs(x)))
            return low + (high - low) * jax.nn.sigmoid(x), log_slope
        if math.isinf(low) and math.isinf(high):
            return x, jnp.zeros_like(x)
        return (low + jnp.exp(x), x) if math.isfinite(low) else (high - jnp.exp(-x), -x)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (), ((), {"scale": self.scale})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FromLine) and other.scale == self.scale

    def __hash__(self) -> int:
        return hash(self.scale)


biject_to.register(_Range, lambda support: _FromLine(support.scale))


class PetabPrior(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_aux_fields = ("law", "scale")

    def __init__(self, law: Law, scale: Scale) -> None:
        self.law, self.scale = law, scale
        super().__init__(validate_args=False)

    @property
    def support(self) -> _Range:
        return _Range(self.scale)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = jnp.asarray(value, float)
        return jnp.where(self.support(value), self.law.log_density(value), -jnp.inf)

    def icdf(self, q: Any) -> Array:
        """JAX lacks the quantiles of the gamma family, so SciPy gives those of all."""
        q = jnp.asarray(q, float)
        if not is_traced(q):
            return jnp.asarray(self.law.quantile(np.asarray(q, float)))

        def quantile(q: Any) -> np.ndarray:
            return np.asarray(self.law.quantile(np.asarray(q, float)), q.dtype)

        result = jax.ShapeDtypeStruct(q.shape, q.dtype)
        return jax.pure_callback(quantile, result, q, vmap_method="expand_dims")

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not self.law.is_proper:
            raise NotImplementedError(
                "A parameter with an infinite bound and no prior has no draws; give it either"
            )
        tiny = jnp.finfo(float).tiny
        return self.icdf(jax.random.uniform(key, sample_shape, minval=tiny))
