"""Small dense linear algebra over a batch of nodes.

Every array ends in two batch axes: b independent blocks of states, and n nodes. Small problems are
written as element-wise operations, which XLA vectorises across the batch; a LAPACK call per node
would cost more than its arithmetic. Large problems go to LAPACK, which uses the cache better.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, Tree

STATE_AXES = (0, 1)
"""The axes that run over the states in an array of shape (s, b, n)."""

# Both limits are by judgement. An unrolled operation vectorises across the batch, but its time to
# compile grows with its size. `test_products_and_solves_match_numpy_on_both_paths` covers both
# sides, and `benchmarks/large_systems.py` shows the speed.
_MAX_UNROLLED_SUM = 16
"""The most terms that a sum or a matrix product takes one by one."""
_MAX_UNROLLED_SOLVE = 8
"""The most rows of a triangular system that is solved without LAPACK."""

_REDUCTIONS: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.logical_and: jnp.all}


def total(terms: Iterable[Array]) -> Array:
    """Add the terms. Unlike `sum`, this does not start from a zero that would be traced too."""
    return functools.reduce(operator.add, terms)


def materialise(x: Array, divisor: Numeric = 1) -> Array:
    """Return x / divisor, in an array of its own.

    XLA computes a cheap array anew wherever an entry is used, and chains of those grow costly. It
    does not do so for a quotient whose divisor has the full shape. Infinity becomes NaN.
    """
    return x / (divisor + 0 * jax.lax.stop_gradient(x))


def computed_once(x: Array) -> Array:
    """Do what `materialise` does, but without its division where XLA allows that.

    Infinity may or may not become NaN.
    """
    return jax.lax.optimization_barrier(x) if compat.BARRIER_STOPS_FUSION else materialise(x)


def unrolled_reduce(operation: Any, x: Array, axis: int | None = None) -> Array:
    """Reduce over one axis, or all but the nodes'. `operation` is a key of `_REDUCTIONS`.

    A few terms are taken one by one, as XLA would not vectorise their reduction across the batch.
    """
    if axis is None:
        x = x.reshape(-1, x.shape[-1])
        axis = 0
    if x.shape[axis] > _MAX_UNROLLED_SUM:
        return _REDUCTIONS[operation](x, axis)
    return functools.reduce(operation, jnp.unstack(x, axis=axis))


def largest(x: Float[Array, "... n"]) -> Float[Array, "n"]:
    """Return the largest entry at each node."""
    return unrolled_reduce(jnp.maximum, x)


def first_that_holds(conditions: list[Array], values: list[Any], otherwise: Any) -> Array:
    """Do what `jnp.select` does, but without its search, which XLA would not vectorise."""
    for condition, value in zip(conditions[::-1], values[::-1], strict=True):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise


def select(chosen: Bool[Array, "n"], new: Tree, old: Tree) -> Tree:
    """Take `new` at the chosen nodes and `old` at the others."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, old)


def if_any(chosen: Bool[Array, "..."], rare: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Return `rare()` if any entry is chosen, and else `usual()`.

    Under `jax.vmap`, a plain `cond` would compute both. This asks the whole batch instead, so
    `rare` must also be right where nothing is chosen.
    """
    return jax.lax.cond(_in_any_member(chosen.any()), rare, usual)


@custom_vmap
def _in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_in_any_member.def_vmap
def _across_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any()), False


def all_finite(x: Float[Array, "... n"]) -> Bool[Array, "n"]:
    """Tell at which nodes every entry is finite."""
    return jnp.isfinite(x).all(axis=tuple(range(x.ndim - 1)))


def combine(
    weights: Float[Numeric, "*i k 1 #n"], blocks: Float[Array, "k *j b n"]
) -> Float[Array, "*i *j b n"]:
    """Apply a matrix that all states share: (weights ⊗ I) · blocks."""
    shape = weights.shape[:-3] + (1,) * (blocks.ndim - 3) + weights.shape[-2:]
    return total(weights[..., k, :, :].reshape(shape) * blocks[k] for k in range(len(blocks)))


def matmul(a: Float[Array, "*i k b n"], b: Float[Array, "k j b n"]) -> Float[Array, "*i j b n"]:
    """Multiply two matrices at each node."""
    if len(b) > _MAX_UNROLLED_SUM:
        return jnp.einsum("...kbn,kjbn->...jbn", a, b)
    return total(a[..., k, None, :, :] * b[k] for k in range(len(b)))


def matvec(a: Float[Array, "*i k b n"], x: Float[Array, "k b n"]) -> Float[Array, "*i b n"]:
    """Multiply a matrix and a vector at each node."""
    return matmul(a, x[:, None])[..., 0, :, :]


def transpose(a: Float[Array, "i j b n"]) -> Float[Array, "j i b n"]:
    """Transpose a matrix at each node."""
    return a.swapaxes(0, 1)


def gram(root: Float[Array, "s k b n"]) -> Float[Array, "s s b n"]:
    """Return the covariance root · rootᵀ."""
    return matmul(root, transpose(root))


def diagonal_matrix(entries: Float[Numeric, "#s #b #n"], size: int) -> Float[Array, "s s #b #n"]:
    """Return a matrix at each node, with `entries` on its diagonal."""
    return jnp.eye(size, dtype=entries.dtype)[..., None, None] * entries


def solve_lower(lower: Float[Array, "s s b n"], b: Float[Array, "s b n"]) -> Float[Array, "s b n"]:
    """Solve lower · x = b by forward substitution."""
    if len(b) > _MAX_UNROLLED_SOLVE:
        # LAPACK wants the batch axes first.
        return solve_triangular(lower.T.mT, b.T[..., None], lower=True)[..., 0].T
    x: list[Array] = []
    for i in range(len(b)):
        terms = [b[i], *(-lower[i, j] * x[j] for j in range(i))]
        x.append(total(terms) / lower[i, i])
    return jnp.stack(x)
