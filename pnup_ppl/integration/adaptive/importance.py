"""Refine importance-weighted Gauss–Hermite grids, for priors that are known only by a density.

The weights are not a product, so the grid fits no polynomial. All axes grow together, and the error
is the larger of the changes from the two grids before.
"""

from __future__ import annotations

from collections.abc import Iterator

from pnup_ppl.integration.adaptive.axes import as_axes
from pnup_ppl.integration.adaptive.product_grid import count_combinations, next_size, product_grid
from pnup_ppl.integration.adaptive.solves import Estimate, Solves, has_holes
from pnup_ppl.integration.moments import Moments
from pnup_ppl.quadrature.rules import MAX_GAUSS_NODES

# These constants were chosen by judgement.
_MOST_AXES = 4
"""With five, the three grids behind the first error would take over 100,000 solves."""
_FIRST_SIZE = 4
"""The nodes on each axis of the first grid."""


def refine_by_importance(solves: Solves) -> Iterator[Estimate]:
    """Yield finer and finer grids, or none if the inputs do not suit them."""
    inputs = solves.inputs.by_importance(tabulated_too=False)
    axes = as_axes(inputs.variables())
    if axes is None or len(axes) > _MOST_AXES:
        return
    history: list[Moments] = []
    size = _FIRST_SIZE
    cost = count_combinations(axes, size)
    while solves.can_afford(cost):
        grid = product_grid(axes, [size] * len(axes), inputs)
        batch = solves.at(grid.points, grid.weights, inputs)
        if has_holes(batch):
            return
        moments = solves.moments(batch)
        norm = solves.error_norm(moments, batch)
        error = norm.change_from(history, moments)
        history.append(moments)
        size = next_size(size)
        cost = count_combinations(axes, size) if size <= MAX_GAUSS_NODES else solves.budget
        yield Estimate(
            nodes=batch,
            error=error,
            method=grid.name,
            moments=moments,
            norm=norm,
            next_cost=cost,
        )
