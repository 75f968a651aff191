"""The filter's covariance as a square root, and its update. `filter/update.py` has the formulas."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Value, dot
from pnup_ppl.native.workspace import Service
from pnup_ppl.solvers.filter.wiener import noise_root
from pnup_ppl.solvers.native_loop.filter.triangular import Triangle
from pnup_ppl.solvers.native_loop.jacobians import Rows, between, indices


def predicted(derivatives: Sequence[Value]) -> list[Value]:
    """Move y and its derivatives over one step, which is their unit of time."""
    weights = [1 / math.factorial(k) for k in range(len(derivatives))]
    return [dot(weights[: len(weights) - k], derivatives[k:]) for k in range(len(weights))]


class Covariance(abc.ABC):
    """What both filters keep of it. The method sets h·J, κ and z, and reads the results."""

    def __init__(
        self, code: Code, order: int, pattern: Bool[np.ndarray, "d d"], columns: int
    ) -> None:
        self.code, self.order, self.pattern, self.columns = code, order, pattern, columns
        self.d = d = len(pattern)
        factorials = np.array([math.factorial(order - k) for k in range(order + 1)])
        self.noise: list[list[float]] = (noise_root(order) / factorials[:, None]).tolist()
        """Q^(1/2) for one state."""
        self.root = code.array((order + 1) * d * columns)
        self.new_root = code.scratch(len(self.root))
        self.powers = code.scratch(order + 1)
        """They bring each derivative in `root` from the last step's unit to this one's."""
        self.jacobian = code.scratch(int(pattern.sum()))
        self.diffusion_root, self.residual = code.scratch(d), code.scratch(d)
        self.correction = code.scratch((order + 1) * d)
        """K·z. Its part for y' is left to the method."""

    @abc.abstractmethod
    def local_chi_square(self) -> Value:
        """Return zᵀ·(H·Q·Hᵀ)⁻¹·z."""

    @abc.abstractmethod
    def update(self) -> None:
        """Predict and update, into `correction` and `new_root`."""

    @abc.abstractmethod
    def services(self) -> dict[str, Service]: ...

    def place(self, derivative: Value, state: Value, column: Value) -> Value:
        return (derivative * self.d + state) * self.columns + column

    def entries_of(self, root: Array, derivative: Value, column: Value) -> Callable[[Value], Value]:
        return lambda state: root[self.place(derivative, state, column)]

    def at_start(self, state: Value, column: Value) -> list[Value]:
        """Return one state's derivatives in a column of the root, in the unit of this step."""
        places = (self.place(k, state, column) for k in range(self.order + 1))
        return [self.powers[k] * self.root[place] for k, place in enumerate(places)]

    def states(self) -> Iterator[Value]:
        return between(self.code, 0, self.d)

    def each_column(self) -> Iterator[Value]:
        return between(self.code, 0, self.columns)

    def row(self, state: Value) -> Iterator[tuple[Value, Value]]:
        """Yield each entry of a row of h·J, and its column."""
        return ((self.jacobian[entry], j) for entry, j in self.rows.of(state))

    def times(self, state: Value, vector: Callable[[Value], Value]) -> Value:
        """Return one entry of h·J·vector."""
        product = self.code.local(0.0)
        for entry, j in self.row(state):
            product.value += entry * vector(j)
        return product.value

    def write_tables(self) -> None:
        """This must come first in the module."""
        self.rows = Rows(self.code, self.pattern)


