"""Small dense linear algebra over a batch of nodes.

Every array ends in two batch axes: b independent blocks of states, and n nodes. Small problems are
unrolled into element-wise operations, which XLA vectorises across the batch; a LAPACK call per node
would cost more than its arithmetic. Large problems go to LAPACK, because unrolled code takes too
long to compile.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from pnup_ppl.arrays import Numeric

Tree = TypeVar("Tree")

_MAX_UNROLLED_SUM = 16
_MAX_UNROLLED_SOLVE = 8


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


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
    lower: Float[Array, "r r #b #n"], dense: Float[Array, "r c b n"]
) -> Float[Array, "r r b n"]:
    """Return the lower-triangular L with L·Lᵀ = lower·lowerᵀ + dense·denseᵀ.

    `lower` is lower-triangular, [lower, dense] has full row rank, and neither `lower` nor L has a
    negative diagonal entry.
    """
    rows, _, blocks, nodes = dense.shape
    if worth_unrolling(rows, blocks * nodes):
        return triangularise_unrolled(lower, dense)
    return triangularise_lapack(lower, dense)


def worth_unrolling(rows: int, batch: int) -> bool:
    """Tell whether the unrolled factorisation repays its compile time at this size."""
    return rows <= 6 or (rows <= 20 and batch >= 16)


def triangularise_lapack(
    lower: Float[Array, "r r #b #n"], dense: Float[Array, "r c b n"]
) -> Float[Array, "r r b n"]:
    """`triangularise` by a QR decomposition of [lower, dense]ᵀ at each node."""
    rows, _, *batch = dense.shape
    stacked = jnp.concatenate([jnp.broadcast_to(lower, (rows, rows, *batch)), dense], axis=1)
    upper = jnp.linalg.qr(stacked.T, mode="r")
    flip = jnp.diagonal(upper, axis1=-2, axis2=-1)[..., None] < 0
    return jnp.where(flip, -upper, upper).T


def triangularise_unrolled(
    lower: Float[Array, "r r #b #n"], dense: Float[Array, "r c b n"]
) -> Float[Array, "r r b n"]:
    """`triangularise` by one Householder reflection a row."""
    return reflect(lower, dense)[0]


def reflect(
    lower: Float[Array, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k c b n"]]:
    """Triangularise the first k rows. Return the first k columns, and the rest of the other rows.

    Reflection i folds row i of `dense` into column i of `lower` and touches no other column of
    it. The diagonal is not negative, so `pivot[0] + column[0]` never cancels.
    """
    columns = []
    for i in range(lower.shape[1]):
        pivot, row = lower[i:, i], dense[0]
        products = pivot * pivot[0] + (dense * row).sum(axis=1)
        column = products / jnp.sqrt(products[0])
        share = (pivot[1:] + column[1:]) / (pivot[0] + column[0])
        dense = dense[1:] - share[:, None] * row
        columns.append(jnp.pad(column, ((i, 0), (0, 0), (0, 0))))
    return jnp.stack(columns, axis=1), dense
