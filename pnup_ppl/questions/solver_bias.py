"""What the scout's error adds to an average over the draws, and tighter draws if that is too much.

The scout errs in much the same way at every draw, so more draws do not average its error out. A
filter needs nothing of this, since its draws include its error where that matters.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core import compat
from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.scouting import SCOUTS_SHARE, TIGHTEST_RTOL
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import FIRST_DRAWS, Draws, Source
from pnup_ppl.questions.functional import Functional
from pnup_ppl.solvers.scout_solver import Scout

# These constants were chosen by judgement. tests/questions/test_expectation.py holds the errors
# that they give to closed forms.
_PROBES = 128
"""The draws that are solved again to measure the error."""
_TIGHTENING = 100
"""Each tighter scout has a tolerance this many times smaller, and at most half the step."""
_MOST_TIGHTENINGS = 4
"""These lead from the default tolerance of 1e-4 to about what rounding allows."""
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

    values, rough = draws.values[:_PROBES], draws.trajectories[:_PROBES]
    for tightenings in range(_MOST_TIGHTENINGS + 1):
        tighter = _tighter(scout, float(np.max(source.host_task.problem.times.span)))
        task = source.host_task.with_solver(tighter, sized_for=FIRST_DRAWS)
        with compat.eval_context():
            solutions = task.solve_here(values)
        fine = np.where(solutions.failed[:, None, None], rough, solutions.mean)
        bias = _bias(function, values, rough, fine, std)
        is_last = tightenings == _MOST_TIGHTENINGS or scout.rtol <= TIGHTEST_RTOL
        if tol is None or not (bias > _SHARE_OF_TOL * tol).any() or is_last:
            break
        scout, rough = tighter, fine
    if tightenings:
        # The result keeps its own draws, so that no later answer depends on this question.
        source = dataclasses.replace(source, chosen=source.solvers._replace(for_draws=scout))
    return Solved(source, bias)


def _tighter(scout: Scout, span: float) -> Scout:
    """Return a scout that is more accurate whether rtol, atol or max_dt limits its steps."""
    atol = jax.tree.map(lambda x: x / _TIGHTENING, scout.atol)
    shorter = dataclasses.replace(scout, atol=atol, max_dt=scout.longest_step(span) / 2 or None)
    return shorter.with_rtol(max(scout.rtol / _TIGHTENING, TIGHTEST_RTOL), least_sizes=())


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
