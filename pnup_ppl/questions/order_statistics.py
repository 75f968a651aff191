"""The quantiles of a growing sample and of its parts, with each draw read about once.

The answers are those of `np.quantile(axis=0, method="hazen")`. Sorting all draws for each part and
each doubling would take longer than solving for them. So a sorted pilot sample gives a narrow
window around each quantile. Of all other draws, only those inside a window are kept and sorted, and
those below it are counted. A column whose window misses is sorted whole, so nothing is approximate.

Reference:
    Floyd and Rivest (1975), "Expected time bounds for selection", Comm. ACM 18, 165–172.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.execution.threads import cores, on_threads

Job = TypeVar("Job")
Result = TypeVar("Result")

# These constants were tuned on 32,768 draws of 22 and of 183 columns. They change no answer.
_PILOT_DRAWS = 1024
_WINDOW_REACH = 2
"""A window reaches this many binomial standard deviations to each side of its level.

It then misses about one column in ten of independent draws, and hardly any of Sobol points.
"""
_MOST_WINDOWS = 6
_FEWEST_FOR_WINDOWS = 2**17
"""For more levels or fewer numbers than these, sorting everything is quicker."""
_ROWS_TO_READ = 1024
_ROWS_TO_TRANSPOSE = 256
_COLUMNS_TO_SORT = 32
"""Blocks of these sizes stay in the processor's cache."""
_FEWEST_FOR_THREADS = 2**20
"""With fewer numbers than this, starting threads costs more than it saves."""

_MOST_IN_A_BYTE = 255
"""NumPy adds and sorts bytes fastest, so columns are numbered and flags are counted in bytes."""


class PartSummary(NamedTuple):
    """The quantiles of each part of a sample, and the standard deviation of the whole."""

    quantiles: Float[np.ndarray, "parts k *shape"]
    std: Float[np.ndarray, "*shape"]


class SampleQuantiles:
    """Quantiles along the first axis, at fixed levels. Each sample must extend the one before."""

    def __init__(self, q: Float[np.ndarray, "k"]) -> None:
        self._q = q
        self._groups: list[_ColumnGroup] = []
        self._windowed = False

    def of_whole(self, sample: Float[np.ndarray, "n *shape"]) -> Float[np.ndarray, "k *shape"]:
        """Return the quantiles of all draws."""
        groups = self._grouped(sample)
        found = _map(lambda group: group.quantiles(0, len(sample)), groups, sample.size)
        return np.concatenate(found, axis=1).reshape(len(self._q), *sample.shape[1:])

    def of_parts(self, sample: Float[np.ndarray, "n *shape"], parts: int) -> PartSummary:
        """Summarise the runs into which `np.array_split` divides the draws."""
        groups = self._grouped(sample)
        stops = np.cumsum([len(part) for part in np.array_split(sample, parts)]).tolist()

        def summarise(job: tuple[_ColumnGroup, int, int]) -> np.ndarray:
            group, start, stop = job
            group.runs_within(start, stop)  # The std needs them too, so this thread reads them.
            return group.quantiles(start, stop)

        bounds = list(zip([0, *stops[:-1]], stops, strict=True))
        jobs = [(group, start, stop) for start, stop in bounds for group in groups]
        side_by_side = np.concatenate(_map(summarise, jobs, sample.size), axis=1)
        shape = sample.shape[1:]
        return PartSummary(
            quantiles=side_by_side.reshape(len(self._q), parts, *shape).swapaxes(0, 1),
            std=np.concatenate([group.std() for group in groups]).reshape(shape),
        )

    def _grouped(self, sample: np.ndarray) -> list[_ColumnGroup]:
        """Return the groups of columns, each with its share of this sample."""
        table = sample.reshape(len(sample), -1)
        windowed = len(self._q) <= _MOST_WINDOWS and table.size >= _FEWEST_FOR_WINDOWS
        width = _MOST_IN_A_BYTE if windowed else _COLUMNS_TO_SORT
        shares = np.array_split(table, math.ceil(table.shape[1] / width), axis=1)
        if not self._groups or windowed != self._windowed:
            self._groups = [_ColumnGroup(draws, self._q, windowed=windowed) for draws in shares]
            self._windowed = windowed
        for group, draws in zip(self._groups, shares, strict=True):
            group.draws = draws
        return self._groups


