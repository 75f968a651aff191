"""The covariance of `SparseEK1`: an exact update, after which the states count as independent.

Each state has its own predicted root, which is lower-triangular. So with standard normals u and v,

    yᵢ = aᵢ·uᵢ,   y'ᵢ = bᵢ·uᵢ + cᵢ·vᵢ,

and the ODE's residual y' − J·y reads no others. Divided by c, it is W·u + v with
W = c⁻¹·(b − J·a), which has the pattern of J. `saddle_point.py` conditions u and v on it, and each
state keeps the covariance of its own pair.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Value, apply, larger
from pnup_ppl.native.workspace import Service
from pnup_ppl.solvers.native_loop.filter.covariance import Covariance, predicted
from pnup_ppl.solvers.native_loop.filter.saddle_point import SaddlePoint
from pnup_ppl.solvers.native_loop.filter.triangular import Triangle
from pnup_ppl.solvers.native_loop.lanes import TINY, clipped


class BlockCovariance(Covariance):
    def __init__(self, code: Code, order: int, pattern: Bool[np.ndarray, "d d"]) -> None:
        super().__init__(code, order, pattern, columns=order + 1)
        self._system, self._block = SaddlePoint(code, pattern), Triangle(code, order + 1)
        self._a, self._b, self._c = (code.scratch(self.d) for _ in range(3))

    def services(self) -> dict[str, Service]:
        return {}

    def write_tables(self) -> None:
        super().write_tables()
        self._system.write_tables()

    def local_chi_square(self) -> Value:
        for i in self.states():
            kappa = self.diffusion_root[i]
            self._a[i] = kappa * self.noise[0][0]
            self._b[i], self._c[i] = (kappa * x for x in self.noise[1][:2])
        self.code.call(self._condition)
        square = self.code.local(0.0)
        for i in self.states():
            u, v = self._system.mean(i)
            square.value += u * u + v * v
        return square.value

    def update(self) -> None:
        self._predict()
        self.code.call(self._condition)
        self._system.invert()
        root = self.new_root
        for i in self.states():
            (u, v), (of_u, of_both, of_v) = self._system.mean(i), self._system.covariance(i)
            first = apply("sqrt", larger(of_u, TINY))
            cross = _within_one(of_both / first)
            second = apply("sqrt", larger(of_v - cross * cross, 0.0))
            for k in range(self.order + 1):
                places = self.place(k, i, 0), self.place(k, i, 1)
                by_u, by_v = (root[place] for place in places)
                self.correction[k * self.d + i] = by_u * u + by_v * v
                root[places[0]], root[places[1]] = by_u * first + by_v * cross, by_v * second

    def _predict(self) -> None:
        """Leave the predicted roots in `new_root`."""
        block, size = self._block, self.order + 1
        for i in self.states():
            kappa = self.diffusion_root[i]
            inverse = 1.0 / kappa
            self.code.compute(inverse)
            for k, column in np.ndindex(size, size):
                block[k, column] = self.noise[k][column]
            for column in self.each_column():
                for k, value in enumerate(predicted(self.at_start(i, column))):
                    block.set_dense(k, column, value * inverse)
            block.fold()
            for k, column in np.ndindex(size, size):
                self.new_root[self.place(k, i, column)] = kappa * block[k, column]
            self._a[i], self._b[i], self._c[i] = (
                kappa * block[x] for x in ((0, 0), (1, 0), (1, 1))
            )

    def _condition(self) -> None:
        system = self._system
        system.clear()
        for i in self.states():
            inverse = 1.0 / self._c[i]
            system.set_state(i, self._b[i] * inverse, self.residual[i] * inverse)
            for entry, j in self.rows.of(i):
                system.add(entry, -self.jacobian[entry] * (self._a[j] * inverse))
        system.solve()


def _within_one(x: Value) -> Value:
    """Conditioning never widens a standard normal, whatever rounding has made of a tiny Var(u)."""
    return clipped(x, -1.0, 1.0)
