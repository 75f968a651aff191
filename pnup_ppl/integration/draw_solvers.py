"""Choose the solver for a result's further solves: the scout, unless the filter's error matters."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.cross_check import error_is_visible
from pnup_ppl.integration.scouting import Pilot, run_pilot
from pnup_ppl.integration.task import Task
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver


class DrawSolvers(NamedTuple):
    """The solvers behind a result's questions."""

    for_draws: Solver
    for_indices: Solver
    """A Sobol index is a share of the variance at one time, however small that variance is there.
    So it needs a tighter solve than a draw does."""

    @classmethod
    def alone(cls, solver: Solver) -> DrawSolvers:
        return cls(for_draws=solver, for_indices=solver)

    @classmethod
    def scouts(cls, pilot: Pilot) -> DrawSolvers:
        rtol = min(pilot.scout.rtol, DEFAULT_RTOL)
        # The noise of such a solve follows from its rtol, except in a state that nothing moves.
        errors = tuple(np.where(pilot.is_moved, 0, pilot.scout.least_noise))
        tighter = dataclasses.replace(pilot.scout, least_noise=errors, is_noise_measured=False)
        return cls(for_draws=pilot.scout, for_indices=tighter.with_rtol(rtol, least_sizes=()))


def after_fixed_rule(task: Task) -> DrawSolvers:
    """Choose for a result that has not used the scout yet. The default `tol` sets its accuracy."""
    tol = Adaptive().tol
    pilot = run_pilot(task, tol)
    if pilot is None or not pilot.settled or error_is_visible(task, pilot):
        return DrawSolvers.alone(task.solver)
    return DrawSolvers.scouts(pilot)
