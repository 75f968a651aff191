"""What a propagation solves, and how."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, static
from pnup_ppl.core.checks import BYTES_PER_FLOAT
from pnup_ppl.core.precision import inside_transformation, own_precision
from pnup_ppl.execution.chunks import CHUNK_SIZES, Chunking, join
from pnup_ppl.execution.cluster import Cluster
from pnup_ppl.execution.options import Execution
from pnup_ppl.execution.progress import tracking
from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.quadrature.host import in_double
from pnup_ppl.quadrature.rules import from_normal
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.system.problem import OdeProblem

Result = TypeVar("Result")

# A block is the share of a large job that one thread or worker takes, in one or more chunks. These
# sizes were chosen by judgement, and change no number beyond rounding.
_BLOCK_SIZES = (*CHUNK_SIZES, 256, 1024)
"""Each is a whole number of chunks, so that only the last block is padded."""
_BLOCK_BYTES = 32 * 2**20
"""The most that the solutions of a block may take. Several blocks are under way at once."""
_BLOCKS_PER_WORKER_THREAD = 2
"""With more than one block each, a worker that ends early can take over another's."""
_BLOCKS_PER_CORE = 4
"""With fewer, cores would idle during the last blocks, so the chunks take the threads instead."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A checked problem with its solver and options: all that it takes to solve at any inputs.

    It is a pytree, so a result that holds one can still solve after it has come out of `jax.jit`.
    """

    problem: OdeProblem
    seed: UInt32[Numeric, "k"]
    solver: Solver = static()
    on_failure: str = static()
    execution: Execution = dataclasses.field(default=Execution(), metadata={"static": True})

    def with_execution(self, execution: Execution) -> Self:
        """Return the task, set up to run as `execution` says."""
        # An array that is committed to one device could not go to the others.
        task = jax.tree.map(np.asarray, self) if execution.chunking.devices else self
        return dataclasses.replace(task, execution=execution)

    def with_solver(self, solver: Solver) -> Self:
        return dataclasses.replace(self, solver=solver)

    def on_cluster(self, client: Any, recipe: Callable[[], Task], x64: bool) -> Self:
        """Return the task, set up to run on the workers of a Dask client.

        A traced function cannot be pickled, so a worker calls `recipe` to make the task anew.
        `x64` is the precision under which the user's modules made their arrays.
        """
        bare_recipe = functools.partial(_remade_without_priors, recipe)
        cluster = Cluster.of(client, _without_priors(self), bare_recipe, x64)
        return self.with_execution(dataclasses.replace(self.execution, cluster=cluster))

    def solve(
        self, values: Float[Numeric, "n m"], seeds: UInt32[Numeric, "n 2"] | None = None
    ) -> NodeSolutions:
        """Solve at each row of `values`. With `seeds`, also draw a trajectory from each."""
        return self._anywhere(type(self).solve_here, values, seeds)

    def solve_for_states(self, values: Float[Numeric, "n m"]) -> NodeSolutions:
        """Return the states, even if the problem has outputs. This compiles no new solver."""
        return self._anywhere(_states_here, values)

    def solve_here(
        self, values: Float[Numeric, "n m"], seeds: UInt32[Numeric, "n 2"] | None = None
    ) -> NodeSolutions:
        """Solve in this process."""
        return self.solver.solve(self.problem, values, seeds, chunking=self.execution.chunking)

    def solve_into(
        self,
        out: Float[np.ndarray, "n T d"],
        values: Float[np.ndarray, "n m"],
        rng: np.random.Generator | None = None,
        *,
        keeps_variance: bool = False,
    ) -> NodeSolutions:
        """Write a trajectory for each row of `values` to `out`, and return how the solves ended.

        With `rng`, a filter draws its error too.
        """
        n, is_filter = len(values), self.solver.kind == "filter"
        seeds = rng.integers(2**32, size=(n, 2), dtype=np.uint32) if rng and is_filter else None

        def write(rows: np.ndarray, solutions: NodeSolutions) -> NodeSolutions:
            out[rows[0] : rows[-1] + 1] = solutions.mean
            return solutions._replace(mean=None)

        work = functools.partial(_trajectories, keeps_variance=keeps_variance and is_filter)
        with self.solving():
            return join(self.map(work, self.blocks(np.arange(n)), values, seeds, then=write), n)

    def values_at(self, z: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n m"]:
        """Return the inputs whose standard variables have these normal scores."""
        dtype = self.problem.ode.dtype
        if not self.inputs.size:
            return np.empty((len(z), 0), dtype)
        # The quantiles are taken in float64, whatever the precision of the solves.
        points = from_normal(in_double(self.inputs.variables()), z).points
        with self.precision():
            return np.asarray(self.inputs.values(points.astype(dtype, copy=False)), dtype)

    def precision(self) -> contextlib.AbstractContextManager[object]:
        return own_precision(double=self.problem.ode.dtype == np.float64)

    @contextlib.contextmanager
    def solving(self) -> Iterator[None]:
        """Let all solves be plain calls in the task's precision, and share one progress bar."""
        with self.precision(), compat.eval_context(), tracking(self.execution.progress):
            yield

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split rows into blocks, whose solutions take little memory and give each worker some."""
        most = _BLOCK_BYTES // (BYTES_PER_FLOAT * self.floats_per_node)
        if self._cluster is not None:
            fair_share = len(rows) // (_BLOCKS_PER_WORKER_THREAD * self._cluster.threads())
            most = min(most, max(fair_share, CHUNK_SIZES[-1]))
        sizes: tuple[int, ...] = _BLOCK_SIZES
        per_call = self.solver.nodes_per_call(self.problem)
        if per_call is not None and self._cluster is None:
            most = min(most, max(per_call // self.subjects, CHUNK_SIZES[-1]))
            sizes = (*sizes, most)
        size = max(n for n in sizes if n == 1 or n <= most)
        chunk_size = self.execution.chunking.size or 1
        size = math.ceil(size / chunk_size) * chunk_size
        return np.split(rows, range(size, len(rows), size))

    def map(
        self,
        function: Callable[..., Result],
        blocks: list[np.ndarray],
        *arrays: Any,
        then: Callable[[np.ndarray, Result], Result] = lambda rows, result: result,
    ) -> Iterator[Result]:
        """Yield `function(task, *arrays)` for each block of their rows, in order.

        `then` gets each block's rows and result in this process. The caller must be `tracking` the
        progress.
        """
        chunking = self.execution.chunking
        work = functools.partial(_with_options, function, self.solver, chunking)
        is_one_call = self.solver.nodes_per_call(self.problem) is not None
        fewest_for_threads = cores() * (1 if is_one_call else _BLOCKS_PER_CORE)

        def job(rows: np.ndarray) -> tuple[Any, ...]:
            return tuple(x if x is None else x[rows] for x in arrays)

        def here(rows: np.ndarray) -> Result:
            return then(rows, work(self, *job(rows)))

        with tracking() as progress:
            progress.expect(sum(map(len, blocks)) * self.subjects)
            if self._cluster is not None:
                for rows, result in zip(
                    blocks, self._cluster.map(work, map(job, blocks)), strict=True
                ):
                    progress.advance(len(rows) * self.subjects)
                    yield then(rows, result)
            elif len(blocks) >= fewest_for_threads and not chunking.devices:
                yield from on_threads(here, blocks, cores(), are_brief=is_one_call)
            else:
                yield from map(here, blocks)

    @property
    def inputs(self) -> Inputs:
        return self.problem.inputs

    @property
    def subjects(self) -> int:
        """The solves that one node takes: one for each subject of a model's plate."""
        return 1

    @property
    def size(self) -> int:
        """The number of states in a result, or of the outputs that take their place."""
        return self.subjects * self.problem.ode.result_size

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one trajectory."""
        return len(self.problem.times.ts), self.size

    @property
    def span(self) -> float:
        return float(np.max(self.problem.times.span))

    @property
    def floats_per_node(self) -> int:
        """The size of one node's mean, variance, covariance and inputs."""
        ode = self.problem.ode
        covariance = self.solver.covariance_size(ode.result_size)
        if covariance and ode.has_outputs and self.solver.correlates_outputs:
            covariance = ode.result_size**2
        per_time = 2 * self.size + self.subjects * covariance
        return len(self.problem.times.ts) * per_time + self.inputs.size

    def noise(
        self, mean: Float[np.ndarray, "T d"], variance: Float[np.ndarray, "T d"]
    ) -> Float[np.ndarray, "T d"]:
        """Return the solver's `noise`. Its atol has the units of the state, not of any outputs."""
        solver = self.solver
        if self.problem.ode.has_outputs:
            solver = dataclasses.replace(solver, atol=None)
        return solver.noise(mean, variance)

    def _anywhere(self, solve: Callable[..., NodeSolutions], *arrays: Any) -> NodeSolutions:
        """Return `solve(task, *arrays)`, from the cluster if there is one."""
        if self._cluster is None:
            return solve(self, *arrays)
        n = len(arrays[0])
        with tracking():
            return join(self.map(solve, self.blocks(np.arange(n)), *arrays), n)

    @property
    def _cluster(self) -> Cluster | None:
        """The cluster, if it can be used. A result outlives its client, and then solves here."""
        cluster = self.execution.cluster
        if cluster is None or not cluster.running or inside_transformation():
            return None
        return cluster


def _trajectories(
    task: Task, values: np.ndarray, seeds: np.ndarray | None, *, keeps_variance: bool
) -> NodeSolutions:
    solutions = task.solve_here(values, seeds)
    mean = solutions.mean if solutions.draw is None else solutions.draw
    variance = solutions.variance if keeps_variance else None
    return solutions._replace(mean=mean, variance=variance, covariance=None, draw=None)


def _states_here(task: Task, values: Float[Numeric, "n m"]) -> NodeSolutions:
    problem = dataclasses.replace(task.problem, ode=task.problem.ode.without_outputs())
    return dataclasses.replace(task, problem=problem).solve_here(values)


def _remade_without_priors(recipe: Callable[[], Task]) -> Task:
    return _without_priors(recipe())


def _without_priors(task: Task) -> Task:
    """A worker is sent the values at its nodes, so it needs no priors."""
    return dataclasses.replace(task, problem=dataclasses.replace(task.problem, inputs=Inputs(())))


def _with_options(
    function: Callable[..., Result], solver: Solver, chunking: Chunking, task: Task, *arrays: Any
) -> Result:
    """A worker has made its task with the user's solver, which need not be the one in use."""
    return function(
        dataclasses.replace(task, solver=solver, execution=Execution(chunking)), *arrays
    )
