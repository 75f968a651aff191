"""A model's `f` and `y0`. The state is a dict, with the keys that outputs have."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pnup_ppl.readers.sbml.equations import UNSET, Equations, label
from pnup_ppl.readers.sbml.formulas import TIME, Evaluation

State = dict[str, Any]

_PLACEHOLDER = "(nothing)"
"""The solvers need a state, but a model may consist of assignment rules alone."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class System:
    """The equations with the choices of one call. Its methods are what the solvers are given."""

    equations: Equations
    overrides: dict[str, str] = dataclasses.field(default_factory=dict)
    """For each key of `params`, the name whose initial value it replaces."""
    start_time: Any = 0.0
    allows_unset: bool = False
    """Whether a value that the file leaves out is NaN. Otherwise it is an error to need one."""

    def initial_state(self, params: Mapping[str, Any]) -> State:
        start = self.at_start(params)
        state = {label(name): start.symbol(name) for name in self.equations.slopes}
        for key, value in state.items():
            if isinstance(value, float) and not (math.isfinite(value) or self.allows_unset):
                raise ValueError(
                    f"In {self.equations.name} the initial value of {key!r} is {value}; give it a "
                    "finite one in params"
                )
        return state or {_PLACEHOLDER: 0.0}

    def field(self, t: Any, y: State, params: Mapping[str, Any]) -> State:
        now = self.at(t, y, params)
        slopes = {label(name): now.number(slope) for name, slope in self.equations.slopes.items()}
        return {key: slopes.get(key, np.zeros(np.shape(part))) for key, part in y.items()}

    def at(
        self, t: Any, y: State, params: Mapping[str, Any], also: Mapping[str, Any] | None = None
    ) -> Evaluation:
        """Return the values at time t. `also` gives those of further symbols."""
        equations = self.equations
        known = {name: y[label(name)] for name in equations.slopes} | {TIME: t, **(also or {})}
        return Evaluation(equations.formulas, known, equations.rules, self.at_start(params).symbol)

    def at_start(self, params: Mapping[str, Any]) -> Evaluation:
        equations = self.equations
        known = {TIME: self.start_time}
        initial = dict(equations.initial)
        for key, name in self.overrides.items():
            if np.ndim(params[key]) != 0:
                raise ValueError(
                    f"params[{key!r}] has shape {np.shape(params[key])}; give one number, or a "
                    "distribution of one"
                )
            known[name] = params[key]
            # A concentration also replaces the amount that the file may state in its place.
            species = equations.species.get(key.strip("[]"))
            if species is not None:
                del initial[species.stated]
        definitions = equations.conversions | equations.rules | initial
        return Evaluation(equations.formulas, known, definitions, self._undefined)

    def _undefined(self, name: str) -> float:
        file = self.equations.name
        if self.allows_unset:
            return math.nan
        if name.startswith(UNSET):
            symbol = name.removeprefix(UNSET)
            raise ValueError(
                f"{file} gives no value for {symbol!r}; pass one, as in params={{{symbol!r}: 1.0}}"
            )
        raise ValueError(
            f"{file} needs {name}, which it does not define; SBML allows no rateOf for what an "
            "assignment rule sets, so use a rate rule there"
        )
