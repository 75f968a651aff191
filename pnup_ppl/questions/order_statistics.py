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
from jaxtyping import Float, Int

from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.questions import windows

Job = TypeVar("Job")
Result = TypeVar("Result")

# These constants were tuned on 32,768 draws of 22 and of 183 columns. They change no answer.
_PILOT_DRAWS = 1024
_WINDOW_REACH = 2.5
"""A window reaches this many binomial standard deviations to each side of its level.

It then misses about one column in forty of independent draws, and hardly any of Sobol points.
"""
_ROOM = 2
"""A window has room for this many times the draws that it expects."""
_MOST_WINDOWS = 6
_FEWEST_FOR_WINDOWS = 2**15
"""For more levels or fewer numbers than these, sorting everything is quicker."""
_ROWS_TO_TRANSPOSE = 256
_COLUMNS_TO_SORT = 32
"""Blocks of these sizes stay in the processor's cache."""
_FEWEST_FOR_THREADS = 2**20
"""With fewer numbers than this, starting threads costs more than it saves."""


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
        table = np.ascontiguousarray(sample.reshape(len(sample), -1))
        windowed = len(self._q) <= _MOST_WINDOWS and table.size >= _FEWEST_FOR_WINDOWS
        if not self._groups or windowed != self._windowed:
            every, width = range(table.shape[1]), windows.MOST_COLUMNS
            self._groups = [
                _ColumnGroup(table, every[i : i + width], self._q, windowed=windowed)
                for i in every[::width]
            ]
            self._windowed = windowed
        for group in self._groups:
            group.table = table
        return self._groups


def _map(function: Callable[[Job], Result], jobs: Sequence[Job], numbers: int) -> list[Result]:
    threads = min(cores(), len(jobs))
    if threads == 1 or numbers < _FEWEST_FOR_THREADS:
        return [function(job) for job in jobs]
    return list(on_threads(function, jobs, threads, are_brief=True))


class _Ranks(NamedTuple):
    """Each quantile lies between two sorted draws, a fraction of the way up."""

    lower: Int[np.ndarray, "k"]
    upper: Int[np.ndarray, "k"]
    fraction: Float[np.ndarray, "k"]


class _ColumnGroup:
    """Some columns of the sample. Threads may work on rows that do not overlap."""

    def __init__(
        self,
        table: Float[np.ndarray, "n all"],
        columns: range,
        q: Float[np.ndarray, "k"],
        *,
        windowed: bool,
    ) -> None:
        self.table, self._columns, self._q = table, columns, q
        self._edges = _window_edges(self._draws, q) if windowed else np.zeros((0, 2, len(columns)))
        self._runs: dict[int, tuple[int, windows.Reading]] = {}
        """The runs that have been read, by their first row, each with its stop."""

    @property
    def _draws(self) -> Float[np.ndarray, "n c"]:
        return self.table[:, self._columns.start : self._columns.stop]

    def quantiles(self, start: int, stop: int) -> Float[np.ndarray, "k c"]:
        draws = self._draws[start:stop]
        ranks = _hazen_ranks(self._q, len(draws))
        quantiles = np.full((len(self._q), draws.shape[1]), np.nan)
        if len(self._edges):
            runs = self.runs_within(start, stop)
            lower, upper = _select(runs, self._edges[:, 0], np.stack([ranks.lower, ranks.upper], 1))
            has_nan = np.isnan(sum(run.squares for run in runs))
            quantiles = np.where(has_nan, np.nan, _between(lower, upper, ranks.fraction))

        missed = np.flatnonzero(np.isnan(quantiles).any(axis=0))
        for first in range(0, len(missed), _COLUMNS_TO_SORT):
            columns = missed[first : first + _COLUMNS_TO_SORT]
            quantiles[:, columns] = _by_sorting(draws[:, columns], ranks)
        return quantiles

    def std(self) -> Float[np.ndarray, "c"]:
        n = len(self.table)
        runs = self.runs_within(0, n)
        mean = np.sum([run.sums for run in runs], axis=0) / n
        mean_square = np.sum([run.squares for run in runs], axis=0) / n
        return np.sqrt(np.maximum(mean_square - mean**2, 0))

    def runs_within(self, start: int, stop: int) -> list[windows.Reading]:
        """Return runs that make up these rows. After a doubling, half of them are known."""
        runs = []
        while start < stop:
            if start not in self._runs or self._runs[start][0] > stop:
                self._runs[start] = stop, self._read(start, stop)
            start, run = self._runs[start]
            runs.append(run)
        return runs

    def _read(self, start: int, stop: int) -> windows.Reading:
        share = (2 * _reach(self._q, _PILOT_DRAWS).max() + 3) / _PILOT_DRAWS
        room = math.ceil(_ROOM * share * (stop - start))
        # Any one draw is near enough to the mean that the variance keeps its digits.
        return windows.read(
            self.table[start:stop], self._columns, self._draws[0], self._edges, room
        )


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
    reach = _reach(q, n)
    ranks = np.column_stack([np.floor(n * q - reach) - 1, np.ceil(n * q + reach)]).astype(int)
    edges = pilot.T[np.clip(ranks, 0, n - 1)]
    edges[ranks < 0] = -np.inf
    edges[ranks >= n] = np.inf
    return edges.astype(draws.dtype, order="C")


def _reach(q: Float[np.ndarray, "k"], n: int) -> Float[np.ndarray, "k"]:
    return _WINDOW_REACH * np.sqrt(n * q * (1 - q))


def _select(
    runs: Sequence[windows.Reading], lows: Float[np.ndarray, "k c"], ranks: Int[np.ndarray, "k 2"]
) -> Float[np.ndarray, "2 k c"]:
    """Return the draws of these ranks among all the runs, or NaN where the window has missed."""
    inside = np.concatenate(
        [run.inside[..., : max(run.num_inside.max(), 1)] for run in runs], axis=2
    )
    inside.sort(axis=2)
    below, at_low, within = np.sum([run[2:5] for run in runs], axis=0)
    has_all = np.all([run.num_inside <= run.inside.shape[2] for run in runs], axis=0)
    places = ranks.T[..., None] - below - at_low
    is_inside = (places >= 0) & (places < within) & has_all
    picked = np.take_along_axis(inside[None], np.where(is_inside, places, 0)[..., None], 3)[..., 0]
    return np.where(is_inside, picked, np.where((places < 0) & (places >= -at_low), lows, np.nan))
