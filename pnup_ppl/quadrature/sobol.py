"""Scrambled Sobol points for standard normal variables."""

from __future__ import annotations

import copy
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, UInt32
from scipy import special

from pnup_ppl.core.array_cache import ArrayCache
from pnup_ppl.core.seeds import generator

_KEPT_POINTS = ArrayCache(most_bytes=32 * 2**20)
"""The size is chosen by judgement. It holds a result's 32,768 draws for up to 128 variables."""
_KEPT_SEQUENCES = 16
"""How many scrambled sequences are kept. Chosen by judgement; each takes 120 bytes a variable."""


def sobol_normals(n: int, m: int, rng: np.random.Generator) -> Float[np.ndarray, "n m"]:
    """Return scrambled Sobol points for m standard normal variables. A larger n extends them."""
    return _normals(_scrambled(m, rng), 0, n)


def sobol_run(
    start: int, stop: int, m: int, seed: UInt32[np.ndarray, "k"], stream: int
) -> Float[np.ndarray, "n m"]:
    """Return `sobol_normals(stop, m, generator(seed, stream))[start:]`, read-only.

    The points do not depend on the problem, so calls with the same key share them.
    """
    sequence = (m, tuple(np.asarray(seed).tolist()), stream)

    def compute() -> np.ndarray:
        unused = copy.deepcopy(_scrambled_by_seed(*sequence))
        # Each variable reads its own column, so the columns are made contiguous.
        return np.asfortranarray(_normals(unused, start, stop))

    return _KEPT_POINTS.get((sequence, start, stop), compute)


@functools.lru_cache(maxsize=_KEPT_SEQUENCES)
def _scrambled_by_seed(m: int, seed: tuple[int, ...], stream: int) -> Any:
    return _scrambled(m, generator(np.array(seed), stream))


def _scrambled(m: int, rng: np.random.Generator) -> Any:
    from scipy.stats import qmc  # The import is late because it is slow.

    return qmc.Sobol(m, rng=rng)


def _normals(sobol: Any, start: int, stop: int) -> Float[np.ndarray, "n m"]:
    """Return the normal scores of a run of points. This uses up the sequence."""
    if start > 0:
        corners = sobol.fast_forward(start).random(stop - start)
    else:
        # SciPy warns of any size but a power of two, so draw the next one and drop the surplus.
        exponent = math.ceil(math.log2(max(stop, 1)))
        corners = sobol.random_base2(exponent)[:stop]
    # The points are corners of cells of width 2^−bits. A corner can be 0, whose normal score is −∞,
    # so each moves to the middle of its cell.
    half_cell = 0.5 ** (sobol.bits + 1)
    return special.ndtri(corners + half_cell)
