"""How the user's state, be it a number, an array or a dict, maps to the solver's flat vector."""

from __future__ import annotations

import dataclasses
import difflib
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from pnup_ppl.core.arrays import Numeric, float_type

_MAX_NAMES_SHOWN = 12
"""How many names of states an error lists. It is chosen by judgement, to keep the message short."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """The state's parts in the user's order. A state that is no dict is one part.

    With a `batch` of subjects, the flat vector holds one whole state after another.
    """

    parts: tuple[tuple[Hashable, tuple[int, ...]], ...]
    is_dict: bool
    given_names: tuple[str, ...] | None = None
    batch: tuple[int, ...] = ()

    @classmethod
    def of(cls, value: Any, source: str = "y0") -> Layout:
        """Read the layout off an initial value, or off what another `source` gave."""
        is_dict = isinstance(value, Mapping)
        items = value.items() if is_dict else [("y", value)]
        layout = cls(tuple((key, _as_array(part, source).shape) for key, part in items), is_dict)
        if not layout.size:
            raise ValueError(f"{source} is empty; it needs at least one entry")
        return layout

    def named(self, names: Iterable[str] | None, of: str = "state") -> Layout:
        """Give each entry of the flat state a name."""
        if names is None:
            return self
        given = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names)
        if not all(isinstance(name, str) for name in given):
            raise TypeError(f"names must be strings, got {names!r}")
        if len(given) != self.size or len(set(given)) != self.size:
            raise ValueError(
                f"names must hold {self.size} distinct names, one for each {of}; got {names!r}"
            )
        return dataclasses.replace(self, given_names=tuple(map(str, given)))

    @property
    def size(self) -> int:
        return math.prod(self.batch) * sum(math.prod(shape) for _, shape in self.parts)

    @property
    def names(self) -> tuple[str, ...]:
        """One label for each entry of the flat state."""
        return self.given_names or tuple(
            indexed_name(key, (*subject, *index))
            for subject in np.ndindex(self.batch)
            for key, shape in self.parts
            for index in np.ndindex(shape)
        )

    def positions_of(self, states: Any, argument: str) -> Int[np.ndarray, "..."]:
        """Return the places in the flat state of a name, an index, a slice, or a list of the two.

        A name stands for one entry, or for a whole part, whose shape the places then have.
        """
        positions = np.arange(self.size)
        by_name = dict(self.split(positions)) | dict(zip(self.names, positions, strict=True))
        try:
            found = _look_up(states, positions, by_name)
        except (KeyError, IndexError, TypeError):
            found = np.empty(0, int)
        if found.size:
            return found
        names = [name for name in by_name if isinstance(name, str)]
        nearest = difflib.get_close_matches(str(states), names, 1)
        hint = f". Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(
            f"{argument} must be indices below {self.size}, or names among "
            f"{names[:_MAX_NAMES_SHOWN]}; got {states!r}{hint}"
        )

    def split(self, flat: Float[Numeric, "*batch d"]) -> Iterator[tuple[Hashable, Numeric]]:
        """Yield each part's key and its array."""
        start = 0
        if self.batch:
            flat = flat.reshape(*flat.shape[:-1], *self.batch, self.size // math.prod(self.batch))
        for key, shape in self.parts:
            stop = start + math.prod(shape)
            part = flat if stop - start == flat.shape[-1] else flat[..., start:stop]
            yield key, part.reshape(flat.shape[:-1] + shape)
            start = stop

    def unflatten(self, flat: Float[Numeric, "*batch d"]) -> Any:
        """Give the last axis the form of the user's state."""
        parts = dict(self.split(flat))
        return parts if self.is_dict else parts[self.parts[0][0]]

    def flatten(self, value: Any, source: str) -> Float[Array, "d"]:
        """Flatten what the user's function `source` returned, checking it against the state."""
        keys = [key for key, _ in self.parts]
        if self.is_dict and not (isinstance(value, Mapping) and set(value) == set(keys)):
            found = f"the keys {list(value)}" if isinstance(value, Mapping) else "no dict"
            raise ValueError(f"{source} returned {found}; return a dict with y0's keys, {keys}")
        pieces = []
        for key, shape in self.parts:
            piece = _as_array(value[key] if self.is_dict else value, source)
            both_are_one_number = piece.size == math.prod(shape) == 1
            if piece.shape != shape and not both_are_one_number:
                entry = "derivative" if source == "f" else "value"
                where = f" for {key!r}" if self.is_dict else ""
                raise ValueError(
                    f"{source} returned shape {piece.shape}{where}, but y0 has shape {shape}; "
                    f"return one {entry} for each state"
                )
            pieces.append(piece if piece.ndim == 1 else piece.ravel())
        # Tracing is a large part of a small problem's time, so it is spared what does nothing.
        return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)


def _look_up(states: Any, positions: Int[np.ndarray, "d"], by_name: dict[Any, Any]) -> np.ndarray:
    if isinstance(states, str):
        return np.asarray(by_name[states])
    if isinstance(states, slice):
        return positions[states]
    if isinstance(states, list | tuple) and any(isinstance(state, str) for state in states):
        return np.hstack([_look_up(state, positions, by_name) for state in states])
    return np.asarray(positions[np.asarray(states)])


def indexed_name(name: Hashable, index: tuple[int, ...]) -> str:
    """Label one entry of an array, as in "y[1, 0]". A scalar keeps its plain name."""
    return f"{name}{list(index)}" if index else f"{name}"


def _as_array(value: Any, source: str) -> Array:
    """Convert to floats. A list of numbers and vectors is joined into one vector."""
    if isinstance(value, list | tuple) and value:
        entries = [_as_array(entry, source) for entry in value]
        shapes = [entry.shape for entry in entries]
        if len(set(shapes)) == 1:
            return jnp.stack(entries)
        if max(map(len, shapes)) == 1:
            return jnp.hstack(entries)
        raise ValueError(f"{source} gave a list with the shapes {shapes}; make them equal")
    if isinstance(value, jax.Array) and value.dtype == float_type() and not value.weak_type:
        return value
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        found = array.dtype if array.dtype.kind == "c" else type(value).__name__
        raise TypeError(f"{source} gave {found}; it must give real numbers, as an array or a list")
    return jnp.asarray(array, float_type())
