"""Keep one hard node from holding up its chunk.

The nodes of a chunk step together, so each step of the slowest costs a step of them all. The kernel
may therefore leave a few nodes unfinished if they lag far behind. These stragglers are then solved
again among themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import CHUNK_SIZES, Chunking, Footprint, map_in_chunks
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status

Kernel = Callable[..., NodeSolutions]
"""A function of the arguments of a chunk and, last, of whether it may leave stragglers."""

_MAX_SOLVED_ALONE = 8
"""Up to this many stragglers are solved one by one, and more of them in chunks again.

By judgement: a chunk is padded to its full size, so it pays only if enough nodes fill it. See
`test_a_hard_node_does_not_take_its_chunk_along`, and `benchmarks/large_systems.py` for the times.
"""


def finishing_all(kernel: Kernel) -> Callable[..., NodeSolutions]:
    """Return the kernel as a function of a chunk alone, which leaves no node unfinished."""
    return lambda *chunk: kernel(*chunk, np.False_)


def leaving_stragglers(kernel: Kernel) -> Callable[..., NodeSolutions]:
    return lambda *chunk: kernel(*chunk, np.True_)


def map_around_stragglers(
    kernel: Kernel, arguments: tuple[Any, ...], footprint: Footprint, chunking: Chunking
) -> NodeSolutions:
    """Return the kernel's solutions for all nodes, none of them unfinished."""
    num_nodes = len(arguments[0])
    traced = inside_transformation()
    if traced and num_nodes <= CHUNK_SIZES[-1]:
        # A trace compiles the second pass whether it is needed or not. One chunk is not worth it.
        return map_in_chunks(finishing_all(kernel), arguments, footprint, chunking)

    solutions = map_in_chunks(leaving_stragglers(kernel), arguments, footprint, chunking)
    if traced:
        return _finish_in_trace(kernel, arguments, solutions)

    stragglers = np.flatnonzero(solutions.status == Status.UNFINISHED)
    if not stragglers.size:
        return solutions
    remaining = jax.tree.map(lambda x: x[stragglers], arguments)
    if len(stragglers) > _MAX_SOLVED_ALONE:
        # Chunks of the same size as in the first pass need no further compilation.
        same_size = chunking._replace(min_nodes=num_nodes)
        finished = map_around_stragglers(kernel, remaining, footprint, same_size)
    else:
        one_by_one = chunking._replace(size=1)
        finished = map_in_chunks(finishing_all(kernel), remaining, footprint, one_by_one)
    return solutions.overwritten(stragglers, finished)


def _finish_in_trace(
    kernel: Kernel, arguments: tuple[Any, ...], solutions: NodeSolutions
) -> NodeSolutions:
    """Solve the stragglers one by one in a loop, since a trace cannot know how many there are."""

    def any_unfinished(solutions: NodeSolutions) -> Bool[Array, ""]:
        return jnp.any(solutions.status == Status.UNFINISHED)

    def finish_one(solutions: NodeSolutions) -> NodeSolutions:
        node = jnp.argmax(solutions.status == Status.UNFINISHED)
        chunk = jax.tree.map(lambda x: jnp.asarray(x)[node][None], arguments)
        finished = finishing_all(kernel)(*chunk)
        return jax.tree.map(lambda whole, part: whole.at[node].set(part[0]), solutions, finished)

    return jax.lax.while_loop(any_unfinished, finish_one, solutions)
