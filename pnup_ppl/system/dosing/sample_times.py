"""Output times that know which doses at their own time they precede.

A trough at 12 h and the tablet that follows it have one time, and a plain output at 12 h shows the
state after the tablet. So the times of samples carry their `DosingTable.stages` with them. Where a
conversion has dropped those, times that are all samples of the table are known by that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, is_traced, namespace
from pnup_ppl.system.dosing.table import DosingTable, by_subject

_REARRANGING = {
    *(np.append, np.concatenate, np.hstack, np.stack, np.vstack),
    *(np.sort, np.union1d, np.unique),
}


class SampleTimes(np.ndarray):
    """An array of times whose `stages` survive indexing, joining and sorting."""

    stages: Int[np.ndarray, "..."] | None = None

    @classmethod
    def of(cls, times: np.ndarray, stages: np.ndarray) -> SampleTimes:
        marked = np.asarray(times).view(cls)
        marked.stages = stages
        return marked

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        return part if self.stages is None or not np.ndim(part) else self.of(part, self.stages[key])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from the times is a plain array."""
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __array_function__(
        self, func: Callable[..., Any], types: Any, args: Any, kwargs: Any
    ) -> Any:
        if func not in _REARRANGING or set(kwargs) - {"axis"}:
            return super().__array_function__(func, types, args, kwargs)
        joined = func(*map(_with_stages, args), **kwargs)
        if not np.iscomplexobj(joined):
            return joined
        return self.of(joined.real.copy(), -joined.imag.astype(int))

    def __reduce__(self) -> Any:
        return self.of, (np.asarray(self), self.stages)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _with_stages(argument: Any) -> Any:
    """NumPy sorts complex numbers by their real part first, so a trough comes before its dose."""
    if isinstance(argument, list | tuple):
        return list(map(_with_stages, argument))
    if not isinstance(argument, SampleTimes):
        return argument
    return np.asarray(argument) - (0 if argument.stages is None else 1j * argument.stages)


def recognised_stages(
    table: DosingTable,
    subjects: Int[np.ndarray, "n"],
    ts: Float[Numeric, "n T"],
    is_padding: Bool[Numeric, "n T"],
) -> Float[Numeric, "n T"]:
    """Return the stages of the subjects whose outputs are all samples, and 0 for the others.

    The outputs must have the table's very times. One that is listed more often than it was sampled
    follows all doses. If two series fit and disagree, traced times get NaN.
    """
    xp, rows = namespace(ts, is_padding), table.rows
    count = xp.cumsum(~is_padding, axis=1) - ~is_padding
    is_new = xp.diff(ts, axis=1, prepend=-np.inf) > 0
    rank = count - xp.maximum.accumulate(xp.where(is_new, count, 0), axis=1)

    def stages_in(chosen: Bool[np.ndarray, "R"]) -> Float[Numeric, "n T"]:
        nothing = np.zeros(table.num_subjects)
        times = by_subject(rows.time[chosen], rows.subject[chosen], nothing + np.inf)[subjects]
        stages = by_subject(table.stages[chosen], rows.subject[chosen], nothing)[subjects]
        times = times.astype(ts.dtype)[:, None]
        first, last = (times < ts[..., None]).sum(axis=2), (times <= ts[..., None]).sum(axis=2)
        found = xp.take_along_axis(stages, xp.minimum(first + rank, stages.shape[1] - 1), axis=1)
        fits = ((last > first) | is_padding).all(axis=1, keepdims=True)
        return xp.where(fits, xp.where((first + rank < last) & ~is_padding, found, 0), np.nan)

    each = xp.stack([stages_in(rows.series == x) for x in np.unique(rows.series) if x >= 0])
    least = xp.where(xp.isnan(each), np.inf, each).min(axis=0)
    most = xp.where(xp.isnan(each), 0, each).max(axis=0)
    is_unclear = least < most
    if not is_traced(is_unclear) and is_unclear.any():
        raise ValueError(
            f"ts: at t = {ts[is_unclear][0]:g} the table has samples both above and below a dose, "
            "and either may be meant; pass doses.observations(...).times without converting it"
        )
    return xp.where(is_unclear, np.nan, most)
