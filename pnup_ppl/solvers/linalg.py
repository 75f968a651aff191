"""Small dense linear algebra over a batch of nodes.

The node axis is the last one everywhere. Small problems are unrolled into element-wise
operations, which XLA vectorises across nodes; a LAPACK call per node would cost more than its
arithmetic. Large problems go to LAPACK, because unrolled code takes too long to compile.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_MAX_UNROLLED_SUM = 16
_MAX_UNROLLED_SOLVE = 8


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def combine(weights: Float[Array, "*i k"], blocks: Float[Array, "k *j"]) -> Float[Array, "*i *j"]:
    """Apply a matrix that all states and nodes share: (weights ⊗ I) · blocks."""
    spread = weights.shape[:-1] + (1,) * (blocks.ndim - 1)
    return _total(weights[..., k].reshape(spread) * blocks[k] for k in range(len(blocks)))


def matmul(a: Float[Array, "*i k n"], b: Float[Array, "k j n"]) -> Float[Array, "*i j n"]:
    """Multiply two matrices at each node."""
    if len(b) > _MAX_UNROLLED_SUM:
        return jnp.einsum("...kn,kjn->...jn", a, b)
    return _total(a[..., k, None, :] * b[k] for k in range(len(b)))


def matvec(a: Float[Array, "*i k n"], x: Float[Array, "k n"]) -> Float[Array, "*i n"]:
    """Multiply a matrix and a vector at each node."""
    return matmul(a, x[:, None])[..., 0, :]


def gram(root: Float[Array, "d k n"]) -> Float[Array, "d d n"]:
    """Return the covariance root · rootᵀ."""
    return matmul(root, root.swapaxes(0, 1))


def solve_lower(lower: Float[Array, "d d n"], b: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """Solve lower · x = b by forward substitution."""
    if len(b) > _MAX_UNROLLED_SOLVE:
        return solve_triangular(lower.transpose(2, 0, 1), b.T[..., None], lower=True)[..., 0].T
    x: list[Array] = []
    for i in range(len(b)):
        x.append(_total([b[i], *(-lower[i, j] * x[j] for j in range(i))]) / lower[i, i])
    return jnp.stack(x)


def triangularise(
    lower: Float[Array, "r r #n"], dense: Float[Array, "r c n"]
) -> Float[Array, "r r n"]:
    """Return the lower-triangular L with L·Lᵀ = lower·lowerᵀ + dense·denseᵀ.

    `lower` is lower-triangular, [lower, dense] has full row rank, and neither `lower` nor L has a
    negative diagonal entry.
    """
    rows, _, nodes = dense.shape
    if worth_unrolling(rows, nodes):
        return triangularise_unrolled(lower, dense)
    return triangularise_lapack(lower, dense)


def worth_unrolling(rows: int, nodes: int) -> bool:
    """Tell whether the unrolled factorisation repays its compile time at this size."""
    return rows <= 6 or (rows <= 20 and nodes >= 16)


def triangularise_lapack(
    lower: Float[Array, "r r #n"], dense: Float[Array, "r c n"]
) -> Float[Array, "r r n"]:
    """`triangularise` by a QR decomposition of [lower, dense]ᵀ at each node."""
    rows, _, nodes = dense.shape
    stacked = jnp.concatenate([jnp.broadcast_to(lower, (rows, rows, nodes)), dense], axis=1)
    upper = jnp.linalg.qr(stacked.T, mode="r")
    flip = jnp.diagonal(upper, axis1=1, axis2=2)[..., None] < 0
    return jnp.where(flip, -upper, upper).T


def triangularise_unrolled(
    lower: Float[Array, "r r #n"], dense: Float[Array, "r c n"]
) -> Float[Array, "r r n"]:
    """`triangularise` by one Householder reflection a row.

    Reflection i folds row i of `dense` into column i of `lower` and touches no other column of
    it. The diagonal is not negative, so `pivot[0] + column[0]` never cancels.
    """
    columns = []
    for i in range(len(lower)):
        pivot, row = lower[i:, i], dense[0]
        products = pivot * pivot[0] + (dense * row).sum(axis=1)
        column = products / jnp.sqrt(products[0])
        share = (pivot[1:] + column[1:]) / (pivot[0] + column[0])
        dense = dense[1:] - share[:, None] * row
        columns.append(jnp.pad(column, ((i, 0), (0, 0))))
    return jnp.stack(columns, axis=1)
