"""Refine a product of Gauss rules, axis by axis. It suits a few inputs, and has positive weights.

The error is the largest of three signs: the change from the grid before, the size of the highest
coefficients along each axis, and what Sobol points show of features between the nodes. Once it is
within tol, the axes grow for the decayed tails instead.

References:
    Trefethen (2013), "Approximation Theory and Approximation Practice", SIAM, on how the decay of
    the coefficients bounds the error of a Gauss rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.integration.accuracy import rate_of_decay
from pnup_ppl.integration.adaptive.axes import Axis
from pnup_ppl.integration.adaptive.error_norm import ErrorNorm
from pnup_ppl.integration.adaptive.even_grids import UNRESOLVED, first_cost, refine_evenly
from pnup_ppl.integration.adaptive.polynomial import Polynomial, project, sum_of_squares
from pnup_ppl.integration.adaptive.product_grid import (
    LIGHTEST,
    ProductGrid,
    count_combinations,
    next_size,
    product_grid,
    share_of_lightest,
)
from pnup_ppl.integration.adaptive.solves import Estimate, Solves, has_holes
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moments import Moments
from pnup_ppl.quadrature.rules import MAX_GAUSS_NODES

Check = Callable[[Estimate], float]
"""It gives a further sign of a grid's error."""


class FirstSizes(NamedTuple):
    """The nodes on each continuous axis of the first two grids."""

    coarse: int
    fine: int


class _Spectrum(NamedTuple):
    """What a polynomial's highest coefficients tell."""

    tail: Float[np.ndarray, "T d"]
    """Their norm, which is about how far the polynomial should miss a smooth response."""
    axis_errors: Float[np.ndarray, "m"]
    """The scaled error that each axis leaves in the moments."""


# These constants were chosen by judgement. tests/integration/adaptive/test_honesty.py holds the
# errors that they give to closed forms.
_FIRST_SIZES = {
    1: (FirstSizes(11, 16), FirstSizes(5, 8), FirstSizes(3, 4)),
    2: (FirstSizes(5, 8), FirstSizes(3, 4)),
    3: (FirstSizes(4, 7), FirstSizes(3, 4)),
    4: (FirstSizes(4, 5), FirstSizes(3, 4)),
    5: (FirstSizes(3, 4),),
    6: (FirstSizes(3, 4),),
}
"""The choices by the number of continuous inputs. The later ones serve a tight budget."""
_NUM_CHECKS = 32
"""The Sobol points at which the polynomial is compared with the response."""
_EXPLAINED_TAILS = 3
"""A misfit of up to this many times the spectrum's tail is no sign of a hidden feature."""
_LEAST_SHARE_OF_WORST = 0.1
"""An axis waits while its error is below this share of the worst, which may be all it reflects."""
_MOST_CANCELLED = 5
"""The largest factor by which small changes may lower the error that the coefficients suggest."""
_MOST_FURTHER_CHANGES = 5
"""Changes that fall slowly, or not at all, are taken to add up to this many times the last."""
_NOTABLE_RIM = 0.01
_DEEPENING = 1e-20
_LIGHTEST_EVER = 1e-100
"""If the lightest nodes hold that share of tol, the next grid keeps lighter ones too."""
_MOST_COMBINATIONS_PER_NODE = 8
"""A product that exceeds the budget by this factor will not fit even without its lightest nodes."""


def first_sizes(axes: Sequence[Axis], budget: float) -> FirstSizes | None:
    """Return the largest start that fits the budget, or None if a product grid does not suit."""
    num_continuous = sum(axis.is_continuous for axis in axes)
    for sizes in _FIRST_SIZES.get(num_continuous, ()):
        if _NUM_CHECKS + sum(count_combinations(axes, n) for n in sizes) <= budget:
            return sizes
    return None


