"""One uncertain input: a NumPyro distribution, read into a checked law."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, is_traced, namespace, static
from pnup_ppl.core.errors import warn
from pnup_ppl.parameters import overflow
from pnup_ppl.parameters.catalogue import is_discrete, is_on_log_scale, read_law
from pnup_ppl.parameters.conditions import Conditions
from pnup_ppl.parameters.importance import Importance
from pnup_ppl.parameters.laws import Formula, Law, unchanged


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """A named array of uncertain values."""

    law: Law
    importance: Importance | None
    """A second law, if the prior is known by its density."""
    valid: Bool[Numeric, ""]
    """False if traced parameters turn out invalid. Concrete ones raise instead."""
    heavy: Bool[Numeric, ""]
    """Whether the variance is known to be infinite."""
    name: str = static()
    shape: tuple[int, ...] = static()
    integer: bool = static()
    """Whether `f` receives the values as integers."""
    log_scale: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether its arguments describe the logarithm of its values."""
    num_draws: int | None = dataclasses.field(default=None, metadata={"static": True})
    """The size of the posterior sample that it picks from, if it is one."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, standard: Float[Numeric, "n k"]) -> Float[Numeric, "n size"]:
        """Map standard variables to the prior's values, which are NaN if it is invalid."""
        with np.errstate(over="ignore"):  # The solve fails at such a node, and names this prior.
            values = self.law.values(standard).reshape(len(standard), self.size)
        return namespace(values, self.valid).where(self.valid, values, np.nan)


def read_prior(distribution: dist.Distribution, name: str, label: str) -> Prior:
    """Check a distribution and take its parameters. `label` says where the user put it."""
    check = Conditions(label)
    shape = tuple(distribution.shape())
    reading = read_law(distribution, shape, check)
    log_scale = is_on_log_scale(distribution)
    overflow.check_values(distribution, reading.law, check, log_scale=log_scale)
    heavy = _is_known_to_lack_variance(reading.law)
    if heavy:
        warn(
            f"{label}: this {type(distribution).__name__} has tails too heavy for a finite "
            "variance, so the solution's mean and std may not exist. Quantiles, intervals and "
            "probabilities are still right; for moments, truncate the prior."
            + (f" {overflow.LOG_SCALE}" if log_scale else "")
        )
    return Prior(
        law=reading.law,
        importance=reading.importance,
        valid=check.valid,
        heavy=np.bool_(heavy),
        name=name,
        shape=shape,
        integer=is_discrete(distribution),
        log_scale=log_scale,
    )


def _is_known_to_lack_variance(law: Law) -> bool:
    if isinstance(law, Formula) and is_traced(law):
        # A location or a scale does not change the tails, so the bare variables can be judged.
        law = Formula(standard=law.standard, parameters=(), function=unchanged, shape=(-1,))
    return not is_traced(law) and not law.has_variance()
