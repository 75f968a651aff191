"""Find the equations of a field that are to be held, and count their switches.

Whatever is not understood stays live: it is computed as the user wrote it, which is always right.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from pnup_ppl.core import compat
from pnup_ppl.system.jaxprs import Scan, bodies_of, is_inexact, passed_to, uses
from pnup_ppl.system.switches.rules import SEARCH, Rule, rule_for

# The traits of a value are a sum of these bits. An `enum.Flag` would slow down every solve.
_MOVES = 1
"""It depends smoothly on the time or the state."""
READS_STATE = 2
"""It depends on the state, if only through a choice."""
_CHOSEN = 4
"""A switch within the innermost loop affects it."""
_ITERATED = 8
"""It depends on a real carry that is `_CHOSEN`, as the bracket of a bisection is."""
KINK = 16
"""Only a switch has this trait: the field is continuous across it."""

# How much the field's result needs a value.
_UNUSED, _WITHOUT_SLOPE, _USED = range(3)

HELD_PASSES = 32
"""The passes of a `while` loop that have switches. Its length is unknown, and each costs rows."""
_MOST_STATE_KINKS = 32
"""With more, a solver would stop all the time, and error control copes with a kink."""

_CALLS = {"jit", "closed_call", "core_call", "remat2", "checkpoint", "custom_jvp_call", "cond"}
_NORMS = {"abs", "sqrt", "square", "integer_pow"}
"""A loop's condition with one of these tests for convergence."""
# These sets hold the names of JAX's functions.
_LEFT_ALONE = set(
    """
    logaddexp logaddexp2 _logaddexp _logaddexp2 softplus log_sigmoid logsumexp _logsumexp_impl
    softmax _softmax log_softmax xlogy xlog1py hypot sinc ndtr log_ndtr searchsorted sort argsort
    solve _solve inv pinv det _det slogdet lstsq _lstsq expm eigh svd lu_factor lu_solve
    """.split()  # noqa: SIM905
)
"""Their comparisons only guard the rounding or order the work."""
_CONTINUOUS = {"leaky_relu", "elu", "selu", "celu", "hard_tanh"}
"""Their comparisons make mere kinks."""
_RECTIFIERS = {"relu", "relu6"}
"""Their custom derivative is that of the held value, and does not jump beyond the bound."""
_IN_JAX = " at " + os.path.dirname(jax.__file__) + os.sep


class Step(NamedTuple):
    """An equation with switches. It has either a rule, or bodies in which they are."""

    rows: list[int]
    """The traits of each switch, in the program's order."""
    rule: Rule | None = None
    bodies: Sequence[Plan] = ()
    keeps_rule: bool = False
    """Whether the derivative must come from the equation's custom rule."""


class Plan(NamedTuple):
    """A function, its steps by the number of their equation, and the traits of its results."""

    function: ClosedJaxpr
    steps: dict[int, Step]
    rows: list[int]
    results: list[int]


def plan_field(field: ClosedJaxpr, *, of_state: bool) -> Plan:
    """Return the plan of field(t, y, ...)."""
    traits = [_MOVES, _MOVES | READS_STATE] + [0] * (len(field.jaxpr.invars) - 2)
    plan = _Planner(of_state, state_kinks=of_state).plan(field, traits)
    if plan.rows.count(READS_STATE | KINK) > _MOST_STATE_KINKS:
        return _Planner(of_state, state_kinks=False).plan(field, traits)
    return plan


