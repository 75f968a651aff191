"""What happens when nodes fail: drop them with a warning, or raise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, is_traced, namespace
from pnup_ppl.core.errors import SolverError, warn
from pnup_ppl.integration.moments import is_broadcast_zero
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status

POLICIES = ("raise", "drop")
NEGLIGIBLE_WEIGHT = 1e-6
"""Nodes whose total weight is below this may fail without stopping the propagation.

A Gauss rule puts its lightest nodes far out in the tails, where a model often cannot be solved. The
limit is a judgement: it is a thousandth of the default tolerance.
"""

_REASONS = {
    Status.DIVERGED: (
        "the solver diverged after t = {t:.6g}. Either the solution blows up there, or the step "
        "is too large for it: try a smaller dt or a lower order. Without a dt, use "
        "calibration='dynamic'"
    ),
    Status.NOT_FINITE: (
        "f or the solution became NaN or infinite after t = {t:.6g}. The state may leave the "
        "domain of f, or of an event's when, as in the root of a negative number. With a fixed "
        "dt, the solution may also blow up there, or need a smaller dt"
    ),
    Status.BLEW_UP: (
        "the solution blows up at t = {t:.6g}. Check the model and its inputs, or end ts earlier"
    ),
    Status.STEP_VANISHED: (
        "the step size vanished at t = {t:.6g}. If f switches there, list that time in "
        "jumps; otherwise smooth f, or raise atol or rtol"
    ),
    Status.OUT_OF_STEPS: (
        "max_steps was used up at t = {t:.6g}. Raise max_steps or rtol. If the ODE is stiff, use "
        "EK1, with an atol below its smallest state. If f switches at known times, list them in "
        "jumps; if it keeps switching with the state, or an Event keeps firing, smooth it"
    ),
    Status.BAD_START: "y0 or f is not finite at t = {t:.6g}. Check y0 and params",
    Status.BAD_TIMES: (
        "a time is invalid, for one of these reasons. (1) A Jump changes the state before the "
        "first output; pass the time at which y0 holds as t0. (2) Under a SteadyState, a computed "
        "dose falls after the first period; give its Jump repeats=True if it only lags, by up to "
        "8 periods, or repeats=False if it is a later dose. (3) For a table of doses, lag, "
        "bioavailability and duration must not be negative, and rate must be positive. With SS, "
        "an uncertain lag may span 8 intervals, and an infusion of uncertain length 24. (4) ts "
        "must be sorted and finite and fit into max_steps, and the times in jumps must not be NaN"
    ),
    Status.PILED_UP: (
        "events pile up without end at t = {t:.6g}, as when a bouncing ball comes to rest, or a "
        "switch without hysteresis chatters. End ts earlier, add an Event that stops the solve "
        "or ends the chatter, or keep the thresholds of opposite events apart"
    ),
    Status.NOT_SETTLED: (
        "the system never settles to a steady state before t = {t:.6g}. It may oscillate, grow "
        "without bound, leave the domain of f, or move at rates too far apart for floating point. "
        "For repeated doses or a periodic f, give SteadyState a positive period. For a row with "
        "SS, f must be defined for the interval before it; or give the earlier doses with ADDL"
    ),
    Status.NOT_ADDITIVE: (
        "the row with SS = 2 at t = {t:.6g} adds a steady state to the present one, which is right "
        "only if f is linear in the states, and it is not; give the earlier doses with ADDL"
    ),
    Status.BAD_OUTPUT: (
        "outputs gave NaN or infinity at t = {t:.6g}, as the logarithm of a state that is still "
        "zero does. Guard it with jnp.where, or pass t0 and start ts later"
    ),
    Status.BAD_SIGNAL: (
        "the output gave NaN or infinity between the output times, as the logarithm of a state "
        "that is zero at t0 does. Guard it with jnp.where, or narrow the span with between"
    ),
}

_DOUBTS = {
    Status.COARSE: (
        "The solver's standard deviation rivals the solution itself{where}. The steps are too "
        "coarse to trust the mean; use a smaller rtol or, with fixed steps, a smaller dt or a "
        "higher order."
    ),
    Status.REGROWN: (
        "A state fell below atol and could then grow again{where}, so what follows may be wrong "
        "by more than its standard deviation. Give that state atol=0, or solve for its logarithm."
    ),
}


class Batch(NamedTuple):
    """Solved nodes: their input values, their weights and their solutions."""

    values: Float[Numeric, "n m"]
    weights: Float[Numeric, "n"]
    solutions: NodeSolutions

    def select(self, rows: slice | np.ndarray) -> Batch:
        if not is_broadcast_zero(self.solutions.variance):
            return jax.tree.map(lambda x: x[rows], self)
        part = self._replace(solutions=self.solutions._replace(variance=None)).select(rows)
        return part._replace(solutions=part.solutions.with_zero_variance())

    @property
    def failed_weight(self) -> Float[Numeric, ""]:
        return (abs(self.weights) * self.solutions.failed).sum()

    @property
    def coarse_weight(self) -> Float[Numeric, ""]:
        return (abs(self.weights) * self.solutions.doubtful).sum()

    def acceptable(self, on_failure: str) -> Bool[Numeric, ""]:
        """Tell whether the policy allows a result from the nodes that did not fail."""
        negligible = self.failed_weight < NEGLIGIBLE_WEIGHT
        if on_failure == "raise":
            return negligible
        # What is left of a rule with negative weights is no rule for anything.
        any_left = (self.weights * ~self.solutions.failed).sum() > 0
        return negligible | (any_left & (self.weights >= 0).all())

    def survivors(self) -> Batch:
        """Remove the failed nodes. In a trace, where shapes are fixed, zero them instead."""
        xp = namespace(self)
        failed = self.solutions.failed
        if xp is np:
            kept = self.select(~failed) if failed.any() else self
        else:
            solutions = jax.tree.map(lambda x: xp.where(failed, 0, x.T).T, self.solutions)
            kept = Batch(self.values, xp.where(failed, 0, self.weights), solutions)
        return kept._replace(weights=kept.weights / kept.weights.sum())


def joined(batches: Sequence[Batch]) -> Batch:
    """Return the nodes of all, without their covariances."""
    has_variance = not all(is_broadcast_zero(x.solutions.variance) for x in batches)

    def bare(batch: Batch) -> Batch:
        variance = batch.solutions.variance if has_variance else None
        solutions = batch.solutions.without_solutions()
        return batch._replace(
            solutions=solutions._replace(mean=batch.solutions.mean, variance=variance)
        )

    whole = jax.tree.map(lambda *x: np.concatenate(x), *map(bare, batches))
    return whole if has_variance else whole._replace(solutions=whole.solutions.with_zero_variance())


def raise_if_unacceptable(batch: Batch, inputs: Inputs, on_failure: str, noun: str) -> None:
    """Raise `SolverError` if the policy forbids going on. A trace cannot raise."""
    if is_traced(batch) or batch.acceptable(on_failure):
        return
    message = _describe_failure(batch, inputs, noun)
    if on_failure == "drop" and (batch.weights < 0).any():
        message += " Nodes cannot be dropped from a rule with negative weights; use another rule."
    elif inputs.size and not batch.solutions.failed.all():
        message += (
            " Keep the priors away from such values, or pass on_failure='drop' to condition on "
            "the inputs that can be solved."
        )
    raise SolverError(message)


def warn_of_doubts(batch: Batch, inputs: Inputs, noun: str) -> None:
    """Warn of dropped nodes, and of solved nodes that are not to be trusted."""
    if is_traced(batch):
        return
    if batch.solutions.failed.any():
        warn(
            f"{_describe_failure(batch, inputs, noun)} The failed ones were dropped, so the result "
            "is conditional on the others."
        )
    if batch.coarse_weight >= NEGLIGIBLE_WEIGHT:
        heaviest = np.argmax(abs(batch.weights) * batch.solutions.doubtful)
        example = inputs.describe(batch.values[heaviest])
        where = f" at {noun} of total weight {batch.coarse_weight:.3g}, such as {example}"
        warn(doubt(batch.solutions, int(heaviest), where if inputs.size else ""))


def reason_for(status: Status) -> str:
    """Return a text in which {t} stands for the time that the solve has reached."""
    return _REASONS[status]


def failure_reason(solutions: NodeSolutions, node: int) -> str:
    """Say why one node's solve failed, and what to do about it."""
    return _REASONS[Status(solutions.status[node])].format(t=solutions.time_reached[node])


def doubt(solutions: NodeSolutions, node: int, where: str) -> str:
    """Say why one node's solution is not to be trusted, and what to do about it."""
    return _DOUBTS[Status(solutions.status[node])].format(where=where)


def _describe_failure(batch: Batch, inputs: Inputs, noun: str) -> str:
    failed = batch.solutions.failed
    heaviest = np.argmax(np.where(failed, abs(batch.weights), -1))
    reason = failure_reason(batch.solutions, int(heaviest))
    if not inputs.size:
        return f"The solve failed: {reason}."
    values = batch.values[heaviest]
    blame = inputs.blame(values)
    if blame is not None:
        reason = blame if not np.isfinite(values).all() else f"{reason}. But first, {blame}"
    return (
        f"The solve failed at {failed.sum():,} of {len(failed):,} {noun}, with total weight "
        f"{batch.failed_weight:.3g}. At {inputs.describe(values)}, {reason}."
    )
