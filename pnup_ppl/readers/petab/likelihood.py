"""The compiled functions of the parameters: the simulation, and the log-likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import float_type
from pnup_ppl.execution.linear_map import apply_linear_map
from pnup_ppl.integration.failures import reason_for
from pnup_ppl.readers.petab.noise import Kinds, Noise
from pnup_ppl.readers.petab.simulation import Simulated, Simulator
from pnup_ppl.readers.petab.tables import Tables
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.scout_solver import Scout

_REASONS = {
    Status.NOT_SETTLED: "it never comes to rest. It may grow without bound",
    Status.OUT_OF_STEPS: (
        "max_steps was used up at t = {t:.6g}. If a steady state is wanted, the model may "
        "oscillate; otherwise raise read_petab's max_steps or rtol"
    ),
}
"""The usual remedies for these two name arguments that a problem does not have."""


class Likelihood:
    """Its functions take a list of the `free` parameters' values, or a vector of them."""

    def __init__(self, tables: Tables, free: Sequence[str], solver: Scout) -> None:
        self._tables = tables
        self.simulator = Simulator(tables, free, solver)
        self._kinds = Kinds.of(tables)
        self.measured = np.array([x.value for x in tables.measurements])
        self.simulate = jax.jit(self._simulate)
        self.evaluate = jax.jit(self._evaluate)

    def noise(self, simulation: Float[Array, "N"], noise: Float[Array, "N"]) -> Noise:
        return Noise(simulation, noise, self._kinds)

    def failure(self, simulated: Simulated) -> str | None:
        """Say which solve has failed first, and why."""
        status, protocol = np.asarray(simulated.status), self.simulator.protocol
        failed = np.flatnonzero(status >= Status.DIVERGED.value).tolist()
        if not failed:
            return None
        first, count = failed[0], protocol.num_settling
        run = next(
            i for i, x in enumerate(protocol.runs) if first == (x.follows if first < count else i)
        )
        key = list(self.simulator.experiments)[run - count]
        subject = "The pre-equilibration" if first < count else "The simulation"
        time = float(simulated.time_reached[first])
        reason = _REASONS.get(Status(status[first]), reason_for(Status(status[first])))
        return f"{subject} of {key or self._tables.name!r} failed: {reason.format(t=time)}."

    def _simulate(self, values: Any) -> Simulated:
        if isinstance(values, list) and values:
            values = _stacked([jnp.asarray(x, float_type()) for x in values])
        return self.simulator(jnp.asarray(values, float_type()))

    def _evaluate(self, values: Any) -> tuple[Float[Array, ""], Simulated]:
        simulated = self._simulate(values)
        log_densities = self.noise(*simulated[:2]).log_prob(self.measured.astype(float_type()))
        return log_densities.sum(), jax.lax.stop_gradient(simulated)


@jax.custom_jvp
def _stacked(scalars: list[Float[Array, ""]]) -> Float[Array, "P"]:
    return jnp.stack(scalars)


@_stacked.defjvp
def _differentiate_stacked(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A gradient is taken apart again. XLA compiles each slice at a fixed place on its own, for a
    second in all at 100 parameters. Slices at places that it cannot see share one kernel."""

    def unstacked(_: Any, vector: Array) -> list[Array]:
        vector, places = jax.lax.optimization_barrier((vector, list(np.arange(len(vector)))))
        options = {"keepdims": False, "allow_negative_indices": False}
        return [jax.lax.dynamic_index_in_dim(vector, place, **options) for place in places]

    vector = _stacked(*primals)
    result = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
    return vector, apply_linear_map(lambda _, x: jnp.stack(x), unstacked, (), tangents[0], result)
