"""What a reverse pass needs of the way forward, in bounded memory.

Each part of the loop that changes a carried number leaves a *record*: the arrays that its transpose
needs, and the number of the routine that applies it. The way back takes them from last to first.

A node's tape is a ring, so a long solve keeps only its end. For the rest, the solve is run again,
with a *checkpoint* of the lane's whole state for each ringful of records. Each such stretch is then
replayed when its turn comes. That takes two more runs, and memory in the root of `max_steps`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pnup_ppl.native.arrays import Array, Variable
from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Kind, Value, apply, equal, where

_HEADER = 2
"""A node's row begins with the length of its tape, and one number for the caller."""

_LEAST_STEPS = 512
"""A ring holds so many steps at least. By judgement: few solves in a fit take more."""

_SPACING = 0.75
"""A checkpoint is made after this share of a ring, so that the round that passes it still fits."""

_ENDLESS = 2**62


class TapeSize(NamedTuple):
    ring: int
    """It is a power of two."""
    checkpoints: int
    spill: int
    """The room after the ring. A state is stored in one piece, even where the ring turns round."""

    @classmethod
    def for_steps(cls, most_steps: int, numbers_of_a_step: int, states: int) -> TapeSize:
        steps = max(_LEAST_STEPS, math.isqrt(most_steps))
        ring = 2 ** math.ceil(math.log2(steps * numbers_of_a_step))
        return cls(ring, math.ceil(most_steps * numbers_of_a_step / (_SPACING * ring)), states)

    @property
    def row(self) -> int:
        return _HEADER + self.ring + self.spill


class _Entry(NamedTuple):
    back: Callable[[], None]
    arrays: Sequence[Array]

    @property
    def length(self) -> int:
        return sum(map(len, self.arrays)) + 1


