"""Read from a traced field where it is not smooth.

Error control sees the field only where a step ends, so it can pass over a short infusion written
as `jnp.where((t > 20) & (t < 20.1), ...)`. But each comparison in it changes just once. A solver
that watches the comparisons finds both ends of the infusion, however long its step.

An operation that chooses between formulas by the time alone is called a switch. It has a discrete
*choice*, such as the truth of t > 20, and a smooth *level* that decides the choice, such as t − 20.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from pnup_ppl.core.program import Program
from pnup_ppl.system.dependence import Dependence, dependence_of_arguments, depending_on, union
from pnup_ppl.system.jaxprs import bodies_of, evaluate_by_id, is_real, passed_to, uses

# These sets hold the names of JAX's primitives.
_ROOTS = {"sqrt", "rsqrt", "cbrt", "pow"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
_STEP_FUNCTIONS = {"floor", "ceil", "round", "sign"}
DISCONTINUOUS = _COMPARISONS | _STEP_FUNCTIONS | {"rem"}
_EXTREMA = {"max", "min", "clamp"}
_NOT_SMOOTH = DISCONTINUOUS | _EXTREMA | {"abs"}
_NEVER_SWITCHES = {"eq", "ne", "is_finite", "bitcast_convert_type"}
"""These have discrete results too, but change at single points only, or at every point."""
_SEARCH = "searchsorted"
_SEARCH_OPERANDS = 2
_OPAQUE = ("pure_callback", "io_callback", "ffi_call", "custom_vjp_call")
"""JAX has no forward derivative of these. It does not export them all, so a test of the scout
checks the first by its effect."""


class _Switch(NamedTuple):
    choice: Array
    level: Array


def has_roots(program: Program) -> bool:
    """Tell whether a function takes a root or a real power anywhere."""
    return uses(program.trace.jaxpr, _ROOTS)


def has_forward_derivative(program: Program) -> bool:
    """Tell whether `jax.jvp` is sure to work on a function."""
    return not uses(program.trace.jaxpr, set(_OPAQUE))


def has_reverse_derivative(program: Program) -> bool:
    """Tell whether `jax.vjp` works on a function on which `jax.jvp` does."""
    return not uses(program.trace.jaxpr, {"while"})


def reads_time(field: Program) -> bool:
    """Tell whether field(t, y, ...) does anything with t."""
    jaxpr = field.trace.jaxpr
    time = jaxpr.invars[0]
    return any(operand is time for equation in jaxpr.eqns for operand in equation.invars)


def has_switches(field: Program) -> bool:
    """Tell whether field(t, y, ...) makes any choice that depends on t and not on y."""
    return _has_switches(field.trace.jaxpr, dependence_of_arguments(field))


def branches_on_state(field: Program) -> bool:
    """Tell whether field(t, y, ...) may be discontinuous in y."""
    return _branches_on_state(field.trace.jaxpr, dependence_of_arguments(field))


def switches(field: Program, *arguments: Any) -> tuple[Float[Array, "k"], Float[Array, "k"]]:
    """Return the choices of all switches at the given arguments, and their levels."""
    values = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
    captured = [jnp.asarray(array) for array in field.captured]
    dependence = dependence_of_arguments(field)
    choices = []
    levels = []
    for switch in _evaluate_switches(field.trace.jaxpr, dependence, captured, values):
        choice, level = jnp.broadcast_arrays(switch.choice, switch.level)
        choices.append(choice)
        levels.append(level)

    def as_one_vector(arrays: list[Array]) -> Float[Array, "k"]:
        time = values[0]
        return jnp.concatenate([array.astype(time.dtype).ravel() for array in arrays])

    return as_one_vector(choices), as_one_vector(levels)


def _has_switches(jaxpr: Jaxpr, of_arguments: Sequence[Dependence]) -> bool:
    for equation, of_operands in depending_on(Dependence.TIME, jaxpr, of_arguments):
        if _is_switch(equation, of_operands):
            return True
        for body in bodies_of(equation):
            if _has_switches(body.jaxpr, passed_to(of_operands, body)):
                return True
    return False


def _branches_on_state(jaxpr: Jaxpr, of_arguments: Sequence[Dependence]) -> bool:
    for equation, of_operands in depending_on(Dependence.STATE, jaxpr, of_arguments):
        name = equation.primitive.name
        if name.startswith("custom_"):
            continue  # A function with a custom derivative is trusted to handle its own branches.
        if name in DISCONTINUOUS:
            return True
        for body in bodies_of(equation):
            if _branches_on_state(body.jaxpr, passed_to(of_operands, body)):
                return True
    return False


def _is_switch(equation: JaxprEqn, of_operands: Sequence[Dependence]) -> bool:
    """Tell whether an equation makes a real function of time alone discrete, or gives it a kink."""
    if union(of_operands) != Dependence.TIME:
        return False
    if not any(is_real(operand) for operand in equation.invars):
        return False  # Its operands are discrete already, so the switch came earlier.
    name = equation.primitive.name
    if name in _NEVER_SWITCHES:
        return False
    if bodies_of(equation) and not _is_search(equation):
        return False  # The switches of a call are found in its body.
    return name in _NOT_SMOOTH or not all(is_real(result) for result in equation.outvars)


def _is_search(equation: JaxprEqn) -> bool:
    """Tell whether an equation is a call of jnp.searchsorted(knots, x), as in `jnp.interp`."""
    if equation.params.get("name") != _SEARCH or len(equation.invars) != _SEARCH_OPERANDS:
        return False
    knots: Any = equation.invars[0]
    return knots.aval.ndim == 1 and knots.aval.size > 0


def _evaluate_switches(
    jaxpr: Jaxpr,
    of_arguments: Sequence[Dependence],
    captured: Sequence[Any],
    arguments: Sequence[Any],
) -> Iterator[_Switch]:
    """Yield the switches of a function and of those that it calls, at the given arguments."""
    switches_and_calls = []
    variables: list[Any] = []
    for equation, of_operands in depending_on(Dependence.TIME, jaxpr, of_arguments):
        if _is_switch(equation, of_operands):
            switches_and_calls.append((equation, of_operands))
            variables += [*equation.invars, *equation.outvars]
        elif bodies_of(equation):
            switches_and_calls.append((equation, of_operands))
            variables += equation.invars
    values = evaluate_by_id(variables, jaxpr, captured, arguments)

    for equation, of_operands in switches_and_calls:
        operands = [values[id(operand)] for operand in equation.invars]
        if _is_switch(equation, of_operands):
            results = [jnp.asarray(values[id(result)]) for result in equation.outvars]
            arrays = [jnp.asarray(operand) for operand in operands]
            name = _SEARCH if _is_search(equation) else equation.primitive.name
            yield from _switches_of(name, arrays, results)
            continue
        for body in bodies_of(equation):
            yield from _evaluate_switches(
                body.jaxpr,
                of_arguments=passed_to(of_operands, body),
                captured=body.consts,
                arguments=passed_to(operands, body),
            )


def _switches_of(name: str, operands: list[Array], results: list[Array]) -> list[_Switch]:
    """Return the choices that one primitive makes, and the level that decides each."""
    if name in _COMPARISONS:
        left, right = operands
        return [_Switch(choice=results[0], level=left - right)]
    if name in _STEP_FUNCTIONS or name == "convert_element_type":
        return [_Switch(choice=results[0], level=operands[0])]
    if name == "rem":
        dividend, divisor = operands
        whole_periods = jnp.round((dividend - results[0]) / divisor)
        return [_Switch(choice=whole_periods, level=dividend / divisor)]
    if name == "abs":
        return [_Switch(choice=operands[0] < 0, level=operands[0])]
    if name in _EXTREMA:
        # The operands of `clamp` are (lower, x, upper), so it makes two comparisons.
        neighbours = itertools.pairwise(operands)
        return [_Switch(choice=left < right, level=left - right) for left, right in neighbours]
    if name == _SEARCH:
        knots, x = operands
        return [_Switch(choice=results[0], level=_place_among(knots, x, after=results[0]))]
    # Any other loop shows its result, but not what decided it.
    discrete = [result for result in results if not jnp.issubdtype(result.dtype, jnp.floating)]
    return [_Switch(choice=result, level=jnp.zeros(())) for result in discrete]


def _place_among(knots: Float[Array, "k"], x: Array, after: Array) -> Array:
    """Return a level that is whole at each knot and linear between them, given x's next knot."""
    left = jnp.clip(after - 1, 0, max(len(knots) - 2, 0))
    width = knots[jnp.minimum(left + 1, len(knots) - 1)] - knots[left]
    place = left + (x - knots[left]) / jnp.where(width > 0, width, 1)
    # `jnp.digitize` searches its knots in both orders, and only the rising one means anything.
    return jnp.where(width < 0, jnp.nan, place)
