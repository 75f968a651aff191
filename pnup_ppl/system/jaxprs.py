"""Helpers for walking through a jaxpr, which is JAX's record of a traced function.

A jaxpr is a list of equations. Each applies one primitive, such as `add` or `gather`, to its
operands (`invars`) and names its results (`outvars`). An equation that stands for `jit` or `cond`
holds further jaxprs, which are called its bodies here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, subjaxprs

from pnup_ppl.core import compat
from pnup_ppl.core.program import computing

ENTRY_BY_ENTRY = set(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow le lgamma log log1p logistic lt
    max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh
    """.split()  # noqa: SIM905
)
"""Each entry of such a primitive's result comes from the same entry of its operands."""
_LOOPS = {"while", "scan"}


def uses(jaxpr: Jaxpr, names: set[str]) -> bool:
    """Tell whether a function, or any that it calls, has one of these primitives."""
    if any(equation.primitive.name in names for equation in jaxpr.eqns):
        return True
    return any(uses(inner, names) for inner in subjaxprs(jaxpr))


def is_real(variable: Any) -> bool:
    """Tell whether a variable of a jaxpr holds floats."""
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def is_inexact(variable: Any) -> bool:
    """Tell whether it holds real or complex numbers, and so can have a derivative."""
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def bodies_of(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """Return the functions that an equation calls on its last operands.

    The body of a loop is left out, because its arguments change from one pass to the next.
    """
    if equation.primitive.name in _LOOPS:
        return []
    options = equation.params
    candidates = options.get("branches")
    if not candidates:
        candidates = [options.get("jaxpr", options.get("call_jaxpr"))]
    bodies = []
    for candidate in candidates:
        if isinstance(candidate, ClosedJaxpr):
            bodies.append(candidate)
        elif isinstance(candidate, Jaxpr):
            bodies.append(ClosedJaxpr(candidate, ()))
    return bodies


class Scan(NamedTuple):
    """A loop of known length. Its operands are constants, carries, and arrays to run through."""

    body: ClosedJaxpr
    carries: slice
    """Where those are among the operands. They are also the first of the body's results."""

    @classmethod
    def of(cls, equation: JaxprEqn) -> Scan:
        """JAX's versions record the counts differently, but the loop's own axis shows them."""
        body = equation.params["jaxpr"]

        def num_unchanged(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        stop = num_unchanged(equation.invars, body.jaxpr.invars)
        start = stop - num_unchanged(equation.outvars, body.jaxpr.outvars)
        return cls(body, slice(start, stop))


def passed_to(values: Sequence[Any], body: ClosedJaxpr) -> Sequence[Any]:
    """Given one value for each operand of a call, return those that its body receives.

    A call may have further operands in front, such as the number of the branch in a `cond`.
    """
    num_in_front = len(values) - len(body.jaxpr.invars)
    return values[num_in_front:]


def evaluate(
    variables: list[Any], jaxpr: Jaxpr, captured: Sequence[Any], arguments: Sequence[Any]
) -> list[Any]:
    """Return the values of some variables inside a function, and compute nothing else."""
    return compat.eval_jaxpr(computing(variables, jaxpr), captured, *arguments)


def evaluate_by_id(
    variables: list[Any], jaxpr: Jaxpr, captured: Sequence[Any], arguments: Sequence[Any]
) -> dict[int, Any]:
    """Return the same values under each variable's `id`, since a literal cannot be a dict's key."""
    values = evaluate(variables, jaxpr, captured, arguments)
    return {id(variable): value for variable, value in zip(variables, values, strict=True)}
