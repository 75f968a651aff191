"""What a model does about a bad solve, where it can know of one. That is only outside `jit`."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import numpyro

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import is_traced
from pnup_ppl.core.errors import warn
from pnup_ppl.integration.failures import doubt, failure_reason
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status


def warn_if_bad(solutions: NodeSolutions, place: str) -> None:
    """Warn of the first subject whose solve failed or, if none did, of the first doubtful one."""
    if is_traced(solutions.status) or not np.any(np.asarray(solutions.status)):
        return
    # NumPyro searches for initial values through a `substitute_fn`. Such a search is bound to try
    # hopeless values, so they deserve no warning. But a bad time is mostly a mistake in the model,
    # such as a missing t0, which would cut off a part of the posterior.
    is_search = any(handler.substitute_fn is not None for handler in _substitutions_for_density())
    if is_search and not np.any(np.asarray(solutions.status) == Status.BAD_TIMES):
        return
    # Under `grad` the status is known although the moments are traced. This makes them known too.
    outcome = jax.tree.map(np.asarray, jax.lax.stop_gradient(solutions))
    has_failed = outcome.failed.any()
    subject = int((outcome.failed if has_failed else outcome.doubtful).argmax())
    if len(outcome.status) > 1:
        place += f" for subject {subject}"
    if has_failed:
        warn(f"The solve failed{place}, so its path is void: {failure_reason(outcome, subject)}.")
    else:
        warn(doubt(outcome, subject, place))


def reject_if_failed(solutions: NodeSolutions, factor_name: str) -> bool:
    """Make a density zero if a solve is known to have failed, and tell whether that was done.

    NumPyro's distributions raise on a NaN that they can see. So the caller must then give the model
    harmless numbers.
    """
    if is_traced(solutions.status) or not _substitutions_for_density():
        return False
    has_failed = bool(solutions._replace(status=np.asarray(solutions.status)).failed.any())
    if has_failed:
        numpyro.factor(factor_name, -np.inf)
    return has_failed


def _substitutions_for_density() -> list[Any]:
    """Return the active `substitute` handlers, which are the sign that a density is evaluated."""
    if numpyro.get_mask() is False:  # `Predictive` substitutes too, but it masks all densities.
        return []
    return compat.active_handlers(numpyro.handlers.substitute)
