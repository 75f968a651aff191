"""Follow functions of the solution through one step. `common/proxy.py` describes the method."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import (
    Kind,
    Value,
    dot,
    larger,
    or_zero,
    polynomial,
    smaller,
    total,
    where,
)
from pnup_ppl.solvers.common import proxy as rules
from pnup_ppl.solvers.native_loop.functions import Function
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes

SHARES: list[float] = rules.SHARES.tolist()
_MEANS = [1 / (1 - i**2) if i % 2 == 0 else 0 for i in range(rules.DEGREE + 1)]
"""The mean of each Chebyshev polynomial."""
_CLOSE = 1e-11
"""A search ends with a step of this share. Newton's method then leaves about its square."""


class Piece(NamedTuple):
    """A part of a step over which a function is monotone."""

    start: Value
    end: Value
    first: Value
    last: Value
    """These two are the values at its ends."""


class Proxy:
    """The polynomial through given values at `SHARES`."""

    def __init__(self, code: Code, values: Sequence[Value]) -> None:
        self._code = code
        self.values = values
        self._rises = [value - values[0] for value in values[1:]]
        self._quotient = q = [dot(row, self._rises) for row in rules.TO_QUOTIENT]
        self._slope = [total(q[i : i + 2]) * (i + 1.0) for i in range(len(q))]
        self._bend = [c * (2.0 * i) for i, c in enumerate(self._slope) if i]
        self.low, self.high = (functools.reduce(f, values) for f in (smaller, larger))
        self.range = self.high - self.low
        rows = rules.TO_CHEBYSHEV[rules.EXACT_DEGREE + 1 :, 1:]
        self.misfit = total(abs(dot(row, self._rises)) for row in rows)
        """It falls as the fifth power of h, and is not finite unless all values are."""

    def at(self, share: Value) -> Value:
        return self.values[0] + share * polynomial(2.0 * share - 1.0, self._quotient)

    def slope(self, share: Value) -> Value:
        return polynomial(2.0 * share - 1.0, self._slope)

    def mean(self) -> Value:
        return self.values[0] + dot((_MEANS @ rules.TO_CHEBYSHEV)[1:], self._rises)

    def misfit_over(self, allowed: Value, eps: float) -> Value:
        return self.misfit / (allowed + rules.ROUNDINGS * eps * abs(self.values[0]) + TINY)

    @contextlib.contextmanager
    def pieces(self, end: Value = 1.0) -> Iterator[Piece]:
        """Run the enclosed code for each monotone piece in turn, from θ = 0 to `end`."""
        code = self._code
        slopes = [self.slope(share) for share in SHARES]
        code.compute(*slopes, *self._bend)
        start, passed, is_done = code.local(0.0), code.local(0.0), code.local(False)
        with code.loop(lambda: ~is_done.value):
            # Two neighbouring points bracket a turning point if their slopes differ in sign.
            cell, since = Piece(0.0, math.inf, 0.0, 0.0), passed.value
            for i in reversed(range(rules.DEGREE)):
                turns = ((slopes[i] > 0) ^ (slopes[i + 1] > 0)) & (since < SHARES[i + 1])
                candidate = (*SHARES[i : i + 2], *slopes[i : i + 2])
                cell = Piece(*map(functools.partial(where, turns), candidate, cell))
            has_turn, stop = cell.end < math.inf, code.local(end)
            with code.when(has_turn):
                stop.value = self._root(self.slope, self._bend_at, cell)
            piece = Piece(start.value, stop.value, self.at(start.value), self.at(stop.value))
            yield piece
            start.value, passed.value, is_done.value = piece.end, cell.end, ~has_turn

    def crossing(self, piece: Piece, level: Value) -> Value:
        """Return the share at which a piece meets a level."""
        piece = piece._replace(first=piece.first - level, last=piece.last - level)
        return self._root(lambda share: self.at(share) - level, self.slope, piece)

    def _bend_at(self, share: Value) -> Value:
        return polynomial(2.0 * share - 1.0, self._bend)

    def _root(
        self, function: Callable[[Value], Value], derivative: Callable[[Value], Value], piece: Piece
    ) -> Value:
        """Use Newton's method, and bisect where that would leave the piece."""
        code, is_rising = self._code, piece.last > piece.first
        secant = piece.start + (piece.end - piece.start) * piece.first / (piece.first - piece.last)
        low, high, guess = map(code.local, (piece.start, piece.end, secant))
        remaining = code.local(float(rules.MOST_ITERATIONS))
        with code.loop(lambda: remaining.value > 0):
            share = guess.value
            value = function(share)
            is_beyond = ~((value > 0) ^ is_rising)
            low.value = where(is_beyond, low.value, share)
            high.value = where(is_beyond, share, high.value)
            newton = share - value / derivative(share)
            is_inside = (newton >= low.value) & (newton <= high.value)
            guess.value = better = where(is_inside, newton, 0.5 * (low.value + high.value))
            is_open = abs(better - share) > _CLOSE * share
            remaining.value = where(is_open, remaining.value - 1.0, 0.0)
        return guess.value


class Samples:
    """The results of a function at `SHARES` of a step, and once more at a perturbed state."""

    def __init__(
        self, lanes: Lanes, function: Function, evaluate: Callable[[], None] | None = None
    ) -> None:
        """`evaluate` calls the function, if that takes more than a call."""
        self._lanes, self._code = lanes, lanes.code
        self._function, self._evaluate = function, evaluate or function
        self._count = len(function.results)
        self._values = self._code.scratch((len(SHARES) + 1) * self._count)

    def take(self, since: Value = 0.0, until: Value = 1.0) -> None:
        """Sample the part of the step between two shares."""
        code, lanes, y = self._code, self._lanes, self._lanes.functions.y.values
        share_of = code.constants([*SHARES, 1.0], Kind.REAL)
        spread_of = code.constants([0.0] * len(SHARES) + [1.0], Kind.REAL)
        weight_of = unequal_weights(lanes)
        read = self._function.read_of(y)
        for j in code.range(len(SHARES) + 1):
            share = share_of(j) * (until - since) + since
            lanes.set_share(share)
            for i in code.each(read, lanes.d):
                y[i] = lanes.curve(i, share) + spread_of(j) * weight_of(i) * lanes.tolerance[i]
            self._evaluate()
            self._values.part(j * self._count, self._count).assign(self._function.results)

    def of(self, row: Value) -> list[Value]:
        return [self._values[row + j * self._count] for j in range(len(SHARES))]

    def leeway(self, row: Value) -> Value:
        """Return how far a result moves if the state errs by its tolerance."""
        last, perturbed = (self._values[row + (len(SHARES) + j) * self._count] for j in (-1, 0))
        return or_zero(abs(perturbed - last))


def unequal_weights(lanes: Lanes) -> Callable[[Value], Value]:
    weights = rules.unequal_weights(np.zeros(lanes.d))  # type: ignore[arg-type]
    return lanes.code.constants(weights.ravel().tolist(), Kind.REAL)


def reject_misfit(lanes: Lanes, misfit: Value, shortest: Value) -> None:
    """Count a misfit as an error, but let a step below `shortest` pass, as one must at a kink."""
    ratio = lanes.h / shortest
    square = ratio * ratio
    lanes.reject_unless(smaller(misfit, square * square * ratio))
