"""Read from a traced field where a smooth pulse can lie.

Error control sees the field at a few points of each step, and exp(−((t − 20)/0.01)²) is zero at all
of them unless one falls near t = 20. No number of further points would find every such pulse. But
the *argument* of the exponential is a plain parabola, which shows from afar where the pulse is.

That holds in general. Sums and products of slowly varying functions vary slowly, so a pulse needs a
nonlinear function whose argument sweeps quickly through the range where that function does
something. Each such argument is turned into a *phase*, on a scale on which the function is tame
over a change of about one. A step that changes no phase by much more than that passes no pulse.

The argument may read a state in place of t, such as the time since the last dose or a position.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from pnup_ppl.core import compat
from pnup_ppl.core.program import Program
from pnup_ppl.system.dependence import Dependence, dependence_of_arguments, depending_on, union
from pnup_ppl.system.jaxprs import Scan, bodies_of, evaluate_by_id, is_real, passed_to

# These sets hold the names of JAX's primitives.
_PERIODIC = {"sin", "cos", "tan"}
_ACTIVE_NEAR_ZERO = {"exp", "exp2", "expm1", "logistic", "tanh", "erf", "erfc", "atan", "cosh"}
_OPAQUE = {"while", "scan", "pure_callback", "io_callback", "ffi_call"}
"""The switches inside these cannot be read, and the phases only inside a `scan`."""
_CURVED = _PERIODIC | _ACTIVE_NEAR_ZERO | {"square", "integer_pow", "pow", "sqrt", "log", "log1p"}

_HIGHEST_TAME_POWER = 4
"""The solvers integrate a polynomial up to this degree exactly. A higher power of u can be a pulse,
as cos(t)**100 is, and is read as exp(n·log |u|)."""
_FARTHEST_PHASE = 85.0
"""No phase goes beyond this, so that one which grows exponentially costs a limited number of steps.

It is derived: the fourth power of a billion widths is e⁸³, and a narrower pulse is not looked for.
"""


class Phases(NamedTuple):
    """The phases of a field at one time and state."""

    of_pulses: Float[Array, "k"]
    """Each phase grows as the logarithm of the distance from a pulse, so few steps cover its range.
    These are the phases' exponentials, since the logarithms would cost as much as a whole step."""
    of_waves: Float[Array, "w"]
    """These are the arguments of periodic functions, which grow without bound."""


class _Phase(NamedTuple):
    is_wave: bool
    of_operands: Callable[..., Array]


def has_phases(field: Program) -> bool:
    """Tell whether field(t, y, ...) passes t or y through a function that can shape a pulse."""
    return _holds_phases(field.trace.jaxpr, dependence_of_arguments(field))


def hides_time(field: Program) -> bool:
    """Tell whether a loop or a callback computes a real function of the time alone."""
    return any(
        equation.primitive.name in _OPAQUE
        and union(of_operands) == Dependence.TIME
        # A search, as in `jnp.interp`, is a loop too, but its result is an index.
        and any(map(is_real, equation.outvars))
        for equation, of_operands in _reading_time(field)
    )


def is_curved(field: Program) -> bool:
    """Tell whether a function of time in the field may turn back, and so cross a level twice."""
    return any(
        equation.primitive.name in _CURVED
        or (equation.primitive.name in ("mul", "div") and all(map(_has_time, of_operands)))
        for equation, of_operands in _reading_time(field)
    )


def phases(field: Program, *arguments: Any) -> Phases:
    """Return the phases at the field's arguments."""
    values = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
    captured = [jnp.asarray(array) for array in field.captured]
    found = list(_evaluate(field.trace.jaxpr, dependence_of_arguments(field), captured, values))

    def as_one_vector(*, waves: bool) -> Float[Array, "k"]:
        dtype = values[0].dtype
        chosen = [x.astype(dtype).ravel() for is_wave, x in found if is_wave == waves]
        return jnp.concatenate([jnp.zeros(0, dtype), *chosen])

    return Phases(of_pulses=as_one_vector(waves=False), of_waves=as_one_vector(waves=True))


def _phase_of(equation: JaxprEqn, of_operands: Sequence[Dependence]) -> _Phase | None:
    """Return how to compute the phase of an equation that reads t or y, if it has one."""
    name = equation.primitive.name
    if not all(map(is_real, equation.invars)):
        return None
    if name in _PERIODIC:
        return _Phase(is_wave=True, of_operands=lambda u: u)
    if name in _ACTIVE_NEAR_ZERO:
        return _Phase(is_wave=False, of_operands=_compressed)
    power = equation.params.get("y", 1) if name == "integer_pow" else 1
    if power > _HIGHEST_TAME_POWER:
        return _Phase(is_wave=False, of_operands=lambda u: _of_power(u, power))
    # A logarithm is steep near zero, which gives exp(n·log x − x) its rise.
    if name == "log":
        return _Phase(is_wave=False, of_operands=_size)
    # Nearly every kinetic model has quotients and real powers of its states, as in Hill's function.
    # They fall off slowly enough for error control to notice them, so they are not worth the cost.
    if not any(map(_has_time, of_operands)):
        return None
    if name == "pow":
        return _Phase(is_wave=False, of_operands=_of_power)
    # A quotient peaks where its divisor dips, as 1 / (1 + u²) does.
    if power < 0 or name == "rsqrt" or (name == "div" and _has_time(of_operands[-1])):
        return _Phase(is_wave=False, of_operands=lambda *operands: _size(operands[-1]))
    return None


def _of_power(u: Array, n: Array | int) -> Array:
    """A power is a pulse where its base comes near 1, and its reciprocal where that is near 0."""
    return jnp.stack(jnp.broadcast_arrays(_compressed(n * jnp.log(_size(u))), _compressed(u)))


