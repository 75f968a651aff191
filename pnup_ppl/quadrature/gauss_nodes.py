"""One-dimensional Gauss rules from chaospy."""

from __future__ import annotations

import functools
import logging
from types import ModuleType

import numpy as np

from pnup_ppl.arrays import make_read_only


@functools.lru_cache(maxsize=1024)
def gauss_nodes(n: int, family: str, *parameters: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the n-node Gauss rule of the chaospy distribution `family(*parameters)`.

    This goes through the three-term recurrence. `chaospy.generate_quadrature` would also build the
    polynomials, which is ten times slower and fails at high orders.
    """
    chaospy = _import_chaospy()
    recurrence = getattr(chaospy, family)(*parameters).ttr(np.arange(n)).reshape(2, n)
    if family == "Beta":
        # The first coefficient is the mean. chaospy's formula for it gives 1/2 whenever a + b = 2.
        recurrence[0, 0] = parameters[0] / sum(parameters)
    recurrence[1, 0] = 1.0
    (nodes,), _ = chaospy.coefficients_to_quadrature(recurrence)
    rule = nodes, _christoffel_weights(nodes, *recurrence)
    make_read_only(rule)
    return rule


def _christoffel_weights(nodes: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return 1 / Σₖ pₖ(x)² over the orthonormal polynomials.

    chaospy takes its weights from eigenvectors, so the tiny ones are mostly rounding error. They
    matter where a solution grows exponentially in the tail.
    """
    previous, current, total = np.zeros_like(nodes), np.ones_like(nodes), np.ones_like(nodes)
    for k in range(len(nodes) - 1):
        following = (nodes - alpha[k]) * current - np.sqrt(beta[k]) * previous
        previous, current = current, following / np.sqrt(beta[k + 1])
        total += current**2
    return (1 / total) / (1 / total).sum()


@functools.cache
def _import_chaospy() -> ModuleType:
    """Import chaospy on first use, since that takes a second, and keep it off the root logger.

    It calls `logging.basicConfig`, which would set every logger to DEBUG and make the user's own
    later call do nothing. That call has no effect while the root logger has a handler.
    """
    guard = logging.NullHandler()
    logging.root.addHandler(guard)
    try:
        import chaospy
    finally:
        logging.root.removeHandler(guard)
    return chaospy
