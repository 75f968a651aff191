"""Carry a filter's errors in the state through the changes of a break, to first order.

An error δ moves an event by the delay −∇g·δ / ġ, where g is its level. So δ is taken along the old
slope to the moved time, through the derivative of the change, and back along the new slope.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.graph import Value, or_zero
from pnup_ppl.solvers.native_loop.functions import Function, OfOde, along
from pnup_ppl.solvers.native_loop.lanes import Lanes


class Errors:
    """The columns of a square root of the covariance of y, as d rows of `columns` numbers."""

    def __init__(self, lanes: Lanes, root: Array, columns: int) -> None:
        self._lanes, self._code, self._root, self._columns = lanes, lanes.code, root, columns
        self._delays, self._size = lanes.code.array(columns), lanes.code.scratch(1)
        self._direction = lanes.functions.argument(), lanes.functions.argument(lanes.d)

    def start(self) -> None:
        self._delays.assign(0.0)

    def derivative(self, function: OfOde, *arguments: Array) -> Function:
        """Return the change of function(ode, t, y, ...) that one error and its delay make."""
        return self._lanes.functions.of(along(function), *self._direction, *arguments)

    def delay(self, derivative: Function, delay_of: Callable[[], Value], slopes: Array) -> None:
        """Move to the times at which an event fires. `delay_of` reads the derivative's results."""
        for column in self._each(derivative):
            self._delays[column] = delay_of()
        self._move(slopes, 1.0)

    def change(self, derivative: Function) -> None:
        for column in self._each(derivative):
            for i in self._code.range(self._lanes.d, unrolled=1):
                self._root[i * self._columns + column] = or_zero(derivative.results[i])

    def return_to_break(self, slopes: Array, *, is_held: Value) -> None:
        with self._code.where(~is_held):
            self._move(slopes, -1.0)
        self.start()

    def _each(self, derivative: Function) -> Iterator[Value]:
        """Skip the columns of zeros, which are most. A derivative may be a slow call of XLA."""
        dt, dy = self._direction
        for column in self._code.range(self._columns, unrolled=1):
            dt[0] = self._lanes.settings.pace * self._delays[column]
            self._size[0] = abs(dt[0])
            for i in self._code.range(len(dy), unrolled=1):
                dy[i] = self._root[i * self._columns + column]
                self._size[0] += abs(dy[i])
            with self._code.when(~(self._size[0] <= 0)):
                derivative()
                yield column

    def _move(self, slopes: Array, sign: float) -> None:
        for i in self._code.range(self._lanes.d, unrolled=1):
            for column in self._code.range(self._columns, unrolled=1):
                self._root[i * self._columns + column] += (
                    sign * self._delays[column] * or_zero(slopes[i])
                )
