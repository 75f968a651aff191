"""Solve for the state and its sensitivities together. Each lane takes one direction at one node."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.native import jets
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.native_loop.primitive import Key
from pnup_ppl.solvers.native_loop.traced import ends_of, widths_for
from pnup_ppl.solvers.sensitivities.variation import Values, Variation, at_once

_COLUMN: Key = ("results", (0,))


class Solved(NamedTuple):
    """A node fails if any of its columns does. They are then zero."""

    solutions: NodeSolutions
    columns: Float[Numeric, "n k T d"]


def solve_with_columns(variation: Variation) -> Solved:
    """Return the derivatives for `Variation.columns`."""
    return solve_along(
        variation, variation.split(np.eye(variation.size)[list(variation.columns())])
    )


def solve_along(variation: Variation, directions: Values) -> Solved:
    """Each array of the `directions` has a first axis of length k."""
    nodes, model = variation.nodes, variation.model.changed(parts=jets.columns(1))
    written = run_along(variation, directions, widths_for(model, nodes))
    n, shape = len(nodes.inputs), (len(nodes.limits.times.ts), nodes.ode.size)

    def read(written: dict[Key, Array]) -> tuple[dict[Key, Array], Array]:
        """The lane with the worst status speaks for a node, or else the one with the most steps."""
        status, num_steps, *_ = jnp.moveaxis(written["ends", ()], -1, 0)
        lane = jnp.where(status.max(axis=1, keepdims=True) > status, -1, num_steps).argmax(axis=1)
        ends, mean = (written[name, ()][np.arange(n), lane] for name in ("ends", "results"))
        has_failed = ends[:, :1] >= Status.DIVERGED.value
        columns = jnp.where(has_failed[..., None], 0, written[_COLUMN]).reshape(n, -1, *shape)
        mean = jnp.where(has_failed, np.nan, mean)
        return {("ends", ()): ends, ("results", ()): mean}, columns

    first, columns = at_once(read, written)
    return Solved(ends_of(first, model, nodes).solutions, columns)


def run_along(
    variation: Variation, directions: Values, widths: dict[Key, int], *, tallies: bool = False
) -> dict[Key, Float[Array, "n k w"]]:
    n, k = len(variation.nodes.inputs), len(directions[0])

    def in_lanes(table: Float[Numeric, "#n #k w"]) -> Float[Numeric, "#lanes w"]:
        if table.shape[:2] != (1, 1):
            table = namespace(table).broadcast_to(table, (n, k, table.shape[2]))
        return table.reshape(len(table) * table.shape[1], table.shape[2])

    values, tangents = variation.tables_along(lambda _: directions)
    tables: dict[Key, Numeric] = {(name, ()): in_lanes(x[:, None]) for name, x in values.items()}
    tables |= {(name, (0,)): in_lanes(x.swapaxes(0, 1)) for name, x in tangents.items()}
    model = variation.model.changed(parts=jets.columns(1), tallies=tallies)
    written = model.run(tables, widths | {_COLUMN: widths["results", ()]}, n * k)
    return at_once(lambda x: jax.tree.map(lambda x: x.reshape(n, k, -1), x), written)


def combine(
    variation: Variation, columns: Float[Numeric, "n k T d"], tangents: Values
) -> Float[Array, "n T d"]:
    return _combine(tuple(variation.are_own()), variation.columns(), columns, tangents)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _combine(
    are_own: tuple[bool, ...],
    numbers: tuple[int, ...],
    columns: Float[Array, "n k T d"],
    tangents: Values,
) -> Float[Array, "n T d"]:
    n = len(columns)
    rows = [
        tangent.reshape(n, -1) if is_own else jnp.broadcast_to(tangent.ravel(), (n, tangent.size))
        for tangent, is_own in zip(tangents, are_own, strict=True)
    ]
    weights = jnp.concatenate(rows, axis=1, dtype=columns.dtype)
    if len(numbers) < weights.shape[1]:  # The transpose of a gather would be a slow scatter.
        weights = jnp.stack([weights[:, i] for i in numbers], axis=1)
    return (columns * weights[..., None, None]).sum(axis=1)
