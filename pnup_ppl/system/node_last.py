"""Evaluate a traced field at many nodes, with the node axis last in every array along the way.

`jax.vmap` would do, but it moves the node axis to the front for each reshape and concatenation, and
XLA then no longer vectorises across the nodes. So the common operations have their own rules here,
and only the others go through `jax.vmap`.

The part of a field that depends on the inputs alone is evaluated just once, because XLA would
repeat it in every step.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float

from pnup_ppl.core import compat
from pnup_ppl.core.program import Program
from pnup_ppl.system.finite_slopes import ROOTS, with_finite_slopes
from pnup_ppl.system.jaxprs import ENTRY_BY_ENTRY, bodies_of, is_real


class _Value(NamedTuple):
    array: Any
    by_node: bool
    """Whether the array has a last axis for the nodes. Otherwise all nodes share it."""


class _Evaluator:
    """A function with some fixed arguments. What follows from those alone is computed at once."""

    def __init__(self, jaxpr: Jaxpr, fixed: dict[Any, _Value], nodes: int) -> None:
        self._jaxpr = jaxpr
        self._nodes = nodes
        self._known = dict(fixed)
        self._remaining = []
        for equation in jaxpr.eqns:
            is_known = all(isinstance(x, Literal) or x in self._known for x in equation.invars)
            if is_known and not equation.effects:
                _run(jaxpr, [equation], self._known, nodes)
            else:
                self._remaining.append(equation)

    def __call__(self, *arguments: _Value) -> list[Array]:
        """Return the results at every node, given the first arguments."""
        known = self._known | dict(zip(self._jaxpr.invars, arguments, strict=False))
        _run(self._jaxpr, self._remaining, known, self._nodes)
        return [
            _at_every_node(_read(x, known), _shape(x), self._nodes) for x in self._jaxpr.outvars
        ]


class FieldAtNodes:
    """field(t, y, inputs, constants) for given inputs. It lives inside a single trace."""

    def __init__(self, field: Program, inputs: Float[Array, "m n"], constants: list[Any]) -> None:
        jaxpr = field.trace.jaxpr
        self._nodes = inputs.shape[-1]
        _, _, node_inputs, *shared = jaxpr.invars
        fixed = _shared([*jaxpr.constvars, *shared], [*field.captured, *jax.tree.leaves(constants)])
        fixed[node_inputs] = _Value(inputs, by_node=True)
        self._evaluate = _Evaluator(jaxpr, fixed, self._nodes)

    def __call__(self, t: Float[Array, "#n"], y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """A time that all nodes share stays shared, so what depends on it is computed only once."""
        time = _Value(t, True) if len(t) == self._nodes else _Value(t[0], False)
        (slopes,) = self._evaluate(time, _Value(y, by_node=True))
        return slopes


def _shared(variables: Sequence[Any], arrays: Sequence[Any]) -> dict[Any, _Value]:
    pairs = zip(variables, arrays, strict=True)
    return {variable: _Value(jnp.asarray(array), by_node=False) for variable, array in pairs}


def _run(jaxpr: Jaxpr, equations: Sequence[JaxprEqn], known: dict[Any, _Value], nodes: int) -> None:
    """Evaluate some equations of a function, and add their results to what is known."""
    for equation in equations:
        operands = [_read(variable, known) for variable in equation.invars]
        known.update(zip(equation.outvars, _apply(jaxpr, equation, operands, nodes), strict=True))


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Value], nodes: int) -> list[_Value]:
    name, options = equation.primitive.name, equation.params
    by_node = any(operand.by_node for operand in operands)
    if by_node and name == "jit":
        (body,) = bodies_of(equation)
        constants = [_Value(jnp.asarray(x), by_node=False) for x in body.consts]
        variables = [*body.jaxpr.constvars, *body.jaxpr.invars]
        known = dict(zip(variables, [*constants, *operands], strict=True))
        _run(body.jaxpr, body.jaxpr.eqns, known, nodes)
        return [_read(variable, known) for variable in body.jaxpr.outvars]

    also_transposes = name == "reshape" and options["dimensions"] is not None
    if by_node and (name in ENTRY_BY_ENTRY or name in _RULES) and not also_transposes:
        shape = _shape(equation.outvars[0])
        if name in ENTRY_BY_ENTRY:
            arrays = [_at_every_node(operand, shape, nodes) for operand in operands]
            operation: Callable[..., Array] = functools.partial(equation.primitive.bind, **options)
            if name == "pow" and _is_general_power(equation):
                operation = _power
            if name in ROOTS and all(map(is_real, equation.invars)):
                operation = with_finite_slopes(operation)
            return [_Value(operation(*arrays), by_node=True)]
        arrays = [
            _at_every_node(operand, _shape(variable), nodes)
            for operand, variable in zip(operands, equation.invars, strict=True)
        ]
        return [_Value(_RULES[name](arrays, (*shape, nodes), options), by_node=True)]

    def alone(*arrays: Any) -> list[Any]:
        return compat.eval_equation(jaxpr, equation, arrays)

    if by_node:
        axes = tuple(-1 if operand.by_node else None for operand in operands)
        alone = jax.vmap(alone, in_axes=axes, out_axes=-1)
    return [_Value(x, by_node) for x in alone(*(operand.array for operand in operands))]


def _is_general_power(equation: JaxprEqn) -> bool:
    """Tell a power from one that XLA turns into products or a square root."""
    exponent: Any = equation.invars[1]
    is_simple = isinstance(exponent, Literal) and float(2 * exponent.val).is_integer()
    return is_real(exponent) and not is_simple and exponent.aval.dtype == np.float64


def _power(base: Array, exponent: Array) -> Array:
    """Take a power, as in a Hill function, through the logarithm wherever that exists.

    XLA vectorises exp and log, but calls the C library for each single power, at five times the
    cost. The rounding error grows by the factor |exponent·log(base)|.
    """
    is_ordinary = (base > 0) & (base < jnp.inf)
    return jax.lax.cond(
        is_ordinary.all(),
        lambda: jnp.exp(exponent.astype(base.dtype) * jnp.log(base)),
        lambda: jax.lax.pow(base, exponent),
    )


def _slice(arrays: list[Array], shape: tuple[int, ...], options: Any) -> Array:
    strides = options["strides"] and (*options["strides"], 1)
    start, limit = (*options["start_indices"], 0), (*options["limit_indices"], shape[-1])
    return jax.lax.slice(arrays[0], start, limit, strides)


def _broadcast(arrays: list[Array], shape: tuple[int, ...], options: Any) -> Array:
    axes = (*options["broadcast_dimensions"], len(shape) - 1)
    return jax.lax.broadcast_in_dim(arrays[0], shape, axes)


def _bitcast(arrays: list[Array], shape: tuple[int, ...], options: Any) -> Array:
    """Keep the nodes off the last axis, which a cast to a wider type consumes even under `vmap`."""
    cast = jax.lax.bitcast_convert_type(jnp.moveaxis(arrays[0], -1, 0), options["new_dtype"])
    return jnp.moveaxis(cast, 0, -1)


_RULES: dict[str, Callable[[list[Array], tuple[int, ...], Any], Array]] = {
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda arrays, _, options: jax.lax.concatenate(arrays, options["dimension"]),
    "reshape": lambda arrays, shape, _: jax.lax.reshape(arrays[0], shape),
    "slice": _slice,
    "squeeze": lambda arrays, shape, _: jax.lax.reshape(arrays[0], shape),
    "stack": lambda arrays, _, options: jnp.stack(arrays, options["axis"]),
}


def _at_every_node(value: _Value, shape: tuple[int, ...], nodes: int) -> Array:
    """Broadcast a value to the given shape, followed by the node axis."""
    whole = (*shape, nodes)
    if value.by_node and value.array.shape == whole:
        return value.array
    axes = list(range(np.ndim(value.array) - value.by_node))
    if value.by_node:
        axes.append(len(shape))
    return jax.lax.broadcast_in_dim(value.array, whole, axes)


def _read(variable: Any, known: dict[Any, _Value]) -> _Value:
    if isinstance(variable, Literal):
        return _Value(variable.val, by_node=False)
    return known[variable]


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape
