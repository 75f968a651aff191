"""The orthogonal triangularisation that every square-root update comes down to.

It is a QR decomposition of the transpose, which skips the zeros of a part that is triangular
already. The arrays end in the batch axes (b, n), as in `common/linalg.py`.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.solvers.common.linalg import materialise, total

# The sizes below affect only speed and rounding. They were set for speed on a CPU, but no timings
# behind the exact values are on record, so they count as by judgement. The tests of `triangularise`
# cover each path, and `benchmarks/large_systems.py` shows the speed.
_MAX_REFLECTED_ROWS = 36
"""Up to this many rows, reflections across the batch are used in place of LAPACK."""
_MAX_REFLECTED_ROWS_IN_LARGE_BATCH = 48
"""The same limit for a batch of `_LARGE_BATCH` or more, where vectorising gains most.

On published models, the two ways were as fast at 40 rows, and LAPACK 1.6 times faster at 70.
"""
_LARGE_BATCH = 16

_MAX_UNROLLED_ROWS = 4
"""Up to this many rows, the reflections are written out without a loop."""
_ROWS_PER_LOOP = 5
_MAX_LOOPS = 4
"""More loops skip more finished rows, and take longer to compile."""

_MAX_ROWS_IN_SINGLE_PANEL = 64
"""Up to this many rows, LAPACK decomposes them all at once."""
_ROWS_PER_PANEL = 32
_MAX_PANELS = 10
"""More panels leave more of the work to matrix products, and take longer to compile."""


def triangularise(
    lower: Float[Numeric, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k c b n"]]:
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
    if batch >= _LARGE_BATCH:
        return rows <= _MAX_REFLECTED_ROWS_IN_LARGE_BATCH
    return rows <= _MAX_REFLECTED_ROWS


def by_lapack(
    lower: Float[Array, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k c b n"]]:
    """Triangularise by a QR decomposition for each panel of rows, at each node.

    With [L₁, D₁] = L·[Q₁, Q₂] for a panel, the same reflections take each later row (l, d) to
    l' = l·Q₁ᵀ + d·Q₂ᵀ and d' = d − (l + l')·(I + Q₁)⁻¹·Q₂. Those are matrix products, which run
    faster than one large decomposition, and they skip the zeros of `lower`.
    """
    k = lower.shape[1]
    # LAPACK wants the batch axes first.
    lower = jnp.broadcast_to(lower, (len(lower), k, *dense.shape[2:])).T.mT
    dense = dense.T.mT
    panel = k if k <= _MAX_ROWS_IN_SINGLE_PANEL else _part_length(k, _ROWS_PER_PANEL, _MAX_PANELS)
    columns = []
    for start in range(0, k, panel):
        pivots = lower[..., start:, start : start + panel]
        width = pivots.shape[-1]

        # Decompose the panel's own rows, with signs that leave no negative diagonal entry.
        q, upper = jnp.linalg.qr(jnp.concatenate([pivots, dense], axis=-1)[..., :width, :].mT)
        sign = jnp.where(jnp.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]
        q1, q2 = jnp.split(q * sign, [width], axis=-2)

        # Reflect the later rows.
        pivots = pivots[..., width:, :]
        dense = dense[..., width:, :]
        new_pivots = pivots @ q1 + dense @ q2
        weights = solve_triangular(q1 + jnp.eye(width, dtype=q.dtype), (pivots + new_pivots).mT).mT
        dense = dense - weights @ q2.mT

        finished = jnp.concatenate([upper.mT * sign, new_pivots], axis=-2)
        columns.append(jnp.pad(finished, ((0, 0), (0, 0), (start, 0), (0, 0))))
    return jnp.concatenate(columns, axis=-1).mT.T, dense.mT.T


def by_reflections(
    lower: Float[Array, "r k #b #n"], dense: Float[Array, "r c b n"]
) -> tuple[Float[Array, "r k b n"], Float[Array, "r-k c b n"]]:
    """Triangularise by one Householder reflection for each row, across the whole batch.

    A loop compiles several times faster than its unrolled form, but its shapes cannot shrink. So
    there are a few loops, and each leaves out the rows that those before it have finished.
    """
    k = lower.shape[1]
    rows_at_once = 1 if k <= _MAX_UNROLLED_ROWS else _part_length(k, _ROWS_PER_LOOP, _MAX_LOOPS)
    columns = []
    for start in range(0, k, rows_at_once):
        pivots = lower[start:, start : start + rows_at_once].swapaxes(0, 1)
        if len(pivots) == 1:
            dense, column = _reflect(dense, (0, pivots[0]))
            finished = column[None]
        else:
            dense, finished = jax.lax.scan(_reflect, dense, (jnp.arange(len(pivots)), pivots))
        dense = dense[len(pivots) :]
        columns.append(jnp.pad(finished, ((0, 0), (start, 0), (0, 0), (0, 0))))
    return jnp.concatenate(columns).swapaxes(0, 1), dense


def _part_length(size: int, wanted: int, max_parts: int) -> int:
    """Return the length of nearly equal parts of `size`: at most `wanted`, if few enough result."""
    num_parts = min(math.ceil(size / wanted), max_parts)
    return math.ceil(size / num_parts)


def _reflect(
    dense: Float[Array, "r c b n"], pivot: tuple[Numeric, Float[Array, "r #b #n"]]
) -> tuple[Float[Array, "r c b n"], Float[Array, "r b n"]]:
    """Fold row i of `dense` into column i of `lower`, and return what becomes of both.

    The reflection is I − τ·(1, v)ᵀ·(1, v), where v = row / (diagonal + norm) and
    τ = (diagonal + norm) / norm. The diagonal is not negative, so no sum cancels. The new column is
    negated, which keeps it so.
    """
    i, column = pivot
    row = jax.lax.dynamic_index_in_dim(dense, i, keepdims=False, allow_negative_indices=False)
    diagonal = jax.lax.dynamic_index_in_dim(column, i, keepdims=False, allow_negative_indices=False)
    norm = jnp.sqrt(diagonal**2 + total(x * x for x in row))
    v = materialise(row, divisor=diagonal + norm)
    along_v = column + total(dense[:, j] * v[j] for j in range(len(v)))
    weights = materialise(along_v, divisor=norm / (diagonal + norm))
    return dense - weights[:, None] * v, weights - column