def refine_product(
    solves: Solves, axes: Sequence[Axis], start: FirstSizes, tol: float, check: Check
) -> Iterator[Estimate]:
    """Yield finer and finer grids. The caller must stop before `next_cost` exceeds the budget."""
    coarse = product_grid(axes, [start.coarse] * len(axes), solves.inputs)
    grid = product_grid(axes, [start.fine] * len(axes), solves.inputs)
    previous, batch = (solves.at(x.points, x.weights) for x in (coarse, grid))
    checks, (z, _) = (
        solves.judged(solves.first(_NUM_CHECKS)),
        solves.ensemble.points(0, _NUM_CHECKS),
    )
    if has_holes(previous) or has_holes(checks):
        return
    previous_moments = solves.moments(previous)
    continuous = np.array([axis.is_continuous for axis in axes])
    growing = continuous
    grew_twice = np.zeros_like(continuous)
    previous_change = math.inf
    lightest = LIGHTEST
    while not has_holes(batch):
        moments = solves.moments(batch)
        norm = solves.error_norm(moments, previous, batch, checks)
        polynomial = _fit(axes, grid, batch, moments)
        spectrum = _read_spectrum(polynomial, grid.sizes, norm)
        misfits = checks.solutions.mean - moments.mean - polynomial.at(z)
        misfit = np.sqrt(sum_of_squares(misfits) / _NUM_CHECKS)
        hidden = float(norm(np.maximum(misfit - _EXPLAINED_TAILS * spectrum.tail, 0)))
        change = float(norm(moments.distance(previous_moments)))
        from_changes = _extrapolate_changes(previous_change, change)
        error = max(change, _spectral_error(spectrum, grew_twice, from_changes), hidden)

        if error <= tol:  # Whatever lies beyond the outer nodes is hidden too.
            hidden = max(hidden, check(Estimate(batch, error, grid.name, moments, norm, 0)))
            error = max(error, hidden)

        # If no axis is to blame for the change, those that made it grow again to confirm it.
        unresolved = _unresolved_axes(spectrum, tol / continuous.sum())
        grew = growing
        if unresolved.any():
            growing = unresolved
        elif hidden > tol:
            growing = continuous

        tail_error = None
        tails = solves.tail_norm(moments, norm, batch) if error <= tol else None
        if tails is not None:
            of_tails = _read_spectrum(polynomial, grid.sizes, tails)
            # The change is the closer estimate, but it speaks only for the axes that have grown.
            tail_change = float(tails(moments.distance(previous_moments)))
            tail_error = max(tail_change, of_tails.axis_errors[~grew].sum())
            unresolved = _unresolved_axes(of_tails, tol / continuous.sum())
            growing = unresolved if unresolved.any() else grew

        # A variance can come from a far tail, as when a rate of decay may be negative.
        at_rim = float(norm(share_of_lightest(batch, moments, lightest)))
        error = max(error, at_rim)
        if at_rim > _NOTABLE_RIM * tol:
            lightest = max(lightest * _DEEPENING, _LIGHTEST_EVER)

        following = _next_grid(solves, axes, grid, growing, lightest)
        next_cost = solves.budget if following is None else len(following.weights)
        has_many_periods = _is_last_gauss(grid, growing) and error > UNRESOLVED and at_rim <= tol
        if has_many_periods:
            next_cost = first_cost(grid.sizes, growing)
        yield Estimate(
            nodes=batch,
            error=error,
            method=grid.name,
            moments=moments,
            norm=norm,
            next_cost=next_cost,
            polynomial=polynomial,
            tail_error=tail_error,
        )
        if has_many_periods:
            other_error = float(spectrum.axis_errors[~growing].sum())
            yield from refine_evenly(solves, axes, grid.sizes, growing, other_error, tol)
        if following is None:
            return
        grew_twice = grew & growing
        previous_change = change
        previous = batch
        previous_moments = moments
        grid = following
        batch = solves.at(grid.points, grid.weights)