class DenseCovariance(Covariance):
    """The rows that are triangularised are (H·x, y, y'', ...), each over its state's κ."""

    def __init__(
        self, code: Code, order: int, pattern: Bool[np.ndarray, "d d"], *, smooths: bool
    ) -> None:
        """If it `smooths`, the whitened state before the step follows as further rows."""
        super().__init__(code, order, pattern, columns=order * len(pattern))
        self._further = self.columns if smooths else 0
        self._local = Triangle(code, self.d)
        self._joint = Triangle(code, (order + 1) * self.d, self._further)
        self._whitened, self._moved = code.scratch(self.d), code.scratch(2 * self.d)
        self._blocks = [1, 0, *range(2, order + 1)]
        """The block of rows that holds each derivative. H·x stands in for y'."""

    def services(self) -> dict[str, Service]:
        return self._local.services() | self._joint.services()

    def local_chi_square(self) -> Value:
        self._local.clear()
        for i in self.states():
            self._local[i, i] = self.noise[1][1]
            self._observe_noise(self._local, i, first_column=0)
        self._local.fold()
        return self._whiten(self._local)

    def update(self) -> None:
        self._predict()
        self._joint.fold()
        self._whiten(self._joint)
        d, joint = self.d, self._joint
        for k in between(self.code, 0, self.order):
            for i in self.states():
                # The second block of rows holds y, and each later one the derivative of its number.
                derivative = self._derivative_in(k)
                row, kappa, gain = (k + 1) * d + i, self.diffusion_root[i], self.code.local(0.0)
                for j in self.states():
                    gain.value += joint[row, j] * self._whitened[j]
                self.correction[derivative * d + i] = kappa * gain.value
                for column in self.each_column():
                    self.new_root[self.place(derivative, i, column)] = (
                        kappa * joint[row, d + column]
                    )
        for i in self.states():
            for column in self.each_column():
                self.new_root[self.place(1, i, column)] = self.times(
                    i, self.entries_of(self.new_root, 0, column)
                )

    def read_backward(self, gain: Array, mean: Array, noise: Array) -> None:
        """Give G, c and Λ of the last update. See `filter/smoothing.py`."""
        joint, r = self._joint, self.columns
        for i in self.each_column():
            shift = self.code.local(0.0)
            for j in self.states():
                shift.value += joint[joint.size + i, j] * self._whitened[j]
            mean[i] = shift.value
            for j in self.each_column():
                gain[i * r + j] = joint[joint.size + i, self.d + j]
            for j in between(self.code, 0, i + 1):
                noise[i * r + j] = noise[j * r + i] = joint.product(joint.size + i, joint.size + j)

    def write_tables(self) -> None:
        super().write_tables()
        self._derivative_in = indices(self.code, [0, *range(2, self.order + 1)])

    def _predict(self) -> None:
        d, joint, blocks, moved = self.d, self._joint, self._blocks, self._moved
        joint.clear()
        for i in self.states():
            self._whitened[i] = 1.0 / self.diffusion_root[i]
            self._observe_noise(joint, i, first_column=self.columns)
            for k, block in enumerate(blocks):
                if k != 1:
                    joint.set_dense(block * d + i, self.columns + i, self.noise[k][0])
                for other in range(1, k + 1):
                    joint[block * d + i, blocks[other] * d + i] = self.noise[k][other]
        for row in between(self.code, 0, self._further):
            joint.set_dense(joint.size + row, row, 1.0)

        inverses = self._whitened
        for column in self.each_column():
            for i in self.states():
                values = predicted(self.at_start(i, column))
                moved[i], moved[d + i] = values[:2]
                for k, block in enumerate(blocks):
                    joint.set_dense(block * d + i, column, values[k] * inverses[i])
            for i in self.states():
                observed = moved[d + i] - self.times(i, moved.__getitem__)
                joint.set_dense(i, column, observed * inverses[i])

    def _observe_noise(self, triangle: Triangle, i: Value, first_column: int) -> None:
        """Write row i of H times the first block column of the noise's root."""
        kappa = self.diffusion_root
        triangle.add_dense(i, first_column + i, self.noise[1][0])
        for entry, j in self.row(i):
            triangle.add_dense(
                i, first_column + j, -self.noise[0][0] * entry * (kappa[j] / kappa[i])
            )

    def _whiten(self, triangle: Triangle) -> Value:
        """Solve for S^(−1/2)·z, and return its square."""
        square = self.code.local(0.0)
        for i in self.states():
            rest = self.code.local(self.residual[i] / self.diffusion_root[i])
            for j in between(self.code, 0, i):
                rest.value -= triangle[i, j] * self._whitened[j]
            self._whitened[i] = whitened = rest.value / triangle[i, i]
            square.value += whitened * whitened
        return square.value
