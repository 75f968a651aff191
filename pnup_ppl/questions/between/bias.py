"""Estimate by how much a function's mean would change if it saw the solution at all times.

Solves at a few draws give the estimate. An event may change at too few draws for those to meet one,
so interpolation first sorts many draws into two strata: those that may change, and the others. It
cannot replace the solves, because it is wrong at a kink and blind to a narrow peak.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.questions.between.opaque import reader_by_trial
from pnup_ppl.questions.between.points import (
    FEW_POINTS,
    MANY_POINTS,
    Points,
    StoredPoints,
    interpolated,
    solved,
)
from pnup_ppl.questions.between.traced import Reader, may_hide_an_extreme, traced_reader
from pnup_ppl.questions.between.untraced import watching_reader
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.functional import Functional

# These constants were chosen by judgement. tests/questions/test_between.py holds the estimates that
# they give to closed forms.
_FEWEST_DRAWS = 512
_TELLING_CHANGES = 16
"""An event takes so many draws that a bias which just matters changes this number of them."""
_FIRST_SHARE = 1 / 3
"""If at most one of this share of those draws changes, the others are not looked at. A bias that
just matters would change five, and slips through once in thirty times."""
_FEW_SOLVES, _MANY_SOLVES = 128, 1024
"""The draws that are solved, shared among the strata. The larger settles an estimate in doubt."""
_DRAWS_FOR_SHAPE = 16
"""So many of them tell whether it takes more points to show a solution's course."""
_SHARPEST_BEND = 0.5
"""Points whose second difference exceeds this share of a state's range may hide a narrow peak."""
_SPIKE = 1e6
"""A peak of this many times the largest state passes any level that a user would ask about."""
_STANDARD_ERRORS = 3
"""An estimate must be this many of its own standard errors to count as more than chance."""
_GOOD_GUESS = 0.005
"""Interpolation that errs by less than this share of the spread misses no change that matters."""
_BLOCK_FLOATS = 2**15
"""A reader gets about so many numbers for each point at once, which stay in a core's cache."""


RowReader = Callable[[Points, np.ndarray], Float[np.ndarray, "n 2 k"]]
"""A `Reader` that is told the numbers of the draws, in place of their offsets."""


class Bias(NamedTuple):
    size: Float[np.ndarray, "k"]
    matters: Bool[np.ndarray, "k"]
    """Whether it is beyond both chance and what is allowed."""


class _Estimate(NamedTuple):
    size: Float[np.ndarray, "2 k"]
    error: Float[np.ndarray, "2 k"]

    @classmethod
    def of(cls, changes: Float[np.ndarray, "n 2 k"], weights: Float[np.ndarray, "n"]) -> _Estimate:
        """A draw whose change is not finite, as after a failed solve, is left out."""
        is_usable = np.isfinite(changes).all(axis=(1, 2))
        changes, weights = changes[is_usable], weights[is_usable]
        weights = weights / weights.sum()
        mean = np.tensordot(weights, changes, 1)
        return cls(abs(mean), np.sqrt(np.tensordot(weights**2, (changes - mean) ** 2, 1)))

    def is_in_doubt(self, allowed: Float[np.ndarray, "k"]) -> bool:
        """Tell whether more draws could show a bias that matters, where these do not."""
        may_matter = self.size + _STANDARD_ERRORS * self.error > allowed
        return bool(may_matter.any() and not self.judged(allowed).matters.any())

    def judged(self, allowed: Float[np.ndarray, "k"]) -> Bias:
        # On average, an estimate's square exceeds that of the truth by its variance.
        size = np.sqrt(np.maximum(self.size**2 - self.error**2, 0))
        matters = self.size > np.maximum(allowed, _STANDARD_ERRORS * self.error)
        return Bias(size=size.max(axis=0), matters=matters.any(axis=0))


