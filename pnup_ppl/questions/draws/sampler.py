"""The further solves of a result, made on first use, and kept."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, make_read_only, static
from pnup_ppl.core.errors import recording
from pnup_ppl.core.seeds import generator
from pnup_ppl.integration.draw_solvers import DrawSolvers, after_fixed_rule
from pnup_ppl.integration.ensemble import Ensemble, draw_scores
from pnup_ppl.integration.failures import Batch, raise_if_unacceptable, warn_of_doubts
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.sobol import sobol_run
from pnup_ppl.quadrature.variables import reuse_factor
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.common.solutions import NodeSolutions

_PAIR_STREAM = 99


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sampler(Source):
    """Draws that are solved as they are asked for."""

    task: Task
    noisy: Bool[Numeric, ""]
    """Whether a filter that makes the draws must simulate its error. That doubles its cost."""
    chosen: DrawSolvers | None = static()
    """The solvers for the draws, unless they are still to be chosen."""

    @functools.cached_property
    def host_task(self) -> Task:
        """The task in NumPy arrays, which it is not after a `jax.jit`."""
        return jax.tree.map(np.asarray, self.task)

    @functools.cached_property
    def solvers(self) -> DrawSolvers:
        if self.chosen is not None:
            return self.chosen
        with self.task.solving():
            return after_fixed_rule(self.host_task)

    @functools.cached_property
    def ensemble(self) -> Ensemble:
        """The default rule puts its own here, which has solved the first points already."""
        task = self.host_task.with_solver(self.solvers.for_draws)
        return Ensemble(task, error="drawn" if self.noisy else "ignored")

    def first(self, size: int) -> Draws:
        """Each doubling is solved once, so no answer depends on what was asked before it."""
        if size not in self._given:
            batch = self.ensemble.first(size)
            for stop in (
                x
                for x in 2 ** np.arange(size.bit_length())
                if x > max(self.sizes, default=FIRST_DRAWS // 2)
            ):
                run = batch.select(slice(max(self.sizes, default=0), stop))
                with recording(self.warnings):
                    self.judge(run.values, run.solutions)
                self._given[int(stop)] = None
        if (draws := self._given[size]) is None:
            batch = self.ensemble.first(size)
            batch = batch.survivors() if batch.solutions.failed.any() else batch
            draws = self._given[size] = Draws(batch.values, batch.solutions.mean)
            make_read_only(draws)
        return draws

    def can_grow_to(self, size: int) -> bool:
        return True

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self._given)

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
        trajectories, outcomes = self._solve(values, self.task.solver, rng)
        failed = self.judge(values, outcomes).solutions.failed
        return Draws(values[~failed], trajectories[~failed])

    def solve_at(
        self, values: Float[np.ndarray, "n m"], solver: Solver, *, is_noisy: bool, is_judged: bool
    ) -> tuple[Float[np.ndarray, "n T d"], Bool[np.ndarray, "n"]]:
        """Return a trajectory for each of any inputs, and which of the solves have failed."""
        # The noise depends on the inputs, so that two runs of draws do not share theirs.
        rng = generator(self.task.seed, zlib.crc32(values.tobytes())) if is_noisy else None
        trajectories, outcomes = self._solve(values, solver, rng)
        if is_judged:
            self.judge(values, outcomes)
        return trajectories, outcomes.failed

    def components(self) -> Batch:
        """Return the whole solutions at the first Sobol points."""
        count = len(self.host_task.inputs.variables())
        values = self.host_task.values_at(draw_scores(count, 0, FIRST_DRAWS, self.task.seed))
        checks.memory(
            FIRST_DRAWS * len(self.task.problem.times.ts) * self.task.size**2,
            "The covariances of the mixture",
            "use fewer output times",
        )
        with self.task.solving():
            return self.judge(values, self.host_task.solve(values)).survivors()

    def crossed(
        self, priors: list[int], start: int, stop: int, run: int
    ) -> Iterator[Float[np.ndarray, "g+2 run T d"]]:
        """Yield runs of the means at the points of `crossed_scores`."""
        inputs = self.host_task.inputs
        counts = [len(prior.law.variables()) for prior in inputs.priors]
        scores = crossed_scores(counts, priors, start, stop, self.task.seed)
        values = np.stack([self.host_task.values_at(z) for z in scores])
        for part in np.split(values, (stop - start) // run, axis=1):
            rows = part.reshape(-1, inputs.size)
            means, failed = self.solve_at(
                rows, self.solvers.for_indices, is_noisy=False, is_judged=True
            )
            is_complete = ~failed.reshape(part.shape[:2]).any(axis=0)
            yield means.reshape(*part.shape[:2], *means.shape[1:])[:, is_complete]

    def draw_in_trace(self, values: Float[Numeric, "n m"]) -> Float[Numeric, "n T d"]:
        """Return each solution's draw minus its mean, in a way that JAX can trace."""
        seeds = np.random.default_rng(0).integers(2**32, size=(len(values), 2), dtype=np.uint32)
        solutions = self.task.solve(values, seeds ^ self.task.seed[-1])
        errors = 0 * solutions.mean if solutions.draw is None else solutions.draw - solutions.mean
        return jax.numpy.where(solutions.failed, 0, errors.T).T

    def precision(self) -> contextlib.AbstractContextManager[object]:
        return self.task.precision()

    def _solve(
        self, values: Float[np.ndarray, "n m"], solver: Solver, rng: np.random.Generator | None
    ) -> tuple[Float[np.ndarray, "n T d"], NodeSolutions]:
        task, n = self.host_task.with_solver(solver), len(values)
        checks.memory(
            n * math.prod(task.shape),
            f"{n:,} trajectories",
            "use fewer draws or fewer output times",
        )
        out = np.empty((n, *task.shape), task.problem.ode.dtype)
        return out, task.solve_into(out, values, rng if self.noisy else None)

    def judge(self, values: Float[np.ndarray, "n m"], solutions: NodeSolutions) -> Batch:
        """Raise or warn of the failures among equally likely inputs, as the policy says."""
        batch = Batch(values, np.full(len(values), 1 / len(values)), solutions)
        inputs, noun = self.host_task.inputs, "inputs drawn for quantiles and other questions"
        raise_if_unacceptable(batch, inputs, self.task.on_failure, noun)
        warn_of_doubts(batch, inputs, noun)
        return batch

    @functools.cached_property
    def _given(self) -> dict[int, Draws | None]:
        """The sizes whose failures have been judged, with the draws of those asked for."""
        return {}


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
