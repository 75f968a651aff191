"""When the doses of a list arrive, and how much of them, given the modifiers.

The rules are NONMEM's. A lag delays the whole dose. Bioavailability scales the amount, so it
shortens an infusion whose rate is given, and slows one whose duration is given. Neither applies to
a constant infusion, which has no amount and no beginning. An infusion that is too short for the
solver to tell its ends apart, as one with a duration of zero is, is given as a bolus.

A steady state at the time T stands for doses at T, T − τ, T − 2τ and so on. With a long lag or a
long infusion, some of the earlier ones have not arrived by T. What has arrived is part of the
steady state, and the rest is given afterwards. `_whole_intervals` draws that line for both, so that
rounding can neither lose a dose nor give it twice.

A solver maps and differentiates these functions in many places. With `jit`, JAX does so only once.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.system.actions import Action
from pnup_ppl.system.dosing.regimen import DoseList, Instants
from pnup_ppl.system.dosing.table import MODELLED_DURATION, MODELLED_RATE

_ROUNDINGS = 8
"""Times within so many roundings of each other are one time. It is twice the distance within which
the solver makes two jumps at one break, so that the two never disagree."""
_SHORTEST_INFUSION = 1e-12
"""Near t = 0 the solver rounds at a share of the span. By judgement, this outlasts that."""


class Targets(NamedTuple):
    """The modifiers of k states that can be dosed, and their places in the flat state.

    With covariates, each of N doses has its own.
    """

    lag: Float[Array, "k *N"]
    bioavailability: Float[Array, "k *N"]
    rate: Float[Array, "k *N"]
    duration: Float[Array, "k *N"]
    position: Float[Array, "k *N"]


class Infusions(NamedTuple):
    """Each of I infusions adds its rate to the slope of one state, from its start to its end."""

    start: Float[Array, "I *n"]
    end: Float[Array, "I *n"]
    rate: Float[Array, "I *n"]
    position: Float[Array, "I *n"]
    bolus: Float[Array, "I *n"]
    """What is given at the start, if the infusion takes no time. It then has no rate and no end."""


class Cycles(NamedTuple):
    """The doses within one period, for each of K steady states."""

    onset: Float[Array, "*K"]
    """When the steady state enters the solve, and a period begins. It is infinite if unused."""
    period: Float[Array, "*K"]
    """It is 0 for a constant infusion."""
    position: Float[Array, "*K"]
    bolus: Float[Array, "*K"]
    rate: Float[Array, "*K"]
    running: Float[Array, "*K"]
    """The number of infusions that are under way as the period begins."""
    arrival: Float[Array, "*K"]
    """How long after the onset the bolus arrives, or another infusion starts."""
    completion: Float[Array, "*K"]
    """How long after the onset an infusion ends."""
    has_baseline: Float[Array, "*K"]
    """See `Regimen.has_baseline`."""


class _Delivery(NamedTuple):
    lag: Float[Array, "N"]
    amount: Float[Array, "N"]
    rate: Float[Array, "N"]
    duration: Float[Array, "N"]
    bolus: Float[Array, "N"]
    """It is the amount if that is given at once, and the rate and the duration are then 0."""


@jax.jit
def bolus_times(doses: DoseList, targets: Targets, instants: Instants) -> Float[Array, "N"]:
    """Return inf for a bolus that is never given, and NaN if a modifier is out of its range."""
    lag, share = _by_dose(targets.lag, doses), _by_dose(targets.bioavailability, doses)
    has_arrived = doses.intervals_back > _whole_intervals(doses, lag)
    time = _ahead_of_rows(doses, _arrival(doses, lag), instants)
    time = jnp.where(~has_arrived & _is_in_time(doses, time), time, jnp.inf)
    return jnp.where(_are_in_range(doses, lag, share), time, jnp.nan)


@jax.jit
def boluses(doses: DoseList, targets: Targets) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
    """Return the place of each in the flat state, and what it adds there."""
    share = jnp.where(doses.amount > 0, _by_dose(targets.bioavailability, doses), 0)
    return _by_dose(targets.position, doses), share * doses.amount


@jax.jit
def infusions(doses: DoseList, targets: Targets, instants: Instants) -> Infusions:
    """The times of an infusion are inf or NaN in the same cases as that of a bolus."""
    delivery = _deliver(doses, targets)
    has_started = doses.intervals_back > _whole_intervals(doses, delivery.lag)
    has_ended = doses.intervals_back > _whole_intervals(doses, delivery.lag + delivery.duration)
    start = jnp.where(has_started, doses.time + doses.shift, _arrival(doses, delivery.lag))
    end = _arrival(doses, delivery.lag + delivery.duration)
    is_bolus = delivery.bolus != 0

    # The ends are rounded, and the amount between them must not be.
    length = end - start
    is_whole = ~has_started & (length > 0) & (delivery.duration > 0)
    stretch = jax.lax.stop_gradient(jnp.where(is_whole, delivery.duration / length, 1))
    start = jnp.where(is_bolus, _ahead_of_rows(doses, start, instants), start)
    end = jnp.where(_is_in_time(doses, end), end, doses.cancelled_at)
    is_given = ~has_ended & _is_in_time(doses, start)
    start = jnp.where(is_given, start, jnp.inf)
    return Infusions(
        start=jnp.where(_are_in_range(doses, *delivery), start, jnp.nan),
        end=jnp.where(is_given & ~is_bolus, end, jnp.inf),
        rate=stretch * delivery.rate,
        position=_by_dose(targets.position, doses),
        bolus=delivery.bolus,
    )


@jax.jit
def infusion_actions(infusions: Infusions) -> Float[Array, "3 2*I"]:
    start, end = (x.table(infusions.position, infusions.rate) for x in (Action.START, Action.END))
    at_once = Action.BOLUS.table(infusions.position, infusions.bolus)
    return jnp.concatenate([jnp.where(infusions.bolus != 0, at_once, start), end], axis=1)


@jax.jit
def cycles(doses: DoseList, targets: Targets, has_baseline: Float[Array, "K"]) -> Cycles:
    """The onset is NaN if a modifier is out of its range, or the lists lack an implied dose."""
    delivery = _deliver(doses, targets)
    not_started = _whole_intervals(doses, delivery.lag)
    not_ended = _whole_intervals(doses, delivery.lag + delivery.duration)
    is_valid = _are_in_range(doses, *delivery) & (not_ended <= doses.intervals_back)
    return Cycles(
        onset=jnp.where(is_valid, doses.time + doses.shift, jnp.nan),
        period=doses.interval,
        position=_by_dose(targets.position, doses),
        bolus=delivery.bolus,
        rate=delivery.rate,
        running=jnp.where(doses.interval > 0, not_ended - not_started, 1),
        arrival=_not_negative(delivery.lag - not_started * doses.interval),
        completion=_not_negative(delivery.lag + delivery.duration - not_ended * doses.interval),
        has_baseline=has_baseline,
    )


def rounding_of(size: Array) -> Array:
    """Return the distance within which two times of this size are one."""
    floats = jnp.finfo(size.dtype)
    return _ROUNDINGS * floats.eps * jnp.minimum(abs(size), floats.max)


def _deliver(doses: DoseList, targets: Targets) -> _Delivery:
    amount = _by_dose(targets.bioavailability, doses) * doses.amount
    lag = _by_dose(targets.lag, doses)
    by_duration = doses.rate == MODELLED_DURATION
    duration = jnp.where(doses.duration > 0, doses.duration, _by_dose(targets.duration, doses))
    rate = jnp.where(doses.rate == MODELLED_RATE, _by_dose(targets.rate, doses), doses.rate)
    # Each quotient gets a harmless divisor where it is not used, for the sake of the gradient.
    by_rate = ~by_duration & (doses.rate != 0) & (doses.amount > 0)
    duration = jnp.where(by_duration, duration, by_rate * amount / jnp.where(by_rate, rate, 1))
    shortest = 2 * (rounding_of(abs(doses.time) + lag + doses.interval) + abs(doses.shift))
    is_brief = (duration >= 0) & (duration <= jnp.maximum(shortest, _SHORTEST_INFUSION))
    is_bolus = is_brief & (doses.amount > 0)
    rate = jnp.where(by_duration, amount / jnp.where(by_duration & ~is_brief, duration, 1), rate)
    return _Delivery(
        lag=lag + jnp.where(is_bolus, duration / 2, 0),
        amount=amount,
        rate=jnp.where(is_bolus, 0, rate),
        duration=jnp.where(is_bolus, 0, duration),
        bolus=jnp.where(is_bolus, amount, 0),
    )


def _by_dose(values: Float[Array, "k *N"], doses: DoseList) -> Float[Array, "N"]:
    """Return values[doses.target]. Unlike a gather, this has a gradient that does not scatter."""
    first, *others = jnp.unstack(values)
    chosen = jnp.broadcast_to(first, doses.target.shape)
    for target, value in enumerate(others, start=1):
        chosen = jnp.where(doses.target == target, value, chosen)
    return chosen


def _are_in_range(doses: DoseList, *numbers: Float[Array, "N"]) -> Bool[Array, "N"]:
    """A rate of zero makes the duration infinite, and so is out of range too."""
    stacked = jnp.stack(numbers)
    return ((stacked >= 0) & (stacked < jnp.inf)).all(axis=0) | (doses.time == jnp.inf)


def _whole_intervals(doses: DoseList, delay: Float[Array, "N"]) -> Float[Array, "N"]:
    """Count the implied doses that this delay carries to the time of the steady state or beyond."""
    delay = jax.lax.stop_gradient(delay)
    delay += 2 * rounding_of(abs(doses.time) + doses.interval + delay)
    return jnp.where(doses.interval > 0, jnp.floor(delay / doses.interval), 0)


def _arrival(doses: DoseList, delay: Float[Array, "N"]) -> Float[Array, "N"]:
    """What arrives at the time of its own row keeps that row's place among the others there."""
    delay = _not_negative(delay - doses.intervals_back * doses.interval)
    is_prompt = delay <= jnp.maximum(doses.shift, rounding_of(doses.time))
    return doses.time + delay + jnp.where(is_prompt, doses.shift, 0)


def _ahead_of_rows(doses: DoseList, time: Float[Array, "N"], instants: Instants) -> Array:
    if not instants.time.size:
        return time
    opening, end = instants.opening[:, None], instants.time[:, None]
    is_within = (time > opening) & (time <= end + rounding_of(end)) & (doses.listed_at < opening)
    return time - jax.lax.stop_gradient(jnp.where(is_within, time - opening, 0).sum(axis=0))


def _is_in_time(doses: DoseList, time: Float[Array, "N"]) -> Bool[Array, "N"]:
    return time < doses.cancelled_at - rounding_of(doses.cancelled_at)


def _not_negative(x: Array) -> Array:
    """Mend a value that rounding has put below zero, and keep its derivative."""
    return x - jnp.minimum(jax.lax.stop_gradient(x), 0)