def bias_between_outputs(
    g: Callable[[Any], Any],
    function: Functional,
    mixture: GaussianMixture,
    source: Source,
    draws: Draws,
    *,
    allowed: Float[np.ndarray, "k"],
    is_event: bool,
) -> Bias:
    """Return the bias of each result of `g`. `function` is `g`, ready for many trajectories."""
    n = _FEWEST_DRAWS
    if is_event:
        n = max(n, int(_TELLING_CHANGES / max(allowed.min(), 1 / len(draws.values))))
    draws = Draws(draws.values[:n], draws.trajectories[:n])
    if len(mixture.ts) > 1 and isinstance(source, Sampler | StoredPoints):
        read = _reader(g, function, mixture, draws, is_event)
        if read is not None:

            def reader(points: Points, rows: np.ndarray) -> Float[np.ndarray, "n 2 k"]:
                inputs = draws.values[rows % len(draws.values)]
                return read(function.with_inputs(points, inputs), _offsets(rows))

            if isinstance(source, Sampler):
                return _by_solving(reader, mixture, source, draws, allowed, is_event).judged(
                    allowed
                )
            return _from_file(reader, mixture, np.asarray(source.points), draws).judged(allowed)
    return Bias(size=np.zeros(allowed.shape), matters=np.zeros(allowed.shape, bool))


