"""The arguments of `ode`, checked and traced: one ODE, with inputs and times for each subject."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, as_real, is_traced, namespace, static
from pnup_ppl.execution.outline import with_captured_in_order
from pnup_ppl.model.plates import Shape, batch_shape, by_subject, rows_of_table
from pnup_ppl.model.readings import Readings, per_subject
from pnup_ppl.parameters.template import KeyPath
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.filter_solvers import read_solver
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.arguments import has_labels
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.jumps import table_among
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.times import read_own_times, read_times
from pnup_ppl.system.timing import Schedule, Timing, read_schedule, timing_of
from pnup_ppl.system.varying import OdeWithInputs, vary


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What one call of `ode` asks for. Without a plate there is one subject."""

    problem: OdeProblem
    inputs: Float[Numeric, "subjects m"]
    """The values that differ by subject, as the inputs of the problem's ODE."""
    padding: Bool[Numeric, "subjects T"] | None
    """Where a subject's own times were NaN."""
    solver: Solver = static()
    is_solver_named: bool = static()
    """If the user has named none, the scout gives the mean, and `solver` only the errors."""
    batch: Shape = static()
    """The shape of the plates."""

    def solve_for_mean(self) -> NodeSolutions:
        solver = self.solver if self.is_solver_named else Scout()
        return solver.solve(self.problem, self.inputs)

    def solve(self, *, joint: bool = False) -> NodeSolutions:
        return self.solver.solve(self.problem, self.inputs, joint=joint)

    @property
    def subjects(self) -> int:
        return len(self.inputs)

    @property
    def ts(self) -> Float[Numeric, "*batch T"]:
        """The output times of each subject, even if all subjects share them."""
        ts = self.problem.ts.T
        rows = namespace(ts).broadcast_to(ts, (self.subjects, ts.shape[-1]))
        return self.unbatch(rows)

    def unbatch(self, array: Numeric) -> Numeric:
        """Give the leading axis of subjects the shape of the plates."""
        return array.reshape(self.batch + array.shape[1:])


def read_request(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    params: Any,
    named_solver: Solver | None,
    t0: Any,
    *,
    outputs: Callable[..., Any] | None,
    jumps: Any,
) -> Request:
    """Check and trace the arguments of `ode`, within the plates that surround the call."""
    solver = read_solver(named_solver)
    schedule = read_schedule(ts, t0, solver.joined_with(jumps))
    batch = batch_shape(_shape_of_times(schedule.ts))
    table = table_among(schedule.jumps)
    rows = None if table is None else rows_of_table(table, batch)
    timing, padding = _read_timing(schedule, rows, batch, solver.fixed_step)
    if has_labels(params):
        params = params.to_dict()

    def define(y0: Any, params: Any, row: Numeric | None, t0: Numeric) -> OdeProblem:
        own = timing._replace(
            jumps=tuple(x.for_subject(row) if isinstance(x, Regimen) else x for x in timing.jumps),
            start=timing.start._replace(t0=t0),
        )
        # A sampler may propose a y0 that is not finite. That must fail the solve, and not raise.
        problem = define_problem(f, y0, own, params, outputs=outputs, finite=False)
        if problem.inputs.priors:
            raise TypeError(
                f"ode needs values in y0 and params, but {problem.inputs.priors[0].name} is a "
                "distribution; draw it with numpyro.sample first"
            )
        return problem

    # Of a dosing table, only the number of the subject's row becomes an input. Its doses would be
    # hundreds, and a gradient would pay for each.
    start = timing.start.t0
    arguments = {
        "y0": y0,
        "params": params,
        "row": None if rows is None else per_subject(rows),
        "t0": per_subject(start.reshape(batch)) if start.ndim else start,
    }
    readings = Readings(arguments, batch)
    if batch:
        problem, inputs = _define_for_subjects(define, readings, batch)
    else:
        problem = define(**readings.arguments)
        inputs = np.empty((1, 0), problem.ode.dtype)
    return Request(
        problem=problem,
        inputs=inputs,
        padding=padding,
        solver=solver.for_state(problem.state),
        is_solver_named=named_solver is not None,
        batch=batch,
    )


