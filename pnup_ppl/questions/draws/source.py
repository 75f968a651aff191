"""What a result asks of its draws, wherever they come from."""

from __future__ import annotations

import abc
import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.integration.store import FIRST_DRAWS


class Draws(NamedTuple):
    """Equally likely inputs, and a trajectory for each."""

    values: Float[np.ndarray, "n m"]
    trajectories: Float[np.ndarray, "n T d"]


class Source(abc.ABC):
    """One Sobol sequence of draws, taken in sizes of `FIRST_DRAWS` times a power of two."""

    @abc.abstractmethod
    def first(self, size: int) -> Draws:
        """Return the draws at the first `size` Sobol points, less any that were dropped."""

    @abc.abstractmethod
    def can_grow_to(self, size: int) -> bool:
        """Tell whether an answer may take that many draws. If it may not, warn."""

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The sizes that `first` can return without a solve."""

    @abc.abstractmethod
    def by_name(self, values: Float[Numeric, "*batch m"]) -> dict[str, Numeric]:
        """Split flat input values into an array for each input."""

    @abc.abstractmethod
    def params_at(self, values: Float[Numeric, "m"]) -> Any:
        """Return `params` at one draw or, if their form is not known, the inputs by name."""

    @property
    @abc.abstractmethod
    def heavy(self) -> bool:
        """Whether a prior has no finite variance."""

    @abc.abstractmethod
    def reuse_factor(self, size: int) -> float:
        """Return what repeated inputs among the first `size` add to a standard error."""

    @abc.abstractmethod
    def precision(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which JAX computes as it did for the result."""

    @functools.cached_property
    def warnings(self) -> list[str]:
        """Those given so far about the result and its draws. A saved file keeps them."""
        return []

    @functools.cached_property
    def measures(self) -> dict[Any, Any]:
        """The peaks and the like that have been taken, or that a file holds."""
        return {}

    def trajectories(self, size: int) -> Float[np.ndarray, "n T d"]:
        return self.first(size).trajectories

    def choose(self, rng: np.random.Generator, n: int) -> Draws:
        """Return n distinct draws in random order."""
        size = max(FIRST_DRAWS, 2 ** math.ceil(math.log2(n)))
        while len((draws := self.first(size)).values) < n:
            size *= 2
        rows = evenly_spread_rows(rng, n, len(draws.values))
        return Draws(draws.values[rows], draws.trajectories[rows])


def evenly_spread_rows(rng: np.random.Generator, n: int, available: int) -> np.ndarray:
    """Return a shuffled run of the Sobol sequence. A random subset would not be evenly spread."""
    return (rng.integers(available) + rng.permutation(n)) % available
