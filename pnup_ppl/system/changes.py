"""What a jump or an event does to the state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import as_real, is_traced
from pnup_ppl.core.layout import Layout
from pnup_ppl.system.calling import call, check_signature, holds_distribution

CHANGE = "jumps: change(t, y, params)"


def check_option(value: Any, name: str, arguments: tuple[str, ...], owner: str) -> None:
    """Refuse a distribution, and a function that cannot be called with these arguments."""
    if holds_distribution(value):
        raise TypeError(
            f"jumps: {name} holds a distribution; put it in params, and give {owner} a function "
            f"{name}({', '.join(arguments)}) that reads it"
        )
    if callable(value):
        check_signature(value, f"jumps: {name}", arguments)


def read_change(change: Any, owner: str) -> Any:
    """Check the argument `change`. A value comes back as a copy that the user cannot alter."""
    check_option(change, "change", ("t", "y", "params"), owner)
    return change if change is None or callable(change) else _frozen(change)


def flat_change(
    change: Any, t: Array, y: Float[Array, "d"], params: Any, layout: Layout
) -> Float[Array, "d"]:
    """Return what a change adds to the flat state y at time t."""
    if callable(change):
        change = call(change, CHANGE, t, layout.unflatten(y), params=params)
    if layout.is_dict and isinstance(change, Mapping):
        no_change = {key: np.zeros(shape) for key, shape in layout.parts}
        change = no_change | dict(change)
    return layout.flatten(change, "jumps: change")


def flat_replacement(
    change: Any, t: Array, y: Float[Array, "d"], params: Any, layout: Layout
) -> Float[Array, "d"]:
    """Return the flat state with the new values that a change gives."""
    state = layout.unflatten(y)
    new = call(change, CHANGE, t, state, params=params) if callable(change) else change
    if layout.is_dict and isinstance(new, Mapping):
        new = state | dict(new)
    return layout.flatten(new, "jumps: change")


def _frozen(change: Any) -> Any:
    if isinstance(change, Mapping):
        return {key: _frozen(part) for key, part in change.items()}
    if is_traced(change):
        return change
    with jax.enable_x64(True):
        array = as_real(change, "jumps: change")
    if not np.isfinite(array).all():
        raise ValueError(f"jumps: change must be finite numbers, got {change!r}")
    if array.ndim == 0:
        return array.item()
    return tuple(_frozen(row) for row in array)
