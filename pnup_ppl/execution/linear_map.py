"""A linear map that comes with its own transpose.

`jax.custom_vjp` would give a loop a reverse pass, but it forbids forward mode, and so `jacfwd` and
`jvp`. A primitive can have both. It runs one function where JAX evaluates it, and the other where
JAX transposes it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jaxtyping import Array

from pnup_ppl.core import compat

Flat = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""A function of some given arrays and of a vector, in which it is linear."""


class _Map(NamedTuple):
    forward: Flat
    backward: Flat
    num_given: int
    results: tuple[jax.ShapeDtypeStruct, ...]


def apply_linear_map(
    forward: Callable[[Any, list[Array]], Array],
    backward: Callable[[Any, Array], list[Array]],
    given: Any,
    vector: list[Array],
    result: jax.ShapeDtypeStruct,
) -> Array:
    """Return `forward(given, vector)`, whose transpose is `backward(given, cotangent)`.

    Neither function may close over a traced value. Only the one that is needed is ever traced, so
    the result's type must be stated.
    """
    leaves, structure = jax.tree.flatten(given)
    linear_map = _Map(
        forward=lambda leaves, x: [forward(jax.tree.unflatten(structure, leaves), list(x))],
        backward=lambda leaves, x: backward(jax.tree.unflatten(structure, leaves), *x),
        num_given=len(leaves),
        results=(result,),
    )
    (image,) = _APPLY.bind(*leaves, *vector, linear_map=linear_map)
    return image


def _evaluate(*operands: Array, linear_map: _Map) -> list[Array]:
    return linear_map.forward(operands[: linear_map.num_given], operands[linear_map.num_given :])


def _result_types(*operands: Any, linear_map: _Map) -> list[Any]:
    return [compat.on_mesh_of(operands[-1], result) for result in linear_map.results]


def _transpose(cotangents: Sequence[Any], *operands: Any, linear_map: _Map) -> list[Any]:
    given, vector = operands[: linear_map.num_given], operands[linear_map.num_given :]
    types = [x.aval if compat.is_undefined_primal(x) else jax.typeof(x) for x in vector]
    transposed = linear_map._replace(
        forward=linear_map.backward,
        backward=linear_map.forward,
        results=tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types),
    )
    results = _APPLY.bind(*given, *map(compat.instantiate_zeros, cotangents), linear_map=transposed)
    pairs = zip(vector, results, strict=True)
    return [None] * len(given) + [ct if compat.is_undefined_primal(x) else None for x, ct in pairs]


def _differentiate(primals: Any, tangents: Any, *, linear_map: _Map) -> tuple[Any, Any]:
    """This serves a second derivative, for which forward mode can pass through either loop."""
    moving = [i for i, tangent in enumerate(tangents) if not compat.is_zero_tangent(tangent)]

    def evaluate(*values: Array) -> list[Array]:
        replaced = dict(zip(moving, values, strict=True))
        operands = [replaced.get(i, primal) for i, primal in enumerate(primals)]
        return _evaluate(*operands, linear_map=linear_map)

    return jax.jvp(evaluate, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batch(operands: Any, axes: Any, *, linear_map: _Map) -> tuple[Any, list[int]]:
    count = linear_map.num_given
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    # Both directions must agree on what is batched, so all of the vector is.
    vector = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[count:], axes[count:], strict=True)
    ]

    def batched(function: Flat) -> Flat:
        return lambda given, x: jax.vmap(function, (list(axes[:count]), 0))(list(given), list(x))

    batched_map = linear_map._replace(
        forward=batched(linear_map.forward),
        backward=batched(linear_map.backward),
        results=tuple(jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in linear_map.results),
    )
    results = _APPLY.bind(*operands[:count], *vector, linear_map=batched_map)
    return results, [0] * len(results)


_APPLY = Primitive("linear_map")
_APPLY.multiple_results = True
_APPLY.def_impl(_evaluate)
_APPLY.def_abstract_eval(_result_types)
compat.register_linear_rules(
    _APPLY, lower_to=_evaluate, batch=_batch, differentiate=_differentiate, transpose=_transpose
)
