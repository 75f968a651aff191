"""Steps along the grid t0 + k·dt, with a further grid point at each jump."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import STATE_AXES
from pnup_ppl.solvers.common.method import Attempt, Restart, State, Trial
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.filter.grid import Grid
from pnup_ppl.system.times import Times

GridPoint = Int[Array, "n"]
"""The last grid point that each node has reached. Fixed steps need to remember nothing else."""

_MARGIN_SHARE = 1e-9
"""Under a root, a state that is below zero by at most this share of the largest peak reads as zero.

By judgement, since fixed steps have no tolerance to go by: a wider margin would hide a state that
really leaves the field's domain.
"""


class FixedSteps(NamedTuple):
    """Accept every step. The members are those of `AdaptiveSteps`, where they are described."""

    times: Times
    grid: Grid

    @property
    def unit(self) -> Float[Array, ""]:
        return self.grid.dt

    @property
    def valid(self) -> Bool[Array, ""]:
        return self.grid.valid

    @property
    def rtol(self) -> float:
        return 0.0

    @property
    def finds_switches(self) -> bool:
        return False

    def start(self, y: Float[Array, "s b n"]) -> GridPoint:
        return jnp.zeros(y.shape[-1], int)

    def restart(
        self, point: GridPoint, t: Array, restart: Restart, peak: Array, *, wary: Array | bool
    ) -> GridPoint:
        return point

    def propose(self, point: GridPoint, t: Array, stop: Array) -> Float[Array, "n"]:
        target = self._next_time(point)
        return jnp.where(target >= stop - self.grid.shortest_step, stop, target)

    def length(self, point: GridPoint, t: Array, target: Array) -> Float[Array, "n"]:
        return target - t

    def margin(self, point: GridPoint | None, peak: Float[Array, "s b n"]) -> Float[Array, "1 1 n"]:
        return _MARGIN_SHARE * peak.max(axis=STATE_AXES, keepdims=True)

    def tolerance(self, point: GridPoint, t: Array, h: Array, state: State) -> None:
        return None

    def judge(
        self, attempt: Attempt, trial: Trial, old: State
    ) -> tuple[Bool[Array, "n"], GridPoint]:
        point = attempt.control
        # A step that ends at a jump may fall short of the next grid point.
        reached_next = self._next_time(point) <= attempt.target + self.grid.shortest_step
        accepted = jnp.ones_like(reached_next)
        return accepted, point + reached_next

    def snap_distance(self, target: Array, landing: Array) -> Float[Array, "#n"]:
        return self.grid.snap_distance

    def failure(self, point: GridPoint, t: Array, state: State) -> Int[Array, "n"]:
        met_nan = jnp.isnan(state.y).any(axis=STATE_AXES)
        return jnp.where(met_nan, Status.NOT_FINITE, Status.UNFINISHED)

    def final_status(
        self, status: Int[Array, "n"], point: GridPoint, t: Array, state: State
    ) -> Int[Array, "n"]:
        return status

    def _next_time(self, point: GridPoint) -> Float[Array, "n"]:
        return self.times.t0 + (point + 1) * self.grid.dt
