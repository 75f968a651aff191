"""Give the inputs of one name the same scores in two responses.

If their priors are equal, the inputs then have equal values. If not, each must be a rising function
of its score, so that they stand at the same quantile. Most priors are that already.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from pnup_ppl.quadrature.sobol import sobol_normals
from pnup_ppl.questions.quantities.response import Factor, Scores, Space

# These constants were chosen by judgement.
_PROBES = 256
_PROBED_SCORES = np.linspace(-4, 4, 129)
_TABLE_SIZE = 2**16
"""A prior that is no monotone function of one score is sorted in a table of so many draws."""
_SAME_VALUE = 1e-6
"""Values count as equal within this share, since one prior may have been written in float32."""
_LEAST_CORRELATION = 0.9

ToOwn = Callable[[Scores], Scores]
"""Turns the shared scores of an input into those that one response expects."""


class Pairing(NamedTuple):
    space: Space
    """The inputs of both responses, each name once."""
    for_first: ToOwn
    for_second: ToOwn


class _Ranked(NamedTuple):
    num_scores: int
    to_own: ToOwn
    pool_size: int | None


def pair(first: Space, second: Space) -> Pairing:
    others = {factor.name: factor for factor in second.factors}
    shared: dict[str, Factor] = {}
    of_first: dict[str, ToOwn] = {}
    of_second: dict[str, ToOwn] = {}
    for factor in first.factors:
        name = factor.name
        shared[name] = factor
        if name in others and not _need_no_ranking(factor, others[name]):
            a, b = _ranked(factor), _ranked(others[name])
            if a.num_scores != b.num_scores or _size(factor) != _size(others[name]):
                raise ValueError(
                    f"contrast: the two priors of {name} have other shapes or kinds, so their "
                    "values cannot be paired; give each entry a prior of its own, or rename one "
                    "input to make the two independent"
                )
            of_first[name], of_second[name] = a.to_own, b.to_own
            shared[name] = Factor(
                name,
                a.num_scores,
                lambda z, own=factor, to_own=a.to_own: own.values(to_own(z)),  # type: ignore[misc]
                min(filter(None, (a.pool_size, b.pool_size)), default=None),
            )
    space = Space(
        tuple((shared | {k: v for k, v in others.items() if k not in shared}).values()), first.seed
    )
    columns = {factor.name: where for factor, where in space.columns()}

    def for_side(side: Space, maps: dict[str, ToOwn]) -> ToOwn:
        def to_own(z: Scores) -> Scores:
            names = (factor.name for factor in side.factors)
            parts = (maps.get(name, _unchanged)(z[:, columns[name]]) for name in names)
            return np.hstack([z[:, :0], *parts])

        return to_own

    return Pairing(space, for_side(first, of_first), for_side(second, of_second))


def unpaired(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> list[str]:
    """Return the inputs of one name whose draws do not stand at about the same quantiles."""

    def are_paired(a: np.ndarray, b: np.ndarray) -> bool:
        if a.shape != b.shape:
            return False
        entries = zip(a.reshape(len(a), -1).T, b.reshape(len(b), -1).T, strict=True)
        return all(_rise_together(x, y) for x, y in entries)

    return [name for name in first if name in second and not are_paired(first[name], second[name])]


def _rise_together(a: Float[np.ndarray, "n"], b: Float[np.ndarray, "n"]) -> bool:
    """Ties in either are broken by the other, so that a discrete input can pass."""
    if np.array_equal(a, b):
        return True
    ranks = [np.lexsort(keys).argsort() for keys in ((b, a), (a, b))]
    return bool(np.corrcoef(np.array(ranks, float))[0, 1] >= _LEAST_CORRELATION)


def _need_no_ranking(a: Factor, b: Factor) -> bool:
    if a.num_scores != b.num_scores:
        return False
    z = np.random.default_rng(0).standard_normal((_PROBES, a.num_scores))
    first, second = a.values(z), b.values(z)
    if first.shape == second.shape and np.allclose(first, second, rtol=_SAME_VALUE, atol=0):
        return True
    # Two models may read different sites of the same posterior. Its draws are then paired by row.
    is_same_pool = a.pool_size is not None and a.pool_size == b.pool_size
    return is_same_pool and max(first.shape[1], second.shape[1]) > 1


def _ranked(factor: Factor) -> _Ranked:
    """Return scores in which each entry of the input rises, as far as that is possible."""
    count, size = factor.num_scores, _size(factor)
    if count == size:
        signs = np.array([_trend(factor, entry) for entry in range(count)])
        if size > 1 or signs.all():
            return _Ranked(count, lambda z: np.where(signs < 0, -z, z), factor.pool_size)
    if size > 1:
        return _Ranked(count, _unchanged, factor.pool_size)
    table = (
        sobol_normals(_TABLE_SIZE, count, np.random.default_rng(0)) if count else np.empty((1, 0))
    )
    table = table[factor.values(table)[:, 0].argsort(kind="stable")]

    def look_up(z: Scores) -> Scores:
        rows = (special.ndtr(z[:, 0]) * len(table)).astype(int)
        return table[np.minimum(rows, len(table) - 1)]

    return _Ranked(1, look_up, _TABLE_SIZE)


def _trend(factor: Factor, entry: int) -> int:
    """Return 1 if an entry rises with its own score, −1 if it falls, and 0 if it does both."""
    z = np.outer(_PROBED_SCORES, np.arange(factor.num_scores) == entry)
    steps = np.diff(factor.values(z)[:, entry])
    return 1 if (steps >= 0).all() else -1 if (steps <= 0).all() else 0


def _size(factor: Factor) -> int:
    return factor.values(np.zeros((1, factor.num_scores))).shape[1]


def _unchanged(z: Scores) -> Scores:
    return z
