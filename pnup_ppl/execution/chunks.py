"""Split a batch of nodes into chunks that fit the cache, and spread them over cores and devices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import namespace
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution import blas, exiting
from pnup_ppl.execution.progress import tracking
from pnup_ppl.execution.threads import cores, on_threads

Result = TypeVar("Result")

CHUNK_SIZES = (1, 4, 16, 64)
"""A plain call pads its nodes to the largest of these that fits, so only one shape is compiled.

They are chosen by judgement. A larger chunk spreads the overhead of a call over more nodes, but its
nodes step together, so that all of them wait for the slowest.
"""

_CACHE_BYTES = 2**20
"""The most for the largest array of a step. Chosen by judgement, as the size of a core's cache."""
_CHUNK_BYTES = 256 * 2**20
"""The most for all arrays of a chunk. Chosen by judgement, so that every core can hold one."""


class Footprint(NamedTuple):
    """How much memory one node needs, and whether nodes gain from being solved together."""

    step_floats: int
    """The number of floats in the largest array of a step."""
    total_floats: int
    """The number of floats in all that the solve keeps."""
    vectorised: bool = True
    """If this is false, a batch gains nothing, and single nodes share the cores best."""


class Chunking(NamedTuple):
    """How one process runs the kernel."""

    size: int | None = None
    """The most nodes in a chunk, if the user has chosen."""
    devices: tuple[Any, ...] = ()

    def size_for(self, nodes: int, footprint: Footprint) -> int:
        """A size that the user has chosen may be far more than the nodes need."""
        size = self.size or _automatic_size(footprint)
        size = min(size, 2 ** math.ceil(math.log2(max(nodes, CHUNK_SIZES[-1])))) if nodes > 1 else 1
        checks.memory(
            size * footprint.total_floats, f"chunk_size: {size:,} nodes at once", "use fewer"
        )
        return size


def _automatic_size(footprint: Footprint) -> int:
    fit_cache = _CACHE_BYTES // (checks.BYTES_PER_FLOAT * footprint.step_floats)
    fit_memory = _CHUNK_BYTES // (checks.BYTES_PER_FLOAT * footprint.total_floats)
    most = min(fit_cache, fit_memory) if footprint.vectorised else 1
    return max(size for size in CHUNK_SIZES if size <= max(most, 1))


AUTOMATIC = Chunking()


def map_in_chunks(
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
    footprint: Footprint,
    chunking: Chunking,
) -> Result:
    """Return `function(*arguments)`, where all arguments and results have a leading node axis.

    A plain call returns NumPy arrays.
    """
    nodes = len(arguments[0])
    size = chunking.size_for(nodes, footprint)
    if not inside_transformation():

        def call(start: int, stop: int, device: Any) -> Result:
            chunk = _take(arguments, padded_rows(start, start + size, stop))
            return function(*(chunk if device is None else jax.device_put(chunk, device)))

        # Nodes that are not vectorised call LAPACK, whose threads would compete with ours.
        limit_blas = not footprint.vectorised and nodes != 1
        with blas.single_threaded() if limit_blas else nullcontext():
            return map_on_threads(call, nodes, size, chunking)
    if nodes <= size:
        return function(*arguments)
    chunks = math.ceil(nodes / size)
    rows = padded_rows(0, chunks * size, nodes).reshape(chunks, size)
    results = jax.lax.map(lambda chunk: function(*chunk), _take(arguments, rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:nodes], results)


def in_one_batch(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)` unsplit, as NumPy arrays in a plain call."""
    result = function(*arguments)
    return result if inside_transformation() else jax.tree.map(np.array, result)


def map_in_turn(function: Callable[[Any], Result], rows: Any) -> Result:
    """Map a function with loops and branches over the first axis, inside a trace.

    A CPU takes the rows in turn. One row's loop is small enough to be compiled as a whole, takes
    only the branches that it needs, and waits for no other. An accelerator needs the batch.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.map(function, rows)
    return jax.vmap(function)(rows)


def join(parts: Iterable[Result], nodes: int) -> Result:
    """Concatenate the first `nodes` rows of the parts, holding one part at a time."""
    whole: Any = None
    start = 0
    for part in parts:
        if whole is None:
            whole = jax.tree.map(lambda x: np.empty((nodes, *x.shape[1:]), x.dtype), part)
        pieces = jax.tree.leaves(part)
        stop = min(start + len(pieces[0]), nodes)
        for array, piece in zip(jax.tree.leaves(whole), pieces, strict=True):
            array[start:stop] = piece[: stop - start]
        start = stop
    return whole


def padded_rows(start: int, stop: int, nodes: int) -> np.ndarray:
    """Return the rows from `start` to `stop`. Copies of the last node fill the last chunk."""
    return np.minimum(np.arange(start, stop), nodes - 1)


def _take(arguments: tuple[Any, ...], rows: np.ndarray) -> tuple[Any, ...]:
    return jax.tree.map(lambda x: namespace(x).asarray(x)[rows], arguments)


def map_on_threads(
    call: Callable[[int, int, Any], Result], nodes: int, stride: int, chunking: Chunking
) -> Result:
    """Join the results of `call(start, stop, device)` for runs of `stride` nodes, less any padding.

    The result of a single call is not copied, and so it is read-only.
    """
    devices = chunking.devices

    def run(start: int) -> Result:
        progress.stop_if_ended()
        stop = min(start + stride, nodes)
        device = devices[start // stride % len(devices)] if devices else None
        started = call(start, stop, device)
        with exiting.awaiting_result():
            result = jax.tree.map(lambda x: np.asarray(x)[: stop - start], started)
        progress.advance(stop - start)
        return result

    with tracking() as progress:
        progress.expect(nodes)
        threads = max(cores(), len(devices))
        parts = on_threads(run, range(0, nodes, stride), threads)
        if nodes <= stride:
            (whole,) = parts
            return whole
        return join(parts, nodes)