def parts_of_while(equation: JaxprEqn, operands: Sequence[Any]) -> list[list[Any]]:
    """Split a loop's operands into the condition's constants, the body's, and the carries."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return [list(operands[:first]), list(operands[first:second]), list(operands[second:])]


@dataclasses.dataclass(frozen=True)
class _Planner:
    of_state: bool
    state_kinks: bool
    inherited: int = 0
    """The traits that each switch has from the call or branch that it stands in."""

    def plan(
        self, function: ClosedJaxpr, arguments: Sequence[int], needs: Sequence[int] | None = None
    ) -> Plan:
        jaxpr = function.jaxpr
        traits = dict(zip(map(id, jaxpr.invars), arguments, strict=True))
        needed = _needs_within(jaxpr, needs or [_USED] * len(jaxpr.outvars))
        steps = {}
        for number, equation in enumerate(jaxpr.eqns):
            operands = [traits.get(id(x), 0) for x in equation.invars]
            if not any(operands):
                continue
            wanted = [needed.get(id(x), _UNUSED) for x in equation.outvars]
            step, results = self._step(equation, operands, wanted)
            if step and step.rows and any(wanted):
                steps[number] = step
            for variable, found in zip(equation.outvars, results, strict=True):
                traits[id(variable)] = found if is_inexact(variable) else found & ~_MOVES
        rows = [row for step in steps.values() for row in step.rows]
        return Plan(function, steps, rows, [traits.get(id(x), 0) for x in jaxpr.outvars])

    def _step(
        self, equation: JaxprEqn, operands: list[int], needs: list[int]
    ) -> tuple[Step | None, list[int]]:
        """Return how to hold an equation, and the traits of its results."""
        name = equation.primitive.name
        traits = _union(operands)
        live = None, [traits] * len(needs)
        if not traits & _MOVES:
            return live
        if rule := rule_for(equation):
            results = [(traits & ~_MOVES if rule.is_flat else traits) | _CHOSEN] * len(needs)
            if rule is SEARCH and operands[0] & _MOVES:
                return None, results  # The bounds of a level must stand still.
            return self._switch(equation, rule, traits, max(needs)), results
        if name == "scan":
            return self._scan(equation, operands, needs)
        if name == "while":
            return self._while(equation, operands)
        if name in _CALLS and not _is_left_alone(equation):
            return self._call(equation, operands, needs)
        return live

    def _switch(self, equation: JaxprEqn, rule: Rule, traits: int, need: int) -> Step | None:
        traits |= self.inherited | (KINK if rule.is_kink else 0)
        if traits & _ITERATED:
            return None
        if traits & READS_STATE and not (self.state_kinks if traits & KINK else self.of_state):
            return None
        if traits & KINK and need == _WITHOUT_SLOPE:
            return None  # Such a maximum shifts the exponents of a softmax, and cancels.
        result: Any = equation.outvars[0]
        return Step([traits & (READS_STATE | KINK)] * (rule.per_entry * result.aval.size), rule)

    def _call(
        self, equation: JaxprEqn, operands: list[int], needs: list[int]
    ) -> tuple[Step | None, list[int]]:
        name = equation.primitive.name
        # A live choice of the branch would enter it with choices that are out of date.
        of_index = operands[0] if name == "cond" else 0
        kink = KINK if equation.params.get("name") in _CONTINUOUS else 0
        inner = dataclasses.replace(self, inherited=self.inherited | of_index | kink)
        bodies = [inner.plan(f, passed_to(operands, f), needs) for f in bodies_of(equation)]
        results = [_union(x) | of_index for x in zip(*(b.results for b in bodies), strict=True)]
        rows = [row for body in bodies for row in body.rows]
        keeps_rule = name == "custom_jvp_call" and _name_in_jax(equation) not in _RECTIFIERS
        if rows and keeps_rule and (equation.effects or not _has_slopes(bodies[0].function)):
            return (
                None,
                results,
            )  # Keeping the rule runs the function twice, and levels need slopes.
        return Step(rows, bodies=bodies, keeps_rule=keeps_rule), results

    def _scan(
        self, equation: JaxprEqn, operands: list[int], needs: list[int]
    ) -> tuple[Step | None, list[int]]:
        function, carries = Scan.of(equation)
        count = carries.stop - carries.start
        body, arguments = self._loop(function, operands, carries, [_USED] * count + needs[count:])
        results = _after_loop([*arguments[carries], *body.results[count:]], operands)
        return Step(body.rows * equation.params["length"], bodies=[body]), results

    def _while(self, equation: JaxprEqn, operands: list[int]) -> tuple[Step | None, list[int]]:
        for_test, for_body, start = parts_of_while(equation, operands)
        carries = slice(len(for_body), None)
        body, arguments = self._loop(equation.params["body_jaxpr"], for_body + start, carries, None)
        test = self.plan(equation.params["cond_jaxpr"], for_test + arguments[carries])
        (of_test,) = test.results
        results = _after_loop([x | of_test for x in arguments[carries]], operands)
        iterates = bool(of_test & _CHOSEN) and uses(test.function.jaxpr, _NORMS)
        # The norm may be taken in the body, and Newton's method may do without one.
        (of_carries,) = self.plan(test.function, [0] * len(for_test) + arguments[carries]).results
        if of_carries & READS_STATE:
            iterates |= uses(body.function.jaxpr, {*_NORMS, "div"})
        is_batched = test.function.out_avals[0].shape != ()
        if of_test & _ITERATED or iterates or is_batched or equation.effects:
            return None, results
        return Step((test.rows + body.rows) * HELD_PASSES, bodies=[test, body]), results

    def _loop(
        self, function: ClosedJaxpr, operands: list[int], carries: slice, needs: list[int] | None
    ) -> tuple[Plan, list[int]]:
        """Return the plan of a loop's body, and the traits that its arguments have in any pass."""
        arguments = [x & ~_CHOSEN for x in operands]
        while True:
            body = self.plan(function, arguments, needs)
            before = arguments.copy()
            for i, found in zip(range(len(arguments))[carries], body.results, strict=False):
                iterates = found & _CHOSEN and is_inexact(function.jaxpr.invars[i])
                arguments[i] |= found | (_ITERATED if iterates else 0)
            if arguments == before:
                return body, arguments


