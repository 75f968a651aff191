"""What a search needs of the system before t0: above all, a solve over one stretch of time."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, Tree, namespace
from pnup_ppl.solvers.common.dynamics import Dynamics, zero_if_not_finite
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.tolerance import Tolerances
from pnup_ppl.solvers.scout.method import IfStiff
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times

_FEWEST_STEPS = 8
"""By judgement: a small departure from an unstable state then grows over several steps. One long
Rosenbrock step would damp it."""
_FEWEST_STEPS_IN_PERIOD = 32
"""As in any solve of a field that reads the time."""
_PROBES = 2
"""By judgement, the size of f's terms is read off so many derivatives along random directions."""


class Accuracy(NamedTuple):
    rtol: Float[Numeric, ""]
    max_dt: Float[Numeric, ""]
    max_steps: Int[Numeric, ""]
    epsilon: Float[Numeric, ""]
    """See `Times.epsilon`."""

    def times(self, start: Float[Numeric, "n"], length: Float[Numeric, "n"]) -> Times:
        one, end = np.ones((), start.dtype), start + length
        return Times(start, end[None], direction=one, epsilon=self.epsilon, valid=np.ones((), bool))

    def limits(
        self, times: Times, least_sizes: Float[Numeric, "d n"] | None, *, is_period: bool
    ) -> tuple[StepLimits, IfStiff]:
        """Return how a stretch is solved. See `Tolerances` for the sizes."""
        if_stiff: IfStiff
        if is_period:
            longest = times.span / _FEWEST_STEPS_IN_PERIOD
            if_stiff, max_dt = "switch", namespace(longest, self).minimum(longest, self.max_dt)
        else:  # Near a stable equilibrium every system is stiff.
            if_stiff, max_dt = "assume", times.span / _FEWEST_STEPS
        tolerances = Tolerances(
            rtol=self.rtol,
            atol=None,
            rtol_of_tails=self.rtol,
            least_sizes=np.zeros(1, times.ts.dtype) if least_sizes is None else least_sizes,
        )
        return StepLimits(times, tolerances, max_dt, self.max_steps), if_stiff


class Stretch(NamedTuple):
    y: Float[Numeric, "d n"]
    peak: Float[Numeric, "d n"]
    swings: Bool[Numeric, "d n"]
    """Whether a state has changed its sign since its peak."""
    num_steps: Int[Numeric, "n"]
    solved: Bool[Numeric, "n"]


class Found(NamedTuple):
    """A steady state, with what its derivative needs."""

    y: Float[Numeric, "d n"]
    settled: Bool[Numeric, "n"]
    sizes: Float[Numeric, "d n"]
    """A positive scale for each state."""
    elapsed: Float[Numeric, "n"] | None
    """How long an equilibrium took."""
    jacobian: Float[Numeric, "n d d"] | None
    """That of the map over one period, in units of the sizes."""


class System(Protocol):
    """The system before t0, at n nodes. Its time runs forward, whichever way `ts` does."""

    @property
    def xp(self) -> ModuleType:
        """NumPy or `jax.numpy`, whichever its arrays belong to."""

    @property
    def accuracy(self) -> Accuracy: ...

    @property
    def start(self) -> Float[Numeric, "d n"]: ...

    def slopes(
        self, y: Float[Numeric, "d n"], margin: Float[Numeric, "d n"]
    ) -> Float[Numeric, "d n"]:
        """Return the slopes at t0. See `Dynamics.within_domain` for the margin."""

    def size_of_terms(
        self, y: Float[Numeric, "d n"], sizes: Float[Numeric, "d n"]
    ) -> Float[Numeric, "d n"]:
        """Return about |J|·sizes, where J is the Jacobian at y."""

    def solve(
        self,
        y: Float[Numeric, "d c*n"],
        wanted: Bool[Numeric, "c*n"],
        length: Float[Numeric, "n"] | None = None,
        least_sizes: Float[Numeric, "d n"] | None = None,
    ) -> Stretch:
        """Solve from y, over `length`, or else over a period for c runs of the nodes in a row."""

    def repeat(self, advance: Callable[[Any, Any], Tree], first: Tree) -> Tree:
        """Apply `advance(search, count)` to the nodes that are `active`, until none is."""


def is_periodic(ode: Ode, *, is_dosed: bool) -> bool:
    """Tell the kind of steady state that is sought, for a regimen or else for y0."""
    return ode.steady_kinds == ("periodic",) if is_dosed else ode.period_program is not None


def within_one_period(jumps: Float[Numeric, "J #n"], times: Times) -> Float[Numeric, "J n"]:
    """A jump at the period's end opens the next period, if there is one at its start too."""
    xp = namespace(jumps, times)
    rounding = times.epsilon * xp.maximum(abs(times.t0), abs(times.end))
    is_repeat = abs(jumps - times.end) <= rounding
    has_first = (abs(jumps - times.t0) <= rounding).any(axis=0)
    return xp.where(is_repeat & has_first, np.inf, jumps)


def size_of_terms(
    dynamics: Dynamics, y: Float[Array, "d n"], sizes: Float[Array, "d n"]
) -> Float[Array, "d n"]:
    def along(weights: Float[Array, "d 1"]) -> Float[Array, "d n"]:
        _, change = jax.jvp(
            lambda y: dynamics.slopes(dynamics.times.t0, y), (y,), (weights * sizes,)
        )
        return abs(zero_if_not_finite(change))

    return jax.vmap(along)(jnp.asarray(probes(y))).max(axis=0)


def probes(y: Float[Numeric, "d n"]) -> Float[np.ndarray, "p d 1"]:
    weights = np.random.default_rng(0).standard_normal((_PROBES, len(y), 1)).astype(y.dtype)
    return weights + np.sign(weights)


def select(chosen: Bool[Numeric, "n"], new: Tree, old: Tree) -> Tree:
    """Take `new` at the chosen nodes and `old` at the others, in NumPy unless they are traced."""
    xp = namespace(chosen, new, old)
    return jax.tree.map(lambda a, b: xp.where(chosen, a, b), new, old)


def positive_sizes(peak: Float[Numeric, "d n"]) -> Float[Numeric, "d n"]:
    """A state that has always been zero borrows the size of the largest, or else has size 1."""
    xp, largest = namespace(peak), peak.max(axis=0)
    return xp.where(peak > 0, peak, xp.where(largest > 0, largest, 1))
