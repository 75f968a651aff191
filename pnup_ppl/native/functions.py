"""The functions that a graph may apply beside its primitive operations.

They have the names of JAX's primitives, except `fmod`, which is `rem` of reals, and the two
helpers of `pow`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from pnup_ppl.native import elementary, special
from pnup_ppl.native.graph import Value, apply, equal, larger, library, where


class Function(NamedTuple):
    expand: Callable[..., Value]
    """Builds the function of its operands from primitive operations and other functions."""
    slopes: Callable[..., tuple[Value, ...]]
    """Gives the derivative in each operand, from the result and the operands."""


def _from_c(name: str) -> Callable[..., Value]:
    return functools.partial(library, name)


def _log_of_base(x: Value) -> Value:
    """Return log x, but 0 at x = 0, where a power does not change with its positive exponent."""
    return apply("log", where(equal(x, 0.0), 1.0, x))


def _power_slopes(result: Value, x: Value, y: Value) -> tuple[Value, ...]:
    return apply("pow_slope", x, y, result), result * _log_of_base(x)


def _power_curvatures(slope: Value, x: Value, y: Value, result: Value) -> tuple[Value, ...]:
    """Differentiate y·xʸ⁻¹. The result xʸ only saves work, so the slope in it is 0."""
    lowered = apply("pow", x, y - 1.0)
    in_base = where(equal(y, 0.0), 0.0, y * apply("pow_slope", x, y - 1.0, lowered))
    return in_base, lowered + slope * _log_of_base(x), 0.0


def _atan2_slopes(result: Value, y: Value, x: Value) -> tuple[Value, ...]:
    """Return (x, −y)/(x² + y²), scaled so that the squares neither overflow nor underflow.

    Both slopes are 0 if an operand is infinite.
    """
    scale = larger(abs(x), abs(y))
    u, v = (where(equal(abs(z), math.inf), 1.0, z / scale) for z in (x, y))
    denominator = scale * (u * u + v * v)
    return u / denominator, -v / denominator


def _asin_slope(x: Value) -> Value:
    return 1 / apply("sqrt", _one_minus_square(x))


def _asinh_slope(x: Value) -> Value:
    """Return 1/√(1 + x²), without the square where the 1 is lost, since it could overflow."""
    return 1 / where(abs(x) > 1e9, abs(x), apply("sqrt", 1 + x * x))


def _acosh_slope(x: Value) -> Value:
    return 1 / (apply("sqrt", x - 1) * apply("sqrt", x + 1))


def _one_minus_square(x: Value) -> Value:
    """Round only once. So the value keeps its digits near ±1, and its slope keeps them near 0."""
    return apply("fma", -x, x, 1.0)


FUNCTIONS: dict[str, Function] = {
    "exp": Function(elementary.exp, lambda f, x: (f,)),
    "exp2": Function(elementary.exp2, lambda f, x: (math.log(2) * f,)),
    "expm1": Function(elementary.expm1, lambda f, x: (apply("exp", x),)),
    "log": Function(elementary.log, lambda f, x: (1 / x,)),
    "log1p": Function(elementary.log1p, lambda f, x: (1 / (1 + x),)),
    "pow": Function(elementary.power, _power_slopes),
    "any_pow": Function(elementary.any_power, _power_slopes),
    "pow_slope": Function(elementary.power_slope, _power_curvatures),
    "sin": Function(elementary.sin, lambda f, x: (apply("cos", x),)),
    "cos": Function(elementary.cos, lambda f, x: (-apply("sin", x),)),
    "tan": Function(elementary.tan, lambda f, x: (1 + f * f,)),
    "asin": Function(_from_c("asin"), lambda f, x: (_asin_slope(x),)),
    "acos": Function(_from_c("acos"), lambda f, x: (-_asin_slope(x),)),
    "atan": Function(_from_c("atan"), lambda f, x: (1 / (1 + x * x),)),
    "atan2": Function(_from_c("atan2"), _atan2_slopes),
    "sinh": Function(elementary.sinh, lambda f, x: (apply("cosh", x),)),
    "cosh": Function(elementary.cosh, lambda f, x: (apply("sinh", x),)),
    "tanh": Function(elementary.tanh, lambda f, x: (_one_minus_square(f),)),
    "asinh": Function(_from_c("asinh"), lambda f, x: (_asinh_slope(x),)),
    "acosh": Function(_from_c("acosh"), lambda f, x: (_acosh_slope(x),)),
    "atanh": Function(_from_c("atanh"), lambda f, x: (1 / _one_minus_square(x),)),
    "logistic": Function(elementary.logistic, lambda f, x: (f * (1 - f),)),
    "cbrt": Function(_from_c("cbrt"), lambda f, x: (1 / (3 * f * f),)),
    "erf": Function(_from_c("erf"), lambda f, x: (special.erf_slope(x),)),
    "erfc": Function(_from_c("erfc"), lambda f, x: (-special.erf_slope(x),)),
    "erf_inv": Function(special.erf_inv, lambda f, x: (1 / special.erf_slope(f),)),
    "lgamma": Function(_from_c("lgamma"), lambda f, x: (apply("digamma", x),)),
    "digamma": Function(special.digamma, lambda f, x: (special.trigamma(x),)),
    "fmod": Function(elementary.fmod, lambda f, x, y: (1.0, -apply("trunc", apply("div", x, y)))),
}
