"""All uncertain inputs of a problem, laid side by side in one flat vector."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.arrays import Numeric, namespace
from pnup_ppl.parameters.prior import Prior
from pnup_ppl.quadrature.variables import Variable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """Independent priors with m scalar entries in all."""

    priors: tuple[Prior, ...]

    @property
    def size(self) -> int:
        return sum(prior.size for prior in self.priors)

    def variables(self) -> list[Variable]:
        """Return the m standard variables."""
        return [variable for prior in self.priors for variable in prior.variables()]

    def values(self, standard: Float[Numeric, "n m"]) -> Float[Numeric, "n m"]:
        """Map points of the standard variables to the inputs' values."""
        parts = [prior.values(standard[:, columns]) for prior, columns in self._columns()]
        return namespace(parts).concatenate(parts, axis=1) if parts else standard

    def by_name(self, values: Float[Numeric, "*batch m"]) -> dict[str, Numeric]:
        """Split flat values into an array of each prior's shape."""
        return {
            prior.name: values[..., columns].reshape(values.shape[:-1] + prior.shape)
            for prior, columns in self._columns()
        }

    def describe(self, values: Float[np.ndarray, "m"]) -> str:
        """Spell out one node, as in "k=0.5, y0=[1, 2]"."""
        short = {"float_kind": "{:.6g}".format}
        return ", ".join(
            f"{name}={np.array2string(value, separator=', ', threshold=12, formatter=short)}"  # type: ignore[arg-type]
            for name, value in self.by_name(values).items()
        )

    def _columns(self) -> Iterator[tuple[Prior, slice]]:
        start = 0
        for prior in self.priors:
            yield prior, slice(start, start + prior.size)
            start += prior.size