def _after_loop(results: list[int], operands: list[int]) -> list[int]:
    """What an iteration has found is an ordinary value, unless an outer loop iterates too."""
    outer = _union(operands) & (_CHOSEN | _ITERATED)
    return [x & ~_ITERATED | outer for x in results]


def _needs_within(jaxpr: Jaxpr, of_results: Sequence[int]) -> dict[int, int]:
    """Return how much each variable is needed, by its `id`."""
    needs: dict[int, int] = {}

    def add(variable: Any, need: int) -> None:
        needs[id(variable)] = max(need, needs.get(id(variable), _UNUSED))

    for variable, need in zip(jaxpr.outvars, of_results, strict=True):
        add(variable, need)
    for equation in reversed(jaxpr.eqns):
        need = max((needs.get(id(x), _UNUSED) for x in equation.outvars), default=_UNUSED)
        if equation.primitive.name == "stop_gradient":
            need = min(need, _WITHOUT_SLOPE)
        for variable in equation.invars:
            add(variable, need)
    return needs


def _is_left_alone(call: JaxprEqn) -> bool:
    """Tell whether a call is of a library function that is smooth, or of linear algebra."""
    if call.primitive.name == "cond":
        return False
    source = _source(call)
    if _IN_JAX not in source:
        return False
    if call.primitive.name == "custom_jvp_call":
        return _name_in_jax(call) not in _RECTIFIERS
    return _name_in_jax(call) in _LEFT_ALONE or "linalg.py" in source


def _source(call: JaxprEqn) -> str:
    return compat.source_of(bodies_of(call)[0].jaxpr) or ""


def _name_in_jax(call: JaxprEqn) -> str | None:
    """Return the name of the function that is called, if it is one of JAX's own."""
    name, found, _ = _source(call).partition(_IN_JAX)
    return name if found else None


def _has_slopes(function: ClosedJaxpr) -> bool:
    """Tell whether JAX can differentiate a function, which a custom rule may be there to avoid."""
    try:
        jax.eval_shape(lambda *x: jax.linearize(jaxpr_as_fun(function), *x)[0], *function.in_avals)
    except Exception:
        return False
    return True


def _union(traits: Iterable[int]) -> int:
    return functools.reduce(operator.or_, traits, 0)
