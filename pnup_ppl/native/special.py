"""The special functions that the C library lacks. They are rare in ODEs, so they are kept short."""

from __future__ import annotations

import math
from fractions import Fraction

from pnup_ppl.native.graph import Value, apply, equal, library, polynomial, total, where

# From this argument on, eight terms of Stirling's series reach double precision.
_SHIFT = 10


def _even_bernoulli_numbers(count: int) -> list[float]:
    """Return B₂, B₄, …, by the recurrence Σ C(n + 1, k)·Bₖ = 0 over k ≤ n."""
    numbers = {0: Fraction(1), 1: Fraction(-1, 2)}
    for n in range(2, 2 * count + 1, 2):
        lower = sum(math.comb(n + 1, k) * number for k, number in numbers.items())
        numbers[n] = Fraction(-lower, n + 1)
    return [float(number) for n, number in numbers.items() if n >= 2]


_BERNOULLI = _even_bernoulli_numbers(8)


def erf_slope(x: Value) -> Value:
    return 2 / math.sqrt(math.pi) * apply("exp", -(x * x))


def erf_inv(x: Value) -> Value:
    """Solve erf y = x by three of Halley's steps.

    They start from y² = w − log(1 + (2 − π/2)·w)/2 with w = −log(1 − x²), which has the right slope
    at 0 and the right growth towards 1. There the residual comes from erfc, which keeps its digits.
    """
    size = abs(x)
    w = -apply("log1p", -size) - apply("log1p", size)
    y = apply("sqrt", abs(w - 0.5 * apply("log1p", (2 - math.pi / 2) * w)))
    is_central = size < 0.5
    for _ in range(3):
        central = library("erf", y, needed=is_central) - size
        outer = (1 - size) - library("erfc", y, needed=~is_central)
        step = where(is_central, central, outer) / erf_slope(y)
        y -= step / (1 + y * step)
    return apply("copysign", where(equal(size, 1.0), math.inf, y), x)


def digamma(x: Value) -> Value:
    """Return ψ(x) from ψ(w) ≈ log w − 1/(2w) − Σ B₂ₖ/(2k·w²ᵏ) and ψ(z) = ψ(z + 1) − 1/z.

    A negative x is reflected by ψ(x) = ψ(1 − x) − π/tan πx. Near the roots of ψ the error is small
    only in absolute terms.
    """
    z = where(x < 0, 1 - x, x)
    inverse = 1 / (z + _SHIFT)
    square = inverse * inverse
    series = polynomial(square, [b / (2 * k) for k, b in enumerate(_BERNOULLI, start=1)])
    steps = total(1 / (z + i) for i in reversed(range(_SHIFT)))
    value = apply("log", z + _SHIFT) - (0.5 * inverse + square * series + steps)
    angle = _angle(x)
    reflected = where(equal(angle, 0.0), math.nan, value - math.pi / apply("tan", angle))
    return where(x < 0, reflected, value)


def trigamma(x: Value) -> Value:
    """Return ψ′(x) by the derivatives of the formulas of `digamma`.

    All its operations have slopes, so higher derivatives need no further function.
    """
    z = where(x < 0, 1 - x, x)
    inverse = 1 / (z + _SHIFT)
    square = inverse * inverse
    steps = total(1 / ((z + i) * (z + i)) for i in reversed(range(_SHIFT)))
    value = inverse + square * (0.5 + inverse * polynomial(square, _BERNOULLI)) + steps
    sine = apply("sin", _angle(x))
    return where(x < 0, math.pi**2 / (sine * sine) - value, value)


def _angle(x: Value) -> Value:
    """Return πx modulo π. The reduction comes before the product, where it is exact."""
    return math.pi * (x - apply("rint", x))
