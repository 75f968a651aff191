"""Read from a traced field which states each slope can depend on.

The pattern comes from the equations and not from their values, so it holds for all inputs and on
both sides of every branch. It may have too many entries, which costs time, but never too few: an
operation without a rule here is taken to connect all its operands with all its results.

The *dependence* of an array is an array of flags with one more axis, which runs over the states.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Bool

from pnup_ppl.core.program import Program
from pnup_ppl.system.jaxprs import ENTRY_BY_ENTRY, bodies_of, is_inexact, passed_to

Dependence = Bool[np.ndarray, "*shape d"]
Visit = Callable[[JaxprEqn, list[Dependence]], None]

CALLS = {"jit", "cond", "custom_jvp_call"}


def jacobian_pattern(function: Program) -> Bool[np.ndarray, "k d"]:
    """Tell for each result of function(t, y, ...) which states it may depend on."""
    return pattern_of(function.trace.jaxpr)


def pattern_of(jaxpr: Any, visit: Visit | None = None) -> Bool[np.ndarray, "k d"]:
    d = jaxpr.invars[1].aval.size
    arguments = [independent(variable, d) for variable in jaxpr.invars]
    arguments[1] = np.eye(d, dtype=bool)
    (pattern,) = of_results(jaxpr, arguments, d, visit)
    return np.array(pattern)


def of_results(
    jaxpr: Jaxpr, of_arguments: Sequence[Dependence], d: int, visit: Visit | None = None
) -> list[Dependence]:
    """Return the dependence of a function's results. `visit` may change that of operands."""
    known = dict(zip(jaxpr.invars, of_arguments, strict=True))

    def look_up(variable: Any) -> Dependence:
        if isinstance(variable, Literal) or variable not in known:
            return independent(variable, d)
        return known[variable]

    for equation in jaxpr.eqns:
        operands = [look_up(variable) for variable in equation.invars]
        if any(variable in known for variable in equation.invars if type(variable) is not Literal):
            if visit is not None:
                visit(equation, operands)
            results = through(equation, operands, d, visit)
            for variable, result in zip(equation.outvars, results, strict=True):
                if is_inexact(variable):  # A flag or an integer has no derivative.
                    known[variable] = np.broadcast_to(result, (*_shape(variable), d))
    return [look_up(variable) for variable in jaxpr.outvars]


def through(
    equation: JaxprEqn, operands: list[Dependence], d: int, visit: Visit | None = None
) -> list[Dependence]:
    """Return the dependence of each result, in a shape that broadcasts to that result's."""
    name, options = equation.primitive.name, equation.params
    if name in ENTRY_BY_ENTRY:
        return [_union(operands)]
    if name in CALLS and (bodies := bodies_of(equation)):
        # A function with a custom derivative is trusted to handle its own branches.
        visit = None if name.startswith("custom_") else visit
        by_branch = [of_results(body.jaxpr, passed_to(operands, body), d, visit) for body in bodies]
        return [_union(results) for results in zip(*by_branch, strict=True)]
    if name == "unstack":
        return list(np.moveaxis(operands[0], options["axis"], 0))
    if name == "split":
        return np.split(operands[0], np.cumsum(options["sizes"])[:-1], options["axis"])
    if name in _RULES:
        return [_RULES[name](*operands, shape=_shape(equation.outvars[0]), options=options)]
    return [of_any_entry(operands)] * len(equation.outvars)


def _slice(x: Dependence, *, shape: tuple[int, ...], options: Any) -> Dependence:
    strides = options["strides"] or [1] * len(shape)
    return x[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]


def _reshape(x: Dependence, *, shape: tuple[int, ...], options: Any) -> Dependence:
    if options.get("dimensions") is not None:
        x = x.transpose(*options["dimensions"], -1)
    return x.reshape(*shape, x.shape[-1])


def _broadcast(x: Dependence, *, shape: tuple[int, ...], options: Any) -> Dependence:
    new_axes = set(range(len(shape))) - set(options["broadcast_dimensions"])
    return np.expand_dims(x, tuple(new_axes))


def _pad(x: Dependence, filler: Dependence, *, shape: tuple[int, ...], options: Any) -> Dependence:
    widths = options["padding_config"]
    if any(min(before, after) < 0 or between for before, after, between in widths):
        return of_any_entry([x, filler])
    return np.pad(x, [*((before, after) for before, after, _ in widths), (0, 0)]) | filler


def _product(a: Dependence, b: Dependence, *, shape: tuple[int, ...], options: Any) -> Dependence:
    """Follow a matrix product. A constant's zeros are data, so each of its entries counts."""
    (summed_in_a, summed_in_b), (batch_axes, _) = options["dimension_numbers"]
    if batch_axes:
        return of_any_entry([a, b])
    of_a = a.any(axis=tuple(summed_in_a))
    of_b = b.any(axis=tuple(summed_in_b))
    return np.expand_dims(of_a, tuple(range(of_a.ndim - 1, len(shape)))) | of_b


_RULES: dict[str, Callable[..., Dependence]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, shape, options: np.concatenate(parts, options["dimension"]),
    "dot_general": _product,
    "pad": _pad,
    "reduce_sum": lambda x, shape, options: x.any(axis=tuple(options["axes"])),
    "reshape": _reshape,
    "rev": lambda x, shape, options: np.flip(x, tuple(options["dimensions"])),
    "slice": _slice,
    "squeeze": lambda x, shape, options: x.reshape(*shape, x.shape[-1]),
    "stack": lambda *parts, shape, options: np.stack(parts, options["axis"]),
    "transpose": lambda x, shape, options: x.transpose(*options["permutation"], -1),
}


def of_any_entry(operands: Sequence[Dependence]) -> Bool[np.ndarray, "d"]:
    return _union([x.any(axis=tuple(range(x.ndim - 1))) for x in operands])


def _union(dependences: Sequence[Dependence]) -> Dependence:
    return functools.reduce(np.logical_or, dependences)


def independent(variable: Any, d: int) -> Dependence:
    return np.broadcast_to(False, (*_shape(variable), d))


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape
