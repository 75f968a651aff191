"""Fold a dense matrix D into a lower-triangular one L, so that L·Lᵀ becomes L·Lᵀ + D·Dᵀ.

The Householder reflections are those of `filter/triangular.py`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Value, apply, larger, total, where
from pnup_ppl.native.workspace import Service, Workspace
from pnup_ppl.solvers.native_loop.jacobians import between
from pnup_ppl.solvers.native_loop.lanes import TINY

_RUN = 5
"""A row is taken in runs of so many numbers, each with its own sum, so that no sum waits for the
last. It divides the rows of the default order."""
MOST_ROWS = 160
"""LAPACK takes a larger matrix, lane by lane. With 8 lanes it would outgrow a core's cache."""
_LAPACK_BLOCK = 32


class Triangle:
    """L and D have `size` rows. The diagonal of L must not be negative beforehand.

    Any `further` rows take part in the reflections, and keep a remainder in D.
    """

    def __init__(self, code: Code, size: int, further: int = 0) -> None:
        self._code, self.size, self._rows = code, size, size + further
        self._width = size + -size % _RUN
        self._lower, self._dense = (code.scratch(self._rows * x) for x in (size, self._width))
        self._is_wanted = code.scratch(1)
        self._service = f"fold {size} rows"

    def __getitem__(self, place: tuple[Value, Value]) -> Value:
        return self._lower[place[0] * self.size + place[1]]

    def __setitem__(self, place: tuple[Value, Value], value: Value) -> None:
        self._lower[place[0] * self.size + place[1]] = value

    def set_dense(self, row: Value, column: Value, value: Value) -> None:
        self._dense[row * self._width + column] = value

    def add_dense(self, row: Value, column: Value, value: Value) -> None:
        self._dense[row * self._width + column] += value

    def clear(self) -> None:
        self._lower.assign(0.0)
        self._dense.assign(0.0)

    def fold(self) -> None:
        code = self._code
        if self.size > MOST_ROWS:
            self._is_wanted[0] = where(code.mask, 1.0, 0.0)
            code.pause(self._service)
            return
        for k in between(code, 0, self.size):
            diagonal = self[k, k]
            norm = apply("sqrt", diagonal * diagonal + self.product(k, k))
            inverse = 1.0 / larger(diagonal + norm, TINY)
            weight = 1.0 / larger(norm * inverse, TINY)
            code.compute(inverse, weight)
            self[k, k] = norm
            for j in between(code, k + 1, self._rows):
                entry = self[j, k]
                along = (entry + self.product(j, k) * inverse) * weight
                self[j, k], share = along - entry, along * inverse
                code.compute(share)
                for column in self._runs():
                    for i in range(_RUN):
                        pivot = self._dense[k * self._width + column + i]
                        self._dense[j * self._width + column + i] -= share * pivot

    def services(self) -> dict[str, Service]:
        def fold(workspace: Workspace, is_waiting: np.ndarray) -> None:
            lower, dense, n = workspace[self._lower], workspace[self._dense], self.size
            is_wanted = (workspace[self._is_wanted][:, 0] > 0) & is_waiting[:, None]
            for copy, lane in np.argwhere(is_wanted).tolist():
                blocks = (x[copy, :, lane].reshape(n, -1).T for x in (lower, dense))
                lower[copy, :, lane] = lapack.dtpqrt(0, _LAPACK_BLOCK, *blocks)[0].T.ravel()

        return {self._service: fold}

    def _runs(self) -> Iterator[Value]:
        return (run * _RUN for run in between(self._code, 0, self._width // _RUN))

    def product(self, one: Value, other: Value) -> Value:
        """Return that of two rows of D."""
        sums = [self._code.local(0.0) for _ in range(_RUN)]
        for column in self._runs():
            for i, part in enumerate(sums):
                a, b = (self._dense[row * self._width + column + i] for row in (one, other))
                part.value += a * b
        return total(part.value for part in sums)