class Tape:
    """It uses the buffers "tape" and "checkpoints", and reads a `TapeSize` from "tape size"."""

    position = Variable(Kind.WHOLE)
    """The count of numbers that have been recorded."""

    def __init__(self, code: Code, node: Callable[[], Value], states: int) -> None:
        self.code, self._node, self._states = code, node, states
        self._entries: list[_Entry] = []
        # These are no part of a checkpoint.
        self._cursor, self._since, self._depth, self._ring, self._row = (
            code.scratch(1, Kind.WHOLE).masked() for _ in range(5)
        )
        """The way back has come down to the cursor. The last run began at `_since`, and so many
        checkpoints lie before the cursor."""

    def recorder(self, back: Callable[[], None], *arrays: Array) -> Callable[[], None]:
        """Return a routine that leaves a record. The way back restores the arrays for `back`."""
        if not self.code.has_adjoints:
            return lambda: None
        self._entries.append(_Entry(back, [array.values for array in arrays]))
        return functools.partial(self.code.call, functools.partial(self._write, len(self._entries)))

    def start(self) -> None:
        self._ring[0] = apply("to_whole", self.code.buffer("tape size").shared(0))
        self._row[0] = self._node() * (self._ring[0] + (_HEADER + self._states))
        self._cursor[0] = _ENDLESS

    def close(self, length: Value, note: Value) -> None:
        for i, value in enumerate([length, note]):
            self.code.buffer("tape")[self._row[0] + i] = apply("to_real", value)

    def open(self) -> Value:
        """Go to the end of a closed tape, and return its note."""
        length, note = (self.code.buffer("tape")[self._row[0] + i] for i in range(_HEADER))
        self._cursor[0], self._since[0], self._depth[0] = apply("to_whole", length), 0, 0
        return apply("to_whole", note)

    @property
    def is_at_start(self) -> Value:
        return self._cursor[0] <= 0

    @property
    def has_caught_up(self) -> Value:
        return self.position >= self._cursor[0]

    def go_back(self) -> None:
        """Apply all records that are still in the ring."""
        code, cursor, since = self.code, self._cursor, self._since[0]
        oldest, memory = cursor[0] - self._ring[0], code.buffer("tape")
        floor = where(since >= oldest, since, oldest + max(x.length for x in self._entries))
        code.compute(floor)
        with code.loop(lambda: cursor[0] > floor):
            number = memory[self._place(cursor[0] - 1)]
            code.compute(number)
            for own, entry in enumerate(self._entries, start=1):
                with code.when(equal(number, float(own))):
                    cursor[0] -= entry.length
                    self._transfer(entry, cursor[0], memory.read_run, self._restore)
                    code.call(entry.back)

    def rewind(self, begin: Callable[[], None]) -> None:
        """Put the solve back at the last checkpoint before the cursor, or else `begin` it anew."""
        code, depth = self.code, self._depth
        with code.loop(lambda: (depth[0] > 0) & (self._last_checkpoint >= self._cursor[0])):
            depth[0] -= 1
        with code.when(depth[0] <= 0):
            code.call(begin)
        with code.when(depth[0] > 0):
            self._copy_state(saves=False)
        self._since[0] = self.position

    def leave_checkpoint(self) -> None:
        """Do so if one is due. Should there be no room, the later replays are only longer."""
        code, depth = self.code, self._depth
        last = where(depth[0] > 0, self._last_checkpoint, 0)
        is_due = apply("to_real", self.position - last) >= _SPACING * apply(
            "to_real", self._ring[0]
        )
        with code.when(is_due & (depth[0] < self._most_checkpoints)):
            depth[0] += 1
            code.buffer("checkpoints")[self._checkpoint] = apply("to_real", self.position)
            self._copy_state(saves=True)

    def room_for_checkpoints(self, size: TapeSize, lanes: int) -> int:
        return lanes * size.checkpoints * (len(self._state) + 1)

    @functools.cached_property
    def _state(self) -> list[int]:
        """This is first read once the code of a whole round has been written."""
        return list(self.code.state)

    @property
    def _most_checkpoints(self) -> Value:
        return apply("to_whole", self.code.buffer("tape size").shared(1))

    @property
    def _checkpoint(self) -> Value:
        """Where the last one begins. Its first number is its position."""
        number = self.code.lanes()[0] * self._most_checkpoints + self._depth[0] - 1
        return number * (len(self._state) + 1)

    @property
    def _last_checkpoint(self) -> Value:
        return apply("to_whole", self.code.buffer("checkpoints")[self._checkpoint])

    def _copy_state(self, *, saves: bool) -> None:
        """The bits of a whole number or a truth pass as those of a real."""
        code, kept, first = self.code, self.code.buffer("checkpoints"), self._checkpoint + 1
        code.compute(first)
        place_of = code.constants(self._state, Kind.INDEX)
        cells = Array(code, 0, code.size, Kind.REAL, is_masked=True)
        for i in code.range(len(self._state), unrolled=1):
            if saves:
                kept[first + code.spread(i)] = cells[place_of(i)]
            else:
                cells[place_of(i)] = kept[first + code.spread(i)]

    def _write(self, number: int) -> None:
        entry, memory = self._entries[number - 1], self.code.buffer("tape")

        def write(array: Array, i: Value, place: Value) -> None:
            memory[place] = array[i] if array.kind is Kind.REAL else apply("to_real", array[i])

        # In a replay, the last round must not overwrite the ring with what comes after the cursor.
        with self.code.when(~self.has_caught_up):
            self._transfer(entry, self.position, memory.write_run, write)
            memory[self._place(self.position + (entry.length - 1))] = float(number)
        self.position += entry.length

    def _restore(self, array: Array, i: Value, place: Value) -> None:
        value = self.code.buffer("tape")[place]
        of_kind = {Kind.WHOLE: apply("to_whole", value), Kind.TRUTH: value > 0}
        array[i] = of_kind.get(array.kind, value)

    def _transfer(
        self,
        entry: _Entry,
        start: Value,
        of_run: Callable[[Value, Array], None],
        of_number: Callable[[Array, Value, Value], None],
    ) -> None:
        first, last = self._row[0] + _HEADER, self._ring[0] - 1
        for array in entry.arrays:
            if array.kind is Kind.REAL and 1 < len(array) == self._states:
                of_run(first + (start & last), array)
            else:
                for i in self.code.range(len(array)):
                    of_number(array, i, first + ((start + self.code.spread(i)) & last))
            start = start + len(array)

    def _place(self, position: Value) -> Value:
        return self._row[0] + _HEADER + (position & (self._ring[0] - 1))
