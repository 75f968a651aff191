"""Follow the time and the state through a traced field."""

from __future__ import annotations

import enum
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal

from pnup_ppl.core.program import Program
from pnup_ppl.system.jaxprs import is_inexact


class Dependence(enum.Flag):
    """Which of the field's first two arguments a value depends on. It may be both."""

    NEITHER = 0
    TIME = 1
    STATE = 2


def dependence_of_arguments(field: Program) -> list[Dependence]:
    time_and_state = [Dependence.TIME, Dependence.STATE]
    others = field.trace.jaxpr.invars[len(time_and_state) :]
    return time_and_state + [Dependence.NEITHER for _ in others]


def depending_on(
    wanted: Dependence, jaxpr: Jaxpr, of_arguments: Sequence[Dependence], *, smoothly: bool = False
) -> Iterator[tuple[JaxprEqn, list[Dependence]]]:
    """Yield each equation that depends on any of `wanted`, and what its operands depend on.

    If `smoothly`, an index or a truth value depends on nothing, since it only changes at a switch.
    """
    of_variables = dict(zip(jaxpr.invars, of_arguments, strict=True))

    def dependence_of(operand: Any) -> Dependence:
        if isinstance(operand, Literal):
            return Dependence.NEITHER
        return of_variables.get(operand, Dependence.NEITHER)

    for equation in jaxpr.eqns:
        of_operands = [dependence_of(operand) for operand in equation.invars]
        of_results = union(of_operands)
        for result in equation.outvars:
            if is_inexact(result) or not smoothly:
                of_variables[result] = of_results
        if wanted & of_results:
            yield equation, of_operands


def union(dependences: Sequence[Dependence]) -> Dependence:
    return functools.reduce(operator.or_, dependences, Dependence.NEITHER)
