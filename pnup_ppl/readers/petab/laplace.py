"""The Laplace approximation at a fit: a normal distribution on the scales, cut off at the bounds.

Its precision is the Hessian. The Fisher information stands in where that is negative, as it can be
at a bound, and for Laplace noise, which has none. Along a direction that the data leave open the
precision is zero, and the bounds and the priors alone confine the draws.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import scipy
from jaxtyping import Bool, Float

from pnup_ppl.core.errors import warn
from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.readers.petab.objective import Objective

# These constants were chosen by judgement.
_WIDEST_DECADES = 2
_WIDEST_SHARE = 0.5
"""A parameter is undetermined if its 95 % interval spans more decades, or more of its range."""
_ENDLESS = 100
"""A range without end counts as so many times the parameter's size."""
_FLAT = 1e-4
"""In units of a range, this precision leaves a direction flat, and its arithmetic finite."""
_STEP = 1e-4
_RTOL = 1e-9
"""The Hessian is a difference of gradients over this relative step, from solves so tight."""
_SWEEPS = 12
_RULED_OUT = 1e-6
"""Were the approximation exact, this share of the draws would be taken for ruled out."""
_PILOT = 128
_LEAST_SHARE = 0.1
"""Of so many first draws, this share must fit the data for the approximation to be of use."""


class Laplace:
    """It works with offsets from the fit, in units of each parameter's range."""

    def __init__(self, objective: Objective, point: Float[np.ndarray, "P"]) -> None:
        self._objective, self._point, self._local = objective, point, objective.about(point)
        widths = objective.high - objective.low
        self._units = np.where(widths < math.inf, widths, _ENDLESS * np.maximum(abs(point), 1))
        self._low, self._high = ((x - point) / self._units for x in (objective.low, objective.high))

    def are_undetermined(self) -> Bool[np.ndarray, "P"]:
        """The range serves as a weak prior, so that one open parameter does not spoil the rest."""
        pinning = np.diag(self._local.gradient**2)  # A slope holds a parameter against its bound.
        curvatures, axes = self._axes(self._curvature + pinning)
        widths = 4 * np.sqrt(axes**2 @ (1 / (curvatures + 1)))
        spans_decades = widths * self._units > _WIDEST_DECADES * math.log(10)
        return (widths > _WIDEST_SHARE) | (self._objective.is_log & spans_decades)

    def draw(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "n P"]:
        """A flat stretch can end in a cliff that no curvature shows, as where a rate is merely
        known to be fast. So a draw that the data rule out is made anew."""
        objective, size = self._objective, len(self._point)
        limit = self._local.value + scipy.stats.chi2.isf(_RULED_OUT, size) / 2

        def propose(number: int) -> np.ndarray:
            return self._point + self._units * self._offsets(number, rng)

        def kept(points: np.ndarray) -> np.ndarray:
            return points[objective.at(points) <= limit]

        points = kept(propose(_PILOT))
        share = len(points) / _PILOT
        if share < _LEAST_SHARE:
            # The few that are left would lie close to the fit, and claim too much.
            warn(
                f"The data rule out {1 - share:.0%} of the Laplace approximation's draws, so the "
                "posterior is far from normal on the parameters' scales. The draws are returned as "
                "they are. Sample problem.model with NUTS instead."
            )
            return propose(count)
        while len(points) < count:
            points = np.vstack([points, kept(propose(math.ceil((count - len(points)) / share)))])
        return points[:count]

    @functools.cached_property
    def _curvature(self) -> Float[np.ndarray, "P P"]:
        """Return that of the negative log-likelihood."""
        objective, information = self._objective, self._local.information
        if any(x.is_laplace for x in objective.tables.observables.values()):
            return information
        scaling = np.outer(self._units, self._units)
        hessian = self._hessian()
        if not np.isfinite(hessian).all():
            return information
        curvatures, axes = np.linalg.eigh(hessian * scaling)
        expected = (axes * ((information * scaling) @ axes)).sum(axis=0)
        return (axes * np.where(curvatures > 0, curvatures, expected)) @ axes.T / scaling

    def _hessian(self) -> Float[np.ndarray, "P P"]:
        objective, point = self._objective, self._point
        solver = dataclasses.replace(
            objective.solver, rtol=min(_RTOL, objective.solver.rtol), max_steps=None
        )
        tight = Objective(objective.tables, solver)
        spreads = (np.diag(self._local.information) + self._units**-2) ** -0.5
        steps = _STEP * np.where(objective.is_log, 1, np.maximum(abs(point), spreads))

        def column(step: np.ndarray) -> np.ndarray:
            ahead, behind = (
                np.clip(point + x, objective.low, objective.high) for x in (step, -step)
            )
            return (tight.slope(behind) - tight.slope(ahead)) / (ahead - behind).sum()

        hessian = np.array(list(on_threads(column, np.diag(steps), cores())))
        return (hessian + hessian.T) / 2

    def _axes(self, precision: Float[np.ndarray, "P P"]) -> tuple[np.ndarray, np.ndarray]:
        curvatures, axes = np.linalg.eigh(precision * np.outer(self._units, self._units))
        return np.maximum(curvatures, 0), axes

    def _offsets(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "n P"]:
        """Run a Gibbs chain for each draw.

        Along the principal axes, one sweep is exact unless a bound is near. Along the parameters'
        own, a chain can leave a corner and slide along a face.
        """
        objective, size = self._objective, len(self._point)
        curvatures, axes = self._axes(self._curvature + objective.prior_precision)
        precision = (axes * (curvatures + _FLAT)) @ axes.T
        # The slope counts at a bound. A density of the value itself also tilts in its logarithm.
        is_on_scale = [x.prior.peaks_on_scale for x in objective.estimates.values()]
        slope = self._units * ((objective.is_log & ~np.array(is_on_scale)) - self._local.gradient)

        offsets = np.zeros((count, size))
        for direction in np.tile(np.vstack([np.eye(size), axes.T]), (_SWEEPS, 1)):
            pull = precision @ direction
            width = max(direction @ pull, _FLAT) ** -0.5
            centre = (slope @ direction - offsets @ pull) * width**2
            moves = np.flatnonzero(direction)
            ends = [
                (x[moves] - offsets[:, moves]) / direction[moves] for x in (self._low, self._high)
            ]
            low, high = np.minimum(*ends).max(axis=1), np.maximum(*ends).min(axis=1)
            scores = _cut_normal((low - centre) / width, (high - centre) / width, rng)
            steps = np.clip(centre + width * scores, low, high)
            offsets = np.clip(offsets + np.outer(steps, direction), self._low, self._high)
        return offsets


def _cut_normal(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a standard normal between bounds. In the lower tail, logarithms keep all digits."""
    sign = np.where(low > -high, -1, 1)
    near, far = (
        scipy.special.log_ndtr(f(sign * low, sign * high)) for f in (np.maximum, np.minimum)
    )
    return sign * scipy.special.ndtri_exp(
        near + np.log1p(rng.uniform(size=len(low)) * np.expm1(far - near))
    )
