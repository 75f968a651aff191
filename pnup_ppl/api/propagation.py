"""`propagate`: check the arguments, integrate over the priors, and wrap up the result."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from pnup_ppl.api.mixture import Mixture
from pnup_ppl.api.options import read_options
from pnup_ppl.core.arrays import make_read_only
from pnup_ppl.core.errors import recording
from pnup_ppl.core.precision import working_precision
from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.method import integrate
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.rules import Rule
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.filter_solvers import read_solver
from pnup_ppl.system.calendar import dating_failures
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing


def propagate(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    params: Any = None,
    *,
    outputs: Callable[..., Any] | None = None,
    jumps: Any = None,
    rule: Rule | Adaptive | None = None,
    solver: Solver | None = None,
    t0: Any = None,
    names: Iterable[str] | None = None,
    key: Any = None,
    on_failure: str = "raise",
    keep_components: bool | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    devices: Any = None,
    executor: Any = None,
) -> Mixture:
    """Return the distribution of the solution of y' = f(t, y, params) under uncertain inputs.

    Args:
        f: The vector field, written with `jax.numpy`. It returns an array, a list or a tuple, or
            a dict if the state is one.
        y0: A number, an array, a NumPyro distribution, a list or dict of these, a function of
            `params`, or a `SteadyState`.
        ts: The output times, in increasing or decreasing order. If they are dates, `t0` and the
            jumps are dates too, and `f` gets t in days since `t0`.
        params: Any pytree of numbers, arrays and NumPyro distributions. `f` receives the same
            tree with values in it. Each occurrence of a distribution is an independent input.
        outputs: A function `outputs(t, y, params)` that returns a number, an array or a dict. The
            result then describes these values in place of the state.
        jumps: Times at which `f` switches, and any `Jump` or `Event`, which can change the state.
            They are added to those of the solver.
        rule: The quadrature rule. The default is `Adaptive()`. Inside a JAX transformation, pass
            a fixed one.
        solver: The ODE solver. The default is `EK1()`.
        t0: The time of `y0`. The default is `ts[0]`.
        names: A name for each state or, with `outputs`, for each output.
        key: A JAX random key or an integer, for random rules and draws. The default is fixed.
        on_failure: "raise", or "drop" to leave out failed nodes whatever their weight.
        keep_components: Whether the result holds each node's solution. By default it does, unless
            that takes over 256 MiB. Moments, quantiles and draws do not need them.
        chunk_size: The most nodes that step together. The default suits a CPU.
        progress: True or False to show or hide a progress bar. By default, long runs show one in
            a terminal or a notebook.
        devices: JAX devices to share the nodes among, such as `jax.devices()`.
        executor: A Dask `distributed.Client`, whose workers then solve the nodes.

    Raises:
        SolverError: Nodes with a total weight of 1e-6 or more failed. Inside a JAX transformation
            `success` is False instead.
    """
    rule = Adaptive() if rule is None else rule
    solver = read_solver(solver)
    options = read_options(
        key=key,
        on_failure=on_failure,
        keep_components=keep_components,
        chunk_size=chunk_size,
        progress=progress,
        devices=devices,
        executor=executor,
    )
    seed = options.seed
    with working_precision(), recording([]) as warnings:
        timing = read_timing(ts, t0, solver.joined_with(jumps), solver.fixed_step)

        # A Dask worker is sent this function, so it must not close over the options' client.
        def define_task(names: Iterable[str] | None) -> Task:
            problem = define_problem(f, y0, timing, params, outputs=outputs, names=names)
            return Task(problem, seed, solver.for_state(problem.state), on_failure)

        task = define_task(names)
        checked_names = task.problem.layout.given_names
        task = options.applied_to(task, recipe=lambda: define_task(checked_names))
        return mixture_of(task, rule, options.keep_components, warnings)


def mixture_of(
    task: Task, rule: Rule | Adaptive, keep_components: bool | None, warnings: list[str]
) -> Mixture:
    """Run the task. `warnings` is recording those of the call, which a saved file will keep."""
    with dating_failures(task.problem.calendar):
        integral = integrate(task, rule, keep_components)
    mixture = integral.mixture
    sampler = Sampler(
        task=task.with_solver(integral.solver),
        noisy=mixture.moments.solver_matters,
        chosen=integral.draw_solvers,
    )
    if integral.ensemble is not None:
        vars(sampler)["ensemble"] = integral.ensemble
    sampler.warnings.extend(warnings)
    make_read_only(sampler)
    return Mixture(_mixture=mixture, _source=sampler)