def _compressed(u: Array) -> Array:
    """Return the exponential of a phase that is about u near zero, and ±log |u| far from it."""
    size = _size(1 + abs(u))
    return jnp.where(u < 0, 1 / size, size)


def _size(u: Array) -> Array:
    """Return the exponential of the phase log |u|."""
    return jnp.clip(abs(u), math.exp(-_FARTHEST_PHASE), math.exp(_FARTHEST_PHASE))


def _has_time(dependence: Dependence) -> bool:
    return Dependence.TIME in dependence


def _reading_time(field: Program) -> Iterator[tuple[JaxprEqn, list[Dependence]]]:
    """Yield the equations that depend on the time, also those of the functions that are called."""

    def walk(jaxpr: Jaxpr, of_arguments: Sequence[Dependence]) -> Iterator[Any]:
        for found in depending_on(Dependence.TIME, jaxpr, of_arguments, smoothly=True):
            yield found
            equation, of_operands = found
            for body in bodies_of(equation):
                yield from walk(body.jaxpr, passed_to(of_operands, body))

    return walk(field.trace.jaxpr, dependence_of_arguments(field))


def _with_phases(
    jaxpr: Jaxpr, of_arguments: Sequence[Dependence]
) -> Iterator[tuple[JaxprEqn, list[Dependence]]]:
    """Yield the equations that have a phase, or that call a function with one.

    What is constant between switches, as a rate that is looked up by the week, has none.
    """
    either = Dependence.TIME | Dependence.STATE
    for equation, of_operands in depending_on(either, jaxpr, of_arguments, smoothly=True):
        inner = [(body, passed_to(of_operands, body)) for body in bodies_of(equation)]
        if equation.primitive.name == "scan":
            scan = Scan.of(equation)
            inner = [(scan.body, _within_scan(scan, of_operands))]
        has_inner = any(_holds_phases(body.jaxpr, passed) for body, passed in inner)
        if has_inner or _phase_of(equation, of_operands) is not None:
            yield equation, of_operands


def _holds_phases(jaxpr: Jaxpr, of_arguments: Sequence[Dependence]) -> bool:
    return any(_with_phases(jaxpr, of_arguments))


def _within_scan(scan: Scan, of_operands: Sequence[Dependence]) -> list[Dependence]:
    """From the second pass on, a real carry may depend on anything that went into the loop."""
    within = list(of_operands)
    for i in range(len(within))[scan.carries]:
        if is_real(scan.body.jaxpr.invars[i]):
            within[i] = union(of_operands)
    return within


def _evaluate(
    jaxpr: Jaxpr,
    of_arguments: Sequence[Dependence],
    captured: Sequence[Any],
    arguments: Sequence[Any],
) -> Iterator[tuple[bool, Array]]:
    """Yield each phase of a function and of those that it calls, and whether it is a wave's."""
    wanted = list(_with_phases(jaxpr, of_arguments))
    variables = [operand for equation, _ in wanted for operand in equation.invars]
    amplitudes = {id(x): _amplitudes(x, jaxpr) for x, _ in wanted if x.primitive.name in _PERIODIC}
    variables += [x for factors in amplitudes.values() for x in factors]
    values = evaluate_by_id(variables, jaxpr, captured, arguments)
    for equation, of_operands in wanted:
        operands = [values[id(operand)] for operand in equation.invars]
        phase = _phase_of(equation, of_operands)
        if phase is not None:
            found = phase.of_operands(*map(jnp.asarray, operands))
            if factors := amplitudes.get(id(equation)):
                is_off = jnp.array([jnp.all(values[id(x)] == 0) for x in factors]).all()
                found = jnp.where(is_off, 0, found)
            yield phase.is_wave, found
        if equation.primitive.name == "scan":
            yield from _evaluate_scan(equation, of_operands, operands)
        for body in bodies_of(equation):
            yield from _evaluate(
                body.jaxpr,
                of_arguments=passed_to(of_operands, body),
                captured=body.consts,
                arguments=passed_to(operands, body),
            )


def _amplitudes(wave: JaxprEqn, jaxpr: Jaxpr) -> list[Any]:
    """Return the variables that a wave is multiplied by, if it serves nothing else.

    Where those are zero, the wave needs no steps. Published models round off a step function with a
    very fast sine, which is switched on only for that moment.
    """
    (result,) = wave.outvars
    readers = [x for x in jaxpr.eqns if any(operand is result for operand in x.invars)]
    factors = [x for reader in readers for x in reader.invars if x is not result]
    only_scaled = {x.primitive.name for x in readers} == {"mul"} and len(factors) == len(readers)
    return factors if only_scaled and not any(x is result for x in jaxpr.outvars) else []


def _evaluate_scan(
    equation: JaxprEqn, of_operands: Sequence[Dependence], operands: list[Any]
) -> Iterator[tuple[bool, Array]]:
    """Run the loop again, and collect the phases of all its passes."""
    scan = Scan.of(equation)
    jaxpr, captured = scan.body.jaxpr, scan.body.consts
    are_waves: list[bool] = []

    def one_pass(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Array]]:
        arguments = [*operands[: scan.carries.start], *carry, *entries]
        found = list(_evaluate(jaxpr, _within_scan(scan, of_operands), captured, arguments))
        are_waves[:] = [is_wave for is_wave, _ in found]
        results = compat.eval_jaxpr(jaxpr, captured, *arguments)
        return results[: len(carry)], [phase for _, phase in found]

    _, stacked = jax.lax.scan(
        one_pass,
        operands[scan.carries],
        operands[scan.carries.stop :],
        length=equation.params["length"],
        reverse=equation.params["reverse"],
    )
    return zip(are_waves, stacked, strict=True)
