"""The linear systems of a Rosenbrock step, (I − γ·h·J)·x = b, at all nodes at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.dynamics import zero_if_not_finite
from pnup_ppl.solvers.common.linalg import row_at, unrolled_reduce, with_row
from pnup_ppl.solvers.scout.elimination import Plan, plan_elimination
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.sparsity import jacobian_pattern

SMALLEST_PIVOT = 1e-3
"""A step with a smaller pivot is rejected, because the plan cannot exchange rows to avoid it.

The pivots do not depend on the states' units, and all tend to 1 as the step shrinks, so a shorter
step always mends them. The value is by judgement: such a pivot costs three digits.
"""


class SparseFactors(NamedTuple):
    """L·U·D, where L and U have ones on their diagonals, and D holds the pivots."""

    plan: Plan
    entries: Float[Array, "k n"]
    """Those of L and U, in the plan's order."""
    inverse_pivots: Float[Array, "d n"]

    @property
    def sound(self) -> Bool[Array, "n"]:
        return unrolled_reduce(jnp.maximum, abs(self.inverse_pivots)) < 1 / SMALLEST_PIVOT

    def solve(self, b: Float[Array, "d n"]) -> Float[Array, "d n"]:
        rows = jnp.asarray(self.plan.rows[len(b) :])
        columns = jnp.asarray(self.plan.columns[len(b) :])

        def substitute(k: Array, x: Float[Array, "d n"]) -> Float[Array, "d n"]:
            i, j = row_at(rows, k), row_at(columns, k)
            return with_row(x, i, row_at(x, i) - row_at(self.entries, k) * row_at(x, j))

        return _repeat(len(rows), substitute, b) * self.inverse_pivots

    def solve_transposed(self, b: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Make the same substitutions in reverse, with rows and columns exchanged."""
        d = len(b)
        rows = np.concatenate([self.plan.columns[:d], self.plan.columns[d:][::-1]])
        columns = np.concatenate([self.plan.rows[:d], self.plan.rows[d:][::-1]])
        plan = self.plan._replace(rows=rows, columns=columns)
        reversed_factors = SparseFactors(plan, self.entries[::-1], jnp.ones_like(b))
        return reversed_factors.solve(b * self.inverse_pivots)


class DenseFactors(NamedTuple):
    """LAPACK's decomposition at each node. It exchanges rows, so no pivot is needlessly small."""

    decomposition: tuple[Float[Array, "n d d"], Int[Array, "n d"]]
    sound: bool = True

    def solve_transposed(self, b: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return lu_solve(self.decomposition, b.T[..., None], trans=1)[..., 0].T

    def solve(self, b: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """If there is one node, b may have any number of columns."""
        by_node = b.reshape(len(b), len(self.decomposition[1]), -1).swapaxes(0, 1)
        return lu_solve(self.decomposition, by_node).swapaxes(0, 1).reshape(b.shape)


class LinearSystems:
    """What the Jacobian's pattern decides: how to compute its entries, and how to factorise.

    States that never meet in one equation share a directional derivative, from which their columns
    can all be read (Curtis, Powell and Reid, 1974).
    """

    def __init__(self, ode: Ode) -> None:
        self._has_roots = ode.has_roots
        self._pattern = jacobian_pattern(ode.field_program)
        self._group = group_columns(self._pattern)
        self._plan = plan_elimination(self._pattern)

    def factorise(
        self, field: Callable[[Array], Array], y: Float[Array, "d n"], factor: Float[Array, "n"]
    ) -> SparseFactors | DenseFactors:
        """Decompose I − factor·J, where J is the field's Jacobian at y."""
        d = len(y)
        plan = self._plan
        rows, columns = np.indices((d, d)) if plan is None else (plan.rows, plan.columns)
        identity = (rows == columns)[..., None].astype(y.dtype)
        matrix = identity - factor * self._jacobian(field, y, rows, columns)
        if plan is None:
            return DenseFactors(lu_factor(jnp.moveaxis(matrix, -1, 0)))

        updates = jnp.asarray(plan.updates)

        def eliminate(k: Array, entries: Float[Array, "k n"]) -> Float[Array, "k n"]:
            places = row_at(updates, k)
            entry, lower, upper, pivot = (row_at(entries, place) for place in places)
            return with_row(entries, places[0], entry - lower * upper / pivot)

        entries = _repeat(len(updates), eliminate, matrix)
        inverse_pivots = 1 / entries[:d]
        return SparseFactors(plan, entries[d:] * inverse_pivots[columns[d:]], inverse_pivots)

    def _jacobian(
        self,
        field: Callable[[Array], Array],
        y: Float[Array, "d n"],
        rows: Int[np.ndarray, "*k"],
        columns: Int[np.ndarray, "*k"],
    ) -> Float[Array, "*k n"]:
        """Return the Jacobian's entries at the given places."""

        def along(direction: Float[Array, "d"]) -> Float[Array, "d n"]:
            return jax.jvp(field, (y,), (jnp.broadcast_to(direction[:, None], y.shape),))[1]

        directions = self._group == np.arange(self._group.max() + 1)[:, None]
        derivatives = jax.vmap(along)(directions.astype(y.dtype))
        if self._has_roots:
            # A root has an infinite slope at zero. The error control copes with a finite one.
            derivatives = zero_if_not_finite(derivatives)
        entries = derivatives[self._group[columns], rows]
        return jnp.where(self._pattern[rows, columns][..., None], entries, 0)


def group_columns(pattern: Bool[np.ndarray, "k d"]) -> Int[np.ndarray, "d"]:
    """Put the columns into few groups, in none of which two columns have an entry in one row.

    The fullest columns are placed first, each in the first group that has room for it.
    """
    group = np.zeros(pattern.shape[1], int)
    rows_taken = np.zeros(pattern.T.shape, bool)
    for column in np.argsort(-pattern.sum(axis=0), kind="stable"):
        has_room = ~rows_taken[:, pattern[:, column]].any(axis=1)
        group[column] = has_room.argmax()
        rows_taken[group[column]] |= pattern[:, column]
    return group


def _repeat(count: int, operation: Callable[[Array, Array], Array], start: Array) -> Array:
    """Run a loop. JAX would trace an empty one too, and could not index its empty tables."""
    return jax.lax.fori_loop(0, count, operation, start) if count else start
