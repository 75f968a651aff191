"""Branches and loops, which all become straight-line code."""

from __future__ import annotations

import numpy as np

from pnup_ppl.native.lowering.context import Context, Equation, Rule, dtype_of, is_known
from pnup_ppl.native.lowering.elementwise import select
from pnup_ppl.native.refusal import NotLowered

_COST_OF_PASS = 1
"""Even a pass that holds no equation counts, so that every long loop is refused."""


def _cond(
    context: Context, equation: Equation, which: np.ndarray, *operands: np.ndarray
) -> list[np.ndarray]:
    """Lanes may differ in their branch, so all branches are computed unless the index is known."""
    branches = equation.params["branches"]
    if is_known(which):
        return context.call(branches[int(which)], operands)
    results = zip(*(context.call(branch, operands) for branch in branches), strict=True)
    return [select(context, dtype_of(equation), which, *cases) for cases in results]


def _platform_index(context: Context, equation: Equation) -> int:
    """Return the branch that is meant for a CPU. The one for any other platform comes last."""
    platforms = equation.params["platforms"]
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


def _scan(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # JAX's versions name the groups of operands differently, but the ranks tell them apart.
    results = zip(equation.outvars, body.out_avals, strict=True)
    carried = sum(outer.aval.ndim == inner.ndim for outer, inner in results)
    whole = sum(x.ndim == inner.ndim for x, inner in zip(operands, body.in_avals, strict=True))
    fixed, carry = operands[: whole - carried], list(operands[whole - carried : whole])

    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    outputs = []
    for done, i in enumerate(range(length)[order]):
        before = context.budget.spent
        context.budget.spend(_COST_OF_PASS)
        values = context.call(body, [*fixed, *carry, *(x[i, ...] for x in operands[whole:])])
        carry = values[:carried]
        outputs.append(values[carried:])
        # The first pass may also pay for tables that the others share.
        if done == 1:
            context.budget.expect((context.budget.spent - before) * (length - 2))
    if not length:
        return carry + [np.empty(x.aval.shape, x.aval.dtype) for x in equation.outvars[carried:]]
    return carry + [np.stack(rows) for rows in zip(*outputs[order], strict=True)]


def _while(context: Context, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = list(operands[second:])
    while True:
        [goes_on] = context.call(params["cond_jaxpr"], [*operands[:first], *carry])
        if not is_known(goes_on):
            raise NotLowered("the length of a loop is not known before it runs")
        if not goes_on.any():
            return carry
        context.budget.spend(_COST_OF_PASS)
        updated = context.call(params["body_jaxpr"], [*operands[first:second], *carry])
        # Under `vmap`, the condition has the leading axes of the carry.
        carry = [
            np.where(goes_on.reshape(goes_on.shape + (1,) * (new.ndim - goes_on.ndim)), new, old)
            for new, old in zip(updated, carry, strict=True)
        ]


GENERAL: dict[str, Rule] = {
    "cond": _cond,
    "platform_index": _platform_index,
    "scan": _scan,
    "while": _while,
}
