"""One uncertain input: a NumPyro distribution, read into checked arrays."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from pnup_ppl.arrays import Numeric, as_real, diagonal, is_traced, namespace, static
from pnup_ppl.parameters.families import FAMILIES
from pnup_ppl.quadrature.variables import Variable

_POSITIVE = ("scale", "rate", "concentration", "concentration1", "concentration0")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """A named array of uncertain values."""

    parameters: dict[str, Numeric]
    valid: Bool[Numeric, ""]
    """False if traced parameters turn out invalid. Concrete ones raise instead."""
    name: str = static()
    kind: type = static()
    shape: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def variables(self) -> list[Variable]:
        """Return the standard variable behind each entry."""
        family, columns = FAMILIES[self.kind], []
        for name in family.concentrations:
            value = self.parameters[name]
            xp = namespace(value)
            usable = xp.where(xp.isfinite(value) & (value > 0), value, 1.0)
            columns.append(xp.broadcast_to(usable, self.shape).ravel())
        return [family.variable(*(column[i] for column in columns)) for i in range(self.size)]

    def values(self, standard: Float[Numeric, "n size"]) -> Float[Numeric, "n size"]:
        """Map standard variables to the prior's values, which are NaN if it is invalid."""
        family = FAMILIES[self.kind]
        x = standard.reshape(len(standard), *self.shape)
        values = family.transform(x, *(self.parameters[name] for name in family.parameters))
        return (
            namespace(values, self.valid).where(self.valid, values, np.nan).reshape(standard.shape)
        )


def read_prior(distribution: dist.Distribution, name: str, label: str) -> Prior:
    """Check a distribution and take its parameters. `label` says where the user put it."""
    base = distribution
    while type(base) in (dist.ExpandedDistribution, dist.Independent):
        base = base.base_dist
    kind = type(base)
    if kind not in FAMILIES:
        raise TypeError(
            f"{label}: {kind.__name__} priors are not supported; use one of "
            f"{', '.join(known.__name__ for known in FAMILIES)}, and transform its value inside f "
            "or y0 if you need another shape"
        )
    family = FAMILIES[kind]
    parameters = {
        key: as_real(getattr(base, key), f"{label}.{key}")
        for key in family.concentrations + family.parameters
    }
    if kind is dist.MultivariateNormal:
        parameters["scale_tril"] = _cholesky_factor(base, parameters["scale_tril"], label)

    valid: Numeric = np.True_
    for holds, value, complaint in _conditions(parameters):
        if not is_traced(holds) and not holds.all():
            worst = np.broadcast_to(jax.lax.stop_gradient(value), holds.shape)[~holds][0]
            raise ValueError(f"{label}: {kind.__name__} has {complaint.format(worst)}")
        valid = valid & holds.all()
    return Prior(parameters, valid, name, kind, tuple(distribution.shape()))


def _conditions(parameters: dict[str, Numeric]) -> Iterator[tuple[Numeric, Numeric, str]]:
    """Yield where a condition holds, the value that it is about, and what to say otherwise."""
    for key, value in parameters.items():
        xp = namespace(value)
        if key == "scale_tril":
            usable = xp.isfinite(value).all(axis=-1) & (diagonal(value) > 0)
            yield (
                usable & (xp.triu(value, 1) == 0).all(axis=-1),
                diagonal(value),
                "an invalid covariance; it must be symmetric and positive definite, and a "
                "scale_tril must be lower-triangular with a positive diagonal",
            )
        yield xp.isfinite(value), value, f"{key} {{:g}}; it must be finite"
        if key in _POSITIVE:
            yield value > 0, value, f"{key} {{:g}}; it must be positive (pass a known value as is)"
    if "low" in parameters:
        low, high = parameters["low"], parameters["high"]
        yield low < high, low, "low {:g}, which must be below high; check the order of the bounds"


def _cholesky_factor(base: dist.MultivariateNormal, factor: Numeric, label: str) -> Numeric:
    """Factorise a NumPy matrix again: NumPyro symmetrises it unasked, and may use float32."""
    for key in ("covariance_matrix", "precision_matrix"):
        given = vars(base).get(key)
        if not isinstance(given, np.ndarray):
            continue
        matrix = given.astype(np.float64)
        size = np.sqrt(np.abs(diagonal(matrix)[..., None] * diagonal(matrix)[..., None, :]))
        if (np.abs(matrix - matrix.mT) > 1e-5 * size).any():
            raise ValueError(f"{label}: MultivariateNormal's {key} must be symmetric")
        try:
            covariance = matrix if key == "covariance_matrix" else np.linalg.inv(matrix)
            return np.linalg.cholesky(covariance).astype(factor.dtype)
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)
    return factor
