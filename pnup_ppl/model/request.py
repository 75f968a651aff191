"""The arguments of `ode`, checked and traced: one ODE, with inputs and times for each subject."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, as_real, is_traced, namespace, static
from pnup_ppl.execution.outline import with_captured_in_order
from pnup_ppl.model.plates import Shape, batch_shape, by_subject, rows_of_table, split_subjects
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.filter_solvers import read_solver
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.arguments import has_labels
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.dosing.start import initial_time
from pnup_ppl.system.jumps import regimen_among
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.steady_state import SteadyState
from pnup_ppl.system.times import Schedule, Times, read_own_times, read_schedule, read_times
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
        ts = self.problem.times.as_given.T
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
    regimen = regimen_among(schedule.jumps)
    rows = None if regimen is None else rows_of_table(regimen, batch)
    times, padding = _read_times_and_padding(_started(schedule, regimen, rows, batch), batch)
    if has_labels(params):
        params = params.to_dict()
    problems: list[OdeProblem] = []  # In a plate, `build` is traced and can return only arrays.

    def build(y0: Any, params: Any, row: Numeric | None) -> OdeWithInputs:
        jumps = tuple(x.for_subject(row) if isinstance(x, Regimen) else x for x in schedule.jumps)
        # A sampler may propose a y0 that is not finite. That must fail the solve, and not raise.
        problem = define_problem(f, y0, times, params, jumps, outputs=outputs, finite=False)
        if problem.inputs.priors:
            raise TypeError(
                f"ode needs values in y0 and params, but {problem.inputs.priors[0].name} is a "
                "distribution; draw it with numpyro.sample first"
            )
        problems.append(problem)
        return OdeWithInputs(ode=problem.ode, inputs=np.empty((1, 0), problem.ode.dtype))

    built = (
        _build_for_subjects(build, y0, params, rows, batch) if batch else build(y0, params, None)
    )
    problem = dataclasses.replace(problems[-1], ode=built.ode, calendar=schedule.calendar)
    return Request(
        problem=problem,
        inputs=built.inputs,
        padding=padding,
        solver=solver.for_state(problem.state),
        is_solver_named=named_solver is not None,
        batch=batch,
    )


def _build_for_subjects(
    build: Callable[..., OdeWithInputs], y0: Any, params: Any, rows: Numeric | None, batch: Shape
) -> OdeWithInputs:
    """Return one ODE for all subjects, whose inputs are the values that differ between them.

    Of a dosing table, only the number of the subject's row becomes an input. Its doses would be
    hundreds, and a gradient would pay for each.
    """
    others = {"params": params, "row": rows}
    try:
        return _vary_by_subject(build, batch, shared={}, varying={"y0": y0, **others})
    except Exception as error:
        # A y0 with the shape of the plates was read as one number for each subject. But it may be
        # a state that all subjects share, and that happens to be as long as the plate.
        start = y0.start if isinstance(y0, SteadyState) else y0
        if getattr(start, "shape", None) == batch:
            with contextlib.suppress(Exception):
                return _vary_by_subject(build, batch, shared={"y0": y0}, varying=others)
        error.add_note(
            f"In a batch of shape {batch}, f and y0 describe one subject. An array in params or y0 "
            "that starts with those axes has a value for each subject, and any other is shared. "
            "Pass a subject's values in params, and close over a shared array of that length."
        )
        raise


def _vary_by_subject(
    build: Callable[..., OdeWithInputs],
    batch: Shape,
    *,
    shared: dict[str, Any],
    varying: dict[str, Any],
) -> OdeWithInputs:
    """Call `build` with these keywords. Only the arrays in `varying` can differ by subject."""
    subjects = split_subjects(varying, batch)

    def build_for_subject(leaves: list[Numeric]) -> OdeWithInputs:
        # The order of the leaves becomes that of the inputs, which a Dask worker must find too.
        return with_captured_in_order(build(**shared, **subjects.fill(leaves)))

    first_subject = [leaf[0] for leaf in subjects.leaves]
    ode, inputs_for = vary(build_for_subject, first_subject, is_typical=True)
    inputs = jax.vmap(inputs_for, axis_size=math.prod(batch))(subjects.leaves)
    return OdeWithInputs(ode=ode, inputs=inputs[:, 0])  # Each subject gave a single row.


def _started(
    schedule: Schedule, regimen: Regimen | None, rows: Numeric | None, batch: Shape
) -> Schedule:
    """Return the schedule with the initial time that each subject's doses call for."""
    if regimen is None or not batch:
        return schedule
    ts = _for_each_subject(schedule.ts, "ts", batch, own_axes=1)
    given = None if schedule.t0 is None else _for_each_subject(schedule.t0, "t0", batch, own_axes=0)
    t0 = initial_time(regimen, np.zeros(len(ts), int) if rows is None else rows.ravel(), ts, given)
    if is_traced(t0):
        is_shared = _are_shared(schedule.ts, schedule.t0) and np.ptp(regimen.first_time) == 0
    else:
        is_shared = t0.min() == t0.max()
    others = tuple(x for x in schedule.jumps if x is not regimen)
    return schedule._replace(t0=t0[0] if is_shared else t0.reshape(batch), jumps=others)


def _read_times_and_padding(
    schedule: Schedule, batch: Shape
) -> tuple[Times, Bool[Numeric, "subjects T"] | None]:
    """Return the times, and where they were padded with NaN. That is None if they were not."""
    ts, t0, jumps, calendar = schedule
    if not batch or _are_shared(ts, t0):
        return read_times(*schedule), None
    rows = _for_each_subject(ts, "ts", batch, own_axes=1)
    starts = None if t0 is None else _for_each_subject(t0, "t0", batch, own_axes=0)
    times = read_own_times(rows, starts, jumps, calendar)
    padding = namespace(rows).isnan(rows)
    if is_traced(padding) or padding.any():
        return times, padding
    return times, None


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
