"""The supported NumPyro distributions, each as a function of one kind of standard variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpyro.distributions as dist

from pnup_ppl.arrays import Numeric, namespace
from pnup_ppl.quadrature.variables import (
    StandardBeta,
    StandardGamma,
    StandardNormal,
    StandardUniform,
    Variable,
)


class Family(NamedTuple):
    """A prior is `transform(x, *parameters)` for independent x ~ `variable(*concentrations)`.

    The names are those of the NumPyro distribution's attributes.
    """

    variable: Callable[..., Variable]
    concentrations: tuple[str, ...]
    transform: Callable[..., Numeric]
    parameters: tuple[str, ...]


def _log_normal(x: Numeric, loc: Numeric, scale: Numeric) -> Numeric:
    return namespace(x, loc, scale).exp(loc + scale * x)


def _correlated(x: Numeric, loc: Numeric, scale_tril: Numeric) -> Numeric:
    return loc + (scale_tril @ x[..., None])[..., 0]


_GAMMA = Family(StandardGamma, ("concentration",), lambda x, rate: x / rate, ("rate",))

# Exact types: a subclass may have changed the density.
FAMILIES: dict[type, Family] = {
    dist.Normal: Family(StandardNormal, (), lambda x, loc, sd: loc + sd * x, ("loc", "scale")),
    dist.MultivariateNormal: Family(StandardNormal, (), _correlated, ("loc", "scale_tril")),
    dist.LogNormal: Family(StandardNormal, (), _log_normal, ("loc", "scale")),
    dist.Uniform: Family(StandardUniform, (), lambda x, a, b: a + (b - a) * x, ("low", "high")),
    dist.Exponential: _GAMMA._replace(variable=lambda: StandardGamma(1.0), concentrations=()),
    dist.Gamma: _GAMMA,
    dist.Beta: Family(StandardBeta, ("concentration1", "concentration0"), lambda x: x, ()),
}
