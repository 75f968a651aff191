"""What all solvers have in common: tolerances, jumps and limits."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self, get_args

import jax
import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core import checks, compat
from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.core.layout import Layout
from pnup_ppl.execution.chunks import AUTOMATIC, Chunking
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.common.tolerance import Tolerances
from pnup_ppl.solvers.sensitivities.rule import Mode
from pnup_ppl.solvers.settling.settle import settle
from pnup_ppl.system.jumps import Jumps, read_jumps
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem

MAX_ADAPTIVE_STEPS = 100_000
"""The default limit on the steps to try. By judgement: it bounds the wait for a hopeless solve,
and the stiff problems of `test_stiff_problems_match_radau_in_few_steps` need far fewer."""

_STEPS_PER_DOSE = 1_000
_MOST_STEPS_FOR_DOSES = 10_000_000
"""Many doses raise that limit, up to the second number. The default filter takes some 420 steps to
follow one daily tablet, so a year of them would not fit otherwise. The margins are by judgement."""

_MIN_ADAPTIVE_STEPS = 32
"""By default the span takes at least this many steps, so that a calm start hides little of the
rest. By judgement: more steps notice narrower pulses, and are wasted on an easy problem."""

_LARGEST_MAX_STEPS = 2**29
"""The largest `max_steps`. By judgement: it is beyond any real solve, and four times a step's
number, which seeds that step's draws, still fits into 32 bits."""


def default_max_steps(ode: Ode) -> int:
    """Return the limit on adaptive steps if the user has set none."""
    if ode.times_program is None or not ode.has_changes:
        return MAX_ADAPTIVE_STEPS
    for_doses = min(_STEPS_PER_DOSE * ode.times_program.shape[0], _MOST_STEPS_FOR_DOSES)
    return max(MAX_ADAPTIVE_STEPS, for_doses)


class ChosenRtol(float):
    """An rtol that the user did not set, so that `Adaptive` may put another in its place.

    Attributes:
        least_sizes: For each state, a size below which it need not be held to this rtol.
    """

    least_sizes: tuple[float, ...] = ()


DEFAULT_RTOL = ChosenRtol(1e-6)


