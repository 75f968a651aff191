"""What the smoother needs at each output time. `filter/joint.py` makes the chain of errors of it.

The outputs after the last step count as those of one more step, across which nothing changes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Value, apply, polynomial, total
from pnup_ppl.solvers.native_loop.filter.covariance import DenseCovariance
from pnup_ppl.solvers.native_loop.filter.method import Filter
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.outputs import Outputs
from pnup_ppl.solvers.native_loop.passage import Passage

_MOVES = ("to previous", "across")


def shapes(d: int, order: int) -> dict[str, tuple[int, ...]]:
    """Return the shape that each table has at one output. See `joint.Recorded`."""
    r = order * d
    of_move = {"gain": (r, r), "mean": (r,), "noise": (r, r)}
    moves = {f"{part} {move}": shape for move in _MOVES for part, shape in of_move.items()}
    return {
        "step": (),
        "share": (),
        "diffusion root": (d,),
        "of start": (d, r),
        "of end": (d, r),
    } | moves


class _Move(NamedTuple):
    """See `smoothing.Conditional`."""

    gain: Array
    mean: Array
    noise: Array

    @classmethod
    def of(cls, allocate: Callable[[int], Array], r: int) -> _Move:
        return cls(allocate(r * r), allocate(r), allocate(r * r))

    def become_identity(self, code: Code) -> None:
        for array in self:
            array.assign(0.0)
        for i in code.range(len(self.mean), unrolled=1):
            self.gain[i * (len(self.mean) + 1)] = 1.0


class SmootherOutputs(Outputs):
    """Its "results" are the means of the prior's bridge between the filter's two ends of a step."""

    def __init__(self, lanes: Lanes, passage: Passage, method: Filter) -> None:
        super().__init__(lanes, passage)
        assert isinstance(method.covariance, DenseCovariance)
        self._method, self._covariance = method, method.covariance
        code, r = self.code, self._covariance.columns
        self._backward, self._across = _Move.of(code.array, r), _Move.of(code.scratch, r)
        """The first leads from here back to the end of the last step that holds an output."""
        self._of_start, self._of_end = code.scratch(lanes.d * r), code.scratch(lanes.d * r)
        self._transposed, self._product = code.scratch(r * r), code.scratch(r * r)

    def start(self) -> None:
        super().start()
        self._backward.become_identity(self.code)

    def record(self, end: Value, is_break: Value) -> None:
        self._covariance.read_backward(*self._across)
        first = self.number
        super().record(end, is_break)
        with self.code.when(self.number <= first):
            self.code.call(self._merge)

    def write_within_step(self, share: Value) -> None:
        method, covariance, order = self._method, self._covariance, self._method.order
        left, right = _hermite(order, share, share), _hermite(order, 1.0 - share, share - 1.0)
        self.code.compute(*left, *right)

        def weighted(weights: list[Value], values: list[Value]) -> Value:
            return total(weight * value for weight, value in zip(weights, values, strict=True))

        for i in covariance.states():
            self.write(i, weighted(left, method.at_start(i)) + weighted(right, method.at_end(i)))
            for column in covariance.each_column():
                at_end = [
                    covariance.new_root[covariance.place(k, i, column)] for k in range(order + 1)
                ]
                place = covariance.place(0, i, column)
                self._of_start[place] = weighted(left, covariance.at_start(i, column))
                self._of_end[place] = weighted(right, at_end)
        self._write_tables(share)

    def write_last(self) -> None:
        super().write_last()
        self._of_start.assign(self._covariance.root)
        self._of_end.assign(0.0)
        self._covariance.diffusion_root.assign(0.0)
        self._across.become_identity(self.code)
        self._write_tables(0.5)

    def _write_tables(self, share: Value) -> None:
        code = self.code
        row = apply("div", self.place, self._lanes.d)
        code.buffer("step")[row], code.buffer("share")[row] = self._lanes.num_steps, share
        arrays = {"diffusion root": self._covariance.diffusion_root}
        arrays |= {"of start": self._of_start, "of end": self._of_end}
        for name, move in zip(_MOVES, (self._backward, self._across), strict=True):
            arrays |= {f"{part} {name}": array for part, array in move._asdict().items()}
        for name, array in arrays.items():
            code.buffer(name).write_run(row * len(array), array)
        self._backward.become_identity(code)

    def _merge(self) -> None:
        """Let the way back lead through this step too. See `Conditional.compose`."""
        backward, across, r = self._backward, self._across, self._covariance.columns
        each = self._covariance.each_column

        def product(left: Array, i: Value, right: Array, j: Value) -> Value:
            """Return that of two rows. Several sums keep each from waiting for the last."""
            sums = [self.code.local(0.0) for _ in range(self._method.order)]
            for k in self._covariance.states():
                for offset, part in enumerate(sums):
                    column = k * len(sums) + offset
                    part.value += left[i * r + column] * right[j * r + column]
            return total(part.value for part in sums)

        for i in each():
            backward.mean[i] += product(backward.gain, i, across.mean, 0)
            for j in each():
                self._product[i * r + j] = product(backward.gain, i, across.noise, j)
                self._transposed[j * r + i] = across.gain[i * r + j]
        for i in each():
            for j in each():
                backward.noise[i * r + j] += product(self._product, i, backward.gain, j)
        for i in each():
            for j in each():
                self._product[i * r + j] = product(backward.gain, i, self._transposed, j)
        backward.gain.assign(self._product)


def _hermite(order: int, distance: Value, offset: Value) -> list[Value]:
    """Return the weights of one end's derivatives. See `IntegratedWiener.bridge`."""
    factor: Value = math.prod([1.0 - distance] * (order + 1))
    binomials = [float(math.comb(order + k, k)) for k in range(order + 1)]
    weights = []
    for k in range(order + 1):
        weights.append(factor * polynomial(distance, binomials[: order - k + 1]))
        factor = factor * offset * (1 / (k + 1))
    return weights
