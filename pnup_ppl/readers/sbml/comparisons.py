"""Watch the triggers' comparisons with `Event`s, and keep their truths in the state.

A solver lands within its own error of a crossing, on either side, so a comparison's truth cannot be
read off the state there. It is set by an `Event` for each direction instead. Each comparison has
two truths: the *current* one, and the one that the triggers have *seen*. Where the two differ,
SBML's events have yet to respond. They share one entry of the state, since the filter's cost grows
with the cube of the number of entries.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import float_type
from pnup_ppl.readers.sbml.formulas import Evaluation
from pnup_ppl.readers.sbml.system import State, System
from pnup_ppl.readers.sbml.triggers import Comparison, Triggers
from pnup_ppl.system.events import Event
from pnup_ppl.system.timetable import MEMORY

TRUTHS = MEMORY
"""The key of the truths in the state."""

_MARGIN_IN_ROUNDINGS = 256
"""Sides that differ by less count as equal. So an output at t = 5 shows the state after an event
with t ≥ 5, and before one with t > 5. By judgement: the solver resolves times to 16 roundings."""
_SHARE_OF_MARGIN = 1 / 16
"""A gap within this share of the margin has not moved but for rounding. By judgement."""


class Truths(NamedTuple):
    seen: Bool[Array, "C"]
    current: Bool[Array, "C"]
    were_equal: Bool[Array, "C"]
    """Whether the sides were equal at the start or after an assignment, and have not crossed."""

    @classmethod
    def of(cls, y: State) -> Truths:
        code = y.get(TRUTHS, jnp.zeros(0))
        were_equal = code > 3.5
        seen = code - 4 * were_equal > 1.5
        return cls(seen, code - 4 * were_equal - 2 * seen > 0.5, were_equal)

    def encoded(self) -> Float[Array, "C"]:
        return (4 * self.were_equal + 2 * self.seen + self.current).astype(float_type())


class Gaps(NamedTuple):
    """Each comparison is true where its gap exceeds its margin."""

    gap: Float[Array, "*C"]
    margin: Float[Array, "*C"]

    @property
    def are_closed(self) -> Bool[Array, "*C"]:
        return self.gap**2 <= (_SHARE_OF_MARGIN * self.margin) ** 2


@dataclasses.dataclass(frozen=True)
class Comparisons:
    system: System
    triggers: Triggers

    def events(self) -> list[Event]:
        return [
            Event(
                functools.partial(self._level, index, direction),
                functools.partial(self._crossed, index, direction),
                direction=direction,
                replace=True,
            )
            for index in range(len(self.triggers.comparisons))
            for direction in (1, -1)
        ]

    def at(
        self, t: Any, y: State, params: Mapping[str, Any], truths: Bool[Array, "C"]
    ) -> Evaluation:
        known = {x.symbol: truths[i] for i, x in enumerate(self.triggers.comparisons)}
        return self.system.at(t, y, params, known)

    def afresh(self, t: Any, y: State, params: Mapping[str, Any]) -> Truths:
        """Return the truths as the state shows them."""
        truths = are_closed = jnp.zeros(len(self.triggers.comparisons), bool)
        for _ in range(self.triggers.depth):
            gaps = self._gaps(self.at(t, y, params, truths))
            truths, are_closed = gaps.gap > gaps.margin, gaps.are_closed
        return Truths(truths, truths, are_closed)

    def after_change(
        self, t: Any, old: State, new: State, params: Mapping[str, Any], truths: Truths
    ) -> Truths:
        """Return the truths after an assignment. Only the gaps that it moved are read anew."""
        if not self.triggers.comparisons:
            return truths
        before = self._gaps(self.at(t, old, params, truths.current))
        renewed = truths
        for _ in range(self.triggers.depth):
            after = self._gaps(self.at(t, new, params, renewed.current))
            has_moved = abs(after.gap - before.gap) > _SHARE_OF_MARGIN * after.margin
            holds = after.gap > after.margin
            seen, current = (jnp.where(has_moved, holds, truth) for truth in truths[:2])
            renewed = Truths(seen, current, after.are_closed)
        return renewed

    def _level(
        self, index: int, direction: int, t: Any, y: State, params: Mapping[str, Any]
    ) -> Array:
        _, current, were_equal = Truths.of(y)
        gap, margin = _gap_of(self.triggers.comparisons[index], self.at(t, y, params, current))
        if direction < 0:
            return gap - margin
        # An assignment such as x = 0 leaves x > 0 false, but too near its crossing for the solver
        # to tell. So the level is kept well below zero until the sides part. Sides that merely pass
        # each other must not meet that leap.
        is_level = were_equal[index] & ~current[index] & Gaps(gap, margin).are_closed
        return gap - margin - jnp.where(is_level, 1 + margin, 0)

    def _crossed(self, index: int, direction: int, t: Any, y: State, params: Any) -> State:
        truths = Truths.of(y)
        is_this = np.arange(len(self.triggers.comparisons)) == index
        current = jnp.where(is_this, direction > 0, truths.current)
        return {TRUTHS: Truths(truths.seen, current, truths.were_equal & ~is_this).encoded()}

    def _gaps(self, now: Evaluation) -> Gaps:
        each = [_gap_of(comparison, now) for comparison in self.triggers.comparisons]
        return Gaps(*map(jnp.stack, zip(*each, strict=True)))


def _gap_of(comparison: Comparison, now: Evaluation) -> Gaps:
    floats = jnp.finfo(float_type())
    # The size is smooth, unlike a sum of absolute values, whose kinks the solver would search for.
    size = jnp.sqrt(now.number(comparison.squared_size) + floats.tiny**0.5)
    margin = _MARGIN_IN_ROUNDINGS * floats.eps * jnp.where(jnp.isfinite(size), size, 0)
    return Gaps(gap=jnp.asarray(now.number(comparison.gap), float_type()), margin=margin)
