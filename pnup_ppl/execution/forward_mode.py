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
"""The most columns of the Jacobian that one pass through the loop carries.

Chosen by judgement: each pass repeats the solve itself, and each column adds to the memory.
"""
_INPUTS = 0
"""The position of `inputs` among the arguments that are differentiated."""


def call_with_forward_jacobian(
    function: Callable[[Any, Float[Array, "n m"]], Result],
    shared: Any,
    inputs: Float[Array, "n m"],
    *,
    undifferentiated: Callable[[Any, Float[Array, "n m"]], Result] | None = None,
) -> Result:
    """Return function(shared, inputs), whose row i depends on `shared` and on inputs[i] alone.

    If there is a cheaper way to the same value where no derivative is taken, pass it too.
    """
    leaves, structure = jax.tree.flatten(shared)

    @jax.custom_jvp
    def call(inputs: Array, *leaves: Array) -> Result:
        return (undifferentiated or function)(jax.tree.unflatten(structure, leaves), inputs)

    def differentiate(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Result, Any]:
        node_inputs, *shared_leaves = primals
        # The nodes are independent, so one direction moves the same input of them all. The Jacobian
        # then needs m columns for the inputs, and not n·m.
        shapes = [node_inputs.shape[1:], *map(jnp.shape, shared_leaves)]
        moved = [
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and _is_real(primals[i])
        ]
        sizes = [math.prod(shapes[i]) for i in moved]

        def shifted(offsets: Float[Array, "k"]) -> Result:
            """Call the function with an offset on each of the k numbers that move."""
            arguments = list(primals)
            parts = jnp.split(offsets, np.cumsum(sizes)[:-1])
            for i, part in zip(moved, parts, strict=False):  # If none moves, one part is left over.
                arguments[i] = arguments[i] + part.reshape(shapes[i]).astype(arguments[i].dtype)
            new_inputs, *new_leaves = arguments
            return function(jax.tree.unflatten(structure, new_leaves), new_inputs)

        result, jacobians = _jacobian(shifted, jnp.zeros(sum(sizes), inputs.dtype))

        # Each node has its own tangent of the inputs, and all have the same of the shared leaves.
        nodes = len(inputs)
        blocks = [
            tangents[i].reshape(nodes if i == _INPUTS else 1, size)
            for i, size in zip(moved, sizes, strict=True)
        ]
        no_columns = jnp.zeros((nodes, 0))  # It gives the stack its shape if nothing moves.
        by_node = [jnp.broadcast_to(block, (nodes, block.shape[1])) for block in blocks]
        directions = jnp.hstack([no_columns, *by_node])

        values, result_structure = jax.tree.flatten(result)
        changes = [
            _apply_jacobian(jacobian, directions, value)
            for jacobian, value in zip(jacobians, values, strict=True)
        ]
        return result, jax.tree.unflatten(result_structure, changes)

    call.defjvp(differentiate, symbolic_zeros=True)
    return call(jnp.asarray(inputs), *map(jnp.asarray, leaves))


def _jacobian(
    function: Callable[[Array], Result], point: Float[Array, "k"]
) -> tuple[Result, list[Array | None]]:
    """Return the value, and for each real leaf of it the Jacobian with k as its first axis."""
    k = len(point)

    def column(index: Array) -> tuple[Result, list[Array | None]]:
        unit_vector = (jnp.arange(k) == index).astype(point.dtype)
        value, change = jax.jvp(function, (point,), (unit_vector,))
        return value, [x if _is_real(x) else None for x in jax.tree.leaves(change)]

    columns = jax.vmap(column, out_axes=(None, 0))
    passes = math.ceil(k / _DIRECTIONS_AT_ONCE)
    if passes <= 1:
        return columns(jnp.arange(k))
    # All passes are equally wide. An index beyond k gives a column of zeros, which is cut off.
    width = math.ceil(k / passes)
    values, parts = jax.lax.map(columns, jnp.arange(passes * width).reshape(passes, width))
    jacobians = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:k], parts)
    value = jax.tree.map(lambda x: x[0], values)  # Every pass has computed the same value.
    return value, jacobians


def _apply_jacobian(
    jacobian: Float[Array, "k n ..."] | None, directions: Float[Array, "n k"], value: Array
) -> Any:
    """Return the tangent of one leaf of the result. An integer has none."""
    if jacobian is None:
        return SymbolicZero(jax.typeof(value).to_tangent_aval())
    return jnp.einsum("kn...,nk->n...", jacobian, directions).astype(value.dtype)


def _is_real(x: Any) -> bool:
    return x.dtype != jax.dtypes.float0 and jnp.issubdtype(x.dtype, jnp.floating)
