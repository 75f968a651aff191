"""The draws of a response, and the moments and quantiles that they give."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.errors import warn
from pnup_ppl.integration.accuracy import block_error
from pnup_ppl.integration.ensemble import refine, tighten
from pnup_ppl.integration.store import FIRST_DRAWS, MOST_DRAWS, Store
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.questions.draws.source import evenly_spread_rows
from pnup_ppl.questions.quantiles import enough_draws, of_draws
from pnup_ppl.questions.quantities.response import Evaluation, Mode, Response

# These constants were chosen by judgement. tests/questions/test_measures.py holds the moments and
# the errors that they give to closed forms. A share is one of the quantity's standard deviation.
PROBES = 128
"""So many draws are solved again, a hundred times more tightly, to measure the solver's error."""
_MOST_TIGHTENING = 6
_SOLVERS_SHARE = 1e-3
_SAMPLING_SHARE = 5e-3
"""That is a fifth of a quantile's error. At the 2e-3 of `expect`, the time of a crossing often took
four times the draws that the bands do."""
_TOLERATED_SHARE = 0.05
_TOLERATED_FLOOR = 1e-6
"""A larger error is worth a warning, if it is also above the second share of the terms."""
_ROUNDING = 1e-8
"""An error below this share of a quantity's terms is none, even if the quantity has no spread."""
_MOST_LOST = 1 / 8
"""A tighter solver that fails at a larger share of the probes cannot be used."""

Table = Float[np.ndarray, "T k"]


class _Moments(NamedTuple):
    """Those of the draws that have a value."""

    mean: Table
    std: Table
    error: Table
    """The standard error of the mean, from the sampling alone."""
    never: Table