def _by_solving(
    reader: RowReader,
    mixture: GaussianMixture,
    sampler: Sampler,
    draws: Draws,
    allowed: Float[np.ndarray, "k"],
    is_event: bool,
) -> _Estimate:
    """Start with few points and few draws, and take more of either where there is a reason."""
    may_change = np.ones(len(draws.values), bool)
    if is_event:
        may_change = _guess_which_change(reader, mixture, draws)
    strata = [x for x in map(np.flatnonzero, (may_change, ~may_change)) if x.size]
    num_points, count = FEW_POINTS, _FEW_SOLVES
    while True:
        chosen = [x[: count // len(strata)] for x in strata]
        rows = np.concatenate(chosen)
        points = solved(sampler, Draws(*(x[rows] for x in draws)), num_points)
        weights = [np.full(len(x), len(of) / len(x)) for x, of in zip(chosen, strata, strict=True)]
        estimate = _Estimate.of(_changes(reader, points, rows), np.concatenate(weights))
        few = points[:, :: max(len(rows) // _DRAWS_FOR_SHAPE, 1)]
        unresolved = _is_rough(few)
        if not estimate.judged(allowed).matters.any():
            unresolved |= _turns_sharply(mixture, few)
        if num_points == FEW_POINTS and _reads_between(reader, few, unresolved):
            num_points = MANY_POINTS
        elif count == _FEW_SOLVES and estimate.is_in_doubt(allowed):
            count = _MANY_SOLVES
        else:
            return estimate


def _guess_which_change(
    reader: RowReader, mixture: GaussianMixture, draws: Draws
) -> Bool[np.ndarray, "n"]:
    """Tell at which of the first draws interpolation changes an event."""

    def among(rows: slice) -> Bool[np.ndarray, "n"]:
        part = Draws(*(x[rows] for x in draws))
        return (_guessed_changes(reader, mixture, part) != 0).any(axis=(1, 2))

    count = max(int(_FIRST_SHARE * len(draws.values)), _FEWEST_DRAWS)
    first = among(slice(count))
    if first.sum() <= 1 or count >= len(draws.values):
        return first
    return np.concatenate([first, among(slice(count, None))])


def _from_file(
    reader: RowReader, mixture: GaussianMixture, points: Points, draws: Draws
) -> _Estimate:
    """Rely on interpolation if the few stored points bear it out, and else on those alone."""
    if _is_guessed_well(mixture, points) and not _turns_sharply(mixture, points).any():
        changes = _guessed_changes(reader, mixture, draws)
    else:
        changes = _changes(reader, points, np.arange(points.shape[1]))
    return _Estimate.of(changes, np.ones(len(changes)))


def _reader(
    g: Callable[[Any], Any],
    function: Functional,
    mixture: GaussianMixture,
    given: Draws,
    is_event: bool,
) -> Reader | None:
    draws = function.with_inputs(given.trajectories, given.values)
    if function.program is not None:
        # A function that JAX can trace may still hold a callback that it cannot vectorise.
        with contextlib.suppress(NotImplementedError):
            reader = traced_reader(function.program, draws[0], is_event)
            if reader is None and may_hide_an_extreme(function.program):
                return reader_by_trial(function, draws, is_event)
            return reader
    watching = None
    if not function.reads_params:
        watching = watching_reader(g, mixture.layout, draws[0], is_event)
    return watching or reader_by_trial(function, draws, is_event)


def _changes(reader: RowReader, points: Points, rows: np.ndarray) -> Float[np.ndarray, "n 2 k"]:
    """Return the change at the draws of these numbers, and NaN where a solve has failed."""
    has_failed = np.isnan(points).any(axis=(0, 2, 3))
    points = np.nan_to_num(points) if has_failed.any() else points
    changes = [reader(points[:, x], rows[x]) for x in _blocks(points[0])]
    return np.where(has_failed[:, None, None], np.nan, np.concatenate(changes))


def _guessed_changes(
    reader: RowReader, mixture: GaussianMixture, draws: Draws
) -> Float[np.ndarray, "n 2 k"]:
    ts = np.asarray(mixture.ts)
    numbers = np.arange(len(draws.trajectories))
    changes = [
        reader(interpolated(ts, draws.trajectories[rows], FEW_POINTS), numbers[rows])
        for rows in _blocks(draws.trajectories)
    ]
    return np.concatenate(changes)


def _is_guessed_well(mixture: GaussianMixture, points: Points) -> bool:
    """Tell whether a cubic through the outputs fits the points."""
    guess = interpolated(np.asarray(mixture.ts), points[0], len(points))
    error = np.sqrt(((points - guess) ** 2).mean(axis=(0, 1, 2)))
    return bool((error <= _GOOD_GUESS * _spread(mixture)).all())


def _turns_sharply(mixture: GaussianMixture, points: Points) -> Bool[np.ndarray, "d"]:
    """Tell whether a peak bends by so much of the spread that it takes many points to find it."""
    middle, ends = points[len(points) // 2, :, :-1], points[0]
    sag = abs(middle - (ends[:, :-1] + ends[:, 1:]) / 2)
    rises = np.diff(_in_order(points), axis=1)
    turns = np.pad(rises[:, :-1] * rises[:, 1:] < 0, [(0, 0), (1, 0), (0, 0)])
    has_turn = turns.reshape(len(sag), -1, len(points), sag.shape[-1]).any(axis=2)
    return (sag * has_turn).max(axis=1).mean(axis=0) > _spread(mixture)


def _is_rough(points: Points) -> Bool[np.ndarray, "d"]:
    """Tell whether the points themselves are too far apart to show the solution's course."""
    series = _in_order(points)
    bends = abs(np.diff(series, 2, axis=1)).max(axis=1).mean(axis=0)
    ranges = np.ptp(series, axis=1).mean(axis=0)
    return ~(bends <= _SHARPEST_BEND * ranges)


def _reads_between(reader: RowReader, points: Points, states: Bool[np.ndarray, "d"]) -> bool:
    """Tell whether the function would notice a tall peak or a deep trough in some states."""
    if not states.any():
        return False
    plain = np.concatenate([points, points], axis=1)
    spiked = plain.copy()
    signs = np.repeat([1, -1], points.shape[1])[:, None, None]
    spiked[1, :, :-1] += signs * states * _SPIKE * np.nan_to_num(abs(points)).max()
    rows = np.arange(len(signs))
    with np.errstate(all="ignore"):
        return not np.array_equal(_changes(reader, spiked, rows), _changes(reader, plain, rows))


def _in_order(points: Points) -> Float[np.ndarray, "n times d"]:
    """Return the points of each draw in the order of time, up to the last output."""
    num_points, n, _, d = points.shape
    return points.transpose(1, 2, 0, 3).reshape(n, -1, d)[:, : 1 - num_points]


def _spread(mixture: GaussianMixture) -> Float[np.ndarray, "d"]:
    return np.asarray(mixture.moments.std).max(axis=0)


def _offsets(rows: np.ndarray) -> np.ndarray:
    """Return a number in [0, 1) for each draw. Multiples of the golden ratio spread evenly."""
    return rows * (5**0.5 - 1) / 2 % 1


def _blocks(draws: Float[np.ndarray, "n T d"]) -> list[slice]:
    size = max(_BLOCK_FLOATS // draws[0].size, _FEW_SOLVES)
    return [slice(start, start + size) for start in range(0, len(draws), size)]
