"""Small dense linear algebra over a batch of nodes.

Every array ends in two batch axes: b independent blocks of states, and n nodes. Small problems are
written as element-wise operations, which XLA vectorises across the batch; a LAPACK call per node
would cost more than its arithmetic. Large problems go to LAPACK, which uses the cache better.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from pnup_ppl.arrays import Numeric

Tree = TypeVar("Tree")

_MAX_UNROLLED_SUM = 16
_REDUCTIONS: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.logical_and: jnp.all}
_MAX_UNROLLED_SOLVE = 8
_MAX_UNROLLED_ROWS, _STAGE, _MAX_STAGES = 4, 5, 4


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def once(x: Array, divisor: Numeric = 1) -> Array:
    """Return x / divisor, in an array of its own.

    XLA computes a cheap array anew wherever an entry is used, and chains of those grow costly. It
    does not do so for a quotient whose divisor has the full shape. Infinity becomes NaN.
    """
    return x / (divisor + 0 * jax.lax.stop_gradient(x))


def fold(operation: Any, x: Array, axis: int | None = None) -> Array:
    """Reduce over one axis, or all but the nodes'. `operation` is a key of `_REDUCTIONS`.

    A few terms are taken one by one, as XLA would not vectorise their reduction across the batch.
    """
    terms = x.reshape(-1, x.shape[-1]) if axis is None else x
    axis = axis or 0
    if terms.shape[axis] > _MAX_UNROLLED_SUM:
        return _REDUCTIONS[operation](terms, axis)
    return functools.reduce(operation, jnp.unstack(terms, axis=axis))


def largest(x: Float[Array, "... n"]) -> Float[Array, "n"]:
    return fold(jnp.maximum, x)


def first_that_holds(conditions: list[Array], values: list[Any], otherwise: Any) -> Array:
    """`jnp.select` without its search, which XLA would not vectorise."""
    for condition, value in zip(conditions[::-1], values[::-1], strict=True):
        otherwise = jnp.where(condition, value, otherwise)
    return otherwise


def select(chosen: Bool[Array, "n"], new: Tree, old: Tree) -> Tree:
    """Take `new` at the chosen nodes and `old` at the others."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), new, old)


def all_finite(x: Float[Array, "... n"]) -> Bool[Array, "n"]:
    return jnp.isfinite(x).all(axis=tuple(range(x.ndim - 1)))


def combine(
    weights: Float[Numeric, "*i k 1 #n"], blocks: Float[Array, "k *j b n"]
) -> Float[Array, "*i *j b n"]:
    """Apply a matrix that all states share: (weights ⊗ I) · blocks."""
    spread = weights.shape[:-3] + (1,) * (blocks.ndim - 3) + weights.shape[-2:]
    return _total(weights[..., k, :, :].reshape(spread) * blocks[k] for k in range(len(blocks)))


def matmul(a: Float[Array, "*i k b n"], b: Float[Array, "k j b n"]) -> Float[Array, "*i j b n"]:
    """Multiply two matrices at each node."""
    if len(b) > _MAX_UNROLLED_SUM:
        return jnp.einsum("...kbn,kjbn->...jbn", a, b)
    return _total(a[..., k, None, :, :] * b[k] for k in range(len(b)))


def matvec(a: Float[Array, "*i k b n"], x: Float[Array, "k b n"]) -> Float[Array, "*i b n"]:
    """Multiply a matrix and a vector at each node."""
    return matmul(a, x[:, None])[..., 0, :, :]


def gram(root: Float[Array, "s k b n"]) -> Float[Array, "s s b n"]:
    """Return the covariance root · rootᵀ."""
    return matmul(root, root.swapaxes(0, 1))


def diagonal_matrix(entries: Float[Numeric, "#s #b #n"], size: int) -> Float[Array, "s s #b #n"]:
    return jnp.eye(size, dtype=entries.dtype)[..., None, None] * entries


def solve_lower(lower: Float[Array, "s s b n"], b: Float[Array, "s b n"]) -> Float[Array, "s b n"]:
    """Solve lower · x = b by forward substitution."""
    if len(b) > _MAX_UNROLLED_SOLVE:
        return solve_triangular(lower.T.mT, b.T[..., None], lower=True)[..., 0].T
    x: list[Array] = []
    for i in range(len(b)):
        x.append(_total([b[i], *(-lower[i, j] * x[j] for j in range(i))]) / lower[i, i])
    return jnp.stack(x)


def triangularise(
    lower: Float[Numeric, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k j b n"]]:
    """Return L and R such that [[L₁, 0], [L₂, R]] has the same Gram matrix as [lower, dense].

    `lower` and L are lower-triangular with no negative diagonal entry, and the first k rows of
    [lower, dense] are independent.
    """
    rows, _, blocks, nodes = dense.shape
    if suits_reflections(rows, blocks * nodes):
        return by_reflections(jnp.asarray(lower), dense)
    return by_lapack(jnp.asarray(lower), dense)


def suits_reflections(rows: int, batch: int) -> bool:
    """Tell whether vectorising across the batch beats a LAPACK call for each of its members."""
    return rows <= 36 or (rows <= 80 and batch >= 16)


def by_lapack(
    lower: Float[Array, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k j b n"]]:
    """`triangularise` by a QR decomposition of [lower, dense]ᵀ at each node."""
    k, batch = lower.shape[1], dense.shape[2:]
    stacked = jnp.concatenate([jnp.broadcast_to(lower, (len(lower), k, *batch)), dense], axis=1)
    upper = jnp.linalg.qr(stacked.T, mode="r")
    flip = jnp.diagonal(upper, axis1=-2, axis2=-1)[..., None] < 0
    whole = jnp.where(flip, -upper, upper).T
    return whole[:, :k], whole[k:, k:]


def by_reflections(
    lower: Float[Array, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k c b n"]]:
    """`triangularise` by one Householder reflection a row.

    A loop compiles several times faster than its unrolled form, but its shapes cannot shrink. So
    there are a few loops, and each leaves out the rows that those before it have finished.
    """
    k, columns = lower.shape[1], []
    stage = 1 if k <= _MAX_UNROLLED_ROWS else -(-k // min(-(-k // _STAGE), _MAX_STAGES))
    for start in range(0, k, stage):
        pivots = lower[start:, start : start + stage].swapaxes(0, 1)
        if len(pivots) == 1:
            dense, column = _reflect(dense, (0, pivots[0]))
            done = column[None]
        else:
            dense, done = jax.lax.scan(_reflect, dense, (jnp.arange(len(pivots)), pivots))
        dense = dense[len(pivots) :]
        columns.append(jnp.pad(done, ((0, 0), (start, 0), (0, 0), (0, 0))))
    return jnp.concatenate(columns).swapaxes(0, 1), dense


def _reflect(
    dense: Float[Array, "r c b n"], pivot: tuple[Numeric, Float[Array, "r #b #n"]]
) -> tuple[Float[Array, "r c b n"], Float[Array, "r b n"]]:
    """Fold row i of `dense` into column i of `lower`, and return what becomes of both.

    The reflection is I − τ·(1, v)ᵀ·(1, v). The diagonal is not negative, so no sum cancels.
    """
    i, column = pivot
    row, diagonal = (
        jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)
        for x in (dense, column)
    )
    norm = jnp.sqrt(diagonal**2 + _total(x * x for x in row))
    v = once(row, diagonal + norm)
    share = once(
        column + _total(dense[:, j] * v[j] for j in range(len(v))), norm / (diagonal + norm)
    )
    return dense - share[:, None] * v, share - column