class Solver(abc.ABC):
    """A frozen dataclass of options that solves batches of nodes."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    rtol: float
    atol: Any
    jumps: Any
    max_dt: float | None
    max_steps: int | None
    gradient: Mode
    correlates_outputs: ClassVar[bool] = True
    """Whether outputs get a full covariance, even if the states have none."""

    @abc.abstractmethod
    def summary(self) -> str:
        """Return the options that shaped a result."""

    @abc.abstractmethod
    def covariance_size(self, d: int) -> int:
        """Return how many numbers hold the covariance of d states at one time."""

    def solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None = None,
        *,
        joint: bool = False,
        chunking: Chunking = AUTOMATIC,
    ) -> NodeSolutions:
        """Solve every node. With `seeds`, also draw a trajectory from each solution.

        If `joint`, condition on all steps and give the errors' law across the output times. The
        solutions are those for the problem's outputs, if it has any.
        """
        if problem.ode.before is None and problem.ode.cycle_program is None:
            return self._solve(problem, inputs, seeds, joint=joint, chunking=chunking)
        settled = settle(
            problem,
            inputs,
            rtol=self.rtol,
            max_dt=self.max_dt,
            max_steps=max(self.max_steps or 0, MAX_ADAPTIVE_STEPS),
        )
        problem = dataclasses.replace(problem, ode=settled.ode)
        solutions = self._solve(problem, settled.inputs, seeds, joint=joint, chunking=chunking)
        return settled.marked(solutions)

    @abc.abstractmethod
    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        """Do what `solve` does, for a problem that has no steady state left to find."""

    @abc.abstractmethod
    def noise(
        self, mean: Float[np.ndarray, "T d"], variance: Float[np.ndarray, "T d"]
    ) -> Float[np.ndarray, "T d"]:
        """Return the size of the error that jumps from node to node with the choice of steps."""

    def for_nodes(self, ode: Ode, count: int) -> Solver:
        """Return the solver for so many nodes. Only the default one may choose another."""
        return self

    def solve_alone(self, problem: OdeProblem, inputs: Float[Numeric, "1 m"]) -> NodeSolutions:
        """Solve one node whose error nothing else will check, as the default rule would."""
        return self.solve(problem, inputs)

    def nodes_per_call(self, problem: OdeProblem) -> int | None:
        """Return how many nodes one compiled call can take, if that is more than a chunk."""
        return None

    @property
    def kind(self) -> str:
        """The count to which its solves are added: "filter" with a covariance, else "scout"."""
        return "filter" if self.covariance_size(1) else "scout"

    @property
    def fixed_step(self) -> float | None:
        return None

    @property
    def has_own_rtol(self) -> bool:
        """Whether the user has set `rtol`."""
        return not isinstance(self.rtol, ChosenRtol)

    @property
    def has_own_accuracy(self) -> bool:
        """Whether the user has decided how fine the steps are."""
        return self.has_own_rtol

    def with_rtol(self, rtol: float, least_sizes: tuple[float, ...] | None = None) -> Self:
        """Return a copy with an rtol that was chosen for the user. By default its sizes stay."""
        chosen = ChosenRtol(rtol)
        chosen.least_sizes = self.least_sizes if least_sizes is None else least_sizes
        return dataclasses.replace(self, rtol=chosen)

    @property
    def least_sizes(self) -> tuple[float, ...]:
        return self.rtol.least_sizes if isinstance(self.rtol, ChosenRtol) else ()

    def longest_step(self, span: Numeric) -> Numeric:
        return span / _MIN_ADAPTIVE_STEPS if self.max_dt is None else self.max_dt

    def joined_with(self, jumps: Any) -> Jumps:
        """Return the solver's own jumps, followed by those that were given with the problem."""
        return (*self.jumps, *read_jumps(jumps))

    def for_state(self, layout: Layout) -> Self:
        """Return a hashable copy for a traced ODE: `atol` is flat, and the ODE has the jumps."""
        return dataclasses.replace(self, atol=_flat_atol(self.atol, layout), jumps=())

    def _check_options(self, **checked: Any) -> None:
        """Check the shared options, and store them together with those already `checked`."""
        checked["rtol"] = checks.positive(self.rtol, "rtol") if self.has_own_rtol else self.rtol
        checks.choice(self.gradient, "gradient", get_args(Mode))
        if self.atol is not None:
            checked["atol"] = _read_atol(self.atol)
        checked["jumps"] = read_jumps(self.jumps)
        if self.max_dt is not None:
            checked["max_dt"] = checks.positive(self.max_dt, "max_dt")
        if self.max_steps is not None:
            checked["max_steps"] = checks.integer(
                self.max_steps, "max_steps", 1, _LARGEST_MAX_STEPS
            )
        if checked["rtol"] >= 1:
            raise ValueError(f"rtol must be below 1, got {self.rtol!r}; the default is 1e-6")
        for name, value in checked.items():
            object.__setattr__(self, name, value)  # The dataclass is frozen.

    def _step_limits(self, problem: OdeProblem) -> StepLimits:
        """Return the options as arrays, so that a change in their values compiles nothing."""
        times = problem.times
        dtype = times.ts.dtype
        atol = None if self.atol is None else np.array(self.atol, dtype, ndmin=1)
        max_dt = self.longest_step(times.span)
        # A looser rtol that we chose must not cost a decaying state the digits of its tail.
        rtol_of_tails = self.rtol if self.has_own_rtol else min(self.rtol, DEFAULT_RTOL)
        tolerances = Tolerances(
            rtol=np.asarray(self.rtol, dtype),
            atol=atol,
            rtol_of_tails=np.asarray(rtol_of_tails, dtype),
            least_sizes=np.array(self.least_sizes or np.zeros(problem.ode.size), dtype),
        )
        return StepLimits(
            times=times,
            tolerances=tolerances,
            max_dt=namespace(max_dt).asarray(max_dt, dtype),
            max_steps=np.int32(self.max_steps or default_max_steps(problem.ode)),
        )


def _read_atol(atol: Any) -> Any:
    """Check every number in `atol`, and return it as floats in dicts and tuples."""
    if isinstance(atol, Mapping):
        return {key: _read_atol(part) for key, part in atol.items()}
    if isinstance(atol, compat.Tracer | str) or not np.iterable(atol):
        return checks.positive(atol, "atol", or_zero=True)
    return tuple(map(_read_atol, atol))


def _flat_atol(atol: Any, layout: Layout) -> float | tuple[float, ...] | None:
    """Return `atol` as one number, or as one for each entry of the flat state."""
    if atol is None or isinstance(atol, float):
        return atol
    if not isinstance(atol, dict):
        flat = jax.tree.leaves(atol)
        if len(flat) != layout.size:
            raise ValueError(
                f"atol has {len(flat)} entries, but there are {layout.size} states; give one "
                "number, or one for each state"
            )
        return tuple(flat)
    shapes = dict(layout.parts) if layout.is_dict else dict.fromkeys(layout.names, ())
    if set(atol) != set(shapes):
        raise ValueError(f"atol has the keys {list(atol)}; it needs the state's, {list(shapes)}")
    try:
        parts = [np.broadcast_to(atol[key], shape) for key, shape in shapes.items()]
        return tuple(float(x) for part in parts for x in part.flat)
    except ValueError:
        raise ValueError(f"atol must be numbers, or have the state's shapes, {shapes}") from None
