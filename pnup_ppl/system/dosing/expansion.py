"""From the rows of a table to every single dose of one solve, in the arrays of a `Regimen`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.system.dosing.curves import covariate_pieces, switch_pieces
from pnup_ppl.system.dosing.placing import Placing
from pnup_ppl.system.dosing.regimen import DoseList, Instants, Regimen, Replacements
from pnup_ppl.system.dosing.table import (
    MODELLED_DURATION,
    MODELLED_RATE,
    DosingTable,
    Rows,
    by_subject,
)

_INTERVALS_OF_UNKNOWN_LAG = 8
_INTERVALS_OF_UNKNOWN_INFUSION = 24
"""The arrays must have room for the doses that a steady state implies and that have yet to arrive.
If that depends on the parameters, they get room for so many intervals, and a node that needs more
fails. By judgement: no real regimen comes near, and each place costs a little time in every step.
The message of `Status.BAD_TIMES` and the manual give these numbers too."""
_LEAST_LENGTH = 8


class Counts(NamedTuple):
    """How many doses each row gives before and after its own."""

    implied: Float[np.ndarray, "R"]
    additional: Float[np.ndarray, "R"]


def count_doses(table: DosingTable, end: float = math.inf) -> Counts:
    """Leave out the additional doses that follow a reset or the end of the solve."""
    rows = table.rows
    last = np.minimum(_next_cancellation(rows, rows.time), end)
    intervals = (last - rows.time) / np.where(rows.interval > 0, rows.interval, 1)
    return Counts(_implied_doses(table), np.clip(np.ceil(intervals), 0, rows.additional))


def expand(placing: Placing, end: float) -> Regimen:
    """Return the regimen of a solve that goes no further than `end`."""
    table, shift = placing.table, placing.of_rows()
    rows, time = table.rows, table.rows.time + shift
    cancelled_at = _next_cancellation(rows, time)
    holds = time < cancelled_at  # A later row at this very time undoes the others.
    counts = count_doses(table, end)
    listed = DoseList(
        time=rows.time,
        shift=shift,
        listed_at=rows.time,
        amount=rows.amount,
        rate=rows.rate,
        duration=rows.duration,
        target=rows.target,
        cancelled_at=cancelled_at,
        interval=rows.interval,
        intervals_back=counts.implied,
        covariates=rows.covariates,
    )
    source, doses = _single_doses(listed, counts, holds & (rows.amount > 0))
    is_later = doses.time > doses.listed_at

    covariates = are_on = None
    if table.covariates:
        pieces = covariate_pieces(table, time)
        doses.covariates[is_later] = pieces.at(rows.subject[source][is_later], doses.time[is_later])
        covariates = pieces.curves()
    switched = np.unique(rows.target[rows.switch < 0])
    if switched.size:
        doses = doses._replace(cancelled_at=_ended_by_switches(table, time, source, doses))
        is_given = is_later & (doses.time < doses.cancelled_at)
        are_on = switch_pieces(table, switched, time, (source[is_given], doses.time[is_given]))

    def padded(values: np.ndarray, chosen: np.ndarray, padding: float) -> np.ndarray:
        return by_subject(values, rows.subject[chosen], np.full(table.num_subjects, float(padding)))

    # A row that adds a steady state is followed by one for the same state without its dose.
    steady = np.repeat(np.arange(len(time)), holds * rows.steady)
    is_baseline = np.diff(steady, prepend=-1) == 0
    steady_doses = DoseList(*(column[steady] for column in listed))
    steady_doses.amount[is_baseline] = steady_doses.rate[is_baseline] = 0
    replaces, sources, adds = _replacements(rows, holds, steady, is_baseline)

    # No dose of an earlier row arrives at a subject's first time.
    is_new = np.diff(rows.time, prepend=-np.inf) > 0
    opening = np.flatnonzero(is_new & (shift < 0))
    is_off = [(rows.switch < 0) & (rows.target == target) for target in switched]
    return Regimen(
        states=table.states,
        modifiers=table.modifiers,
        restarts_clock=table.restarts_clock,
        boluses=_by_subject(table, source, doses, doses.rate == 0, _LEAST_LENGTH),
        infusions=_by_subject(
            table, source, doses, doses.rate != 0, _LEAST_LENGTH if rows.rate.any() else 0
        ),
        replacements=Replacements(
            padded(time[replaces], replaces, np.inf),
            padded(sources, replaces, 0),
            padded(adds, replaces, 1),
        ),
        steady_doses=_by_subject(table, steady, steady_doses, steady >= 0, 0),
        has_baseline=padded(np.roll(is_baseline, -1), steady, 0),
        instants=Instants(*(padded(x[opening], opening, np.inf) for x in (time, rows.time))),
        covariate_names=tuple(table.covariates),
        covariates=covariates,
        emptied={
            int(x): padded(time[off], off, np.inf) for x, off in zip(switched, is_off, strict=True)
        },
        are_on=None if are_on is None else are_on.curves(),
    )


def _next_cancellation(rows: Rows, time: Float[np.ndarray, "R"]) -> Float[np.ndarray, "R"]:
    """Return the time of the next row that cancels all earlier doses."""
    return _time_of_next(rows.subject, time, rows.resets | (rows.steady == 1))


def _time_of_next(subject: np.ndarray, time: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the time of the subject's next chosen row below each row, or infinity."""
    places = np.append(np.flatnonzero(chosen), len(time))
    following = places[np.searchsorted(places, np.arange(len(time)), "right")]
    is_own = np.append(subject, -1)[following] == subject
    return np.where(is_own, np.append(time, np.inf)[following], np.inf)


