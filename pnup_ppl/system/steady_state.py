"""An initial value that is wherever the system has settled to. `solvers/settling/` finds it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import as_real, is_traced
from pnup_ppl.system.calling import call, check_signature, holds_distribution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SteadyState:
    """As `y0`, the state that the system settles to before `t0`. Each node finds its own.

    Without a period it is an equilibrium of `f` with the time held at `t0`, and no `Jump` is made.

    Args:
        start: The state from which the system settles, in any form that `y0` can have. It decides
            the conserved totals, and which of several equilibria is reached.
        params: A function from the parameters to those that hold before `t0`, such as
            `lambda p: {**p, "infusion": 0.0}`. A dict may leave out the entries that stay.
        period: The length of a period, or a function of `params` that returns it. The period that
            begins at `t0` is then repeated, with its jumps, until the state repeats too.
    """

    start: Any
    _: dataclasses.KW_ONLY
    params: Callable[[Any], Any] | None = None
    period: Any = None

    def check(self) -> None:
        """Refuse unusable arguments. JAX rebuilds a pytree with any leaves, so init does not."""
        if isinstance(self.start, SteadyState):
            raise TypeError("y0: the start of a SteadyState must be a state, not a SteadyState")
        if self.params is not None:
            check_signature(self.params, "SteadyState's params", ("params",))
        if holds_distribution(self.period):
            raise TypeError(
                "y0: period is a distribution; put it in params, and give SteadyState a function "
                "period(params) that reads it"
            )
        if callable(self.period):
            check_signature(self.period, "SteadyState's period", ("params",))
        elif self.period is not None and not is_traced(self.period):
            checks.positive(self.period, "y0: period")

    def params_before(self, params: Any) -> Any:
        """Return the parameters that hold before t0."""
        if self.params is None:
            return params
        before = call(self.params, "SteadyState's params(params)", params=params)
        if not (isinstance(params, dict) and isinstance(before, Mapping)):
            return before
        unknown = [key for key in before if key not in params]
        if unknown:
            raise ValueError(
                f"SteadyState's params returned the keys {unknown}, which params does not have; "
                f"choose among {list(params)}"
            )
        return params | dict(before)

    def period_for(self, params: Any) -> Float[Array, ""]:
        usage = "SteadyState's period(params)"
        given = call(self.period, usage, params=params) if callable(self.period) else self.period
        period = jnp.asarray(as_real(given, usage))
        if period.size != 1:
            raise ValueError(f"{usage} returned shape {period.shape}; return one number")
        return period.reshape(())
