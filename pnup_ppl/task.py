"""What a propagation solves, and how."""

from __future__ import annotations

import dataclasses

import jax
from jaxtyping import Float, UInt32

from pnup_ppl.arrays import Numeric, static
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.interface import Paths, Times
from pnup_ppl.system.definition import TracedOde


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """All it takes to solve at any inputs. As a pytree, it comes out of `jax.jit` intact."""

    ode: TracedOde
    inputs: Inputs
    times: Times
    seed: UInt32[Numeric, "k"]
    solver: Solver = static()
    on_failure: str = static()

    def solve(
        self, values: Float[Numeric, "n m"], seeds: UInt32[Numeric, "n 2"] | None = None
    ) -> Paths:
        """Solve at each row of `values`. With `seeds`, also draw a trajectory from each."""
        paths = self.solver.solve(self.ode, self.times, values, seeds)
        return paths._replace(mean=self.ode.guard_gradient(paths.mean))

    @property
    def size(self) -> int:
        """The number of states in a result."""
        return self.ode.size

    @property
    def has_thresholds(self) -> bool:
        return self.ode.has_thresholds

    @property
    def floats_per_node(self) -> int:
        covariance = self.size // self.ode.size * self.solver.covariance_size(self.ode.size)
        return len(self.times.ts) * (2 * self.size + covariance) + self.inputs.size
