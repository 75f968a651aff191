"""Sobol indices: from a grid's polynomial if the response is smooth, and else from pairs of solves.

A grid defines a polynomial in orthonormal functions of the inputs. The squares of its coefficients
split the variance among the sets of inputs, so the indices cost no further solve (Sudret, 2008).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.core.errors import warn
from pnup_ppl.integration.accuracy import has_faded, least_spread
from pnup_ppl.integration.adaptive.grids import worthwhile_grids
from pnup_ppl.integration.adaptive.polynomial import Polynomial
from pnup_ppl.integration.adaptive.solves import Solves
from pnup_ppl.integration.failures import warn_of_doubts
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.questions.conditions import require_solvable
from pnup_ppl.questions.draws.sampler import Sampler, require_sampler
from pnup_ppl.questions.draws.source import Source
from pnup_ppl.questions.pick_freeze import SobolIndices, from_pairs
from pnup_ppl.system.calendar import time_text

# These constants were chosen by judgement. tests/questions/test_sensitivity.py holds the indices
# that they give to closed forms.
_PROBE_PAIRS = 128
"""With one input, these solves only tell where it moves the state at all."""
_BUDGET_PER_GRID_SOLVE = 4
"""The grids get a quarter of the solves, so that most are left for the pairs if none settles."""
_MOST_GRID_SOLVES = 50_000
_EFFORT_FOR_FADED = 3
"""Once all is settled but where the variance has faded, the solves may grow by this factor."""


class _GridResult(NamedTuple):
    indices: SobolIndices | None
    """None if no grid settled."""
    num_solves: int


def sobol_indices(
    mixture: GaussianMixture, source: Source, tol: float, max_solves: int
) -> dict[str, SobolIndices]:
    """Return the indices of each named input, to within about `tol`."""
    tol = checks.positive(tol, "tol")
    max_solves = checks.integer(max_solves, "max_solves", 1)
    require_solvable(mixture, source)
    sampler = require_sampler(source, "sensitivity")
    with sampler.task.solving():
        indices = _of_all_priors(mixture, sampler, tol, max_solves)
    _warn_of_error(indices.error, tol, mixture)
    return {
        prior.name: SobolIndices(indices.first[i], indices.total[i], indices.error[i])
        for i, prior in enumerate(sampler.task.inputs.priors)
    }


def _of_all_priors(
    mixture: GaussianMixture, sampler: Sampler, tol: float, max_solves: int
) -> SobolIndices:
    moments = jax.tree.map(np.asarray, mixture.moments)
    priors = sampler.task.inputs.priors
    varied = [i for i, prior in enumerate(priors) if prior.law.variables()]
    # Where the inputs move a state no more than the solver's noise does, there is nothing to share.
    noise = sampler.task.noise(moments.mean, moments.numerical) + least_spread(moments)
    first, total, error = np.zeros((3, len(priors), *moments.mean.shape))
    if len(varied) == 1:
        probe = next(sampler.crossed([], start=0, stop=_PROBE_PAIRS, run=_PROBE_PAIRS))
        moves = np.maximum(probe.var(axis=(0, 1)), moments.parametric) > noise**2
        first[varied] = total[varied] = moves
    elif varied:
        from_grids, spent = _from_grids(sampler, tol, max_solves)
        if from_grids is not None:
            return from_grids
        crossed = functools.partial(sampler.crossed, varied)
        found = from_pairs(crossed, len(varied), noise, tol, max_solves - spent)
        first[varied] = found.first
        total[varied] = found.total
        error[varied] = found.error
    return SobolIndices(first=first, total=total, error=error)


def _warn_of_error(
    errors: Float[np.ndarray, "g T d"], tol: float, mixture: GaussianMixture
) -> None:
    doubtful = (errors > tol).any(axis=0)
    if not doubtful.any():
        return
    error = errors.max(axis=0)
    time, state = np.unravel_index(error.argmax(), error.shape)
    when = time_text(np.asarray(mixture.ts)[time], mixture.calendar)
    remedy = "Raise max_solves or tol"
    if has_faded(np.asarray(mixture.moments.parametric))[doubtful].all():
        remedy = (
            "These are all places where the spread has faded to almost nothing; end ts earlier, "
            "or ignore them"
        )
    warn(
        f"At {doubtful.sum():,} of {doubtful.size:,} times and states the Sobol indices are less "
        f"certain than tol: by up to {error.max():.2g}, for {mixture.layout.names[state]} at "
        f"t = {when}. {remedy}. `error` has the details."
    )


def _from_grids(sampler: Sampler, tol: float, max_solves: int) -> _GridResult:
    """Refine the default rule's grids until the indices of their polynomial settle."""
    task = sampler.host_task
    priors = task.inputs.priors
    prior_of_axis = [i for i, prior in enumerate(priors) for _ in prior.law.variables()]
    budget = min(max_solves // _BUDGET_PER_GRID_SOLVE, _MOST_GRID_SOLVES)
    solves = Solves(task, budget, per_time=True)
    # The change from one grid to the next is no bound on the error, so leave it some room.
    target = tol / 2
    # A share lies between 0 and 1, so the first grid's change from this counts as unsettled.
    previous = np.array(2.0)
    allowed_solves = solves.budget
    settled = settled_nodes = None
    with np.errstate(all="ignore"):  # An infinite error is reported as one.
        for estimate in worthwhile_grids(solves, target, check=lambda _: 0.0):
            if estimate.polynomial is None:
                break
            varies = estimate.norm.varies
            shares = varies * _shares(estimate.polynomial, prior_of_axis, len(priors))
            change = abs(shares - previous).max(axis=0)
            previous = shares
            error = np.maximum(change, varies * estimate.error)
            if (error * ~has_faded(estimate.moments.parametric) <= target).all():
                first, total = shares
                settled = SobolIndices(first=first, total=total, error=error)
                settled_nodes = estimate.nodes
                if error.max() <= target:
                    break
                allowed_solves = min(allowed_solves, _EFFORT_FOR_FADED * solves.spent)
            if solves.spent + estimate.next_cost > allowed_solves:
                break
    if settled_nodes is not None:
        warn_of_doubts(settled_nodes, task.inputs, "nodes")
    return _GridResult(settled, solves.spent)


def _shares(
    polynomial: Polynomial, prior_of_axis: list[int], num_priors: int
) -> Float[np.ndarray, "2 priors T d"]:
    """Sum the variance that each term holds into first-order and total indices."""
    has_axis = np.equal.outer(range(num_priors), prior_of_axis)
    involves = has_axis @ (polynomial.degrees.T > 0)
    involves_alone = involves & (involves.sum(axis=0) == 1)
    membership = np.array([involves_alone, involves], float)
    parts = np.tensordot(membership, polynomial.coefficients**2, 1)
    whole = polynomial.variance
    return parts / np.where(whole > 0, whole, np.inf)