def _map(function: Callable[[Job], Result], jobs: Sequence[Job], numbers: int) -> list[Result]:
    threads = min(cores(), len(jobs))
    if threads == 1 or numbers < _FEWEST_FOR_THREADS:
        return [function(job) for job in jobs]
    return list(on_threads(function, jobs, threads, are_brief=True))


class _Window(NamedTuple):
    """What a run of draws has around one quantile, in each of c columns."""

    num_below: Int[np.ndarray, "c"]
    num_inside: Int[np.ndarray, "c"]
    inside: Float[np.ndarray, "c width"]
    """The draws inside the window, in any order and padded with infinity."""


class _Catch(NamedTuple):
    """What one block of rows has around one quantile, before it is ordered by column."""

    num_below: Int[np.ndarray, "c"]
    values: Float[np.ndarray, "caught"]
    columns: Int[np.ndarray, "caught"]


class _Run(NamedTuple):
    """What is kept of consecutive draws. The sums are of deviations from the very first draw."""

    stop: int
    sums: Float[np.ndarray, "c"]
    squares: Float[np.ndarray, "c"]
    windows: list[_Window]


class _Ranks(NamedTuple):
    """Each quantile lies between two sorted draws, a fraction of the way up."""

    lower: Int[np.ndarray, "k"]
    upper: Int[np.ndarray, "k"]
    fraction: Float[np.ndarray, "k"]


class _ColumnGroup:
    """Some columns of the sample. Threads may work on rows that do not overlap."""

    def __init__(
        self, draws: Float[np.ndarray, "n c"], q: Float[np.ndarray, "k"], *, windowed: bool
    ) -> None:
        self.draws = draws
        self._q = q
        self._edges = list(_window_edges(draws, q)) if windowed else []
        self._runs: dict[int, _Run] = {}
        """The runs that have been read, by their first row."""

    def quantiles(self, start: int, stop: int) -> Float[np.ndarray, "k c"]:
        draws = self.draws[start:stop]
        ranks = _hazen_ranks(self._q, len(draws))
        if not self._edges:
            return _by_sorting(draws, ranks)
        runs = self.runs_within(start, stop)
        neighbours = [
            _select([run.windows[level] for run in runs], pair)
            for level, pair in enumerate(np.column_stack([ranks.lower, ranks.upper]))
        ]
        lower, upper = np.stack(neighbours, axis=1)
        quantiles = _between(lower, upper, ranks.fraction)
        # A window misses if the pilot was unlucky, or if many draws are equal, as at t0.
        has_nan = np.isnan(sum(run.squares for run in runs))
        missed = np.flatnonzero(np.isnan(quantiles).any(axis=0) | has_nan)
        for first in range(0, len(missed), _COLUMNS_TO_SORT):
            columns = missed[first : first + _COLUMNS_TO_SORT]
            quantiles[:, columns] = _by_sorting(draws[:, columns], ranks)
        return quantiles

    def std(self) -> Float[np.ndarray, "c"]:
        n = len(self.draws)
        runs = self.runs_within(0, n)
        mean = np.sum([run.sums for run in runs], axis=0) / n
        mean_square = np.sum([run.squares for run in runs], axis=0) / n
        return np.sqrt(np.maximum(mean_square - mean**2, 0))

    def runs_within(self, start: int, stop: int) -> list[_Run]:
        """Return runs that make up these rows. After a doubling, half of them are known."""
        runs = []
        while start < stop:
            if start not in self._runs or self._runs[start].stop > stop:
                self._runs[start] = self._read(start, stop)
            runs.append(self._runs[start])
            start = runs[-1].stop
        return runs

    def _read(self, start: int, stop: int) -> _Run:
        sums = np.zeros(self.draws.shape[1])
        squares = np.zeros_like(sums)
        catches: list[list[_Catch]] = [[] for _ in self._edges]
        for first in range(start, stop, _ROWS_TO_READ):
            block = self.draws[first : min(first + _ROWS_TO_READ, stop)]
            # Any one draw is near enough to the mean that the variance keeps its digits.
            deviations = np.subtract(block, self.draws[0], dtype=float)
            sums += np.einsum("nc->c", deviations)
            squares += np.einsum("nc,nc->c", deviations, deviations)
            for of_level, (low, high) in zip(catches, self._edges, strict=True):
                of_level.append(_catch(block, low, high))
        return _Run(stop=stop, sums=sums, squares=squares, windows=list(map(_window, catches)))


