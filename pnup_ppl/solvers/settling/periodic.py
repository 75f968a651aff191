"""Repeat one period until the state repeats too.

Let Φ take a state through a period, with the Jacobian A and the residual r = Φ(y) − y. As far as Φ
is linear, m more periods move the state by

    s = (I + A + ... + A^(m−1))·r,   and leave the residual Aᵐ·r.

So a drug with a half-life of a thousand doses need not be followed through each. The search leaps
by s, checks the residual that it finds against that forecast, and adapts m as it would a step size.
For a large m this is Newton's method. But a leap only goes where the system itself would, so it
keeps conserved totals, and is not drawn to an unstable regime.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.solvers.settling.system import Found, System, positive_sizes, select
from pnup_ppl.solvers.settling.totals import running_totals

# These constants were chosen by judgement. tests/solvers/test_steady_state.py holds the states that
# they give to closed forms.
_MOST_DOUBLINGS = 16
"""The longest leap is two to this power of periods."""
_DOUBLINGS_GAINED = 3
_DOUBLINGS_LOST = 2
_MOST_LEAPS = 500
_FORECAST_ERROR = 0.1
"""A leap stands if the residual misses its forecast by less than this share of the old one."""
_LEAST_REMAINDER = 0.01
"""No leap takes a state below this share of its value, lest it pass zero. A state may seem to die
out and then recover, as an epidemic does."""
_TOLERANCE_IN_RTOL = 10
_NOISY_LEAPS = 8
"""After so many leaps in which the residual was only the solver's noise, it can get no smaller."""
_LEAST_SHARE_OF_PEAK = 1e-8
_NO_EFFECT = 0.01
"""A total is read by a jump or an event if its column of A is further from the identity's."""
_GAIN_IN_RTOL = 1000
"""A total still grows if a period adds more than so many rtol of the most that any has added."""


class _Point(NamedTuple):
    """A state, and the map over one period near it."""

    y: Float[Numeric, "d n"]
    residual: Float[Numeric, "d n"]
    jacobian: Float[Numeric, "d d n"]
    peak: Float[Numeric, "d n"]
    """Each state's largest size within the period."""
    is_total: Bool[Numeric, "d n"]
    """A running total is carried along, but has no say in the search."""

    def norm(self, x: Float[Numeric, "d n"]) -> Float[Numeric, "n"]:
        return namespace(x, self).where(self.is_total, 0, abs(x)).max(axis=0)


class _Leap(NamedTuple):
    """A forecast, in units of the states' sizes."""

    move: Float[Numeric, "d n"]
    residual: Float[Numeric, "d n"]
    doublings: Int[Numeric, "n"]


_Doubled = tuple[Numeric, Numeric, _Leap]
"""A power of A, the move over so many periods, and the longest leap that is allowed so far."""


class _Search(NamedTuple):
    point: _Point
    sizes: Float[Numeric, "d n"]
    highest_peak: Float[Numeric, "d n"]
    highest_gain: Float[Numeric, "d n"]
    leap: _Leap
    """The leap to try next."""
    noisy_leaps: Int[Numeric, "n"]
    settled: Bool[Numeric, "n"]
    active: Bool[Numeric, "n"]


def find_periodic_regime(
    system: System, start: Float[Numeric, "d n"], wanted: Bool[Numeric, "n"]
) -> Found:
    xp, totals = system.xp, running_totals(system)
    d, n = start.shape
    rtol = system.accuracy.rtol

    def try_leap(old: _Search, count: Numeric) -> _Search:
        y = old.point.y + old.sizes * old.leap.move
        trial, solved = _linearise(system, y, old.sizes, old.active)
        if totals is not None:
            trial = _with_totals(trial, totals, old.sizes)
        miss = trial.norm(trial.residual / old.sizes - old.leap.residual)
        is_as_forecast = miss <= _FORECAST_ERROR * trial.norm(old.point.residual / old.sizes)
        is_noise = ~is_as_forecast & (trial.norm(trial.residual / old.sizes) <= rtol)
        is_one_period = old.leap.doublings == 0
        point = select(solved & (is_as_forecast | is_noise | is_one_period), trial, old.point)
        change = xp.where(solved & is_as_forecast, _DOUBLINGS_GAINED, -_DOUBLINGS_LOST)

        highest_peak = xp.maximum(old.highest_peak, point.peak)
        sizes = positive_sizes(xp.maximum(point.peak, _LEAST_SHARE_OF_PEAK * highest_peak))
        leap, remaining = _forecast(point, sizes, old.leap.doublings + change, rtol)
        is_stable = point.norm(remaining) <= 2**_MOST_DOUBLINGS * _TOLERANCE_IN_RTOL * rtol
        noisy_leaps = xp.where(solved & is_stable, old.noisy_leaps + is_noise, 0)
        is_close = point.norm(remaining) <= _TOLERANCE_IN_RTOL * rtol
        settled = solved & (is_close | (is_noise & (noisy_leaps >= _NOISY_LEAPS)))
        point = point._replace(
            y=point.y + xp.where(settled & is_close & ~point.is_total, sizes * remaining, 0)
        )
        active = ~settled & (solved | ~is_one_period) & (count < _MOST_LEAPS)
        gain = xp.maximum(old.highest_gain, abs(point.residual))
        return _Search(point, sizes, highest_peak, gain, leap, noisy_leaps, settled, active)

    zero, none = xp.zeros_like(start), xp.zeros(n, int)
    first = _Search(
        point=_Point(start, zero, xp.zeros((d, d, n), start.dtype), zero, zero > 0),
        sizes=positive_sizes(abs(start)),
        highest_peak=zero,
        highest_gain=zero,
        leap=_Leap(move=zero, residual=zero, doublings=none),
        noisy_leaps=none,
        settled=none > 0,
        active=wanted & xp.isfinite(start).all(axis=0),
    )
    end = system.repeat(try_leap, first)
    jacobian = _in_units(end.point.jacobian, end.sizes)
    grows = end.point.is_total & (abs(end.point.residual) > _GAIN_IN_RTOL * rtol * end.highest_gain)
    y = xp.where(grows, system.y0, end.point.y)
    return Found(y, end.settled, end.sizes, None, jacobian, None if totals is None else grows)


