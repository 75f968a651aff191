"""The Sobol indices of a quantity, from pairs of solves; see `pick_freeze.py`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.core.errors import warn
from pnup_ppl.integration.accuracy import has_faded
from pnup_ppl.questions.draws.sampler import crossed_scores
from pnup_ppl.questions.pick_freeze import SobolIndices, from_pairs
from pnup_ppl.questions.quantities.estimates import Estimate
from pnup_ppl.questions.quantities.response import Mode

_CLEAR_OF_NOISE = 3
"""By judgement, a spread is the inputs' doing if it is this many times the solver's error."""


def sobol_indices(estimate: Estimate, tol: float, max_solves: int) -> dict[str, SobolIndices]:
    """Return the indices of each named input, to within about `tol`."""
    tol = checks.positive(tol, "tol")
    max_solves = checks.integer(max_solves, "max_solves", 1)
    response = estimate.response
    space = response.require_space("sensitivity")
    counts = [factor.num_scores for factor in space.factors]
    varied = [i for i, count in enumerate(counts) if count]
    noise = _CLEAR_OF_NOISE * estimate.noise
    mode = Mode(estimate.tightening, is_judged=False, is_capped=True)

    def crossed(start: int, stop: int, run: int) -> Iterator[Float[np.ndarray, "g+2 run T k"]]:
        scores = crossed_scores(counts, varied, start, stop, space.seed)
        for part in np.split(scores, (stop - start) // run, axis=1):
            found = response.at(part.reshape(-1, space.size), mode)
            values = found.values.reshape(*part.shape[:2], *found.values.shape[1:])
            is_complete = ~found.failed.reshape(part.shape[:2]).any(axis=0)
            yield np.nan_to_num(values[:, is_complete], posinf=0, neginf=0)

    first, total, error = np.zeros((3, len(counts), *estimate.mean.shape))
    if len(varied) == 1:
        first[varied] = total[varied] = (estimate.std > noise) | (estimate.never % 1 > 0)
    elif varied:
        first[varied], total[varied], error[varied] = from_pairs(
            crossed, len(varied), noise, tol, max_solves
        )

    is_partial = estimate.never % 1 > tol
    if is_partial.any():
        warn(
            f"{response.name} has no value with a probability of up to "
            f"{estimate.never[is_partial].max():.2g}. In these indices, a time that never "
            "comes counts as the end of the span."
        )
    worst = (error * ~has_faded(np.nan_to_num(estimate.std) ** 2)).max(initial=0)
    if worst > tol:
        warn(
            f"The Sobol indices of {response.name} are less certain than tol, by up to "
            f"{worst:.2g}. Raise max_solves or tol. `error` has the details."
        )
    return {
        factor.name: SobolIndices(first[i], total[i], error[i])
        for i, factor in enumerate(space.factors)
    }
