"""What a mean over the draws misses, because no draw reaches where it comes from."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pnup_ppl.integration.accuracy import block_error
from pnup_ppl.integration.ensemble import WIDE_POINTS, Ensemble
from pnup_ppl.integration.failures import Batch
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.solvers.common.solutions import Status

_STANDARD_ERRORS = 3
"""A smaller share is part of the sampling error already. By judgement."""
_SOLVERS_SHARE = 1e-3
"""The solver alone may move a far point by this share of the values."""


@np.errstate(all="ignore")  # A function need not be finite so far out.
def beyond_the_draws(
    ensemble: Ensemble,
    function: Callable[[Batch], Float[np.ndarray, "n k"]],
    values: Float[np.ndarray, "draws k"],
    error: Float[np.ndarray, "k"],
) -> tuple[Float[np.ndarray, "k"], Float[np.ndarray, "k"]]:
    """Return the mean of what lies outside the range of the `values`, and its standard error.

    Both come from the ensemble's widened points, and are zero unless the mean's `error` is smaller.
    """
    zero = np.zeros(values.shape[1])
    if not ensemble.is_movable.any():
        return zero, zero
    nodes = ensemble.wide.first(WIDE_POINTS)
    nodes = nodes.select(nodes.solutions.status == Status.SOLVED)
    if len(nodes.weights) < SOBOL_BLOCKS:
        return zero, zero
    try:
        far = function(nodes)
    except (ArithmeticError, LookupError, ValueError):  # Plain Python raises where NumPy gives NaN.
        return zero, zero
    excess = np.where(np.isfinite(far), far - far.clip(values.min(axis=0), values.max(axis=0)), 0)
    terms = nodes.weights[:, None] * excess
    shift = terms.sum(axis=0)
    counts = abs(shift) > _STANDARD_ERRORS * error + _SOLVERS_SHARE * abs(values).max(axis=0)
    return counts * shift, counts * block_error(terms - shift / len(terms), SOBOL_BLOCKS)
