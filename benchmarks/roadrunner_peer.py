"""libroadrunner as the peer on a published model, at the loosest tolerance that is right."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from answers import Answers, Event, scaled_error
from petab_models import Model
from sampling_script import CORES, Priors

POINTS = 8192
TIMED_POINTS = 512
"""Its time is proportional to the points, so it is extrapolated from this many."""
REFERENCE_POINTS = 16384
"""More would make the table wait for minutes. These are scrambled differently from the peer's."""
REFERENCE_TIGHTENING = 10
"""The reference has an rtol this many times smaller than the peer's."""
NODE_ERROR = 1e-3
"""The peer's scaled error must stay below this at every timed point."""
RTOLS = 10.0 ** -np.arange(2, 9)
FINE_RTOL = 1e-10
ATOL_PER_RTOL = 1e-4
"""This is the ratio of rtol 1e-8 to libroadrunner's default atol."""


class RoadRunnerPeer:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._simulators = [model.simulator() for _ in range(CORES)]
        self._timed = self._settings(TIMED_POINTS, seed=0)
        fine = self._solve(self._timed, FINE_RTOL)
        self.event = Event.typical_of(fine)
        self.rtol = next((rtol for rtol in RTOLS if self._suffices(rtol, fine)), FINE_RTOL)

    def seconds(self) -> float:
        """Return the solver's time for all points, if the cores shared them perfectly."""
        _, seconds = self._simulators[0].solve(self._timed, self.rtol, ATOL_PER_RTOL * self.rtol)
        return seconds * POINTS / TIMED_POINTS / CORES

    def answers(self) -> Answers:
        solutions = self._solve(self._settings(POINTS, seed=0), self.rtol)
        return Answers.of_solutions(solutions, self.event)

    def reference(self) -> Answers:
        settings = self._settings(REFERENCE_POINTS, seed=1)
        solutions = self._solve(settings, self.rtol / REFERENCE_TIGHTENING)
        return Answers.of_solutions(solutions, self.event)

    def _suffices(self, rtol: float, fine: np.ndarray) -> bool:
        try:
            solutions = self._solve(self._timed, rtol)
        except RuntimeError:  # CVODE can lose the solution at a loose tolerance.
            return False
        return scaled_error(solutions, fine, (fine - fine[0]).std(axis=0)) < NODE_ERROR

    def _settings(self, n: int, seed: int) -> np.ndarray:
        problem = self._model.problem
        points = Priors(problem).sobol(n, seed)
        # The columns follow JAX's order of a dict, which is that of the sorted names.
        return self._model.settings(dict(zip(sorted(problem.params), points.T, strict=True)))

    def _solve(self, settings: np.ndarray, rtol: float) -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            parts = pool.map(
                lambda simulator, share: simulator.solve(share, rtol, ATOL_PER_RTOL * rtol)[0],
                self._simulators,
                np.array_split(settings, CORES),
            )
            return np.concatenate(list(parts))


def event_and_seconds(folder: Path) -> tuple[Event, float]:
    """Set the peer up and time it. This is for a process that does nothing else."""
    jax.config.update("jax_enable_x64", True)
    peer = RoadRunnerPeer(Model(folder))
    return peer.event, peer.seconds()
