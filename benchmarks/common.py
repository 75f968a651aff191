"""What the benchmarks share: timing, reference solutions, tables and the adaptive peer."""

from __future__ import annotations

import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from pnup_ppl.problems import Problem


def begin(*peers: str) -> None:
    """Switch to float64 and print the versions."""
    jax.config.update("jax_enable_x64", True)
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *peers))
    print(f"Python {platform.python_version()}, {versions}")


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def rounded(value: float) -> str:
    """Return two significant digits, without an exponent."""
    return f"{float(f'{value:.2g}'):,g}"


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def median_times(
    functions: Sequence[Callable[[], Any]], seconds: float, at_least: int = 3
) -> list[float]:
    """Time the functions in turns, so that a slow spell of the machine hits them all."""
    clocks = [lambda function=function: timed(function)[0] for function in functions]
    return taking_turns(clocks, seconds, at_least)


def taking_turns(
    clocks: Sequence[Callable[[], float]], seconds: float, at_least: int = 3
) -> list[float]:
    """Return the median of the times that each function reports, when they are called in turns."""
    rounds = []
    deadline = time.perf_counter() + seconds
    while len(rounds) < at_least or time.perf_counter() < deadline:
        rounds.append([clock() for clock in clocks])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def is_chosen(name: str, beginnings: Sequence[str]) -> bool:
    """Tell whether a case was asked for on the command line. By default, all are."""
    return not beginnings or name.startswith(tuple(beginnings))


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def field_of(problem: Problem) -> Callable[..., jax.Array]:
    """Return f(t, y) as one array."""
    return lambda t, y, *_: jnp.asarray(problem.f(t, y, problem.params))


def reference(problem: Problem, method: str = "Radau") -> np.ndarray:
    """Solve with SciPy at rtol 1e-13, with a row for each time."""
    field = field_of(problem)
    options = {"jac": jax.jit(jax.jacfwd(field, 1))} if method == "Radau" else {}
    span, y0 = problem.ts[[0, -1]], np.ravel(problem.y0)
    return solve_ivp(
        jax.jit(field), span, y0, method, problem.ts, rtol=1e-13, atol=1e-17, **options
    ).y.T


def error_by_range(mean: Any, truth: np.ndarray) -> float:
    """Return the largest error, over each state's range."""
    return float(np.max(abs(mean - truth) / np.ptp(truth, axis=-2, keepdims=True)))


def adaptive_probdiffeq(problem: Problem, *, dense: bool) -> Callable[..., tuple[jax.Array, ...]]:
    """Return (y0, rtol, atol) ↦ (mean, std, steps) for its EK1, or its isotropic EK0.

    Both have order 4 and a dynamic diffusion.
    """
    from probdiffeq import ivpsolve, probdiffeq

    field, ts = field_of(problem), jnp.asarray(problem.ts)
    ode = probdiffeq.ode(lambda y, *, t: field(t, y), jacobian=probdiffeq.jacobian_materialize())
    model = (
        probdiffeq.state_space_model_dense() if dense else probdiffeq.state_space_model_isotropic()
    )
    constraint = model.constraint_ode_ts1(ode) if dense else model.constraint_ode_ts0(ode)
    run = ivpsolve.solve_adaptive_save_at(
        solver=probdiffeq.solver_dynamic(
            constraint=constraint, strategy=probdiffeq.strategy_filter()
        ),
        error=probdiffeq.error_residual_std(constraint=constraint),
    )

    def solve(y0: jax.Array, rtol: float, atol: float) -> tuple[jax.Array, ...]:
        derivatives, _ = probdiffeq.jetexpand_ode_unroll(num=4)(ode, (y0,), t=ts[0])
        prior = model.prior_wiener_integrated(derivatives)
        solution = run(prior, save_at=ts, rtol=rtol, atol=atol, dt0=1e-5)
        return solution.u.mean[0], solution.u.std[0], solution.num_steps[-1]

    return solve
