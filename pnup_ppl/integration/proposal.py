"""Draw the normal scores from another distribution, and weigh them back to the standard one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Scores = Float[np.ndarray, "n k"]


class Proposal(NamedTuple):
    """Equally likely Gaussians, which share their axes and widths."""

    widths: Float[np.ndarray, "k"]
    axes: Float[np.ndarray, "k k"] | None = None
    """Its columns are orthonormal. The first gets the first, and best, of the Sobol coordinates."""
    centres: Float[np.ndarray, "c k"] | None = None

    @property
    def num_scores(self) -> int:
        """With several centres, one more score chooses among them."""
        return len(self.widths) + (self.centres is not None and len(self.centres) > 1)

    def moved(self, scores: Scores) -> Scores:
        """Turn standard normal scores into draws."""
        z = scores[:, self.num_scores - len(self.widths) :] * self.widths
        if self.axes is not None:
            z = z @ self.axes.T
        if self.centres is not None:
            z += self.centres[(special.ndtr(scores[:, 0]) * len(self.centres)).astype(int)]
        return z

    def weights(self, z: Scores) -> Float[np.ndarray, "n"]:
        """Return the standard normal density over this one."""
        if self.centres is None and (self.widths == 1).all():
            return np.ones(len(z))
        exponents = []
        for centre in [0.0] if self.centres is None else self.centres:
            offsets = (z - centre if self.axes is None else (z - centre) @ self.axes) / self.widths
            exponents.append(-np.einsum("nk,nk->n", offsets, offsets) / 2)
        density = (
            np.logaddexp.reduce(exponents) - np.log(len(exponents)) - np.log(self.widths).sum()
        )
        return np.exp(-np.einsum("nk,nk->n", z, z) / 2 - density)
