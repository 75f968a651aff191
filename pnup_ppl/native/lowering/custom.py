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


def _attach(
    rule: Callable[[list[Node]], Sequence[Value]],
    equation: Equation,
    operands: Sequence[np.ndarray],
    results: list[np.ndarray],
) -> list[np.ndarray]:
    """Return the results of an equation with the tangents that a rule gives them."""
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
            # The rule's values are at hand already, and an integer's tangent has no type here.
            wanted = (False,) * len(are_zero) + tuple(
                x.dtype.kind == "f" for x in closed.out_avals[len(are_zero) :]
            )
            arguments = [*operands[captured:], *tangents[captured:]]
            given = iter(context.afresh().call(closed, arguments, wanted)[len(are_zero) :])
        arrays = [
            np.full(x.aval.shape, 0.0, object) if is_zero else next(given)
            for x, is_zero in zip(equation.outvars, are_zero, strict=True)
        ]
        return _reals(equation.outvars, arrays)

    results = context.call(equation.params["call_jaxpr"], operands)
    return _attach(rule, equation, operands, results)


def _custom_vjp(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    def rule(stand_ins: list[Node]) -> list[Value]:
        raise NotLowered("a `custom_vjp` has no forward derivative")

    results = context.call(equation.params["call_jaxpr"], operands)
    return _attach(rule, equation, operands, results)


def _linear_solve(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    """JAX hides the factors from differentiation, so the tangents must come from its own rule."""
    params, was_wide = equation.params, jax.enable_x64.value
    avals = [x.aval for x in equation.invars]
    places = [i for i, aval in enumerate(avals) if aval.dtype.kind == "f"]

    def pushed(primals: list[Any], tangents: list[Any]) -> list[Any]:
        def solve(*reals: Any) -> list[Any]:
            changed = dict(zip(places, reals, strict=True))
            given = [changed.get(i, x) for i, x in enumerate(primals)]
            return [x for x in equation.primitive.bind(*given, **params) if x.dtype.kind == "f"]

        return jax.jvp(solve, [primals[i] for i in places], tangents)[1]

    def rule(stand_ins: list[Node]) -> list[Value]:
        tangents = _with_reals(equation.invars, stand_ins, operands)
        with jax.enable_x64(was_wide), precision_of(equation):
            closed = jax.make_jaxpr(pushed)(avals, [avals[i] for i in places])
            results = context.afresh().call(closed, [*operands, *(tangents[i] for i in places)])
        return [x for array in results for x in array.flat]

    lengths = params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    factors, sides = operands[start : start + lengths.solve], operands[sum(lengths) :]
    results = context.call(params["jaxprs"].solve, [*factors, *sides])
    return _attach(rule, equation, operands, results)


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

COMPUTED: dict[str, Rule] = {"custom_linear_solve": _linear_solve}
