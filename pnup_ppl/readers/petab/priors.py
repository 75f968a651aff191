"""The scales and the priors of the parameters, cut off at their bounds."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from pnup_ppl.core.arrays import Numeric, namespace


class Scale(NamedTuple):
    """The coordinate in which a parameter is fitted and sampled: its value, or the logarithm."""

    is_log: bool
    lower: float
    upper: float
    """The range that the bounds and the prior leave, on the linear scale."""

    @property
    def ends(self) -> list[float]:
        return self.of(np.array([self.lower, self.upper])).tolist()

    def of(self, value: Any) -> Any:
        with np.errstate(divide="ignore"):
            return namespace(value).log(value) if self.is_log else value

    def value_at(self, coordinate: Any) -> Any:
        """The clip undoes a rounding of the exponential, which could overstep a bound."""
        xp = namespace(coordinate)
        return xp.clip(xp.exp(coordinate) if self.is_log else coordinate, self.lower, self.upper)


class _Family(NamedTuple):
    in_scipy: Callable[..., Any]
    """SciPy imports `stats` only when this is called, which a uniform prior does not wait for."""
    log_kernel: Callable[..., Any]
    """The log density at x, up to a constant."""
    positive: tuple[bool, ...]
    """Which of its parameters must be."""


def _gamma_kernel(x: Any, shape: float, scale: float) -> Any:
    return ((shape - 1) * namespace(x).log(x) if shape != 1 else 0) - x / scale


_FAMILIES = {
    "uniform": _Family(
        lambda a, b: scipy.stats.uniform(a, b - a), lambda x, a, b: 0 * x, (False, False)
    ),
    "normal": _Family(
        lambda m, s: scipy.stats.norm(m, s),
        lambda x, m, s: -(((x - m) / s) ** 2) / 2,
        (False, True),
    ),
    "laplace": _Family(
        lambda m, s: scipy.stats.laplace(m, s), lambda x, m, s: -abs(x - m) / s, (False, True)
    ),
    "cauchy": _Family(
        lambda m, s: scipy.stats.cauchy(m, s),
        lambda x, m, s: -namespace(x).log1p(((x - m) / s) ** 2),
        (False, True),
    ),
    "gamma": _Family(lambda k, s: scipy.stats.gamma(k, scale=s), _gamma_kernel, (True, True)),
    "chisquare": _Family(
        lambda k: scipy.stats.chi2(k), lambda x, k: _gamma_kernel(x, k / 2, 2), (True,)
    ),
    "exponential": _Family(lambda s: scipy.stats.expon(scale=s), lambda x, s: -x / s, (True,)),
    "rayleigh": _Family(
        lambda s: scipy.stats.rayleigh(scale=s),
        lambda x, s: namespace(x).log(x) - (x / s) ** 2 / 2,
        (True,),
    ),
}


@dataclasses.dataclass(frozen=True)
class Law:
    """One of the families, for a parameter or its natural logarithm, between two bounds.

    A uniform law over an endless range is improper. It has a log density of zero, and no draws.
    """

    family: str
    parameters: tuple[float, ...]
    of_log: bool
    lower: float
    upper: float
    peaks_on_scale: bool = False
    """Whether a fit takes the density of the logarithm, as for a parameterScale prior."""

    @classmethod
    def within(
        cls, bounds: tuple[float, float], family: str, parameters: tuple[float, ...], **flags: bool
    ) -> Law:
        """Check the parameters, and narrow the bounds to where the family has any mass."""
        positive = _FAMILIES[family].positive
        if len(parameters) != len(positive):
            raise ValueError(f"the prior has {len(parameters)} parameters; give {len(positive)}")
        for value, must_be_positive in zip(parameters, positive, strict=True):
            is_usable = value > 0 if must_be_positive else True
            if not (is_usable and (math.isfinite(value) or family == "uniform")):
                raise ValueError(f"the prior has a parameter of {value}; give it a positive width")
        law = cls(family, parameters, lower=bounds[0], upper=bounds[1], **flags)
        ends = parameters if family == "uniform" else law._whole.support()
        low, high = map(_exponential, ends, bounds) if law.of_log else ends
        law = dataclasses.replace(
            law, lower=float(max(low, bounds[0])), upper=float(min(high, bounds[1]))
        )
        if not (law.lower < law.upper and (law.is_flat or law._mass > 0)):
            raise ValueError(
                "the bounds and the prior leave the parameter no range; widen them, or do not "
                "estimate it"
            )
        return law

    @property
    def is_flat(self) -> bool:
        return self.family == "uniform"

    @property
    def is_proper(self) -> bool:
        return not self.is_flat or bool(np.isfinite(self._ends).all())

    def log_density(self, value: Numeric) -> Numeric:
        """That of the value on the linear scale, which must lie within the bounds."""
        x = namespace(value).log(value) if self.of_log else value
        log_density = _FAMILIES[self.family].log_kernel(x, *self.parameters) + self._log_factor
        return log_density - x if self.of_log else log_density

    def objective(self, value: Numeric) -> Numeric:
        """The term that this prior adds to the log-likelihood in a fit."""
        return self.log_density(value) + (namespace(value).log(value) if self.peaks_on_scale else 0)

    def quantile(self, q: Any) -> np.ndarray:
        low, high = self._ends
        if self.is_flat:
            x = low + q * (high - low)
        elif self._is_in_upper_tail:
            x = self._whole.isf(self._whole.sf(low) - q * self._mass)
        else:
            x = self._whole.ppf(self._whole.cdf(low) + q * self._mass)
        return np.clip(np.exp(x) if self.of_log else x, self.lower, self.upper)

    @functools.cached_property
    def _whole(self) -> Any:
        return _FAMILIES[self.family].in_scipy(*self.parameters)

    @property
    def _ends(self) -> np.ndarray:
        return np.array(Scale(self.of_log, self.lower, self.upper).ends)

    @property
    def _is_in_upper_tail(self) -> bool:
        """There, the distribution function would round to 1."""
        return bool(self._whole.cdf(self._ends[0]) > 0.5)

    @functools.cached_property
    def _mass(self) -> float:
        cumulative = self._whole.sf if self._is_in_upper_tail else self._whole.cdf
        return float(np.ptp(cumulative(self._ends)))

    @functools.cached_property
    def _log_factor(self) -> float:
        if self.is_flat:
            return -math.log(np.ptp(self._ends)) if self.is_proper else 0.0
        median = np.float64(self._whole.median())
        kernel = _FAMILIES[self.family].log_kernel(median, *self.parameters)
        return float(self._whole.logpdf(median) - kernel - math.log(self._mass))


def flat(scale: Scale) -> Law:
    """Return the law that is uniform on a scale."""
    flags = dict.fromkeys(["of_log", "peaks_on_scale"], scale.is_log)
    return Law.within((scale.lower, scale.upper), "uniform", tuple(scale.ends), **flags)


def _exponential(end: float, bound: float) -> float:
    """Undo the logarithm of a bound or of a short decimal, without the rounding of the two."""
    value = float(np.exp(end))
    return bound if math.isclose(value, bound, rel_tol=1e-12) else float(f"{value:.13g}")
