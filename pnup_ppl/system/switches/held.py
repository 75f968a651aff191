"""Evaluate a field with its switches held."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array, Float

from pnup_ppl.core import compat
from pnup_ppl.core.program import Program
from pnup_ppl.system.jaxprs import Scan, is_real, passed_to
from pnup_ppl.system.switches.plan import (
    HELD_PASSES,
    KINK,
    READS_STATE,
    Plan,
    Step,
    parts_of_while,
    plan_field,
)
from pnup_ppl.system.switches.rules import Chooser, Switches


class Held:
    """The switches of program(t, y, ...). Those that read the state count only if `of_state`."""

    def __init__(self, program: Program, *, of_state: bool) -> None:
        jaxpr = program.trace.jaxpr
        self._plan = plan_field(ClosedJaxpr(jaxpr, program.captured), of_state=of_state)
        rows = np.array(self._plan.rows, int)
        self.count = len(rows)
        self.may_jump: np.ndarray = rows & KINK == 0
        """Which switches may make the program's value discontinuous."""
        self.reads_state: np.ndarray = rows & READS_STATE != 0
        self.may_slide: np.ndarray = self.may_jump & self.reads_state
        """Which of those both sides can lead into."""

    def evaluate(
        self,
        program: Program,
        arguments: tuple[Any, ...],
        choices: Float[Array, "k"],
        bands: Float[Array, "k"] | None = None,
    ) -> tuple[Array, Switches]:
        """Return the program's value with each switch held at its choice, and the switches.

        With `bands`, a switch keeps its choice only if its band is positive and its level is within
        that distance of the choice's bounds. Otherwise it chooses as the user's operation does. An
        infinite band forces the choice.
        """
        values = [jnp.asarray(x) for x in jax.tree.leaves(arguments)]
        dtype = values[0].dtype
        given = jnp.asarray(choices, dtype), None if bands is None else jnp.asarray(bands, dtype)
        chooser = Chooser(*given)
        (result,) = _run(self._plan, chooser, values, list(map(jnp.asarray, program.captured)))
        return jnp.asarray(result), chooser.switches()


def _run(
    plan: Plan, chooser: Chooser, arguments: Sequence[Any], captured: Sequence[Any] | None = None
) -> list[Any]:
    jaxpr = plan.function.jaxpr
    captured = plan.function.consts if captured is None else captured
    if not plan.steps:
        return compat.eval_jaxpr(jaxpr, captured, *arguments)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *arguments], strict=True))

    def read(x: Any) -> Any:
        return x.val if isinstance(x, Literal) else values[x]

    for number, equation in enumerate(jaxpr.eqns):
        operands = list(map(read, equation.invars))
        step = plan.steps.get(number)
        if step is None:
            results = compat.eval_equation(jaxpr, equation, operands)
        elif step.rule:
            types = (x.aval.dtype for x in equation.invars)  # type: ignore[attr-defined]
            held = step.rule.hold(chooser, equation, *map(jnp.asarray, operands, types))
            results = held if isinstance(held, list) else [held]
        else:
            results = _FLOW.get(equation.primitive.name, _call)(step, chooser, equation, operands)
            if step.keeps_rule:
                live = compat.eval_equation(jaxpr, equation, operands)
                triples = zip(equation.outvars, results, live, strict=True)
                results = [_with_slope_of(x, y) if is_real(v) else x for v, x, y in triples]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


def _call(step: Step, chooser: Chooser, _: JaxprEqn, operands: list[Any]) -> list[Any]:
    (body,) = step.bodies
    return _run(body, chooser, passed_to(operands, body.function))


def _cond(step: Step, chooser: Chooser, _: JaxprEqn, operands: list[Any]) -> list[Any]:
    given = chooser.take(len(step.rows))

    def branch(taken: int, *arguments: Any) -> tuple[list[Any], Switches]:
        inner = Chooser(*given)
        for number, body in enumerate(step.bodies):
            if number == taken:
                results = _run(body, inner, arguments)
            elif body.rows:
                inner.records.append(Switches.idle(inner.take(len(body.rows))[0]))
        return results, inner.switches()

    branches = [partial(branch, number) for number in range(len(step.bodies))]
    results, switches = jax.lax.switch(operands[0], branches, *operands[1:])
    chooser.records.append(switches)
    return results


def _scan(step: Step, chooser: Chooser, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    carries = Scan.of(equation).carries
    length, reverse = equation.params["length"], equation.params["reverse"]
    order = slice(None, None, -1 if reverse else 1)

    def one_pass(carry: list[Any], row: Any) -> tuple[list[Any], Any]:
        entries, given = row
        inner = Chooser(*given)
        results = _run(step.bodies[0], inner, [*operands[: carries.start], *carry, *entries])
        return results[: len(carry)], (results[len(carry) :], inner.switches())

    given = jax.tree.map(lambda x: x.reshape(length, -1)[order], chooser.take(len(step.rows)))
    rows = operands[carries.stop :], given
    last, (stacked, switches) = jax.lax.scan(one_pass, operands[carries], rows, reverse=reverse)
    chooser.records.append(Switches(*(x[order].ravel() for x in switches)))
    return [*last, *stacked]


def _while(step: Step, chooser: Chooser, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Run the first passes as a loop of known length, and any further ones live."""
    test, body = step.bodies
    for_test, for_body, start = parts_of_while(equation, operands)

    def only_if(is_on: Array, plan: Plan, inner: Chooser, arguments: Any, otherwise: Any) -> Any:
        given = inner.take(len(plan.rows))

        def run() -> tuple[list[Any], Switches]:
            own = Chooser(*given)
            return _run(plan, own, arguments), own.switches()

        results, switches = jax.lax.cond(is_on, run, lambda: (otherwise, Switches.idle(given[0])))
        inner.records.append(switches)
        return results

    def one_pass(state: Any, given: Any) -> tuple[Any, Switches]:
        is_on, carry = state
        inner = Chooser(*given)
        (is_on,) = only_if(is_on, test, inner, for_test + carry, [is_on])
        return (is_on, only_if(is_on, body, inner, for_body + carry, carry)), inner.switches()

    given = jax.tree.map(lambda x: x.reshape(HELD_PASSES, -1), chooser.take(len(step.rows)))
    (goes_on, carry), switches = jax.lax.scan(one_pass, (jnp.asarray(True), start), given)
    chooser.records.append(Switches(*(x.ravel() for x in switches)))
    return jax.lax.while_loop(
        lambda carry: goes_on & jaxpr_as_fun(test.function)(*for_test, *carry)[0],
        lambda carry: jaxpr_as_fun(body.function)(*for_body, *carry),
        carry,
    )


_FLOW: dict[str, Callable[..., list[Any]]] = {"cond": _cond, "scan": _scan, "while": _while}
