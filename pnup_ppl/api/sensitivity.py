"""What `Mixture.sensitivity` and `Quantity.sensitivity` return."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.form import Form
from pnup_ppl.questions.pick_freeze import SobolIndices
from pnup_ppl.report import summary
from pnup_ppl.report.plots.histograms import draw_index_bars
from pnup_ppl.report.plots.panels import columns_of
from pnup_ppl.report.plots.shares import draw_indices
from pnup_ppl.report.timeline import Timeline

ByInput = dict[str, Float[np.ndarray, "T d"]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity:
    """Each input's share of the parametric variance, by name, in the form of `mean`."""

    _first: ByInput
    _total: ByInput
    _error: ByInput
    _form: Form
    _names: tuple[str, ...]
    _timeline: Timeline | None
    """It is None for a `Quantity` that does not run over time."""

    @classmethod
    def _of(
        cls, indices: dict[str, SobolIndices], form: Form, name: str, timeline: Timeline | None
    ) -> Sensitivity:
        return cls(
            _first={key: x.first for key, x in indices.items()},
            _total={key: x.total for key, x in indices.items()},
            _error={key: x.error for key, x in indices.items()},
            _form=form,
            _names=form.names(name),
            _timeline=timeline,
        )

    @property
    def ts(self) -> Float[np.ndarray, "T"] | None:
        """The T output times, if the indices have any. For dates, the days since the start."""
        return None if self._timeline is None else self._timeline.ts

    @property
    def dates(self) -> Any:
        """The output times as dates, or None if they were given as numbers.

        They are a `datetime64` array or, with a time zone, a pandas `DatetimeIndex`.
        """
        calendar = None if self._timeline is None else self._timeline.calendar
        return None if calendar is None else calendar.outputs.for_user()

    @property
    def first(self) -> dict[str, Any]:
        """The share that would go if this input were known."""
        return self._unflatten(self._first)

    @property
    def total(self) -> dict[str, Any]:
        """The share that would stay if all other inputs were known."""
        return self._unflatten(self._total)

    @property
    def error(self) -> dict[str, Any]:
        """The estimated error of both."""
        return self._unflatten(self._error)

    def plot(self, ax: Any = None, *, states: Any = None) -> Any:
        """Draw the total indices over time, the first-order ones dotted, and return the axes.

        Those of a quantity without a time axis are drawn as bars.

        Args:
            ax: One matplotlib axes for each state. By default, a new figure.
            states: The states to draw, by name or index. By default, all.
        """
        if self._timeline is None:
            columns = columns_of(states, self._names)
            return draw_index_bars(ax, columns, self._names, self._first, self._total)
        return draw_indices(ax, states, self._timeline, self._names, self._first, self._total)

    def __repr__(self) -> str:
        return summary.of_sensitivity(self._timeline, self._names, self._total).text()

    def _repr_html_(self) -> str:
        return summary.of_sensitivity(self._timeline, self._names, self._total).html()

    def _unflatten(self, indices: ByInput) -> dict[str, Any]:
        return {name: self._form.unflatten(table) for name, table in indices.items()}
