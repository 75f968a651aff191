"""The probability that a quantity is above a level: by counting draws, or as a rare event."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.errors import warn
from pnup_ppl.core.seeds import generator
from pnup_ppl.integration.accuracy import block_error
from pnup_ppl.integration.ensemble import refine
from pnup_ppl.integration.store import FIRST_DRAWS, MOST_DRAWS
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.questions.quantities.estimates import Estimate, Table
from pnup_ppl.questions.quantities.rare_events import probability_of_rare_event
from pnup_ppl.questions.quantities.response import Mode, Scores

# These constants were chosen by judgement. tests/questions/test_rare_events.py holds the
# probabilities and the errors that they give to closed forms.
_FEWEST_TELLING = 32
"""An outcome counts as rare if fewer of the first draws have it."""
_MOST_SEARCHES = 8
"""An array with more rare entries than this has them counted, since each search takes long."""
_TARGET = 2e-3
"""The standard error to aim for by counting, in standard deviations of the outcome."""
_TIE_IN_NOISES = 30
_TIES_PER_NEIGHBOUR = 8
"""Draws are tied if that close a band holds so many times the draws of the bands beside it."""
_SEARCH_TIGHTENING = 2
_CHECK_TIGHTENING = 4
"""A tail can be thinner than the spread suggests, so a search solves more tightly."""
_DOUBTFUL_SHARE = 0.2
_NEGLIGIBLE = 1e-10
"""An event that a search has bounded by this is reported as impossible, without a warning."""
_LEAST_POOL_DRAWS = 10
_STREAM = 97
"""The stream of the seed that the search uses. No rule and no draw uses it."""


class Exceedance(NamedTuple):
    probability: Table
    error: Table


def exceedance(estimate: Estimate, levels: Table) -> Exceedance:
    """Answer `Quantity.exceedance`."""
    response = estimate.response
    asked, levels = levels, _clear_of_ties(estimate, levels)
    above = estimate.values(FIRST_DRAWS) > levels
    counts = above.sum(axis=0)
    is_rare = np.minimum(counts, len(above) - counts) < _FEWEST_TELLING
    if response.space is not None and not response.space.size:
        return Exceedance(above.mean(axis=0), np.zeros(levels.shape))
    can_search = response.space is not None and is_rare.sum() <= _MOST_SEARCHES

    def wants_more(size: int, found: Exceedance) -> bool:
        target = _TARGET * np.sqrt(found.probability * (1 - found.probability))
        return size < MOST_DRAWS and bool(((found.error > target) & ~(is_rare & can_search)).any())

    size, found = refine(lambda n: _counted(estimate, levels, n), wants_more, response.can_grow_to)

    # The solver shifts the values by about this share of their spread.
    spread = np.where(estimate.std > 0, estimate.std, np.inf)
    shift = np.nan_to_num(estimate.solver_error / spread)
    of_solver = np.minimum(shift, 1) * np.sqrt(found.probability * (1 - found.probability))
    found = found._replace(error=np.hypot(found.error * estimate.reuse_factor(size), of_solver))
    if can_search:
        solved_share = len(above) / FIRST_DRAWS
        for entry in zip(*np.nonzero(is_rare), strict=True):
            is_usual = bool(found.probability[entry] > 0.5)
            is_cap = bool(levels[entry] > asked[entry])
            rare, error = _searched(
                estimate, entry, levels[entry], solved_share, below=is_usual, is_cap=is_cap
            )
            found.probability[entry] = 1 - rare if is_usual else rare
            found.error[entry] = error
    elif (np.minimum(found.probability, 1 - found.probability) * size < _FEWEST_TELLING / 2).all():
        remedy = "Ask the original result, which can search for a rare event"
        if response.space is not None:
            remedy = (
                f"Ask about at most {_MOST_SEARCHES} numbers at once, to have each searched for"
            )
        warn(
            f"Hardly any of {size:,} draws of {response.name} lie on the other side of the level, "
            f"so the probability is right only to about {3 / size:.0e}. {remedy}."
        )
    return found


def _clear_of_ties(estimate: Estimate, levels: Table) -> Table:
    """Raise a level just past the solver's noise, if many draws equal it but for that noise.

    An event that turns a state back at its threshold gives such peaks. They are not above it.
    """
    band = _TIE_IN_NOISES * estimate.noise
    distances = abs(estimate.values(FIRST_DRAWS) - levels)
    within = (distances <= band).sum(axis=0)
    beside = (distances <= 2 * band).sum(axis=0) - within
    return np.where(within > _TIES_PER_NEIGHBOUR * (beside + 1), levels + 2 * band, levels)


def _counted(estimate: Estimate, levels: Table, size: int) -> Exceedance:
    above = estimate.values(size) > levels
    probability = above.mean(axis=0)
    error = np.maximum(block_error(above - probability, SOBOL_BLOCKS), 0.5) / len(above)
    return Exceedance(probability, error)


def _searched(
    estimate: Estimate,
    entry: tuple[Any, ...],
    level: float,
    solved_share: float,
    *,
    below: bool,
    is_cap: bool,
) -> tuple[float, float]:
    """Return the probability of being above the level, or else `below` it, and its error.

    The level `is_cap` if many draws equal it. To find none above it is then no surprise.
    """
    response = estimate.response
    space = response.require_space("exceedance")

    def margin(z: Scores, is_check: bool) -> Float[np.ndarray, "n"]:
        extra = _CHECK_TIGHTENING if is_check else _SEARCH_TIGHTENING
        found = response.at(z, Mode(estimate.tightening + extra))
        values = found.values[:, *entry]
        margins = np.where(np.isnan(values), -np.inf, values - level)
        if below:  # A value that equals the level is not above it.
            margins = np.where(margins == 0, np.finfo(float).tiny, -margins)
        return np.where(found.failed, np.nan, margins)

    rare = probability_of_rare_event(margin, space.size, generator(space.seed, _STREAM))
    probability, error = rare.probability / solved_share, rare.error / solved_share
    # Where failures were dropped on purpose, the answer is conditional on the other inputs.
    unsolved = rare.failed_probability if solved_share == 1 else 0.0
    event = f"{response.name} {'is at most' if below else 'exceeds'} {level:g}"
    pool = min((factor.pool_size for factor in space.factors if factor.pool_size), default=None)
    if pool is not None and probability * pool < _LEAST_POOL_DRAWS:
        error = max(error, probability, 1 / pool)
        warn(
            f"An input is known only by {pool:,} draws, which cannot tell a probability below "
            f"about {_LEAST_POOL_DRAWS / pool:.0e}. That {event} may be likelier than it seems."
        )
    elif unsolved > max(_DOUBTFUL_SHARE * probability, _NEGLIGIBLE):
        warn(
            f"The solve fails at rare inputs, of probability {unsolved:.2g}. They are not counted "
            f"in the probability of {probability:.2g} that {event}, but in its error."
        )
    elif probability == 0 and error > _NEGLIGIBLE and not is_cap:
        warn(
            f"No input was found at which {event}, and the quantity gives no hint where to look. "
            f"The probability is below about {error:.0e}, but perhaps not zero. A quantity that "
            "grows towards the event, such as a peak, can be followed further."
        )
    elif probability > 0 and error > _DOUBTFUL_SHARE * probability:
        warn(
            f"The probability of {probability:.2g} that {event} is uncertain by "
            f"{error / probability:.0%}: the event is hard to sample, or too thin for the solver."
        )
    return probability, error + unsolved
