"""Which equations of a jaxpr its wanted results need, also within the functions that it calls."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from pnup_ppl.native.lowering.context import Equation

_CALLS = frozenset({"jit", "pjit", "call", "closed_call", "eval_jaxpr", "remat2", "checkpoint"})


class Step(NamedTuple):
    equation: Equation
    last_reads: list[Any]
    """The variables that nothing reads later. Dropping them lets NumPy reuse their memory."""
    reads: Sequence[bool] | None
    """For a plain call, whether it needs each operand."""
    wanted: tuple[bool, ...] | None
    """For a plain call, whether each result is needed."""
    gate: int | None
    """For a product of reals, which factor was converted from a truth, if any."""


class Plan(NamedTuple):
    steps: list[Step]
    reads: Sequence[bool]
    """Whether the jaxpr needs each of its arguments."""


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """Return a jaxpr and its constants. JAX 0.10 keeps open and closed ones in two classes."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def callee(equation: Equation) -> Any:
    params = equation.params
    return params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]


def _gates(jaxpr: Any) -> dict[int, int]:
    """Return the `gate` of each product that has one, by the identity of its equation."""
    converted, gates = set(), {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        if name == "convert_element_type":
            if operands[0].aval.dtype == bool and equation.outvars[0].aval.dtype.kind == "f":
                converted.add(equation.outvars[0])
        elif converted and name in ("broadcast_in_dim", "mul"):
            for i, x in enumerate(operands):
                if isinstance(x, Literal) or x not in converted:
                    continue
                if name == "mul":
                    gates[id(equation)] = i
                else:
                    converted.add(equation.outvars[0])
    return gates


def plan(jaxpr: Any, wanted: tuple[bool, ...], made: dict[Any, Plan]) -> Plan:
    """`made` keeps the plans, since a loop or a jitted function runs the same jaxpr many times."""
    if (jaxpr, wanted) in made:
        return made[jaxpr, wanted]
    live = {x for x in itertools.compress(jaxpr.outvars, wanted) if not isinstance(x, Literal)}
    steps, gates = [], _gates(jaxpr)
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(equation.outvars) and not equation.effects:
            continue
        operands, reads, results = equation.invars, None, None
        if equation.primitive.name in _CALLS:
            results = tuple(x in live for x in equation.outvars)
            reads = plan(opened(callee(equation))[0], results, made).reads
            operands = itertools.compress(operands, reads)
        last_reads = []
        for x in operands:
            if not isinstance(x, Literal) and x not in live:
                live.add(x)
                last_reads.append(x)
        steps.append(Step(equation, last_reads, reads, results, gates.get(id(equation))))
    made[jaxpr, wanted] = Plan(steps[::-1], [x in live for x in jaxpr.invars])
    return made[jaxpr, wanted]
