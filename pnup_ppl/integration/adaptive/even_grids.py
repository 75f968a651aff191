"""Refine equally spaced nodes, on axes along which the response has too many periods for Gauss.

The nodes are equally spaced in the normal score z, and weighted by the normal density. For a smooth
response this trapezoidal rule converges as soon as the spacing resolves the highest frequency, and
its error then collapses. Until then the error is of the size of the spread.

Reference:
    Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule", SIAM Review 56,
    385–458.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from pnup_ppl.integration.adaptive.axes import Axis
from pnup_ppl.integration.adaptive.product_grid import product_of, share_of_lightest
from pnup_ppl.integration.adaptive.solves import Estimate, Solves, has_holes
from pnup_ppl.integration.moments import Moments

# These constants were chosen by judgement.
_FIRST_SIZE = 128
_REACH = 8
"""The nodes cover this many standard deviations on each side."""
_LIGHTEST = 1e-16
"""This is about the weight of a node at that distance."""
_GROWTH = 1.43
"""Grids that doubled would share their nodes, and could agree on the same alias of a frequency."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The fractional parts of its multiples spread evenly."""
UNRESOLVED = 0.05
"""A scaled change above this is taken for aliasing. One that lingers below it comes from a kink, a
jump or chaos, where Sobol points do better."""
_MOST_LINGERING = 2
"""So many such changes end the refinement. The first may be the last of the aliasing."""


def first_cost(sizes: Sequence[int], even: Bool[np.ndarray, "m"]) -> int:
    """Return the most nodes that the first grid can have."""
    return _count(sizes, even, _FIRST_SIZE)


def refine_evenly(
    solves: Solves,
    axes: Sequence[Axis],
    sizes: Sequence[int],
    even: Bool[np.ndarray, "m"],
    other_error: float,
    tol: float,
) -> Iterator[Estimate]:
    """Yield grids with more and more nodes on the `even` axes.

    The other axes keep their Gauss rules of the given `sizes`, which leave the `other_error`.
    """
    history: list[Moments] = []
    n = _FIRST_SIZE
    lingering = 0
    while lingering < _MOST_LINGERING:
        rules = [
            _even_rule(axis, n, number=len(history)) if is_even else axis.rule(size)
            for axis, size, is_even in zip(axes, sizes, even, strict=True)
        ]
        grid = product_of(rules, solves.inputs, _LIGHTEST)
        batch = solves.at(grid.points, grid.weights)
        if has_holes(batch):
            return
        moments = solves.moments(batch)
        norm = solves.error_norm(moments, batch)
        error = norm.change_from(history, moments)
        if history and tol < norm(moments.distance(history[-1])) < UNRESOLVED:
            lingering += 1
        history.append(moments)
        beyond_reach = float(norm(share_of_lightest(batch, moments, _LIGHTEST)))
        n = math.ceil(_GROWTH * n)
        yield Estimate(
            nodes=batch,
            error=error + beyond_reach + other_error,
            method="equally spaced " + "×".join(map(str, grid.sizes)),
            moments=moments,
            norm=norm,
            next_cost=_count(sizes, even, n),
        )


def _even_rule(axis: Axis, n: int, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each grid its own shift, or all would agree on a jump at the median."""
    z, spacing = np.linspace(-_REACH, _REACH, n, retstep=True)
    z += (number * _GOLDEN_RATIO % 1 - 0.5) * spacing
    density = np.exp(-(z**2) / 2)
    return axis.quantiles(z), density / density.sum()


def _count(sizes: Sequence[int], even: Bool[np.ndarray, "m"], n: int) -> int:
    return math.prod(n if is_even else size for size, is_even in zip(sizes, even, strict=True))
