"""Split a batch of nodes into chunks that fit the cache, and give each core its share."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from pnup_ppl.arrays import float_type, namespace
from pnup_ppl.precision import inside_transformation

Result = TypeVar("Result")

CHUNK_SIZES = (1, 4, 16, 64)
"""A plain call pads its nodes to one of these sizes, so few shapes are ever compiled."""
_CHUNK_BYTES = 256 * 2**20


def map_in_chunks(
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
    *,
    floats_per_node: int,
    sizes: tuple[int, ...] = CHUNK_SIZES,
) -> Result:
    """Return `function(*arguments)`, where all arguments and results have a leading node axis.

    A plain call returns NumPy arrays.
    """
    nodes = len(arguments[0])
    affordable = [n for n in sizes if n == 1 or 8 * floats_per_node * n <= _CHUNK_BYTES]
    size = next((n for n in affordable if n >= nodes), affordable[-1])
    if not inside_transformation():
        return _map_on_threads(function, _split(arguments, size), nodes)
    if nodes <= size:
        return function(*arguments)
    results = jax.lax.map(lambda chunk: function(*chunk), _split(arguments, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:nodes], results)


def in_one_batch(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)` unsplit, as NumPy arrays in a plain call."""
    result = function(*arguments)
    return result if inside_transformation() else jax.tree.map(np.array, result)


def _split(arguments: tuple[Any, ...], size: int) -> tuple[Any, ...]:
    """Reshape to (chunks, size, ...), filling the last chunk with copies of the last node."""
    nodes = len(arguments[0])
    rows = np.minimum(np.arange(nodes + -nodes % size), nodes - 1).reshape(-1, size)
    return jax.tree.map(lambda x: namespace(x).asarray(x)[rows], arguments)


def _map_on_threads(function: Callable[..., Result], chunks: tuple[Any, ...], nodes: int) -> Result:
    count, size = chunks[0].shape[:2]
    double = float_type() == np.float64

    def run(i: int) -> Result:
        with jax.enable_x64(double):  # the setting is local to a thread
            return jax.tree.map(np.asarray, function(*jax.tree.map(lambda x: x[i], chunks)))

    def store(i: int, part: Result) -> None:
        for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
            target = whole[i * size : (i + 1) * size]
            target[...] = piece[: len(target)]

    first = run(0)  # alone, so that the function compiles once
    result = jax.tree.map(lambda x: np.empty((nodes, *x.shape[1:]), x.dtype), first)
    store(0, first)
    with ThreadPoolExecutor(_cores()) as pool:
        list(pool.map(lambda i: store(i, run(i)), range(1, count)))
    return result


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
