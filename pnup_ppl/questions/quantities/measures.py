"""Peaks, integrals and crossings of the solution. `native_loop/measures.py` takes them."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import given_epsilon
from pnup_ppl.core.form import Form
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.scouting import first_scout
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.quantities.response import (
    Evaluation,
    Mode,
    Response,
    Scores,
    Space,
)
from pnup_ppl.solvers.base import default_max_steps
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.measuring_scout import MeasuringScout
from pnup_ppl.solvers.native_loop.measures import KINDS
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.calendar import in_days, time_text

_FIRST_RTOL = 1e-4
"""That of the scout behind the bands at the default tol. The estimates tighten it as they need."""
_ROUNDINGS = 4
"""An end of `between` may lie so many roundings outside the solve, as in `system/times.py`."""


class Measure(NamedTuple):
    """What a user has asked for, in plain numbers, so that a file can hold it."""

    kind: str
    positions: tuple[int, ...]
    """The places in the flat result."""
    between: tuple[float, float] | None = None
    level: float | None = None
    direction: int = 0


class Request(NamedTuple):
    measure: Measure
    name: str
    form: Form


def read_request(
    mixture: GaussianMixture, kind: str, state: Any, between: Any, level: Any, direction: int
) -> Request:
    """Check the arguments of `Mixture.peak` and its kin."""
    layout = mixture.layout
    positions = layout.positions_of(state, "state")
    has_level = kind in ("time_above", "first_crossing")
    checks.choice(direction, "direction", (-1, 0, 1))
    measure = Measure(
        kind=kind,
        positions=tuple(positions.ravel().tolist()),
        between=None if between is None else _read_between(between, mixture),
        level=checks.finite(level, "level") if has_level else None,
        direction=int(direction),
    )
    label = state if isinstance(state, str) else ", ".join(layout.names[i] for i in positions.flat)
    name = f"{kind}({label}, {measure.level:g})" if has_level else f"{kind}({label})"
    labels = tuple(layout.names[i] for i in positions.flat) if positions.ndim else None
    return Request(measure, name, Form.of(positions, labels=labels))


def _read_between(between: Any, mixture: GaussianMixture) -> tuple[float, float]:
    if isinstance(between, str) or not hasattr(between, "__len__") or len(between) != 2:
        raise TypeError(f"between must be a pair of times, such as (0, 24); got {between!r}")
    days = in_days(between, "between", mixture.calendar)
    a, b = sorted(checks.finite(x, "each end of between") for x in days)
    if a == b:
        raise ValueError(f"between needs two different times, got {between!r}")
    # An end that is an output time but for its rounding means that time.
    ts = np.asarray(mixture.ts)
    epsilon = _ROUNDINGS * max(given_epsilon(days), given_epsilon(ts))
    for end in (ts[0], ts[-1]):
        a, b = (float(end) if abs(x - end) <= epsilon * abs(end) else x for x in (a, b))
    return a, b


class Measured(Response):
    def __init__(self, sampler: Sampler, request: Request) -> None:
        self.name, self.form, self.space = request.name, request.form, Space.of(sampler)
        self._sampler = sampler
        self._measure = request.measure
        # In a plate, the scout measures the same columns for every subject.
        per_subject = sampler.task.problem.ode.result_size
        subjects, columns = np.divmod(request.measure.positions, per_subject)
        distinct, places = np.unique(columns, return_inverse=True)
        self._picks = subjects * len(distinct) + places
        self._scout = _measuring_scout(sampler, request.measure, tuple(distinct.tolist()))

    @property
    def is_heavy(self) -> bool:
        return self._sampler.heavy

    def at(self, z: Scores, mode: Mode) -> Evaluation:
        return self.of_each_kind(z, mode)[self._measure.kind]

    def of_each_kind(self, z: Scores, mode: Mode) -> dict[str, Evaluation]:
        """One solve takes all kinds of measure."""
        sampler, scout = self._sampler, self._scout
        values = sampler.host_task.values_at(z)
        if values.size:
            solutions = self._solve(values, mode)
        else:  # Nothing is uncertain, so one solve stands for all.
            one = self._solve(values[:1], mode)
            solutions = jax.tree.map(lambda x: np.repeat(x, len(z), axis=0), one)
        table = solutions.mean[:, :, None][..., self._picks].astype(float)
        table[solutions.failed] = np.nan
        by_kind = dict(zip(KINDS, np.moveaxis(table, 1, 0), strict=True))
        if mode.is_capped:
            end = float(sampler.host_task.problem.times.direction) * scout.until
            for times in (by_kind["first_crossing"], by_kind["time_of_peak"]):
                times[times == np.inf] = end

        extremes = np.fmax(by_kind["peak"], -by_kind["trough"])
        height = np.fmax.reduce(extremes, axis=0, initial=0.0)
        span = scout.until - scout.since
        sizes = {"peak": height, "trough": height, "integral": span * height}
        inputs = sampler.by_name(values)
        return {
            kind: Evaluation(inputs, found, solutions.failed, sizes.get(kind, span))
            for kind, found in by_kind.items()
        }

    def _solve(self, values: Float[np.ndarray, "n m"], mode: Mode) -> NodeSolutions:
        sampler = self._sampler
        span = self._scout.until - float(sampler.host_task.problem.times.t0)
        scout = self._scout.tightened(mode.tightening, span)
        task = sampler.host_task.with_solver(scout)
        with task.solving():
            solutions = task.solve(values)
        if mode.is_judged:
            sampler.judge(values, solutions)
        return solutions


def _measuring_scout(
    sampler: Sampler, measure: Measure, columns: tuple[int, ...]
) -> MeasuringScout:
    """Return a scout that keeps to the user's limits, and to what the result has learnt of f."""
    task = sampler.host_task
    times = task.problem.times
    start, end = float(times.t0), float(times.end)
    since, until = start, end
    stated = float(times.direction) * task.problem.ts  # These may precede a dosing table.
    if measure.between is not None:
        since, until = sorted(float(times.direction) * x for x in measure.between)
        rounding = float(times.epsilon) * max(abs(start), abs(end))
        is_within = since >= min(start, stated[0]) - rounding and until > start
        if not (is_within and until <= max(end, stated[-1]) + rounding):
            a, b, first, last = (
                time_text(float(times.direction) * x, task.problem.calendar)
                for x in (since, until, start, end)
            )
            raise ValueError(
                f"between is from {a} to {b}, but the solve runs from {first} to {last}; keep "
                "within that, or propagate over a longer ts or from an earlier t0"
            )
        since, until = max(since, start), min(until, end)

    base = first_scout(task, _FIRST_RTOL)
    learnt = None if sampler.chosen is None else sampler.chosen.for_draws
    if not isinstance(learnt, Scout):
        learnt = base
    return MeasuringScout(
        rtol=base.rtol,
        atol=base.atol,
        max_dt=learnt.max_dt,
        max_steps=max(task.solver.max_steps or 0, default_max_steps(task.problem.ode)),
        columns=columns,
        since=since,
        until=until,
        margin=0.0 if task.problem.stated is None else float(task.problem.stated.margin),
        counts_end=until >= end - float(times.epsilon) * abs(end),
        level=measure.level,
        heading=int(times.direction) * measure.direction,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class StoredMeasure:
    """The draws of a measure as a file holds them. A draw whose solve has failed is NaN."""

    measure: Measure
    inputs: dict[str, np.ndarray]
    values: Float[np.ndarray, "n 1 k"]
    solver_error: Float[np.ndarray, "1 k"]
    sizes: Float[np.ndarray, "1 k"]

    def answers(self, asked: Measure) -> bool:
        is_same_kind = self.measure._replace(positions=asked.positions) == asked
        return is_same_kind and set(asked.positions) <= set(self.measure.positions)


class Recalled(Response):
    """A measure of a loaded result."""

    space = None

    def __init__(self, stored: StoredMeasure, request: Request, *, is_heavy: bool) -> None:
        self.name, self.form = request.name, request.form
        self._stored = stored
        self._is_heavy = is_heavy
        self._picks = [stored.measure.positions.index(x) for x in request.measure.positions]

    @property
    def is_heavy(self) -> bool:
        return self._is_heavy

    def run(self, start: int, stop: int, tightening: float) -> Evaluation:
        stored = self._stored
        if not self.can_grow_to(stop):
            raise ValueError(
                f"This takes {stop:,} draws, but the result was loaded from a file with "
                f"{len(stored.values):,} of {self.name}. Ask the original for them before saving."
            )
        values = stored.values[start:stop][..., self._picks]
        inputs = {name: x[start:stop] for name, x in stored.inputs.items()}
        return Evaluation(
            inputs, values, np.isnan(values).any(axis=(1, 2)), stored.sizes[:, self._picks]
        )

    def can_grow_to(self, size: int) -> bool:
        return size <= len(self._stored.values)

    def stored_error(self) -> Float[np.ndarray, "1 k"]:
        return self._stored.solver_error[:, self._picks]