def _with_totals(point: _Point, totals: Bool[Numeric, "d n"], sizes: Numeric) -> _Point:
    """A total's column is the identity's. The noise of a difference would grow with its powers."""
    xp, identity = namespace(point, totals), np.eye(len(sizes), dtype=sizes.dtype)[..., None]
    effects = abs(point.jacobian - identity) * sizes / sizes[:, None]
    of_others = xp.where(totals[:, None] & (identity == 0), 0, effects)
    is_total = totals & (of_others.max(axis=0) <= _NO_EFFECT)
    jacobian = xp.where(is_total & (~totals[:, None] | (identity > 0)), identity, point.jacobian)
    return point._replace(jacobian=jacobian, is_total=is_total)


def _linearise(
    system: System,
    y: Float[Numeric, "d n"],
    sizes: Float[Numeric, "d n"],
    wanted: Bool[Numeric, "n"],
) -> tuple[_Point, Bool[Numeric, "n"]]:
    """Take A from differences, whose solves are further nodes of the same loop.

    A step of √rtol balances the solver's noise against the curvature of Φ.
    """
    xp, (d, n) = system.xp, y.shape
    steps = xp.sqrt(system.accuracy.rtol) * sizes
    starts = y[:, None] + xp.eye(d, d + 1, 1, y.dtype)[..., None] * steps[:, None]
    stretch = system.solve(starts.reshape(d, -1), xp.tile(wanted, d + 1))
    ends, peak, solved = (
        x.reshape(*x.shape[:-1], d + 1, n) for x in (stretch.y, stretch.peak, stretch.solved)
    )
    # A state at the edge of f's domain cannot be moved, and is taken to have no effect.
    jacobian = xp.where(solved[1:], (ends[:, 1:] - ends[:, :1]) / steps, 0)
    return _Point(y, ends[:, 0] - y, jacobian, peak[:, 0], xp.zeros(y.shape, bool)), solved[0]


def _forecast(
    point: _Point, sizes: Float[Numeric, "d n"], most_doublings: Int[Numeric, "n"], rtol: Numeric
) -> tuple[_Leap, Float[Numeric, "d n"]]:
    """Return the longest leap that is allowed, and the move of the longest of all."""
    xp = namespace(point)
    # A state that rests at zero stays there, however unstable that is.
    power = _in_units(xp.where(point.peak > 0, point.jacobian, 0), sizes)
    y, residual = point.y / sizes, point.residual / sizes
    following = y + residual

    def times(matrix: Float[Numeric, "n d d"], x: Float[Numeric, "d n"]) -> Float[Numeric, "d n"]:
        return xp.einsum("nij,jn->in", matrix, x)

    def double(doublings: Numeric | int, carry: _Doubled) -> _Doubled:
        power, move, best = carry
        move = move + times(power, move)
        power = power @ power
        leap = _Leap(move, times(power, residual), best.doublings + 1)
        stays = (y + move) * following >= _LEAST_REMAINDER * following**2
        is_allowed = (stays | (abs(following) <= rtol) | point.is_total).all(axis=0)
        is_allowed &= xp.isfinite(leap.residual).all(axis=0)
        is_allowed &= (leap.doublings == doublings) & (doublings <= most_doublings)
        return power, move, select(is_allowed, leap, best)

    one_period = _Leap(residual, times(power, residual), xp.zeros_like(most_doublings))
    carry = (power, residual, one_period)
    if xp is np:
        for doublings in range(1, _MOST_DOUBLINGS + 1):
            carry = double(doublings, carry)
    else:
        carry = jax.lax.fori_loop(1, _MOST_DOUBLINGS + 1, double, carry)
    _, move, best = carry
    return best, xp.where((residual == 0).all(axis=0), 0, move)


def _in_units(
    jacobian: Float[Numeric, "d d n"], sizes: Float[Numeric, "d n"]
) -> Float[Numeric, "n d d"]:
    return namespace(jacobian, sizes).moveaxis(jacobian * sizes / sizes[:, None], -1, 0)
