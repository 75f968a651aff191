"""The form of the user's `params`, so that a result can still rebuild them for a draw."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.parameters.template import KeyPath, map_leaves

_MOST_SAVED_NUMBERS = 100_000
"""A larger array would swell the header of a file by megabytes. The limit is by judgement."""


@dataclasses.dataclass(frozen=True)
class Uncertain:
    """The place of the value of a prior."""

    name: str
    integer: bool


@dataclasses.dataclass(frozen=True)
class Constant:
    """The place of one of the ODE's constants."""

    number: int
    key_kind: Any = None
    """The generator, if the constant holds the bits of a typed random key."""


class ParamsForm:
    """The user's tree with places for its values. It is static in a pytree, so it is hashable."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        leaves, structure = jax.tree.flatten(tree)
        self._key = structure, tuple(map(_identity, leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParamsForm) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[1])

    def fill(self, inputs: dict[str, Numeric], constants: Sequence[Numeric]) -> Any:
        """Return `params` as `f` receives it, given the value of each prior by its name."""

        def value_of(path: KeyPath, leaf: Any) -> Any:
            if isinstance(leaf, Uncertain):
                return inputs[leaf.name].astype(int) if leaf.integer else inputs[leaf.name]
            if not isinstance(leaf, Constant):
                return leaf
            value = constants[leaf.number]
            if leaf.key_kind is None:
                return value
            return jax.random.wrap_key_data(value, impl=leaf.key_kind)

        return map_leaves(value_of, self.tree)

    def describe(self, constants: Sequence[Numeric]) -> Any:
        """Return the tree with its constants for JSON, or raise TypeError if it is not plain."""

        def described(part: Any) -> Any:
            if type(part) is dict and all(type(key) in (str, int) for key in part):
                return {"dict": [[key, described(value)] for key, value in part.items()]}
            if type(part) in (list, tuple):
                return {type(part).__name__: list(map(described, part))}
            if isinstance(part, Uncertain):
                return {"input": part.name, "integer": part.integer}
            if isinstance(part, Constant) and part.key_kind is None:
                array = np.asarray(constants[part.number])
                if array.size <= _MOST_SAVED_NUMBERS:
                    return {"array": array.tolist()}
            if part is None or isinstance(part, int | str | np.integer):
                return {"plain": int(part) if isinstance(part, np.integer) else part}
            raise TypeError(f"a {type(part).__name__} cannot be saved")

        return described(self.tree)

    @classmethod
    def from_description(cls, description: Any) -> ParamsForm:
        """Undo `describe`. The constants are part of the tree, so `fill` needs none."""

        def tree_of(part: dict[str, Any]) -> Any:
            if "dict" in part:
                return {key: tree_of(value) for key, value in part["dict"]}
            for kind in (list, tuple):
                if kind.__name__ in part:
                    return kind(map(tree_of, part[kind.__name__]))
            if "input" in part:
                return Uncertain(part["input"], part["integer"])
            return np.array(part["array"]) if "array" in part else part["plain"]

        return cls(tree_of(description))


def _identity(leaf: Any) -> Any:
    """Any other object counts by its type, so that two calls with equal lambdas give one form."""
    is_plain = isinstance(leaf, Uncertain | Constant | int | str | bytes)
    return leaf if is_plain else type(leaf)
