"""Follow a system over ever longer stretches of time, until it is at rest.

A small change proves nothing, since a slower process may still be under way. So a state is at rest
only once its slope is lost in the rounding of the terms that make it up. Near an equilibrium the
long Rosenbrock steps are those of Newton's method, and get there in a few more steps.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.solvers.settling.slow_modes import after_slow_modes
from pnup_ppl.solvers.settling.system import Found, System, positive_sizes
from pnup_ppl.solvers.settling.totals import running_totals

# These constants were chosen by judgement. tests/solvers/test_steady_state.py holds the states that
# they give to closed forms.
_FIRST_TIME_CONSTANTS = 8
"""The first stretch lasts so many of the fastest time constants at the start."""
_GROWTH = 4
"""Each stretch is this many times the last. A system that is long at rest is not followed much
further, since its conserved totals would drift by rounding."""
_MOST_STRETCHES = 40
_STRETCHES_FOR_STILLNESS = 20
"""After so many, a state also counts as resting if a whole stretch has not moved it."""
_LEAST_SHARE_OF_SWING = 1e-6
"""A state that swings about zero ends as the rounding of the others, which no step can resolve. As
in a single solve, it keeps its digits down to this share of its peak in any stretch."""
_ROUNDINGS = 256
_NOTABLE_GROWTH = 1e-3


class _Search(NamedTuple):
    y: Float[Numeric, "d n"]
    peak: Float[Numeric, "d n"]
    swings: Bool[Numeric, "d n"]
    slope: Float[Numeric, "d n"]
    accumulates: Bool[Numeric, "d n"]
    is_balanced: Bool[Numeric, "n"]
    length: Float[Numeric, "n"]
    elapsed: Float[Numeric, "n"]
    num_steps: Int[Numeric, "n"]
    seems_settled: Bool[Numeric, "n"]
    settled: Bool[Numeric, "n"]
    active: Bool[Numeric, "n"]


def find_equilibrium(
    system: System, start: Float[Numeric, "d n"], wanted: Bool[Numeric, "n"]
) -> Found:
    xp, totals = system.xp, running_totals(system)
    is_total = False if totals is None else totals
    floats = xp.finfo(start.dtype)
    rounding = _ROUNDINGS * floats.eps

    def follow(old: _Search, count: Numeric) -> _Search:
        least_sizes = xp.where(old.swings, _LEAST_SHARE_OF_SWING * old.peak, 0)
        stretch = system.solve(old.y, old.active, old.length, least_sizes)
        y, peak = stretch.y, xp.maximum(old.peak, stretch.peak)
        slope = system.slopes(y, system.accuracy.rtol * peak)
        is_balanced = abs(slope) <= rounding * system.size_of_terms(y, abs(y))

        # A state that decays to zero is never balanced. It is done once it is negligible beside
        # its peak and does not grow. One more stretch finds any small value at which it stays.
        is_negligible = abs(slope) <= rounding * system.size_of_terms(y, peak)
        is_still = abs(y - old.y) <= system.accuracy.rtol * peak
        is_still &= count >= _STRETCHES_FOR_STILLNESS
        grows = xp.sign(y) * slope * old.length > _NOTABLE_GROWTH * abs(y)
        accumulates = (
            is_total & ~is_negligible & (abs(slope) >= (1 - _NOTABLE_GROWTH) * abs(old.slope))
        )
        is_balanced |= accumulates
        seems_settled = (is_balanced | ((is_negligible | is_still) & ~grows)).all(axis=0)
        settled = stretch.solved & (is_balanced.all(axis=0) | (seems_settled & old.seems_settled))

        num_steps = old.num_steps + stretch.num_steps
        may_go_on = (num_steps < system.accuracy.max_steps) & (count < _MOST_STRETCHES)
        return _Search(
            y=y,
            peak=peak,
            swings=old.swings | stretch.swings,
            slope=slope,
            accumulates=accumulates,
            is_balanced=is_balanced.all(axis=0),
            length=_GROWTH * old.length,
            elapsed=old.elapsed + old.length,
            num_steps=num_steps,
            seems_settled=seems_settled,
            settled=settled,
            active=stretch.solved & ~settled & may_go_on,
        )

    sizes = positive_sizes(abs(start))
    rate = (system.size_of_terms(start, sizes) / sizes).max(axis=0)
    no = xp.zeros(len(wanted), bool)
    first = _Search(
        y=start,
        peak=abs(start),
        swings=xp.zeros(start.shape, bool),
        slope=xp.zeros_like(start),
        accumulates=xp.zeros(start.shape, bool),
        is_balanced=no,
        length=xp.where(rate > 0, _FIRST_TIME_CONSTANTS / rate, 1).clip(max=floats.eps**-0.5),
        elapsed=xp.zeros_like(rate),
        num_steps=xp.zeros(len(wanted), int),
        seems_settled=no,
        settled=no,
        active=wanted & xp.isfinite(start).all(axis=0),
    )
    end = system.repeat(follow, first)
    y = xp.where(end.accumulates, system.y0, end.y)
    sizes = positive_sizes(xp.where(end.accumulates, abs(y), end.peak))
    y, is_at_rest = after_slow_modes(system, y, sizes, end.settled & end.is_balanced, totals)
    left_out = None if totals is None else end.accumulates
    return Found(y, end.settled & is_at_rest, sizes, end.elapsed, None, left_out)
