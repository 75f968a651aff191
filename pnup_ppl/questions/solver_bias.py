"""What the scout's error adds to an average over the draws, and tighter draws if that is too much.

The scout errs in much the same way at every draw, so more draws do not average its error out. A
filter needs nothing of this, since its draws include its error where that matters.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.ensemble import REFERENCE_DIGITS, tighten
from pnup_ppl.integration.scouting import SCOUTS_SHARE
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.functional import Functional
from pnup_ppl.solvers.scout_solver import Scout

# These constants were chosen by judgement. tests/questions/test_expectation.py holds the errors
# that they give to closed forms.
_PROBES = 128
"""The draws that are solved again to measure the error."""
_SHARE_OF_TOL = 0.5
"""Errors add in squares, so a bias of this share leaves 87 % of tol to the sampling."""
_CLEARLY_MOVED = 10
"""A state's spread is the inputs' doing if it is this many times the scout's error."""


class Solved(NamedTuple):
    source: Source
    bias: Float[np.ndarray, "k"]


def solved_within(tol: float | None, function: Functional, source: Source) -> Solved:
    """Return draws whose solver biases the function's mean by well under `tol`, if it can."""
    draws = source.first(FIRST_DRAWS)
    std = np.asarray(function.at(draws)).std(axis=0)
    if not isinstance(source, Sampler):
        # A file does not say how tightly its draws were solved, so this assumes the default.
        return Solved(source, SCOUTS_SHARE * Adaptive().tol * std)
    scout = source.solvers.for_draws
    if not isinstance(scout, Scout):
        return Solved(source, np.zeros_like(std))

    values, first = draws.values[:_PROBES], draws.trajectories[:_PROBES]
    task = source.host_task

    def solve(digits: float) -> Float[np.ndarray, "n T d"]:
        if not digits:
            return first
        with task.solving():
            solutions = task.with_solver(scout.tightened(digits, task.span)).solve_here(values)
        return np.where(solutions.failed[:, None, None], first, solutions.mean)

    def excess(rough: np.ndarray, fine: np.ndarray) -> float:
        return (
            0.0
            if tol is None
            else _bias(function, values, rough, fine, std).max() / (_SHARE_OF_TOL * tol)
        )

    digits, rough, fine = tighten(solve, excess, most=scout.digits_left - REFERENCE_DIGITS)
    if digits:
        # The result keeps its own draws, so that no later answer depends on this question.
        solvers = source.solvers._replace(for_draws=scout.tightened(digits, task.span))
        source = dataclasses.replace(source, chosen=solvers)
    return Solved(source, _bias(function, values, rough, fine, std))


def _bias(
    function: Functional,
    values: Float[np.ndarray, "n m"],
    rough: Float[np.ndarray, "n T d"],
    fine: Float[np.ndarray, "n T d"],
    std: Float[np.ndarray, "k"],
) -> Float[np.ndarray, "k"]:
    """Return the mean size of the function's change, which bounds the change of its mean.

    A stepped function changes at too few of these draws to tell. It is taken to err by the same
    share of its spread as the states do.
    """
    changes = abs(np.asarray(function.at(Draws(values, rough)) - function.at(Draws(values, fine))))
    error = np.sqrt(((rough - fine) ** 2).mean(axis=0)).max(axis=0)
    spread = fine.std(axis=0).max(axis=0)
    is_moved = spread > _CLEARLY_MOVED * error
    share = (error[is_moved] / spread[is_moved]).max(initial=0)
    return np.where(np.median(changes, axis=0) > 0, changes.mean(axis=0), share * std)
