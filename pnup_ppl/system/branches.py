"""Tell whether a field can jump at a time that depends on the state, which a gradient would miss.

A branch on a *mode* is harmless. That is a state whose slope is a literal zero, such as a flag that
an event sets. It changes only at a break, where the solver accounts for the jump of the field.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Bool

from pnup_ppl.core.program import Program
from pnup_ppl.system import inspection, sparsity
from pnup_ppl.system.jaxprs import bodies_of, uses

_KEEP_ZEROS = {"broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "stack"}
"""A field's result is put together by these primitives."""

# The three flags that say what a value depends on.
_TIME, _MODE, _OTHER_STATE = range(3)


def branches_on_moving_state(field: Program) -> bool:
    if not inspection.branches_on_state(field):
        return False
    jaxpr = field.trace.jaxpr
    flags = np.eye(3, dtype=bool)
    arguments = [sparsity.independent(variable, len(flags)) for variable in jaxpr.invars]
    arguments[0] = flags[_TIME]
    arguments[1] = flags[np.where(_may_move(field), _OTHER_STATE, _MODE)]
    found = []

    def visit(equation: JaxprEqn, operands: list[sparsity.Dependence]) -> None:
        name = equation.primitive.name
        hidden = [] if name in sparsity.CALLS else bodies_of(equation)
        may_jump = any(uses(body.jaxpr, inspection.DISCONTINUOUS) for body in hidden)
        if name in inspection.DISCONTINUOUS or may_jump:
            reads = sparsity.of_any_entry(operands)
            found.append(reads[_OTHER_STATE] or (reads[_MODE] and reads[_TIME]))

    sparsity.of_results(jaxpr, arguments, len(flags), visit)
    return any(found)


def _may_move(field: Program) -> Bool[np.ndarray, "d"]:
    """Tell which slopes are anything but a literal zero."""
    jaxpr = field.trace.jaxpr
    known: dict[Any, sparsity.Dependence] = {}

    def look_up(variable: Any) -> sparsity.Dependence:
        shape = (*variable.aval.shape, 1)
        if isinstance(variable, Literal):
            return np.reshape(np.asarray(variable.val) != 0, shape)
        return np.broadcast_to(known.get(variable, True), shape)

    for equation in jaxpr.eqns:
        if equation.primitive.name in _KEEP_ZEROS:
            operands = list(map(look_up, equation.invars))
            (known[equation.outvars[0]],) = sparsity.through(equation, operands, 1)
    return look_up(jaxpr.outvars[0])[:, 0]
