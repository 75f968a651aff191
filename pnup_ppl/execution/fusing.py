"""Have XLA compile many small operations into one function.

On a CPU, XLA dispatches each operation of a loop on its own, and hands some to other threads. That
costs as much as the arithmetic, and at few nodes several times as much. From JAX 0.12 on it
compiles a small loop as a whole, if the loop calls no library. JAX 0.10 does so only for a call
that carries a mark. It cannot compile a marked call that sorts, scatters, calls a library or has a
large reduction, and it aborts on one that leaves an argument unused.

So `fused` marks a call only if all its operations are known to be safe, and gives the call a
witness: a further result that reads every argument. The mark is a primitive of our own, so that it
can be dropped if a later `grad` or `vmap` turns the call into one that is not safe.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive, subjaxprs

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import is_traced

Result = TypeVar("Result")

_LARGE_REDUCTION = 4096
"""XLA hands a reduction over this many real numbers to a library. The limit is XLA's own."""
# These stay fusible in a derivative in forward mode, and in a batch of such derivatives.
_FUSIBLE = frozenset(
    """
    abs add add_any and argmax argmin asin asinh atan atan2 broadcast_in_dim cbrt ceil clamp
    concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div
    dynamic_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le
    le_to log log1p logistic lt lt_to max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    """.split()  # noqa: SIM905
)
_IN_PLACE = "dynamic_update_slice"
"""Fusible as it stands, but a batch of it scatters."""
_OF_INNER_CALL = frozenset({"mark_as_small", "optimization_barrier"})
"""What `fused` itself adds. A whole solve is fused if it can be, and else at least its step."""


def fused(function: Callable[..., Result], *arguments: Any, forward_mode: bool) -> Result:
    """Return `function(*arguments)`, compiled as one if it can be.

    The last leaf of the result carries the mark, so it must be computed and then used. If
    `forward_mode`, no other mode differentiates the call, and its derivative is fused too. That
    leaf must then be an integer.
    """
    if not compat.NEEDS_SMALL_CALL_MARK or jax.default_backend() != "cpu":
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    values = [*closed.consts, *jax.tree.leaves(arguments)]
    # Only these become arguments of the call, by their position. The rest are constants inside it.
    traced = {i: value for i, value in enumerate(values) if is_traced(value) and value.size > 0}

    def evaluate(passed: dict[int, jax.Array]) -> list[jax.Array]:
        operands = [
            passed[i] if i in passed else _as_constant(value) for i, value in enumerate(values)
        ]
        num_consts = len(closed.consts)
        return compat.eval_jaxpr(closed.jaxpr, operands[:num_consts], *operands[num_consts:])

    @jax.jit
    def evaluate_with_witness(passed: dict[int, jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        witness = sum(_first_entry(value).astype(float) for value in passed.values())
        return evaluate(passed), jnp.asarray(witness)

    equations = list(_equations(closed.jaxpr))
    operations = {equation.primitive.name for equation in equations}
    batch_limit = _batch_limit(equations)
    if batch_limit > 1 and operations <= _FUSIBLE | _OF_INNER_CALL | {_IN_PLACE}:
        # XLA would move a constant into the call, and leave its argument unused after all.
        opaque = jax.tree.map(jax.lax.optimization_barrier, traced)
        leaves, witness = evaluate_with_witness(opaque)
        leaves[-1] = _MARK.bind(
            leaves[-1],
            witness,
            batch_limit=batch_limit,
            fuse_derivative=forward_mode and _IN_PLACE not in operations,
        )
    else:
        leaves = evaluate(traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _as_constant(value: Any) -> Any:
    """Replace an empty array with a new one, since it has no entry for the witness to read."""
    return value if jnp.size(value) > 0 else jnp.zeros(value.shape, value.dtype)


def _first_entry(array: jax.Array) -> jax.Array:
    return array[(0,) * array.ndim]


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Yield all equations, also those inside loops, branches and calls."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _batch_limit(equations: list[Any]) -> float:
    """Return the size of a batch at which a reduction would become large."""
    reduced = [x.invars[0].aval for x in equations if x.primitive.name.startswith("reduce")]
    sizes = [math.prod(x.shape) for x in reduced if jnp.issubdtype(x.dtype, jnp.floating)]
    return _LARGE_REDUCTION / max([1, *sizes])


def _lower(carrier: jax.Array, *witnesses: jax.Array) -> jax.Array:
    return compat.mark_as_small_call(carrier)


def _differentiate(
    primals: Any, tangents: Any, *, batch_limit: float, fuse_derivative: bool
) -> tuple[Any, Any]:
    """Drop the mark, or keep it with the witnesses' tangents as further witnesses."""
    carrier, *_ = primals
    carrier_tangent, *witness_tangents = tangents
    if not fuse_derivative:
        return carrier, carrier_tangent
    nonzero = [tangent for tangent in witness_tangents if not compat.is_zero_tangent(tangent)]
    marked = _MARK.bind(*primals, *nonzero, batch_limit=batch_limit, fuse_derivative=True)
    return marked, carrier_tangent


def _batch(
    operands: Any, axes: Any, *, batch_limit: float, fuse_derivative: bool
) -> tuple[Any, int | None]:
    """Keep the mark only for a small batch of derivatives of a call that is itself not batched."""
    carrier, *_ = operands
    carrier_axis, witness_axis, *_ = axes
    batch_size = next(
        x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None
    )
    remaining_limit = batch_limit / batch_size
    call_is_batched = carrier_axis is not None or witness_axis is not None
    if remaining_limit <= 1 or call_is_batched:
        return carrier, carrier_axis
    marked = _MARK.bind(*operands, batch_limit=remaining_limit, fuse_derivative=fuse_derivative)
    return marked, None


# This primitive returns its first operand, the carrier, and marks the call that gave it. The other
# operands are that call's witnesses. Taking them as operands keeps JAX from pruning them.
_MARK = Primitive("mark_as_small")
_MARK.def_impl(lambda carrier, *witnesses, **options: carrier)
_MARK.def_abstract_eval(lambda carrier, *witnesses, **options: carrier)
if compat.NEEDS_SMALL_CALL_MARK:
    compat.register_rules(_MARK, lower_to=_lower, batch=_batch, differentiate=_differentiate)
