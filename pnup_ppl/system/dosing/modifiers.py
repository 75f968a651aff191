"""What a state does to the doses that go into it: lag, bioavailability, rate and duration."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import as_real, is_traced
from pnup_ppl.system.calling import call, check_signature, holds_distribution

_DEFAULTS = {"lag": 0.0, "bioavailability": 1.0, "rate": 1.0, "duration": 1.0}
"""No dose reads the last two unless they were given, so any positive number serves for them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Modifier:
    """One of the four, by state. Each value is a number or a function of `params`."""

    name: str
    by_state: dict[Hashable, Any]

    @classmethod
    def read(cls, name: str, given: Any, states: tuple[Hashable, ...]) -> Modifier:
        """Check the user's argument of that name. Its keys must be among the dosed `states`."""
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f"{name} must be a dict from a state to a number or a function of params, as in "
                f"{name}={{{states[0]!r}: ...}}; got {type(given).__name__}"
            )
        by_state = {}
        for state, value in (given or {}).items():
            if state not in states:
                raise ValueError(
                    f"{name} has the key {state!r}, which is not a state in compartments; choose "
                    f"among {list(states)}"
                )
            by_state[state] = _read_value(name, f"{name}[{state!r}]", value)
        return cls(name, by_state)

    def known(self, states: tuple[Hashable, ...]) -> Float[np.ndarray, "k"]:
        """Return each state's value, or NaN if only a solve can tell it."""
        values = [self.by_state.get(state, _DEFAULTS[self.name]) for state in states]
        return np.array([value if isinstance(value, float) else np.nan for value in values])

    def at(self, params: Any, states: tuple[Hashable, ...]) -> Float[Array, "k"]:
        """Return the value for each state."""
        # In an array, the known numbers are data, and other numbers compile nothing anew.
        is_unknown = np.isnan(self.known(states))
        known = jnp.asarray(as_real(np.nan_to_num(self.known(states)), self.name))
        if not is_unknown.any():
            return known
        values = [
            self._unknown_at(params, state) if is_open else number
            for state, is_open, number in zip(states, is_unknown, jnp.unstack(known), strict=True)
        ]
        return jnp.stack(values)

    def _unknown_at(self, params: Any, state: Hashable) -> Float[Array, ""]:
        usage = f"{self.name}[{state!r}](params)"
        value = self.by_state[state]
        number = as_real(call(value, usage, params=params) if callable(value) else value, usage)
        if number.size != 1:
            raise ValueError(
                f"{usage} returned shape {number.shape}; return one number, for one subject"
            )
        return jnp.reshape(number, ())


class Modifiers(NamedTuple):
    lag: Modifier
    bioavailability: Modifier
    rate: Modifier
    duration: Modifier


def _read_value(name: str, label: str, value: Any) -> Any:
    if holds_distribution(value):
        raise TypeError(
            f"{label} is a distribution; put it in params, and give a function that reads it, as "
            f"in lambda p: p[{name!r}]"
        )
    if callable(value):
        check_signature(value, label, ("params",))
        return value
    if np.ndim(value) > 0:
        raise ValueError(
            f"{label} has shape {np.shape(value)}; give one number, or put each subject's value in "
            "params and give a function that reads it"
        )
    if is_traced(value):
        return value
    return float(checks.positive(value, label, or_zero=name != "rate"))
