"""The functions of SBML's MathML, for plain numbers and for traced ones.

Each takes the module `xp`, which is NumPy or `jax.numpy`, and then its operands. As in level 3
version 2, a truth value serves as 0 or 1, and any number but zero is true.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pnup_ppl.core.arrays import float_type

_LARGEST_EXPONENT_BY_PRODUCTS = 64
"""By judgement: this covers any order of a reaction, or whole Hill coefficient."""


def apply(name: str, *operands: Any) -> Any:
    """Return a Python number or truth value, unless the result depends on a JAX array."""
    if name == "piecewise":
        return _piecewise(*operands)
    if name in _LOGICAL:
        function, operands = _LOGICAL[name], tuple(map(as_truth, operands))
    else:
        function, operands = _NUMERIC[name], tuple(map(as_number, operands))
    if any(isinstance(operand, jax.Array) for operand in operands):
        return function(jnp, *operands)
    # SBML follows IEEE 754, where 1/0 is infinite and no error.
    with np.errstate(all="ignore"):
        return np.asarray(function(np, *map(np.asarray, operands))).item()


def as_number(value: Any) -> Any:
    if not isinstance(value, jax.Array):
        return float(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float_type())


def as_truth(value: Any) -> Any:
    if not isinstance(value, jax.Array):
        return bool(value)
    return value if value.dtype == bool else value != 0


def _piecewise(*operands: Any) -> Any:
    """The operands are pairs of a value and its condition, and perhaps a last value otherwise."""
    has_otherwise = len(operands) % 2 == 1
    chosen = as_number(operands[-1]) if has_otherwise else np.nan
    pieces = list(zip(operands[::2], map(as_truth, operands[1::2]), strict=False))
    for value, condition in reversed(pieces):
        if isinstance(condition, jax.Array):
            chosen = jnp.where(condition, as_number(value), chosen)
        elif condition:
            chosen = as_number(value)
    return chosen


def _times(xp: Any, *factors: Any) -> Any:
    """Leave out each 1, which most sizes and stoichiometries are, to keep the trace short."""
    others = [x for x in factors if not _is_number(x, 1)]
    return functools.reduce(operator.mul, others) if others else 1.0


def _plus(xp: Any, *terms: Any) -> Any:
    return functools.reduce(operator.add, terms) if terms else 0.0


def _minus(xp: Any, first: Any, second: Any = None) -> Any:
    return -first if second is None else first - second


def _divide(xp: Any, dividend: Any, divisor: Any) -> Any:
    return dividend if _is_number(divisor, 1) else dividend / divisor


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    """Multiply for a whole exponent. That is quicker, and smooth at zero too."""
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    if is_whole and abs(exponent) <= _LARGEST_EXPONENT_BY_PRODUCTS:
        return base ** int(exponent)
    return xp.power(base, exponent)


def _root(xp: Any, degree: Any, x: Any) -> Any:
    if _is_number(degree, 2):
        return xp.sqrt(x)
    if _is_number(degree, 3):
        return xp.cbrt(x)
    return xp.power(x, xp.divide(1.0, degree))


def _log(xp: Any, base: Any, x: Any) -> Any:
    return xp.log10(x) if _is_number(base, 10) else xp.log(x) / xp.log(base)


def _quotient(xp: Any, dividend: Any, divisor: Any) -> Any:
    """In MathML the remainder has the sign of the dividend, so this rounds towards zero."""
    return xp.round((dividend - xp.fmod(dividend, divisor)) / divisor)


def _zigzag(xp: Any, x: Any) -> Any:
    """Cross zero at each whole number, as sin(πx) does, but in straight lines."""
    nearest = xp.floor(x + 0.5)
    return (x - nearest) * xp.cos(np.pi * nearest)


def _factorial(xp: Any, n: Any) -> Any:
    from jax.scipy import special as traced_special
    from scipy import special

    value = (special if xp is np else traced_special).gamma(n + 1)
    return xp.where(n == xp.round(n), xp.round(value), value)


def _is_number(value: Any, number: float) -> bool:
    return not isinstance(value, jax.Array) and value == number


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *operands: getattr(xp, name)(*operands)


def _folded(name: str, *of_none: Any) -> Callable[..., Any]:
    return lambda xp, *operands: functools.reduce(getattr(xp, name), operands or of_none)


def _reciprocal_of(name: str) -> Callable[..., Any]:
    return lambda xp, x: 1 / getattr(xp, name)(x)


def _at_reciprocal(name: str) -> Callable[..., Any]:
    return lambda xp, x: getattr(xp, name)(1 / x)


_NAMED_AS_IN_NUMPY = (
    *("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
)
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}

_NUMERIC: dict[str, Callable[..., Any]] = {
    "plus": _plus,
    "minus": _minus,
    "times": _times,
    "divide": _divide,
    "power": _power,
    "root": _root,
    "log": _log,
    "ln": _named("log"),
    "ceiling": _named("ceil"),
    "factorial": _factorial,
    "max": _folded("maximum"),
    "min": _folded("minimum"),
    "rem": _named("fmod"),
    "quotient": _quotient,
    "zigzag": _zigzag,
    "lt": _named("less"),
    "leq": _named("less_equal"),
    "eq": _named("equal"),
    **{name: _named(name) for name in _NAMED_AS_IN_NUMPY},
    **{name: _reciprocal_of(other) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": _at_reciprocal(f"arc{other}") for name, other in _RECIPROCALS.items()},
}
"""The other relations are written with these three; see `mathml.py`."""

_LOGICAL: dict[str, Callable[..., Any]] = {
    "and": _folded("logical_and", True),
    "or": _folded("logical_or", False),
    "xor": _folded("logical_xor", False),
    "not": _named("logical_not"),
    "implies": lambda xp, a, b: xp.logical_or(xp.logical_not(a), b),
}

NAMES = frozenset([*_NUMERIC, *_LOGICAL, "piecewise"])
LOGICAL = frozenset(_LOGICAL)
RELATIONS = frozenset(["lt", "leq", "eq"])