def _define_for_subjects(
    define: Callable[..., OdeProblem], readings: Readings, batch: Shape
) -> tuple[OdeProblem, Float[Numeric, "subjects m"]]:
    """Return one problem for all subjects, whose inputs are the values that differ between them."""
    whole: Collection[KeyPath] | None = ()
    try:
        problem, inputs = _vary_by_subject(define, readings, (), batch)
    except Exception as error:
        whole = readings.only_other(define)
        if whole is None:
            error.add_note(
                f"In a batch of shape {batch}, f and y0 describe one subject. An array in params "
                "or y0 that starts with those axes has a value for each subject, and any other is "
                "shared. Pass a subject's values in params."
            )
            raise
        problem, inputs = _vary_by_subject(define, readings, whole, batch)
    readings.refuse_rivals(define, whole or (), problem)
    return problem, inputs


def _vary_by_subject(
    define: Callable[..., OdeProblem], readings: Readings, whole: Collection[KeyPath], batch: Shape
) -> tuple[OdeProblem, Float[Numeric, "subjects m"]]:
    first = readings.first_rows(whole)
    problems: list[OdeProblem] = []  # `build` is traced, and can return only arrays.

    def build(leaves: list[Numeric]) -> OdeWithInputs:
        problems.append(define(**readings.for_subject(dict(zip(first, leaves, strict=True)))))
        ode = problems[-1].ode
        # The order of the leaves becomes that of the inputs, which a Dask worker must find too.
        return with_captured_in_order(OdeWithInputs(ode, np.empty((1, 0), ode.dtype)))

    ode, inputs_for = vary(build, list(first.values()), is_typical=True)
    rows = [readings.rows[path] for path in first]
    inputs = jax.vmap(inputs_for, axis_size=math.prod(batch))(rows)
    return dataclasses.replace(problems[-1], ode=ode), inputs[:, 0]  # Each gave a single row.


def _read_timing(
    schedule: Schedule, rows: np.ndarray | None, batch: Shape, dt: float | None
) -> tuple[Timing, Bool[Numeric, "subjects T"] | None]:
    """Also return where the times were padded with NaN. That is None if they were not."""
    ts, t0, jumps, calendar = schedule
    if not batch or _are_shared(ts, t0):
        subjects = np.zeros(1, int) if rows is None else rows.ravel()
        return timing_of(schedule, read_times(*schedule), subjects, None, dt), None

    own = _for_each_subject(ts, "ts", batch, own_axes=1)
    subjects = np.zeros(len(own), int) if rows is None else rows.ravel()
    xp, table = namespace(own), table_among(jumps)
    starts = None if t0 is None else _for_each_subject(t0, "t0", batch, own_axes=0)
    if starts is None and table is not None:  # A subject may have no sample at all.
        first_output = xp.where(xp.isnan(own), np.inf, own).min(axis=1)
        starts = xp.minimum(first_output, as_real(table.first_time[subjects], "t0"))
    padding = xp.isnan(own)
    timing = timing_of(
        schedule, read_own_times(own, starts, jumps, calendar), subjects, padding, dt
    )
    return timing, padding if is_traced(padding) or padding.any() else None


def _are_shared(ts: Any, t0: Any) -> bool:
    return len(_shape_of_times(ts)) <= 1 and _shape_of_times(t0) == ()


def _shape_of_times(times: Any) -> Shape:
    try:
        return namespace(times).asarray(times).shape
    except ValueError:
        raise ValueError("ts has rows of unequal length; pad the shorter ones with NaN") from None


def _for_each_subject(value: Any, name: str, batch: Shape, *, own_axes: int) -> Numeric:
    """Return `value` with a first axis for the subjects, followed by its last `own_axes` axes."""
    array = namespace(value).asarray(value)
    if array.dtype.kind != "f":  # A float keeps its type, which tells how precise it is.
        array = as_real(array, name)
    own_shape = array.shape[array.ndim - own_axes :]
    subjects = math.prod(batch)
    if array.ndim == own_axes:
        return namespace(array).broadcast_to(array, (subjects, *own_shape))
    rows = by_subject(array, batch)
    if rows is None or rows.size != subjects * math.prod(own_shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but the plates have shape {batch}; give shape "
            f"{own_shape} for all subjects, or {batch + own_shape} for each its own"
        )
    return rows.reshape(subjects, *own_shape)