class Estimate:
    """A response with its moments. It solves further draws as they are needed, and keeps them."""

    def __init__(self, response: Response) -> None:
        self.response = response
        self._store = Store(response.form.table_shape, float, self._solve_run)
        self._sizes: Any = None
        if response.space is None:
            self.tightening, self.solver_error = 0.0, response.stored_error()
        else:
            self.tightening, self.solver_error = _tighten(response)

        size, moments = refine(
            lambda n: _moments(self.values(n)), self._would_gain, self._may_grow_to
        )
        self._moments, self.num_draws = moments, len(self.values(size))
        self.mean, self.std, self.never = moments.mean, moments.std, moments.never
        self.error = np.hypot(moments.error * self.reuse_factor(size), self.solver_error)
        self.warn_of_doubts()

    def __deepcopy__(self, memo: Any) -> Estimate:
        return self  # A copy would make the very same draws.

    @property
    def noise(self) -> Table:
        """The spread that may be the solver's doing alone."""
        return np.nan_to_num(self.solver_error + _ROUNDING * self._sizes)

    def all_draws(self) -> Evaluation:
        """Return the draws so far, with those that have failed."""
        return self._all_of(self._store.size)

    def first(self, size: int) -> Evaluation:
        """Return the draws at the first `size` Sobol points, less any that were dropped."""
        floats = size * math.prod(self.response.form.table_shape)
        checks.memory(floats, f"{size:,} draws", "use fewer draws or fewer output times")
        draws = self._all_of(size)
        return _rows_of(draws, ~draws.failed) if draws.failed.any() else draws

    def values(self, size: int) -> Float[np.ndarray, "n T k"]:
        return self.first(size).values

    def reuse_factor(self, size: int) -> float:
        """Return what a finite pool of draws adds to a standard error; see `variables.py`."""
        space = self.response.space
        pools = [x.pool_size for x in space.factors if x.pool_size] if space else []
        return max(((1 + size / pool) ** 0.5 for pool in pools), default=1.0)

    def choose(self, rng: np.random.Generator, n: int) -> Evaluation:
        """Return n distinct draws in random order, as `Source.choose` does."""
        size = max(FIRST_DRAWS, 2 ** math.ceil(math.log2(n)))
        while len((draws := self.first(size)).values) < n:
            size *= 2
        return _rows_of(draws, evenly_spread_rows(rng, n, len(draws.values)))

    def quantiles(self, q: Float[np.ndarray, "j"]) -> Float[np.ndarray, "j T k"]:
        """A time that never comes is later than any other. A draw that is NaN is left out."""
        values = self.values(FIRST_DRAWS)

        def finite_draws(size: int) -> Float[np.ndarray, "n T k"]:
            nonlocal values
            values = self.values(size)
            return _made_finite(values)

        heavy, can_grow_to = self.response.is_heavy, self.response.can_grow_to
        quantiles = of_draws(enough_draws(finite_draws, q, heavy=heavy, can_grow_to=can_grow_to), q)
        for entry in zip(*np.nonzero(~np.isfinite(values).all(axis=0)), strict=True):
            column = values[:, *entry]
            column = column[~np.isnan(column)]
            picked = np.quantile(column, q, method="inverted_cdf") if column.size else np.nan
            quantiles[:, *entry] = picked
        return quantiles

    def warn_of_doubts(self) -> None:
        name, moments = self.response.name, self._moments
        tolerated = self._allowed(moments, _TOLERATED_SHARE, _TOLERATED_FLOOR)
        if (self.never == 1).all():
            warn(
                f"{name} has no value in any of {self.num_draws:,} draws, as when a level is never "
                "crossed or a peak is yet to come, so its mean is NaN. A value may still be "
                "possible, with a probability "
                f"below about {3 / self.num_draws:.0e}."
            )
        elif (self.solver_error > tolerated).any():
            warn(
                f"The solver's error moves {name} by {np.nanmax(self.solver_error):.2g}, which is "
                "much of its spread. The time of a peak is ill defined if the top is flat; "
                "narrow it with between. Under chaos, end ts earlier."
            )
        elif (moments.error > tolerated)[self.never < 0.5].any():
            warn(
                f"Only a few of the {self.num_draws:,} draws decide the mean of {name}, so it and "
                "its error are unreliable. Its quantiles and exceedance do not depend on them."
            )

    def _would_gain(self, _: int, moments: _Moments) -> bool:
        """Further draws are in vain where the solver's error is the larger one."""
        target = np.fmax(self._allowed(moments, _SAMPLING_SHARE), self.solver_error)
        return bool((moments.error > target).any())

    def _may_grow_to(self, size: int) -> bool:
        return size <= MOST_DRAWS and self.response.can_grow_to(size)

    def _all_of(self, size: int) -> Evaluation:
        values, (inputs, failed) = self._store.first(size)
        return Evaluation(dict(zip(self._names, inputs, strict=True)), values, failed, self._sizes)

    def _solve_run(
        self, start: int, stop: int, out: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        run = self.response.run(start, stop, self.tightening)
        out[: len(run.values)] = run.values
        if not start:
            self._names, self._sizes = list(run.inputs), run.sizes
        return list(run.inputs.values()), run.failed

    def _allowed(self, moments: _Moments, share: float, floor: float = _ROUNDING) -> Table:
        return _allowed_error(moments, self._sizes, share, floor)


def solver_error(
    rough: Float[np.ndarray, "n T k"], fine: Float[np.ndarray, "n T k"]
) -> Float[np.ndarray, "T k"]:
    """Return the mean size of the change, which bounds the change of the mean."""
    with np.errstate(invalid="ignore"):
        changes = abs(rough - fine)
    counts = np.isfinite(changes)
    return np.where(counts, changes, 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)


def _tighten(response: Response) -> tuple[float, Table]:
    """Return how far the solver must be tightened, and the error that it then makes."""
    assert response.space is not None
    z = response.space.sobol(0, FIRST_DRAWS)[:PROBES]

    def excess(rough: Evaluation, fine: Evaluation) -> float:
        if (fine.failed & ~rough.failed).mean() > _MOST_LOST:
            return 0.0
        allowed = _allowed_error(_moments(fine.values), fine.sizes, _SOLVERS_SHARE)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmax.reduce(
                solver_error(rough.values, fine.values) / allowed, axis=None, initial=0.0
            )

    digits, rough, fine = tighten(lambda x: response.at(z, Mode(x)), excess, _MOST_TIGHTENING)
    return digits, solver_error(rough.values, fine.values)


def _allowed_error(moments: _Moments, sizes: Any, share: float, floor: float = _ROUNDING) -> Table:
    """As for a state, the unit of a quantity that runs over time is its largest std."""
    unit = np.fmax.reduce(moments.std, axis=0, keepdims=True)
    return np.fmax(share * unit, floor * np.fmax(sizes, abs(moments.mean)))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _moments(values: Float[np.ndarray, "n T k"]) -> _Moments:
    has_value = np.isfinite(values)
    count = has_value.sum(axis=0)
    is_whole = bool(has_value.all())
    mean = (values if is_whole else np.where(has_value, values, 0)).sum(axis=0) / count
    deviations = values - mean if is_whole else np.where(has_value, values - mean, 0)
    std = np.sqrt(np.einsum("ntk,ntk->tk", deviations, deviations) / count)
    # The blocks can agree by chance, but the error is hardly below one draw's influence.
    farthest = np.maximum(deviations.max(axis=0), -deviations.min(axis=0))
    error = np.maximum(block_error(deviations, SOBOL_BLOCKS), farthest / 2) / count
    return _Moments(mean=mean, std=std, error=error, never=1 - count / len(values))


def _made_finite(values: Float[np.ndarray, "n T k"]) -> Float[np.ndarray, "n T k"]:
    """Put the extremes in the place of what is not finite, to judge how many draws are enough."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return values
    known = np.where(is_finite, values, np.nan)
    low, high = (np.nan_to_num(pick.reduce(known, axis=0)) for pick in (np.fmin, np.fmax))
    return np.where(is_finite, values, np.where(values < 0, low, high))


def _rows_of(draws: Evaluation, rows: Bool[np.ndarray, "n"] | np.ndarray) -> Evaluation:
    inputs = {name: values[rows] for name, values in draws.inputs.items()}
    return draws._replace(inputs=inputs, values=draws.values[rows], failed=draws.failed[rows])
