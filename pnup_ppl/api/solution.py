"""One solve with nothing uncertain."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, finalise, is_single, nan_unless, safe_sqrt, static
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.precision import working_precision
from pnup_ppl.integration.failures import Batch, raise_if_unacceptable, warn_of_doubts
from pnup_ppl.integration.moments import dense_covariance
from pnup_ppl.report import summary
from pnup_ppl.report.timeline import Timeline
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.filter_solvers import read_solver
from pnup_ppl.system.calendar import Calendar, dating_failures
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.timing import read_timing


class SolverSpread(NamedTuple):
    """The solver's uncertainty at each time. The covariance is None if it is diagonal."""

    variance: Float[Numeric, "*batch T d"]
    covariance: Float[Numeric, "*batch T d d"] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The solver's Gaussian belief about one trajectory. It is immutable and a JAX pytree."""

    ts: Float[Numeric, "T"]
    """The T output times. For dates, these are the days since the start."""
    diffusion: Float[Numeric, ""] | None
    """The calibrated κ² of the prior, if it is constant."""
    num_steps: Int[Numeric, ""]
    """The number of steps taken."""
    success: Bool[Numeric, ""]
    """False if the solve failed inside a JAX transformation. Mean and covariance are then NaN."""
    coarse: Bool[Numeric, ""]
    """Whether the solve was too coarse to be trusted. A plain call then warns of the reason."""
    _mean: Float[Numeric, "T d"]
    _variance: Float[Numeric, "T d"]
    _covariance: Float[Numeric, "T d d"] | None
    _layout: Layout = static()
    _calendar: Calendar | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def dates(self) -> Any:
        """The output times as dates, or None if they were given as numbers.

        They are a `datetime64` array or, with a time zone, a pandas `DatetimeIndex`.
        """
        return None if self._calendar is None else self._calendar.outputs.for_user()

    @property
    def mean(self) -> Any:
        """The mean at each time, in the form of the state."""
        return self._layout.unflatten(self._mean)

    @property
    def std(self) -> Any:
        """The solver's estimate of its own error, in the form of the state."""
        return self._layout.unflatten(safe_sqrt(self._spread().variance))

    @property
    def covariance(self) -> Float[Numeric, "T d d"]:
        """The covariance at each time, over the flat state."""
        variance, covariance = self._spread()
        return dense_covariance(covariance, variance)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _spread(self) -> SolverSpread:
        return SolverSpread(variance=self._variance, covariance=self._covariance)

    def _summary(self) -> summary.Summary:
        if not is_single(self):
            return summary.Summary("Solution(traced or batched)")
        return summary.of_solution(
            timeline=Timeline(np.asarray(self.ts), self._calendar),
            names=self._layout.names,
            mean=self._mean,
            variance=self._spread().variance,
            num_steps=self.num_steps,
            success=self.success,
            coarse=self.coarse,
        )


def solve(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    params: Any = None,
    *,
    outputs: Callable[..., Any] | None = None,
    jumps: Any = None,
    solver: Solver | None = None,
    t0: Any = None,
) -> Solution:
    """Solve y' = f(t, y, params) for known inputs. The arguments are those of `propagate`.

    Raises:
        SolverError: The solve failed. Inside a JAX transformation `success` is False instead.
    """
    solver = read_solver(solver)
    with working_precision():
        timing = read_timing(ts, t0, solver.joined_with(jumps), solver.fixed_step)
        problem = define_problem(f, y0, timing, params, outputs=outputs)
        if problem.inputs.priors:
            raise TypeError(
                f"solve needs known values in y0 and params, but {problem.inputs.priors[0].name} "
                "is a distribution; use pnup.propagate for uncertain inputs"
            )
        return _solve_one_node(problem, solver.for_state(problem.state))


def _solve_one_node(problem: OdeProblem, solver: Solver) -> Solution:
    """Solve as for a rule with one node, so that failures are judged and reported the same way."""
    no_inputs = np.empty((1, 0), problem.ode.dtype)
    weight = np.ones(1, problem.ode.dtype)
    solutions = solver.solve_alone(problem, no_inputs)
    batch = Batch(no_inputs, weight, solutions)
    with dating_failures(problem.calendar):
        raise_if_unacceptable(batch, problem.inputs, "raise", "nodes")
    warn_of_doubts(batch, problem.inputs, "nodes")

    success = batch.acceptable("raise")
    node = jax.tree.map(lambda x: x[0], solutions)
    solution = Solution(
        ts=problem.ts,
        diffusion=node.diffusion,
        num_steps=node.num_steps,
        success=success,
        coarse=batch.coarse_weight > 0,
        _mean=nan_unless(success, node.mean),
        _variance=nan_unless(success, node.variance),
        _covariance=nan_unless(success, node.covariance),
        _layout=problem.layout,
        _calendar=problem.calendar,
    )
    return finalise(solution)