def _hazen_ranks(q: Float[np.ndarray, "k"], n: int) -> _Ranks:
    """Give the i-th of n sorted draws, counted from 0, the level (i + 1/2) / n."""
    position = np.clip(n * q - 0.5, 0, n - 1)
    lower = position.astype(int)
    return _Ranks(lower=lower, upper=np.minimum(lower + 1, n - 1), fraction=position - lower)


def _between(
    lower: Float[np.ndarray, "k c"], upper: Float[np.ndarray, "k c"], fraction: np.ndarray
) -> Float[np.ndarray, "k c"]:
    return lower + fraction[:, None] * (upper - lower)


def _by_sorting(draws: Float[np.ndarray, "n c"], ranks: _Ranks) -> Float[np.ndarray, "k c"]:
    rows = _transposed(draws)
    rows.sort(axis=1)
    quantiles = _between(rows.T[ranks.lower], rows.T[ranks.upper], ranks.fraction)
    return np.where(np.isnan(rows[:, -1]), np.nan, quantiles)  # NaN is sorted last.


def _transposed(draws: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "c n"]:
    """Return a copy in which each column is contiguous, as NumPy's vectorised loops need."""
    rows = np.empty(draws.shape[::-1])
    for start in range(0, len(draws), _ROWS_TO_TRANSPOSE):
        block = slice(start, start + _ROWS_TO_TRANSPOSE)
        rows[:, block] = draws[block].T
    return rows


def _window_edges(
    draws: Float[np.ndarray, "n c"], q: Float[np.ndarray, "k"]
) -> Float[np.ndarray, "k 2 c"]:
    """Return the lower and the upper edge of each level's window. An edge may be infinite."""
    pilot = _transposed(draws[:_PILOT_DRAWS])
    pilot.sort(axis=1)
    n = pilot.shape[1]
    reach = _WINDOW_REACH * np.sqrt(n * q * (1 - q))
    ranks = np.column_stack([np.floor(n * q - reach) - 1, np.ceil(n * q + reach)]).astype(int)
    edges = pilot.T[np.clip(ranks, 0, n - 1)]
    edges[ranks < 0] = -np.inf
    edges[ranks >= n] = np.inf
    return edges.astype(draws.dtype, order="C")


def _catch(
    block: Float[np.ndarray, "n c"], low: Float[np.ndarray, "c"], high: Float[np.ndarray, "c"]
) -> _Catch:
    """Keep the draws strictly between the edges, so that ties cannot fill the window."""
    is_above_low = block > low
    is_inside = block < high
    is_inside &= is_above_low
    rows, columns = np.divmod(np.flatnonzero(is_inside), block.shape[1])
    return _Catch(
        num_below=len(block) - _count(is_above_low),
        values=block[rows, columns],
        columns=columns.astype(np.uint8),
    )


def _window(catches: Sequence[_Catch]) -> _Window:
    """Order by column what the blocks of a run have caught."""
    num_below = np.sum([catch.num_below for catch in catches], axis=0)
    values = np.concatenate([catch.values for catch in catches])
    columns = np.concatenate([catch.columns for catch in catches])
    num_inside = np.bincount(columns, minlength=len(num_below))
    width = max(int(num_inside.max()), 1)
    inside = np.full((len(num_below), width), np.inf)
    inside[np.arange(width) < num_inside[:, None]] = values[np.argsort(columns, kind="stable")]
    return _Window(num_below=num_below, num_inside=num_inside, inside=inside)


def _select(windows: Sequence[_Window], ranks: Int[np.ndarray, "2"]) -> Float[np.ndarray, "2 c"]:
    """Return the draws of these ranks among all the runs, or NaN where the window has missed."""
    inside = np.concatenate([window.inside for window in windows], axis=1)
    inside.sort(axis=1)
    places = ranks[:, None] - sum(window.num_below for window in windows)
    found = (places >= 0) & (places < sum(window.num_inside for window in windows))
    return np.where(found, inside[np.arange(len(inside)), np.where(found, places, 0)], np.nan)


def _count(flags: Bool[np.ndarray, "n c"]) -> Int[np.ndarray, "c"]:
    """Count each column's flags, several times quicker than their plain sum does."""
    counts = np.zeros(flags.shape[1], int)
    for first in range(0, len(flags), _MOST_IN_A_BYTE):
        counts += flags[first : first + _MOST_IN_A_BYTE].view(np.uint8).sum(axis=0, dtype=np.uint8)
    return counts
