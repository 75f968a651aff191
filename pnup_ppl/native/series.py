"""Polynomials and constants for the elementary functions, derived when the module is imported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pnup_ppl.native.graph import Value


def economised(term: Callable[[int], float], count: int, low: float, high: float) -> list[float]:
    """Return `count` coefficients that stand in for the series Σ term(n)·xⁿ on [low, high].

    They interpolate it at Chebyshev's nodes, which is nearly the best fit of that degree. The
    interpolant is the remainder of a division by the polynomial with those roots. That only adds
    small corrections to the series' own coefficients, so double precision is enough.
    """
    nodes = (high + low) / 2 + (high - low) / 2 * chebyshev.chebpts1(count)
    series = [term(n) for n in range(count + 8)]
    return polynomial.polydiv(series, np.poly(nodes)[::-1])[1].tolist()


def estrin(x: Value, coefficients: Sequence[Value]) -> Value:
    """Evaluate a polynomial by Estrin's scheme, from coefficients that start with degree 0.

    It joins neighbouring terms into a polynomial in x², so that its chain of dependent operations
    grows with the logarithm of the degree.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    lower, upper = coefficients[::2], coefficients[1::2]
    pairs = [a + b * x for a, b in zip(lower, upper, strict=False)]
    return estrin(x * x, [*pairs, *lower[len(upper) :]])


def parts(number: Fraction, count: int) -> list[float]:
    """Return `count` floats of falling size whose sum is closest to the number."""
    if count == 0:
        return []
    first = float(number)
    return [first, *parts(number - Fraction(first), count - 1)]
