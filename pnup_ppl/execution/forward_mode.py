"""Give a loop of unknown length a gradient.

JAX differentiates a while loop in forward mode only. So the derivative rule here forms the whole
Jacobian in forward mode and multiplies it by the tangents. That product is linear, and JAX can
transpose it. Memory stays independent of the steps; time grows with the number of values that are
differentiated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

Result = TypeVar("Result")

_DIRECTIONS_AT_ONCE = 32


def call_with_forward_jacobian(
    function: Callable[[Any, Float[Array, "n m"]], Result], shared: Any, inputs: Float[Array, "n m"]
) -> Result:
    """Return function(shared, inputs), whose row i depends on `shared` and on inputs[i] alone."""
    leaves, structure = jax.tree.flatten(shared)

    @jax.custom_jvp
    def call(inputs: Array, *leaves: Array) -> Result:
        return function(jax.tree.unflatten(structure, leaves), inputs)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Result, Any]:
        # The nodes are independent, so one direction moves the same input of them all.
        shapes = [primals[0].shape[1:], *map(jnp.shape, primals[1:])]
        moved = [
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and _is_real(primals[i])
        ]
        sizes = [math.prod(shapes[i]) for i in moved]

        def shifted(offsets: Float[Array, "k"]) -> Result:
            values = list(primals)
            for i, offset in zip(moved, jnp.split(offsets, np.cumsum(sizes)[:-1]), strict=False):
                values[i] = values[i] + offset.reshape(shapes[i]).astype(values[i].dtype)
            return function(jax.tree.unflatten(structure, values[1:]), values[0])

        result, columns = _jacobian(shifted, jnp.zeros(sum(sizes), inputs.dtype))
        nodes = len(inputs)
        rows = [
            tangents[i].reshape(1 if i else nodes, k) for i, k in zip(moved, sizes, strict=True)
        ]
        along = jnp.hstack(
            [jnp.zeros((nodes, 0)), *(jnp.broadcast_to(x, (nodes, x.shape[1])) for x in rows)]
        )

        def tangent(value: Array, jacobian: Array | None) -> Any:
            if jacobian is None:
                return np.zeros(value.shape, jax.dtypes.float0)
            return jnp.einsum("kn...,nk->n...", jacobian, along).astype(value.dtype)

        values, layout = jax.tree.flatten(result)
        return result, jax.tree.unflatten(layout, list(map(tangent, values, columns)))

    call.defjvp(rule, symbolic_zeros=True)
    return call(jnp.asarray(inputs), *map(jnp.asarray, leaves))


def _jacobian(
    function: Callable[[Array], Result], point: Float[Array, "k"]
) -> tuple[Result, list[Array | None]]:
    """Return the value, and for each real leaf of it the Jacobian with k as its first axis."""

    def column(index: Array) -> tuple[Result, list[Array | None]]:
        direction = (jnp.arange(len(point)) == index).astype(point.dtype)
        value, change = jax.jvp(function, (point,), (direction,))
        return value, [x if _is_real(x) else None for x in jax.tree.leaves(change)]

    columns = jax.vmap(column, out_axes=(None, 0))
    batches = -(-len(point) // _DIRECTIONS_AT_ONCE)
    if batches <= 1:
        return columns(jnp.arange(len(point)))
    width = -(-len(point) // batches)
    values, parts = jax.lax.map(columns, jnp.arange(batches * width).reshape(batches, width))
    joined = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(point)], parts)
    return jax.tree.map(lambda x: x[0], values), joined


def _is_real(x: Any) -> bool:
    return x.dtype != jax.dtypes.float0 and jnp.issubdtype(x.dtype, jnp.floating)
