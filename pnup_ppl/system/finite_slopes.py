"""Keep an infinite slope from spoiling a derivative that does not depend on it.

JAX multiplies each operation's slope by a tangent or a cotangent. Where that is zero and the slope
is infinite, the product is NaN, and it spreads to all that is added to it. There are two common
causes. A state rests at zero under a root. Or a branch is computed and not used, as in
`jnp.where(n > 0, x / n, 0)`, which harms reverse mode only. So such a slope is taken as zero.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from pnup_ppl.core import compat
from pnup_ppl.core.precision import is_double
from pnup_ppl.core.program import Program
from pnup_ppl.core.rewriting import Rewriter
from pnup_ppl.system.jaxprs import ENTRY_BY_ENTRY, is_real, uses

# These sets hold the names of JAX's primitives.
ROOTS = {"sqrt", "cbrt", "pow"}
_CHOOSING = {"select_n", "max", "min", "clamp", "reduce_max", "reduce_min"}
_ALWAYS_FINITE = _CHOOSING | {"add", "add_any", "sub", "neg", "abs", "convert_element_type"}


def with_finite_slopes(operation: Callable[..., Array]) -> Callable[..., Array]:
    """Return an operation that works entry by entry, with a slope of zero wherever it has none."""
    guarded = jax.custom_jvp(lambda *operands: operation(*operands))

    def slope(operands: tuple[Array, ...], i: int) -> Array:
        def of_one_operand(x: Array) -> Array:
            return operation(*operands[:i], x, *operands[i + 1 :])

        _, found = jax.jvp(of_one_operand, (operands[i],), (jnp.ones_like(operands[i]),))
        return jnp.where(jnp.isfinite(found), found, 0)

    def differentiate(operands: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        terms = [slope(operands, i) * tangents[i] for i in moving]
        return guarded(*operands), functools.reduce(jnp.add, terms)

    guarded.defjvp(differentiate, symbolic_zeros=True)
    return guarded


def safe_in_reverse(program: Program) -> Program:
    """Return the same function with finite slopes throughout, if it can hide an infinite one."""
    jaxpr = program.trace.jaxpr
    if not uses(jaxpr, ROOTS | _CHOOSING):
        return program
    evaluate = functools.partial(evaluate_safely, ClosedJaxpr(jaxpr, program.captured))
    return Program.of(evaluate, *(variable.aval for variable in jaxpr.invars))


def evaluate_safely(closed: ClosedJaxpr, *arguments: Any) -> Array:
    """Return the one result of a function, in the form of `safe_in_reverse`."""
    if uses(closed.jaxpr, ROOTS | _CHOOSING):
        return _FiniteSlopes(is_double()).run(closed, *arguments)[0]
    return compat.eval_jaxpr(closed.jaxpr, closed.consts, *arguments)[0]


class _FiniteSlopes(Rewriter):
    def apply(self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name.startswith("custom_"):  # A custom derivative is trusted to be finite.
            return compat.eval_equation(jaxpr, equation, operands)
        is_smooth = all(map(is_real, [*equation.invars, *equation.outvars]))
        if name not in ENTRY_BY_ENTRY or name in _ALWAYS_FINITE or not is_smooth:
            return super().apply(jaxpr, equation, operands)
        operation = functools.partial(equation.primitive.bind, **equation.params)
        return [with_finite_slopes(operation)(*map(jnp.asarray, operands))]
