"""JAX's elementwise operations in NumPy, for known arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np


def power(x: Any, exponent: int, multiply: Callable[[Any, Any], Any]) -> Any:
    """Raise to a positive power by squaring, which rounds as JAX does."""
    result = None
    while exponent:
        if exponent & 1:
            result = x if result is None else multiply(result, x)
        exponent >>= 1
        x = multiply(x, x) if exponent else x
    return result


def convert(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A real that is out of an integer's range saturates, and NaN becomes 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype, copy=False)
    limits, x = np.iinfo(dtype), x.astype(float)
    is_low, is_high = x <= float(limits.min), x >= float(limits.max)
    within = np.where(is_low | is_high | np.isnan(x), 0, x).astype(dtype)
    return np.where(is_low, dtype.type(limits.min), np.where(is_high, limits.max, within))


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind not in "iu":
        return a / b
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _integer_pow(x: np.ndarray, y: int) -> np.ndarray:
    if y == 0:
        return np.ones_like(x)
    return power(x, y, np.multiply) if y > 0 else 1 / power(x, -y, np.multiply)


def _round(x: np.ndarray, to_even: bool) -> np.ndarray:
    almost_half = np.nextafter(x.dtype.type(0.5), x.dtype.type(0))
    return np.rint(x) if to_even else np.trunc(x + np.copysign(almost_half, x))


def _shift_right(kind: str) -> Callable[..., np.ndarray]:
    """NumPy, like JAX, shifts all bits out if the count is negative or too large."""

    def shift(x: np.ndarray, count: np.ndarray) -> np.ndarray:
        dtype = f"{kind}{x.dtype.itemsize}"
        return (x.astype(dtype) >> count.astype(dtype)).astype(x.dtype)

    return shift


def _rank(x: np.ndarray) -> np.ndarray:
    """Return integers in the total order of reals, which has −0 below 0 and NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "fmuladd": lambda a, b, c: a * b + c,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "abs": np.abs,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "square": np.square,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "integer_pow": _integer_pow,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "sqrt": np.sqrt,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "floor": np.floor,
    "ceil": np.ceil,
    "round": _round,
    "is_finite": np.isfinite,
    "nextafter": np.nextafter,
    "stop_gradient": lambda x: x,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq_to": lambda a, b: _rank(a) == _rank(b),
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_logical": _shift_right("u"),
    "shift_right_arithmetic": _shift_right("i"),
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "cbrt")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
}
