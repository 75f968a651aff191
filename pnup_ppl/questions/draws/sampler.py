"""The further solves of a result, made on first use, and kept."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks, compat
from pnup_ppl.core.arrays import Numeric, static
from pnup_ppl.core.errors import recording
from pnup_ppl.core.precision import own_precision
from pnup_ppl.core.seeds import generator
from pnup_ppl.execution.chunks import join
from pnup_ppl.execution.progress import tracking
from pnup_ppl.integration.draw_solvers import DrawSolvers, after_fixed_rule
from pnup_ppl.integration.failures import Batch, raise_if_unacceptable, warn_of_doubts
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.host import in_double
from pnup_ppl.quadrature.rules import from_normal
from pnup_ppl.quadrature.sobol import sobol_run
from pnup_ppl.quadrature.variables import reuse_factor
from pnup_ppl.questions.draws.growing import GrowingDraws
from pnup_ppl.questions.draws.source import FIRST_DRAWS, Draws, Source
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.common.solutions import NodeSolutions

# The rules of a propagation use the first streams of its seed.
_PAIR_STREAM, _INPUT_STREAM, _NOISE_STREAM = 99, 100, 101


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sampler(Source):
    """Draws that are solved as they are asked for."""

    task: Task
    noisy: Bool[Numeric, ""]
    """Whether a filter that makes the draws must simulate its error. That doubles its cost."""
    chosen: DrawSolvers | None = static()
    """The solvers for the draws, unless they are still to be chosen."""
    num_nodes: int = static()
    """The size of the rule."""

    @functools.cached_property
    def host_task(self) -> Task:
        """The task in NumPy arrays, which it is not after a `jax.jit`."""
        return jax.tree.map(np.asarray, self.task)

    @functools.cached_property
    def solvers(self) -> DrawSolvers:
        if self.chosen is not None:
            return self.chosen
        with self.precision(), compat.eval_context(), self.tracking():
            return after_fixed_rule(self.host_task, self.num_nodes)

    @property
    def task_for_indices(self) -> Task:
        return self.host_task.with_solver(self.solvers.for_indices, sized_for=FIRST_DRAWS)

    def first(self, size: int) -> Draws:
        """Each doubling is solved once, so no answer depends on what was asked before it."""
        self._check_memory(size)
        return self._kept.first(size, self._solve_doubling)

    def can_grow_to(self, size: int) -> bool:
        return True

    @property
    def sizes(self) -> tuple[int, ...]:
        return self._kept.sizes

    def by_name(self, values: Float[Numeric, "*batch m"]) -> dict[str, Numeric]:
        return self.task.inputs.by_name(values)

    def params_at(self, values: Float[Numeric, "m"]) -> Any:
        problem, inputs = self.task.problem, self.by_name(values)
        if problem.params_form is None:
            return inputs
        return problem.params_form.fill(inputs, problem.ode.constants)

    @property
    def heavy(self) -> bool:
        return self.task.inputs.heavy

    def reuse_factor(self, size: int) -> float:
        return reuse_factor(self.task.inputs.variables(), size)

    def draw_at(self, values: Float[np.ndarray, "n m"], rng: np.random.Generator) -> Draws:
        """Draw one trajectory from the mixture's own solver at each of the given inputs."""
        return self._draw_into(self._room_for(len(values)), self.task.solver, values, rng)

    def values_at(self, z: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n m"]:
        """Return the inputs whose standard variables have these normal scores."""
        inputs, dtype = self.host_task.inputs, self.task.problem.ode.dtype
        if not inputs.size:
            return np.empty((len(z), 0), dtype)
        # The quantiles are taken in float64, whatever the precision of the solves.
        points = from_normal(in_double(inputs.variables()), z).points
        with self.precision():
            return np.asarray(inputs.values(points.astype(dtype, copy=False)), dtype)

    def solve_at(
        self, values: Float[np.ndarray, "n m"], solver: Solver, *, is_noisy: bool, is_judged: bool
    ) -> tuple[Float[np.ndarray, "n T d"], Bool[np.ndarray, "n"]]:
        """Return a trajectory for each of any inputs, and which of the solves have failed."""
        # The noise depends on the inputs, so that two runs of draws do not share theirs.
        rng = generator(self.task.seed, zlib.crc32(values.tobytes())) if is_noisy else None
        trajectories = self._room_for(len(values))
        task = self.host_task.with_solver(solver, sized_for=FIRST_DRAWS)
        outcomes = self._solve_all(task, values, rng, trajectories)
        if is_judged:
            self.judge(values, outcomes)
        return trajectories, outcomes.failed

    def components(self) -> Batch:
        """Return the whole solutions at the first Sobol points."""
        values = self._sobol_values(0, FIRST_DRAWS)
        checks.memory(
            FIRST_DRAWS * len(self.task.problem.times.ts) * self.task.size**2,
            "The covariances of the mixture",
            "use fewer output times",
        )
        with self.precision(), compat.eval_context(), self.tracking():
            return self.judge(values, self.host_task.solve(values)).survivors()

    def crossed(
        self, priors: list[int], start: int, stop: int, run: int
    ) -> Iterator[Float[np.ndarray, "g+2 run T d"]]:
        """Yield runs of the means at the points of `crossed_scores`."""
        inputs = self.host_task.inputs
        counts = [len(prior.law.variables()) for prior in inputs.priors]
        scores = crossed_scores(counts, priors, start, stop, self.task.seed)
        values = np.stack([self.values_at(z) for z in scores])
        for part in np.split(values, (stop - start) // run, axis=1):
            rows = part.reshape(-1, inputs.size)
            means = self._room_for(len(rows))
            failed = self.judge(
                rows, self._solve_all(self.task_for_indices, rows, None, means)
            ).solutions.failed
            is_complete = ~failed.reshape(part.shape[:2]).any(axis=0)
            yield means.reshape(*part.shape[:2], *means.shape[1:])[:, is_complete]

    def draw_in_trace(self, values: Float[Numeric, "n m"]) -> Float[Numeric, "n T d"]:
        """Return each solution's draw minus its mean, in a way that JAX can trace."""
        seeds = np.random.default_rng(0).integers(2**32, size=(len(values), 2), dtype=np.uint32)
        solutions = self.task.solve(values, seeds ^ self.task.seed[-1])
        errors = 0 * solutions.mean if solutions.draw is None else solutions.draw - solutions.mean
        return jax.numpy.where(solutions.failed, 0, errors.T).T

    def precision(self) -> contextlib.AbstractContextManager[object]:
        return own_precision(double=self.task.problem.ode.dtype == np.float64)

    def tracking(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which all solves share one progress bar."""
        return tracking(self.task.execution.progress)

    def _solve_doubling(
        self, start: int, stop: int, out: Float[np.ndarray, "n T d"]
    ) -> Float[np.ndarray, "kept m"]:
        rng = generator(self.task.seed, _NOISE_STREAM + stop)
        with recording(self.warnings):
            values = self._sobol_values(start, stop)
            return self._draw_into(out, self.solvers.for_draws, values, rng).values

    def _draw_into(
        self,
        out: Float[np.ndarray, "n T d"],
        solver: Solver,
        values: Float[np.ndarray, "n m"],
        rng: np.random.Generator,
    ) -> Draws:
        """Return the draws that did not fail. Their trajectories are the first rows of `out`."""
        outcomes = self._solve_all(self.host_task.with_solver(solver), values, rng, out)
        failed = self.judge(values, outcomes).solutions.failed
        if failed.any():
            values = values[~failed]
            out[: len(values)] = out[~failed]
        return Draws(values=values, trajectories=out[: len(values)])

    def _solve_all(
        self,
        task: Task,
        values: Float[np.ndarray, "n m"],
        rng: np.random.Generator | None,
        out: Float[np.ndarray, "n T d"],
    ) -> NodeSolutions:
        """Write a trajectory for each row of `values` to `out`, and return how the solves ended."""
        n = len(values)
        seeds = None
        if rng is not None and self.noisy and task.solver.kind == "filter":
            seeds = rng.integers(2**32, size=(n, 2), dtype=np.uint32)
        blocks = task.blocks(np.arange(n))

        def outcomes() -> Iterator[NodeSolutions]:
            start = 0
            for solutions in task.map(_draw, blocks, values, seeds):
                stop = start + len(solutions.status)
                out[start:stop] = solutions.draw
                start = stop
                yield solutions._replace(draw=None)

        with self.precision(), compat.eval_context(), self.tracking():
            return join(outcomes(), n)

    def judge(self, values: Float[np.ndarray, "n m"], solutions: NodeSolutions) -> Batch:
        """Raise or warn of the failures among equally likely inputs, as the policy says."""
        batch = Batch(values, np.full(len(values), 1 / len(values)), solutions)
        inputs, noun = self.host_task.inputs, "inputs drawn for quantiles and other questions"
        raise_if_unacceptable(batch, inputs, self.task.on_failure, noun)
        warn_of_doubts(batch, inputs, noun)
        return batch

    @functools.cached_property
    def _kept(self) -> GrowingDraws:
        return GrowingDraws(self.task.inputs.size, self._shape, self.task.problem.ode.dtype)

    @property
    def _shape(self) -> tuple[int, int]:
        """The shape of one trajectory."""
        return len(self.task.problem.times.ts), self.task.size

    def _room_for(self, n: int) -> Float[np.ndarray, "n T d"]:
        self._check_memory(n)
        return np.empty((n, *self._shape), self.task.problem.ode.dtype)

    def _sobol_values(self, start: int, stop: int) -> Float[np.ndarray, "n m"]:
        """Return the inputs at a run of the result's Sobol points."""
        count = len(self.host_task.inputs.variables())
        return self.values_at(draw_scores(count, start, stop, self.task.seed))

    def _check_memory(self, n: int) -> None:
        floats = n * len(self.task.problem.times.ts) * self.task.size
        checks.memory(floats, f"{n:,} trajectories", "use fewer draws or fewer output times")


def draw_scores(count: int, start: int, stop: int, seed: Numeric) -> Float[np.ndarray, "n k"]:
    """Return the normal scores of a run of a result's draws."""
    if not count:
        return np.empty((stop - start, 0))
    return sobol_run(start, stop, count, seed, _INPUT_STREAM)


def crossed_scores(
    counts: list[int], varied: list[int], start: int, stop: int, seed: Numeric
) -> Float[np.ndarray, "g+2 n k"]:
    """Return points a, points b, and a with the scores of each of the `varied` inputs from b.

    a and b are the two halves of Sobol points with twice as many coordinates. `counts` has the
    number of scores of each input.
    """
    z = sobol_run(start, stop, 2 * sum(counts), seed, _PAIR_STREAM)
    a, b = z[:, 0::2], z[:, 1::2]
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.stack([a, b, *(np.where(owners == i, b, a) for i in varied)])


def require_sampler(source: Source, purpose: str) -> Sampler:
    """Return the means to solve at other inputs, or raise if the result was loaded from a file."""
    if not isinstance(source, Sampler):
        raise ValueError(
            f"{purpose} needs the original model, since it solves the ODE again, and a saved file "
            "holds no code. Call propagate again, and ask that result."
        )
    return source


def _draw(task: Task, values: Float[np.ndarray, "n m"], seeds: np.ndarray | None) -> NodeSolutions:
    solutions = task.solve_here(values, seeds)
    return solutions.without_solutions()._replace(
        draw=solutions.mean if solutions.draw is None else solutions.draw
    )
