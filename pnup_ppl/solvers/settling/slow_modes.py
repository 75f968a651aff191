"""A last look for a process that is so slow that its slope is lost among the terms of the others.

A very long stretch shows it. But rounding moves a conserved total over such a stretch too, so the
state is followed further only if it has moved more than rounding could have moved it.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.solvers.settling.system import System, select

# These constants were chosen by judgement. tests/solvers/test_steady_history.py holds them to slow
# modes of many sizes, and to conserved totals.
_DRIFT = 1e-3
"""The first stretch is so long that a rounding of the fastest slope's terms adds up to this share
of a state. Its steps have that rtol too, since they need only tell whether the state moves."""
_NOISE_PROBES = 3
_MARGIN_OVER_NOISE = 64
_LEAST_MOVE_IN_RTOL = 0.01
_GROWTH = 3
_MOST_STRETCHES = 8


class _Creep(NamedTuple):
    y: Float[Numeric, "d n"]
    moved: Float[Numeric, "n"]
    is_at_rest: Bool[Numeric, "n"]
    active: Bool[Numeric, "n"]


def after_slow_modes(
    system: System,
    y: Float[Numeric, "d n"],
    sizes: Float[Numeric, "d n"],
    wanted: Bool[Numeric, "n"],
    totals: Bool[Numeric, "d n"] | None,
) -> tuple[Float[Numeric, "d n"], Bool[Numeric, "n"]]:
    """Return the state, and False if it still moves. Running totals stay as they are."""
    xp, rtol, eps = system.xp, system.accuracy.rtol, float(np.finfo(y.dtype).eps)
    rate = (system.size_of_terms(y, sizes) / sizes).max(axis=0)
    length = _DRIFT / (eps * xp.where(rate > 0, rate, np.inf))
    loose = dataclasses.replace(
        system, accuracy=system.accuracy._replace(rtol=y.dtype.type(_DRIFT))
    )
    least = xp.maximum(_LEAST_MOVE_IN_RTOL * rtol, _MARGIN_OVER_NOISE**2 * eps)

    def follow(old: _Creep, count: Numeric) -> _Creep:
        stretch = loose.solve(old.y, old.active, length * _GROWTH**count, sizes)
        end = stretch.y if totals is None else xp.where(totals, old.y, stretch.y)
        moved = (abs(end - old.y) / sizes).max(axis=0)
        is_at_rest = stretch.solved & (moved <= 10 * rtol) & (moved <= old.moved / 2)
        if xp is not np or count == 0:
            is_noise = ~stretch.solved | (moved <= least)
            if xp is not np or (old.active & ~is_noise).any():
                drift = xp.fmin(_MARGIN_OVER_NOISE * length * _noise(system, y, sizes), _DRIFT)
                is_noise |= moved <= drift
            is_at_rest = xp.where(count == 0, is_noise, is_at_rest)
        active = ~is_at_rest & stretch.solved & (count + 1 < _MOST_STRETCHES)
        return _Creep(select(is_at_rest, old.y, end), moved, is_at_rest, active)

    end = system.repeat(follow, _Creep(y, xp.zeros_like(rate), ~wanted, wanted))
    return end.y, end.is_at_rest


def _noise(
    system: System, y: Float[Numeric, "d n"], sizes: Float[Numeric, "d n"]
) -> Float[Numeric, "n"]:
    """Return the rounding of the slopes, from how well a small difference meets the derivative.

    It is about that of their terms, but far less where they are written as k·(a − b).
    """
    xp, eps = system.xp, float(np.finfo(y.dtype).eps)
    slope, noise = system.slopes(y, 0 * y), 0 * y
    for share in np.random.default_rng(0).uniform(0, eps**0.45, (_NOISE_PROBES, len(y), 1)):
        near = y + share.astype(y.dtype) * sizes
        miss = abs(system.slopes(near, 0 * y) - slope) - system.response(y, near - y)
        noise = xp.maximum(noise, abs(miss))
    return (noise / sizes).max(axis=0)