def _fit(axes: Sequence[Axis], grid: ProductGrid, batch: Batch, moments: Moments) -> Polynomial:
    """Return the polynomial through the solutions. It takes the mean at nodes that have none."""
    deviations = batch.solutions.mean - moments.mean
    deviations[batch.solutions.failed] = 0
    if not grid.kept.all():
        everywhere = np.zeros((len(grid.kept), *moments.mean.shape))
        everywhere[grid.kept] = deviations
        deviations = everywhere
    projections = [axis.projection(n) for axis, n in zip(axes, grid.sizes, strict=True)]
    coefficients = project(projections, deviations)
    degrees = np.indices(grid.sizes).reshape(len(axes), -1).T
    return Polynomial(axes=axes, degrees=degrees[1:], coefficients=coefficients[1:])


def _read_spectrum(polynomial: Polynomial, sizes: Sequence[int], norm: ErrorNorm) -> _Spectrum:
    """Extrapolate the coefficients along each continuous axis.

    An n-node rule first errs at degree 2n. The fall from degree n/2 to n is assumed to repeat once
    from n to 2n. Degrees count in pairs, since a symmetric response has every other one zero.
    """
    continuous = np.array([axis.is_continuous for axis in polynomial.axes])
    degrees = polynomial.degrees.T[continuous]
    n = np.array(sizes)[continuous, None]
    is_top = degrees >= n - 2
    is_middle = (degrees == n // 2 - 1) | (degrees == n // 2)
    squares = polynomial.coefficients**2
    top, middle = np.sqrt(np.tensordot(np.array([is_top, is_middle], float), squares, 1))
    fall = rate_of_decay(top, middle)
    axis_errors = np.zeros(len(sizes))
    axis_errors[continuous] = norm(fall * top)
    return _Spectrum(tail=np.sqrt(sum_of_squares(top)), axis_errors=axis_errors)


def _spectral_error(
    spectrum: _Spectrum, grew_twice: Bool[np.ndarray, "m"], from_changes: float
) -> float:
    """Sum the axes' errors, and lower the sum where the last two changes show it to be too large.

    A sharp feature that crosses several axes slantwise mostly cancels in the moments, which the
    coefficients do not show. The changes speak only for the axes that grew both times.
    """
    tested = spectrum.axis_errors[grew_twice].sum()
    untested = spectrum.axis_errors[~grew_twice].sum()
    if grew_twice.sum() > 1:
        tested = np.clip(from_changes, tested / _MOST_CANCELLED, tested)
    return float(tested + untested)


def _extrapolate_changes(earlier: float, last: float) -> float:
    """Return the sum of all further changes, if they fall geometrically as the last two did.

    The last can be small by chance, so the result is at least half of the earlier one.
    """
    further = last / (earlier - last) if last < earlier else math.inf
    return max(earlier / 2, last * min(further, _MOST_FURTHER_CHANGES))


def _unresolved_axes(spectrum: _Spectrum, tol_per_axis: float) -> Bool[np.ndarray, "m"]:
    """Tell which axes use more than half of their share of the tolerance, and should grow now."""
    errors = spectrum.axis_errors
    return errors > max(tol_per_axis / 2, _LEAST_SHARE_OF_WORST * errors.max())


def _is_last_gauss(grid: ProductGrid, growing: Bool[np.ndarray, "m"]) -> bool:
    """Tell whether a growing axis has no larger Gauss rule."""
    return any(next_size(grid.sizes[i]) > MAX_GAUSS_NODES for i in np.flatnonzero(growing))


def _next_grid(
    solves: Solves,
    axes: Sequence[Axis],
    grid: ProductGrid,
    growing: Bool[np.ndarray, "m"],
    lightest: float,
) -> ProductGrid | None:
    """Return the grid with more nodes on the growing axes, or None if it is too large to build."""
    sizes = [next_size(n) if grows else n for n, grows in zip(grid.sizes, growing, strict=True)]
    if _is_last_gauss(grid, growing) or math.prod(sizes) > _MOST_COMBINATIONS_PER_NODE * min(
        solves.left, solves.most_held
    ):
        return None
    return product_grid(axes, sizes, solves.inputs, lightest)
