"""Keep the steps that hold an output time, while each node is at a time of its own.

There is a slot for each output time. Every step overwrites its node's current slot, and a step
that passes outputs moves on to the slot of the next one. So memory follows the outputs, not the
steps, and no node waits for another.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_MAX_LINEAR_SEARCH = 128


class Slots(NamedTuple):
    """One record for each node and output time. A record is a pytree of floats, node axis last."""

    rows: Float[Array, "n T 1+k"]
    """A mark that the row was written, and the record. One array, as each scatter has a cost."""
    current: Int[Array, "n"]

    @classmethod
    def empty(cls, count: int, like: Any) -> Slots:
        leaves = jax.tree.leaves(like)
        nodes, width = leaves[0].shape[-1], sum(math.prod(x.shape[:-1]) for x in leaves)
        return cls(jnp.zeros((nodes, count, 1 + width), leaves[0].dtype), jnp.zeros(nodes, int))

    def write(
        self, record: Any, ts: Float[Array, "T *n"], reach: Float[Array, "n"], accepted: Array
    ) -> Slots:
        """Store a step's record. If it is accepted, it serves the outputs before `reach`."""
        nodes = len(self.current)
        parts = [jnp.ones(nodes, self.rows.dtype), *jax.tree.leaves(record)]
        row = jnp.concatenate([x.reshape(-1, nodes) for x in parts]).T
        rows = self.rows.at[np.arange(nodes), self.current].set(
            row, indices_are_sorted=True, unique_indices=True, mode="promise_in_bounds"
        )
        following = jnp.clip(_count_before(ts, reach), self.current, len(ts) - 1)
        return Slots(rows, jnp.where(accepted, following, self.current))

    def owners(self) -> Int[Array, "T n"]:
        """Return the slot that serves each output."""
        slots = jnp.arange(self.rows.shape[1])[:, None]
        return jax.lax.cummax(jnp.where(self.rows[..., 0].T > 0, slots, 0))

    def passed(self) -> Bool[Array, "T n"]:
        """Tell which outputs lie within a step. The others lie at the end of the last one."""
        return jnp.arange(self.rows.shape[1])[:, None] < self.current

    def read(self, slot: Int[Array, "n"], like: Any) -> Any:
        """Return the record in one slot of each node."""
        leaves, structure = jax.tree.flatten(like)
        row = self.rows[np.arange(len(slot)), slot, 1:].T
        parts = jnp.split(row, np.cumsum([math.prod(x.shape[:-1]) for x in leaves])[:-1])
        return jax.tree.unflatten(
            structure, [part.reshape(x.shape) for part, x in zip(parts, leaves, strict=True)]
        )


def _count_before(ts: Float[Array, "T *n"], reach: Float[Array, "n"]) -> Int[Array, "n"]:
    method = "compare_all" if len(ts) <= _MAX_LINEAR_SEARCH else "scan_unrolled"
    search = functools.partial(jnp.searchsorted, method=method)
    return search(ts, reach) if ts.ndim == 1 else jax.vmap(search, (1, 0))(ts, reach)
