"""The draws of a loaded result, which has no model to solve for more."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import Numeric, static
from pnup_ppl.core.errors import warn
from pnup_ppl.core.precision import own_precision
from pnup_ppl.parameters.inputs import Column, split_columns
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.system.params_form import ParamsForm


class Level(NamedTuple):
    """One size of the doubling sequence."""

    size: int
    kept: int
    """How many of its draws were not dropped."""
    reuse_factor: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class StoredDraws(Source):
    """The start of the original's sequence, so that equal questions get equal answers."""

    draws: Draws
    levels: tuple[Level, ...] = static()
    columns: tuple[Column, ...] = static()
    is_heavy: bool = static()
    params: str | None = static()
    """The description of `params` in JSON, if the file has one."""

    def first(self, size: int) -> Draws:
        if size not in self.sizes:
            raise ValueError(f"This takes {size:,} draws, but {self._shortage(size)}")
        kept = self.levels[self.sizes.index(size)].kept
        return Draws(*(np.asarray(x)[:kept] for x in self.draws))

    def can_grow_to(self, size: int) -> bool:
        if size not in self.sizes:
            warn(
                "This answer is less accurate than the original's, which would have taken "
                f"{size:,} draws or more: {self._shortage(size)}"
            )
        return size in self.sizes

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(level.size for level in self.levels)

    def by_name(self, values: Float[Numeric, "*batch m"]) -> dict[str, Numeric]:
        return split_columns(self.columns, values)

    def params_at(self, values: Float[Numeric, "m"]) -> Any:
        inputs = self.by_name(values)
        return inputs if self._params_form is None else self._params_form.fill(inputs, ())

    @functools.cached_property
    def _params_form(self) -> ParamsForm | None:
        return None if self.params is None else ParamsForm.from_description(json.loads(self.params))

    @property
    def heavy(self) -> bool:
        return self.is_heavy

    def reuse_factor(self, size: int) -> float:
        return self.levels[self.sizes.index(size)].reuse_factor

    def precision(self) -> contextlib.AbstractContextManager[object]:
        return own_precision(double=self.draws.trajectories.dtype == np.float64)

    def _shortage(self, size: int) -> str:
        return (
            f"the result was loaded from a file with {len(self.draws.values):,}, and more need "
            f"the original model. Save the original with num_draws={size} or more. "
            "Quantiles and plots with method='normal' need none."
        )
