"""A quick stand-in for a slow quantile function, checked against that function.

SciPy inverts a Gamma or Beta distribution by iteration, which takes as long as a cheap solve. But
the quantile is a smooth function of the normal score z, once a logarithm or a logit has moved the
ends of the support to infinity. So short polynomials through Chebyshev points reproduce it.

Reference:
    Trefethen (2013), "Approximation Theory and Approximation Practice", SIAM, chapter 8.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, polynomial
from scipy import special

QuantileFunction = Callable[[np.ndarray], np.ndarray]
"""It maps normal scores z to the quantiles at Φ(z)."""

_REACH = 6.25
"""The table covers |z| below this. Sobol points have 30 bits, so they end at |z| = 6.12."""
_PIECES = 50
_DEGREE = 7
"""With these, most pieces pass the check for shapes from 0.01 to 1e6, on which they were tuned."""
_WIDTH = 2 * _REACH / _PIECES

_TOLERANCE = 3e-11
"""The relative error that a piece may show. It leaves a margin to 1e-10 between the checks."""
_ROUNDING_UNITS = 4
"""Next to an end such as 1, the exact quantile is itself uncertain by this many last places."""

# Within a piece, a position runs from −1 to 1. The error of the polynomial through the roots of a
# Chebyshev polynomial is largest near that polynomial's extrema, so it is checked at those.
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_CHECKS = chebyshev.chebpts2(_DEGREE + 2)

FEWEST_POINTS = 1024
"""A table takes 850 exact quantiles to build and check, so fewer points than this do without."""


class Support(NamedTuple):
    """The range of a variable. Either end may be infinite."""

    low: float
    high: float

    def to_line(self, x: np.ndarray) -> np.ndarray:
        """Map the support onto the whole real line."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            return np.log(x - self.low) - np.log(self.high - x)
        if math.isfinite(self.low):
            return np.log(x - self.low)
        if math.isfinite(self.high):
            return np.log(self.high - x)
        return x

    def from_line(self, u: np.ndarray) -> np.ndarray:
        """Undo `to_line`."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            return self.low + (self.high - self.low) * special.expit(u)
        if math.isfinite(self.low):
            return self.low + np.exp(u)
        if math.isfinite(self.high):
            return self.high - np.exp(u)
        return u


class QuantileTable:
    """Piecewise polynomials in z. Where they fail their check, the exact function answers."""

    def __init__(self, exact: QuantileFunction, support: Support) -> None:
        self._exact = exact
        self._support = support
        middles = -_REACH + _WIDTH * (np.arange(_PIECES) + 0.5)
        scores = middles + _WIDTH / 2 * np.concatenate([_NODES, _CHECKS])[:, None]
        quantiles = exact(scores.ravel()).reshape(scores.shape)
        at_nodes, at_checks = np.split(quantiles, [len(_NODES)])
        self._least = quantiles.min()
        self._most = quantiles.max()

        # A quantile that is NaN or at an end of the support only makes its piece fail.
        with np.errstate(all="ignore"):
            coefficients = _fit(support.to_line(at_nodes))
            found = support.from_line(polynomial.polyval(_CHECKS, coefficients).T)
            passed = (abs(found - at_checks) <= _allowed_error(at_checks, support)).all(axis=0)
        # NaN marks a failed piece, and the two further pieces that take all z beyond the table.
        coefficients = np.where(passed, coefficients, np.nan)
        self._coefficients = np.pad(coefficients, [(0, 0), (1, 1)], constant_values=np.nan)

    def __call__(self, z: Float[np.ndarray, "k"]) -> Float[np.ndarray, "k"]:
        """Return the quantiles at Φ(z)."""
        place = np.clip((z + _REACH) / _WIDTH + 1, 0, _PIECES + 1)
        piece = place.astype(np.intp)
        position = 2 * (place - piece) - 1
        on_line = np.zeros_like(position)
        for coefficient in self._coefficients[::-1]:  # This is Horner's scheme.
            on_line *= position
            on_line += coefficient.take(piece, mode="clip")
        # The exact quantiles stay strictly inside the support, and rounding must not undo that.
        x = np.clip(self._support.from_line(on_line), self._least, self._most)
        missing = np.isnan(x)
        if missing.any():
            x[missing] = self._exact(z[missing])
        return x


def _fit(values: Float[np.ndarray, "nodes pieces"]) -> Float[np.ndarray, "powers pieces"]:
    """Return the coefficients of the polynomial through each piece's values, the constant first."""
    # Without their common part, the values lose fewer digits in the solve.
    centre = values.mean(axis=0)
    coefficients = np.linalg.solve(polynomial.polyvander(_NODES, _DEGREE), values - centre)
    coefficients[0] += centre
    return coefficients


def _allowed_error(x: Float[np.ndarray, "checks pieces"], support: Support) -> np.ndarray:
    """Return the tolerance, relative to x or to its distance from an end if that is smaller."""
    # Where x passes through zero, its change over the piece stands for its size.
    size = np.maximum(abs(x), np.ptp(x, axis=0))
    to_nearer_end = np.minimum(x - support.low, support.high - x)
    return _TOLERANCE * np.minimum(size, to_nearer_end) + _ROUNDING_UNITS * np.spacing(abs(x))
