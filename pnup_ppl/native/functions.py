"""The functions that a graph may apply beside its primitive operations, under JAX's names."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from pnup_ppl.native.graph import Value, apply, equal, library, where


class Function(NamedTuple):
    expand: Callable[..., Value]
    """Builds the function of its operands from primitive operations and other functions."""
    slopes: Callable[..., tuple[Value, ...]]
    """Gives the derivative in each operand, from the result and the operands."""


def _from_c(name: str) -> Callable[..., Value]:
    return functools.partial(library, name)


def _power_slopes(result: Value, x: Value, y: Value) -> tuple[Value, Value]:
    in_base = where(equal(y, 0.0), 0.0, y * apply("pow", x, y - 1.0))
    return in_base, result * apply("log", where(equal(x, 0.0), 1.0, x))


def _angle_slopes(result: Value, y: Value, x: Value) -> tuple[Value, Value]:
    square = x * x + y * y
    return x / square, -y / square


def _bell(x: Value) -> Value:
    return 2 / math.sqrt(math.pi) * apply("exp", -(x * x))


FUNCTIONS: dict[str, Function] = {
    "exp": Function(_from_c("exp"), lambda f, x: (f,)),
    "exp2": Function(_from_c("exp2"), lambda f, x: (math.log(2) * f,)),
    "expm1": Function(_from_c("expm1"), lambda f, x: (apply("exp", x),)),
    "log": Function(_from_c("log"), lambda f, x: (1 / x,)),
    "log1p": Function(_from_c("log1p"), lambda f, x: (1 / (1 + x),)),
    "pow": Function(_from_c("pow"), _power_slopes),
    "sin": Function(_from_c("sin"), lambda f, x: (apply("cos", x),)),
    "cos": Function(_from_c("cos"), lambda f, x: (-apply("sin", x),)),
    "tan": Function(_from_c("tan"), lambda f, x: (1 + f * f,)),
    "asin": Function(_from_c("asin"), lambda f, x: (1 / apply("sqrt", (1 - x) * (1 + x)),)),
    "acos": Function(_from_c("acos"), lambda f, x: (-1 / apply("sqrt", (1 - x) * (1 + x)),)),
    "atan": Function(_from_c("atan"), lambda f, x: (1 / (1 + x * x),)),
    "atan2": Function(_from_c("atan2"), _angle_slopes),
    "sinh": Function(_from_c("sinh"), lambda f, x: (apply("cosh", x),)),
    "cosh": Function(_from_c("cosh"), lambda f, x: (apply("sinh", x),)),
    "tanh": Function(_from_c("tanh"), lambda f, x: ((1 - f) * (1 + f),)),
    "asinh": Function(_from_c("asinh"), lambda f, x: (1 / apply("cosh", f),)),
    "acosh": Function(_from_c("acosh"), lambda f, x: (1 / apply("sinh", f),)),
    "atanh": Function(_from_c("atanh"), lambda f, x: (1 / ((1 - x) * (1 + x)),)),
    "logistic": Function(lambda x: 1 / (1 + apply("exp", -x)), lambda f, x: (f * (1 - f),)),
    "cbrt": Function(_from_c("cbrt"), lambda f, x: (1 / (3 * f * f),)),
    "erf": Function(_from_c("erf"), lambda f, x: (_bell(x),)),
    "erfc": Function(_from_c("erfc"), lambda f, x: (-_bell(x),)),
    "fmod": Function(_from_c("fmod"), lambda f, x, y: (1.0, -apply("trunc", apply("div", x, y)))),
}
