"""Functions of the time that a table's rows define: covariates, and which compartments are on."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, as_real
from pnup_ppl.system.dosing.table import DosingTable, by_subject


class Pieces(NamedTuple):
    """The straight pieces of C functions, subject after subject. Each has one from −∞ first."""

    subject: Int[np.ndarray, "P"]
    time: Float[np.ndarray, "P"]
    """Where the piece begins."""
    at_time: Float[np.ndarray, "P C"]
    after: Float[np.ndarray, "P C"]
    """These two differ where a value is carried backward."""
    slope: Float[np.ndarray, "P C"]

    def at(
        self, subject: Int[np.ndarray, "n"], t: Float[np.ndarray, "n"]
    ) -> Float[np.ndarray, "n C"]:
        """Return the values in NumPy, where complex numbers sort by subject and then by time."""
        starts, points = np.empty(len(self.time), complex), np.empty(len(t), complex)
        starts.real, starts.imag, points.real, points.imag = self.subject, self.time, subject, t
        piece = np.searchsorted(starts, points, "right") - 1
        start = self.time[piece]
        elapsed, is_at_start = np.nan_to_num(t - start, posinf=0), t == start
        within = self.after[piece] + self.slope[piece] * elapsed[:, None]
        return np.where(is_at_start[:, None], self.at_time[piece], within)

    def curves(self) -> Curves:
        count = self.subject[-1] + 1
        is_knot = self.time > -np.inf
        knots = by_subject(self.time[is_knot], self.subject[is_knot], np.full(count, np.inf), 1)
        return Curves(knots, np.flatnonzero(~is_knot), self)


class Curves(NamedTuple):
    """The same pieces for a trace. The solver locates the one search among the knots."""

    knots: Float[np.ndarray, "S K"]
    first: Int[np.ndarray, "S"]
    pieces: Pieces

    def knots_of(self, subject: Numeric | None) -> Float[Array, "K"]:
        return of_subject(as_real(self.knots, "jumps"), subject)

    def first_values(self, subject: Numeric | None) -> Float[Array, "C"]:
        return of_subject(as_real(self.pieces.after[self.first], "jumps"), subject)

    def at(self, subject: Numeric | None, t: Array) -> Float[Array, "C"]:
        pieces = self.pieces
        piece = of_subject(self.first, subject) + jnp.searchsorted(
            self.knots_of(subject), t, "right"
        )

        def read(column: np.ndarray) -> Array:
            return jnp.asarray(as_real(column, "jumps")).at[piece].get(mode="clip")

        values = read(pieces.after)
        if pieces.slope.any():
            values += read(pieces.slope) * (t - read(np.nan_to_num(pieces.time, neginf=0)))
        if (pieces.at_time != pieces.after).any():
            values = jnp.where(t == read(pieces.time), read(pieces.at_time), values)
        return values


def of_subject(by_subject: np.ndarray, subject: Numeric | None) -> Array:
    """Return one subject's part of an array. In a plate, which one is traced."""
    if subject is None or not by_subject.size:
        return jnp.asarray(by_subject[0])
    return jnp.asarray(by_subject).at[subject].get(mode="clip")


def covariate_pieces(table: DosingTable, time: Float[np.ndarray, "R"]) -> Pieces:
    """Return the covariates, with the rows at these times. Only a change makes a knot."""
    rows, values = table.rows, table.rows.covariates
    methods = np.array(list(table.covariates.values()))
    below = np.arange(len(time)) + (np.diff(rows.subject, append=-1) == 0)
    gap = (rows.time[below] - rows.time)[:, None]
    after = np.where(methods == "nocb", values[below], values)
    slope = np.where((methods == "linear") & (gap > 0), values[below] - values, 0) / (
        gap + (gap == 0)
    )

    first = table.bounds[:-1]
    columns = (rows.subject, time, values, after, slope)
    before = (rows.subject[first], -np.inf, values[first], values[first], 0)
    pieces = Pieces(*(np.insert(x, first, y, axis=0) for x, y in zip(columns, before, strict=True)))
    above = Pieces(*(np.roll(column, 1, axis=0) for column in pieces))
    goes_on = (pieces.slope == above.slope) & (pieces.at_time == pieces.after)
    goes_on &= (pieces.after == above.after) | (pieces.slope != 0)
    is_knot = ~goes_on.all(axis=1) | (pieces.time == above.time) | (pieces.time == -np.inf)
    return Pieces(*(column[is_knot] for column in pieces))


def switch_pieces(
    table: DosingTable,
    targets: Int[np.ndarray, "G"],
    time: Float[np.ndarray, "R"],
    openings: tuple[Int[np.ndarray, "N"], Float[np.ndarray, "N"]],
) -> Pieces:
    """Return 1 while each of the targets is on, and 0 while it is off.

    `openings` holds the row and the time of each additional dose. As in NONMEM, any dose switches
    its compartment on, and a reset or SS = 1 switches all on.
    """
    rows = table.rows
    resets = rows.resets | (rows.steady == 1)
    acts = resets | ((rows.is_dose | (rows.switch != 0)) & np.isin(rows.target, targets))
    is_opening = np.isin(rows.target[openings[0]], targets)
    source = np.concatenate([openings[0][is_opening], np.flatnonzero(acts)])
    when = np.concatenate([openings[1][is_opening], time[acts]])
    is_listed = np.arange(len(source)) >= is_opening.sum()
    owner = rows.subject[source]
    order = np.lexsort((source, when, owner))
    bounds = np.searchsorted(owner[order], np.arange(table.num_subjects + 1))

    pieces = []
    for subject, (start, stop) in enumerate(itertools.pairwise(bounds)):
        is_on: Bool[np.ndarray, "G"] = np.ones(len(targets), bool)
        pieces.append((subject, -np.inf, is_on))
        for entry in order[start:stop]:
            row = source[entry]
            others = is_on | (resets[row] & is_listed[entry])
            new = np.where(targets == rows.target[row], rows.switch[row] >= 0, others)
            if (new != is_on).any():
                pieces.append((subject, when[entry], is_on := new))
    subjects, times, values = map(np.array, zip(*pieces, strict=True))
    return Pieces(subjects, times, values * 1.0, values * 1.0, values * 0.0)
