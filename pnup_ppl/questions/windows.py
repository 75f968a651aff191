"""Read a run of draws once, in machine code: sum them, and keep those that lie within windows."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import apply, where
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Workspace

MOST_COLUMNS = 256
"""The counts and the edges of so many stay in a core's first cache."""


class Reading(NamedTuple):
    """What a run has in each of c columns, and around each of k quantiles."""

    sums: Float[np.ndarray, "c"]
    squares: Float[np.ndarray, "c"]
    """These two are of the deviations from an origin."""
    num_below: Int[np.ndarray, "k c"]
    num_at_low: Int[np.ndarray, "k c"]
    """Draws that equal the lower edge are only counted, so that ties cannot fill the window."""
    num_inside: Int[np.ndarray, "k c"]
    inside: Float[np.ndarray, "k c room"]
    """The draws strictly between the edges, as far as they have room, padded with infinity."""


def read(
    draws: Float[np.ndarray, "n all"],
    columns: range,
    origin: Float[np.ndarray, "c"],
    edges: Float[np.ndarray, "k 2 c"],
    room: int,
) -> Reading:
    kernel, (k, _, c) = _kernel(len(edges)), edges.shape
    inside, width = np.full((k, c, room), np.inf), kernel.code.width
    workspace = Workspace(kernel.code)
    shape = np.array([*draws.shape, columns.start, c, -(-c // width), room])
    workspace.give({"data": np.zeros(0), "shape": shape, "draws": draws, "inside": inside})
    given, found = (
        workspace[x][0].reshape(-1, MOST_COLUMNS)[:, :c] for x in (kernel.given, kernel.found)
    )
    given[0], given[1:] = origin, edges.reshape(2 * k, c)
    workspace.run(kernel.machine_code)
    below, up_to_low, within = found[2:].reshape(k, 3, c).swapaxes(0, 1).astype(int)
    return Reading(found[0].copy(), found[1].copy(), below, up_to_low - below, within, inside)


class _Kernel:
    """Each lane takes a column. Each entry of the arrays is a row of `MOST_COLUMNS`."""

    def __init__(self, num_levels: int) -> None:
        self.code, self._num_levels = Code(), num_levels
        self._vectors = MOST_COLUMNS // self.code.width
        self.given = self.code.scratch((1 + 2 * num_levels) * self._vectors)
        self.found = self.code.scratch((2 + 3 * num_levels) * self._vectors)
        self.machine_code = compile_text(self.code.module(self._main))

    def _main(self) -> None:
        code, given, found, step = self.code, self.given, self.found, self._vectors
        shape, draws, inside = map(code.buffer, ("shape", "draws", "inside"))
        rows, stride, first = (shape.index(i, below=2**62) for i in range(3))
        count, room = apply("to_whole", shape.shared(3)), shape.shared(5)
        lane, _ = code.lanes()
        code.compute(count, room, lane)
        for row in code.range(rows):
            for v in code.range(shape.index(4, below=step + 1)):
                x = draws.run(row * stride + first + v * code.width)
                deviation = x - given[v]
                found[v] += deviation
                found[step + v] += deviation * deviation
                for level in range(self._num_levels):
                    low, high = (given[(1 + 2 * level + i) * step + v] for i in range(2))
                    below, up_to_low, within = ((2 + 3 * level + i) * step + v for i in range(3))
                    found[below] += where(x < low, 1.0, 0.0)
                    found[up_to_low] += where(x <= low, 1.0, 0.0)
                    column, taken = code.spread(v * code.width) + lane, found[within]
                    is_inside = (x > low) & (x < high)
                    found[within] = taken + where(is_inside, 1.0, 0.0)
                    with code.when(is_inside & (taken < room) & (column < count)):
                        start = (count * level + column) * apply("to_whole", room)
                        inside[start + apply("to_whole", taken)] = x


_kernel = functools.cache(_Kernel)
