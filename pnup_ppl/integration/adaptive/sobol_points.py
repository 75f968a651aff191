"""Quasi-random normal points from two independent Sobol sequences.

A sequence can be wrong about an interaction in the same way in all of its blocks. The second one is
scrambled apart and takes the variables in another order, so that this shows.
"""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import make_read_only
from pnup_ppl.core.seeds import generator
from pnup_ppl.quadrature.sobol import sobol_normals

NUM_SEQUENCES = 2
# Scrambling takes milliseconds, which a small propagation would notice, so short sequences are
# remembered. These limits were chosen by judgement, and hold them to 8 MiB in all.
_MOST_REMEMBERED_FLOATS = 2**16
_REMEMBERED_SEQUENCES = 16


def alternating_points(n: int, k: int, seed: tuple[int, ...]) -> Float[np.ndarray, "n k"]:
    """Return points from the two sequences in turn. A larger n extends them."""
    if n * k <= _MOST_REMEMBERED_FLOATS:
        return _remembered_points(n, k, seed)
    return _generate_points(n, k, seed)


def by_sequence(alternating: np.ndarray) -> np.ndarray:
    """Reorder the rows so that all those of the first sequence come first."""
    return np.concatenate([alternating[0::2], alternating[1::2]])


def _generate_points(n: int, k: int, seed: tuple[int, ...]) -> Float[np.ndarray, "n k"]:
    first_rng = generator(seed, 0)
    second_rng = generator(seed, 1)
    each = (n + 1) // 2
    first = sobol_normals(each, k, first_rng)
    second = sobol_normals(each, k, second_rng)[:, second_rng.permutation(k)]
    z = np.stack([first, second], axis=1).reshape(-1, k)[:n]
    make_read_only(z)
    return z


_remembered_points = functools.lru_cache(maxsize=_REMEMBERED_SEQUENCES)(_generate_points)
