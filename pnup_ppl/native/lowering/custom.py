"""Calls that bring their own derivative, and operations that JAX defines by simpler ones."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from pnup_ppl.core import compat
from pnup_ppl.native.derivatives import with_rule
from pnup_ppl.native.graph import Node, Value
from pnup_ppl.native.lowering.context import Context, Equation, Rule, is_known
from pnup_ppl.native.lowering.data import objects
from pnup_ppl.native.refusal import NotLowered


def precision_of(equation: Equation) -> Any:
    """Return a context in which JAX keeps the dtypes of an equation."""
    dtypes = [x.aval.dtype for x in (*equation.invars, *equation.outvars)]
    is_wide = any(dtype in (np.float64, np.int64, np.uint64, np.complex128) for dtype in dtypes)
    return jax.enable_x64(is_wide or jax.enable_x64.value)


def _reals(variables: Sequence[Any], arrays: Sequence[np.ndarray]) -> list[Value]:
    pairs = zip(variables, arrays, strict=True)
    return [x for variable, array in pairs if variable.aval.dtype.kind == "f" for x in array.flat]


def _with_reals(
    variables: Sequence[Any], reals: Sequence[Value], others: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return `others` with new entries in each array of reals."""
    remaining = iter(reals)
    return [
        objects(list(itertools.islice(remaining, x.size)), x.shape)
        if variable.aval.dtype.kind == "f"
        else x
        for variable, x in zip(variables, others, strict=True)
    ]


def _call_with_rule(
    context: Context,
    equation: Equation,
    operands: Sequence[np.ndarray],
    rule: Callable[[list[Node]], Sequence[Value]],
) -> list[np.ndarray]:
    results = context.call(equation.params["call_jaxpr"], operands)
    if is_known(*operands):
        return results
    inputs = _reals(equation.invars, operands)
    values = with_rule(_reals(equation.outvars, results), inputs, rule)
    return _with_reals(equation.outvars, values, results)


def _custom_jvp(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    """The rule is traced only when it is needed, but in the precision that holds now."""
    captured, was_wide = equation.params["num_consts"], jax.enable_x64.value

    def rule(stand_ins: list[Node]) -> list[Value]:
        with jax.enable_x64(was_wide), precision_of(equation):
            try:
                closed, are_zero = compat.traced_jvp_rule(equation)
            except Exception as error:
                raise NotLowered("the rule of a `custom_jvp` cannot be traced") from error
            zeros = [np.zeros(x.shape, bool) for x in operands]
            tangents = _with_reals(equation.invars, stand_ins, zeros)
            results = context.afresh().call(closed, [*operands[captured:], *tangents[captured:]])
        given = iter(results[len(equation.outvars) :])
        outputs = zip(equation.outvars, are_zero, strict=True)
        arrays = [np.full(x.aval.shape, 0.0, object) if zero else next(given) for x, zero in outputs]
        return _reals(equation.outvars, arrays)

    return _call_with_rule(context, equation, operands, rule)


def _custom_vjp(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    def rule(stand_ins: list[Node]) -> list[Value]:
        raise NotLowered("a `custom_vjp` has no forward derivative")

    return _call_with_rule(context, equation, operands, rule)


def _high_level(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    with precision_of(equation):
        closed = compat.expansion(equation)
    if closed is None:
        raise NotLowered("there is no rule for one of JAX's high-level operations")
    return context.call(closed, operands)


GENERAL: dict[str, Rule] = {
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
    "call_hi_primitive": _high_level,
}
