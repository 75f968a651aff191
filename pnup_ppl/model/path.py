"""What `ode` returns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, Int

from pnup_ppl.api.solution import Solution, SolverSpread
from pnup_ppl.core.arrays import Numeric, in_one_call, is_traced, namespace, run_now, static
from pnup_ppl.core.precision import own_precision, working_precision
from pnup_ppl.model.observed import Observed
from pnup_ppl.model.observed_arguments import JointPath, read_observed
from pnup_ppl.model.outcome import reject_if_failed, warn_if_bad
from pnup_ppl.model.plates import Shape
from pnup_ppl.model.request import Request
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status

Result = TypeVar("Result")

PLACEHOLDER = 0.5
"""The number that stands in where a model needs a value, but none is known or none matters.

The model may use it in any way, so it is chosen to be a valid rate, scale and probability, with a
finite logarithm and reciprocal. Any number strictly between 0 and 1 would serve.
"""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Path(Solution):
    """A `Solution` inside a NumPyro model. In a plate, every member starts with its axes.

    If no solver was named, the mean, the count of steps and the flags are the scout's. The filter
    runs when `std`, `covariance` or `observed` is first read.
    """

    _request: Request
    _is_placeholder: bool = static()
    """Whether the path was made without a solve."""
    _name: str = static()
    _hides_nan: bool = static()
    """Whether a factor has made the density zero, so that harmless numbers can stand for NaN."""

    @classmethod
    def _from_solutions(cls, request: Request, solutions: NodeSolutions, name: str) -> Path:
        """Return the path of a solve. The moments of a subject whose solve failed are NaN."""
        moments = [solutions.mean, None, None]
        if request.is_solver_named:
            moments = [solutions.mean, solutions.variance, solutions.covariance]
        mean, variance, covariance = _voided(request.batch, solutions.status, moments)
        num_steps, diffusion, success, coarse = _outcomes(
            request.batch, solutions.without_solutions()
        )
        return cls(
            _mean=mean,
            _variance=variance,
            _covariance=covariance,
            ts=request.ts,
            diffusion=diffusion,
            num_steps=num_steps,
            success=success,
            coarse=coarse,
            _layout=request.problem.layout,
            _calendar=request.problem.calendar,
            _request=request,
            _is_placeholder=False,
            _name=name,
            _hides_nan=False,
        )

    @classmethod
    def _placeholder(cls, request: Request, value: Float[Numeric, ""]) -> Path:
        """Return a path of the right shapes, filled with a positive `value`, without a solve.

        Even its counts and flags are computed from `value`. A trace thus sees that a site depends
        on this ODE, whichever of those members the site reads.
        """
        ode = request.problem.ode
        filled = jnp.full((*request.ts.shape, ode.result_size), value, ode.dtype)
        for_each_subject = filled[..., 0, 0]
        return cls(
            ts=request.ts,
            diffusion=for_each_subject,
            num_steps=for_each_subject.astype(int),
            success=for_each_subject > 0,
            coarse=for_each_subject < 0,
            _mean=filled,
            _variance=filled,
            _covariance=None,
            _layout=request.problem.layout,
            _calendar=request.problem.calendar,
            _request=request,
            _is_placeholder=True,
            _name="",
            _hides_nan=False,
        )

    def observed(
        self, noise_std: Any, *, states: Any = None, matrix: Any = None, solver_scale: Any = 1.0
    ) -> Observed:
        """Return the distribution of this path plus Gaussian noise, as one event over all times.

        Its density integrates over the solver's error, which is correlated over time. NaN in the
        data marks a missing value, and so does a NumPyro mask. The site may stand in a plate of
        subjects or of repeated data sets, but not in one of times or states.

        Args:
            noise_std: The noise's standard deviation. It broadcasts against the data.
            states: The states that are observed: an index, a slice, a name, or a list of indices
                or names. By default all, and the data has the shape of the recorded site.
            matrix: Instead, observe `matrix @ y` for the flat state y. It has shape (d,), (p, d),
                or the plates' axes before (p, d).
            solver_scale: A factor on the solver's standard deviation. On a coarse grid, where that
                may be too small, sample it as a site so that the data can correct it.
        """
        with working_precision():
            return read_observed(
                self._request,
                self._joint(),
                noise_std=noise_std,
                states=states,
                matrix=matrix,
                solver_scale=solver_scale,
            )

    @property
    def _recorded(self) -> Array:
        """The value of the site, which is the mean. For a dict state it is flat, to suit ArviZ."""
        return self._mean if self._layout.is_dict else self.mean

    def _in_jax(self) -> Path:
        """Return a copy with JAX arrays in the model's own precision."""
        arrays = {name: getattr(self, name) for name in ("ts", "_mean", "_variance", "_covariance")}
        return dataclasses.replace(self, **jax.tree.map(jnp.asarray, arrays))

    def _without_nan(self) -> Path:
        """Return a copy with the placeholder wherever the mean or the variance is NaN."""
        mean, variance = jax.tree.map(_with_placeholders, (self._mean, self._variance))
        return dataclasses.replace(self, _mean=mean, _variance=variance, _hides_nan=True)

    def _spread(self) -> SolverSpread:
        if self._variance is not None:
            return super()._spread()
        return self._once_in_each_trace(Path._solve_for_spread)

    def _solve_for_spread(self) -> SolverSpread:
        request = self._request
        if self.ts.ndim > len(request.batch) + 1:  # The path has come out of `vmap` or `scan`.
            return jax.vmap(Path._solve_for_spread)(self)
        solutions = self._solve_by_filter(joint=False)
        variance, covariance = _voided(
            request.batch, solutions.status, [solutions.variance, solutions.covariance]
        )
        spread = jax.tree.map(jnp.asarray, SolverSpread(variance=variance, covariance=covariance))
        if self._hides_nan or reject_if_failed(solutions, f"{self._name}_std_failed"):
            return spread._replace(variance=_with_placeholders(spread.variance))
        return spread

    def _joint(self) -> JointPath:
        """Return the smoother's mean and the chain of its errors."""
        num_times, num_states = self._mean.shape[-2:]
        shape = (self._request.subjects, num_times, num_states)
        if self._is_placeholder:
            return JointPath(mean=self._mean.reshape(shape), chain=None)
        solutions = self._once_in_each_trace(Path._solve_jointly)
        return JointPath(mean=solutions.mean, chain=solutions.chain)

    def _solve_jointly(self) -> NodeSolutions:
        return self._solve_by_filter(joint=True).without_failures()

    def _solve_by_filter(self, *, joint: bool) -> NodeSolutions:
        """Solve in the precision of the first solve, and warn of trouble that was not seen then."""
        request = self._request
        with own_precision(double=request.problem.ode.dtype == np.float64):
            solutions = run_now(lambda request: request.solve(joint=joint), request)
        was_sound = not is_traced(self.success) and np.all(self.success) and not np.any(self.coarse)
        if was_sound and not request.is_solver_named:
            warn_if_bad(solutions, f" in the filter of {self._name!r}")
        return solutions

    def _once_in_each_trace(self, solve: Callable[[Path], Result]) -> Result:
        """Remember a further solve, but only within a trace, as one cannot use another's arrays."""
        key = (solve, get_opaque_trace_state())
        for known_key, result in self._further_solves:
            if known_key == key:
                return result
        result = solve(self)
        self._further_solves.append((key, result))
        return result

    @functools.cached_property
    def _further_solves(self) -> list[tuple[Any, Any]]:
        """The solves so far, each with its key. It is no field, and so no part of the pytree."""
        return []


@in_one_call(num_static=1)
def _voided(batch: Shape, status: Int[Numeric, "subjects"], moments: list[Any]) -> list[Any]:
    """Give the moments the axes of the plates, and make those of a failed solve NaN.

    The NaN enters as a factor and not through `where`. That makes the gradient NaN too, even where
    a likelihood hides the value.
    """
    xp = namespace(status, moments)

    def voided(array: Numeric) -> Numeric:
        factor = xp.where(status >= Status.DIVERGED.value, np.nan, 1).astype(array.dtype)
        return (factor * array.T).T.reshape(batch + array.shape[1:])

    return jax.tree.map(voided, moments)


@in_one_call(num_static=1)
def _outcomes(batch: Shape, solutions: NodeSolutions) -> tuple[Any, ...]:
    """Return the steps, the diffusion, the success and the doubt, with the axes of the plates."""
    members = solutions.num_steps, solutions.diffusion, ~solutions.failed, solutions.doubtful
    return jax.tree.map(lambda array: array.reshape(batch), members)


def _with_placeholders(array: Numeric) -> Array:
    return jnp.nan_to_num(array, nan=PLACEHOLDER)