def _single_doses(
    listed: DoseList, counts: Counts, gives: Bool[np.ndarray, "R"]
) -> tuple[Int[np.ndarray, "N"], DoseList]:
    """Return each dose with its row: the implied ones, the row's own, and the additional ones."""
    source = np.repeat(np.arange(len(gives)), (gives * (1 + sum(counts))).astype(int))
    number = np.arange(len(source)) - np.searchsorted(source, source) - counts.implied[source]
    doses = DoseList(*(column[source] for column in listed))
    return source, doses._replace(
        time=doses.time + np.maximum(number, 0) * doses.interval,
        shift=np.where(number > 0, 0, doses.shift),
        intervals_back=np.maximum(-number, 0),
    )


def _ended_by_switches(
    table: DosingTable, time: np.ndarray, source: np.ndarray, doses: DoseList
) -> Float[np.ndarray, "N"]:
    """What has been given, and has not arrived when its compartment is switched off, never does."""
    rows, cancelled_at = table.rows, np.array(doses.cancelled_at)
    for row in np.flatnonzero(rows.switch < 0):
        subject = int(rows.subject[row])
        start = int(table.bounds[subject])
        own: slice = slice(*np.searchsorted(source, [start, int(row)]))
        is_hit = (doses.target[own] == rows.target[row]) & (doses.time[own] <= rows.time[row])
        ends, off = cancelled_at[own], float(time[row])
        np.minimum(ends, off, out=ends, where=is_hit)
    return cancelled_at


def _replacements(
    rows: Rows, holds: np.ndarray, steady: np.ndarray, is_baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row of each, its `Replacements.source`, and whether it adds."""
    resets = np.flatnonzero(holds & rows.resets & (rows.steady != 1))
    subject = rows.subject[steady]
    slots = 1 + np.arange(len(steady)) - np.searchsorted(subject, subject)
    replaces = np.concatenate([resets, steady[~is_baseline]])
    sources = np.concatenate([0 * resets, slots[~is_baseline]])
    order = np.argsort(replaces, kind="stable")
    return replaces[order], sources[order], ((sources > 0) & (rows.steady[replaces] == 2))[order]


def _by_subject(
    table: DosingTable, source: np.ndarray, doses: DoseList, chosen: np.ndarray, least: int
) -> DoseList:
    """With a `least` length it is a power of two, so that like tables share a compiled program."""
    subject = table.rows.subject[source[chosen]]
    most = max(int(np.bincount(subject, minlength=1).max()), least)
    length = 2 ** math.ceil(math.log2(most)) if least else most
    zeros = np.zeros(table.num_subjects)
    padding = DoseList(*[zeros] * len(doses))._replace(
        time=zeros + np.inf,
        listed_at=zeros + np.inf,
        cancelled_at=zeros + np.inf,
        covariates=table.rows.covariates[table.bounds[:-1]],
    )
    pairs = zip(doses, padding, strict=True)
    return DoseList(*(by_subject(x[chosen], subject, filler, length) for x, filler in pairs))


def _implied_doses(table: DosingTable) -> Float[np.ndarray, "R"]:
    """Return a bound on the doses that a steady state implies and that have yet to arrive."""
    rows = table.rows
    lag, share, rate, duration = (x.known(table.states)[rows.target] for x in table.modifiers)
    rate = np.where(rows.rate == MODELLED_RATE, rate, rows.rate)
    duration = np.where(rows.duration > 0, rows.duration, duration)
    of_rate = np.where(rate == 0, 0, rows.amount * share / np.where(rate == 0, 1, rate))
    duration = np.where(rows.rate == MODELLED_DURATION, duration, of_rate)

    # Rounding up leaves a place for a dose that ends just at the time of the steady state.
    delay = np.nan_to_num(lag) + np.nan_to_num(duration)
    count = np.ceil(delay / np.where(rows.interval > 0, rows.interval, 1))
    count += _INTERVALS_OF_UNKNOWN_LAG * np.isnan(lag)
    count += _INTERVALS_OF_UNKNOWN_INFUSION * np.isnan(duration)
    return np.where((rows.steady > 0) & (rows.interval > 0), count, 0)
