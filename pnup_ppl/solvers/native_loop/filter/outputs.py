"""A filter's solution at the output times, as in `filter/filtering.py`."""

from __future__ import annotations

from collections.abc import Callable

from pnup_ppl.native.graph import Value
from pnup_ppl.solvers.native_loop.filter.method import Filter
from pnup_ppl.solvers.native_loop.jacobians import between
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.outputs import Outputs
from pnup_ppl.solvers.native_loop.passage import Passage


class FilterOutputs(Outputs):
    """It also writes each time's covariance to "spreads", or its diagonal if it is not dense."""

    def __init__(self, lanes: Lanes, passage: Passage, method: Filter) -> None:
        super().__init__(lanes, passage)
        self._method, self._covariance = method, method.covariance
        self._root = self.code.scratch(lanes.d * self._covariance.columns)

    def write_within_step(self, share: Value) -> None:
        method, covariance = self._method, self._covariance
        for i in covariance.states():
            self.write(i, method.curve(i, share))
            for column in covariance.each_column():
                self._root[covariance.place(0, i, column)] = method.taylor(
                    covariance.at_start(i, column), share
                )
        growth = share * covariance.noise[0][0] ** 2
        for _ in range(method.order):
            growth *= share * share
        self._write_spread(
            lambda i: growth * covariance.diffusion_root[i] * covariance.diffusion_root[i]
        )

    def write_last(self) -> None:
        super().write_last()
        self._root.assign(self._covariance.root)
        self._write_spread(lambda _: 0.0)

    def _write_spread(self, noise_variance: Callable[[Value], Value]) -> None:
        code, covariance, d = self.code, self._covariance, self._lanes.d
        spreads = code.buffer("spreads")

        def product(i: Value, j: Value) -> Value:
            total = code.local(0.0)
            for column in covariance.each_column():
                one, other = (self._root[covariance.place(0, k, column)] for k in (i, j))
                total.value += one * other
            return total.value

        for i in covariance.states():
            variance = product(i, i) + noise_variance(i)
            if not self._method.is_dense:
                spreads[self.place + code.spread(i)] = variance
                continue
            spreads[self.place * d + code.spread(i * (d + 1))] = variance
            for j in between(code, 0, i):
                entry = product(i, j)
                spreads[self.place * d + code.spread(i * d + j)] = entry
                spreads[self.place * d + code.spread(j * d + i)] = entry
