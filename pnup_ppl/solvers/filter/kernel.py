"""The compiled solve of one chunk of nodes."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from pnup_ppl.core.arrays import safe_sqrt
from pnup_ppl.execution.compiling import compiled
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.linalg import all_finite
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.common.tolerance import without_negative_dust
from pnup_ppl.solvers.filter.calibration import ConstantDiffusion, DynamicDiffusion
from pnup_ppl.solvers.filter.fixed_steps import FixedSteps
from pnup_ppl.solvers.filter.linearisation import Linearisation
from pnup_ppl.solvers.filter.method import FilterMethod, FilterStepping, LoopResult
from pnup_ppl.solvers.filter.process import Process
from pnup_ppl.solvers.filter.shared_grid import run_on_shared_grid
from pnup_ppl.solvers.filter.stepper import Stepper
from pnup_ppl.system.ode import Ode


class KernelOptions(NamedTuple):
    """The choices that are compiled in. Changing any of them compiles the kernel again."""

    order: int
    linearisation: type[Linearisation]
    dynamic_diffusion: bool
    smooth: bool
    joint: bool
    """Whether the smoother also gives the joint law of its errors."""
    shared_grid: bool = False
    """Whether the loop of `shared_grid.py` runs in place of the general one."""
    static_num_steps: int | None = None
    """The number of steps on a shared grid, if a reverse-mode gradient may need it."""
    outputs_share_steps: bool = False
    """Whether a step of a shared grid may hold several outputs."""


@compiled(num_static=1)
def solve_chunk(
    options: KernelOptions,
    ode: Ode,
    process: Process,
    stepping: FilterStepping,
    inputs: Float[Array, "n m"],
    seeds: UInt32[Array, "n 2"] | None,
) -> NodeSolutions:
    """Put the parts together and solve. `seeds` asks for random trajectories."""
    keys = None if seeds is None else jax.random.wrap_key_data(seeds, impl="threefry2x32")
    dynamic = options.dynamic_diffusion
    calibration = DynamicDiffusion() if dynamic else ConstantDiffusion(unit=stepping.unit)
    stepper = Stepper(
        dynamics=Dynamics(ode, stepping.times, inputs),
        order=options.order,
        process=process,
        linearisation=options.linearisation,
        calibration=calibration,
        keys=keys,
    )
    if options.shared_grid:
        assert isinstance(stepping, FixedSteps)
        result = run_on_shared_grid(
            stepper,
            stepping,
            static_num_steps=options.static_num_steps,
            outputs_share_steps=options.outputs_share_steps,
        )
    else:
        method = FilterMethod(stepper, stepping, smooth=options.smooth)
        result = method.run(joint=options.joint)
    solutions = _calibrated_solutions(stepper, result, dense=options.linearisation.couples_states)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), solutions)


def _calibrated_solutions(stepper: Stepper, result: LoopResult, *, dense: bool) -> NodeSolutions:
    """Scale by a constant diffusion, join the blocks of states, and judge each node.

    The node axis is still last in what this returns.
    """
    marginals = result.marginals
    num_times, s, b, nodes = marginals.mean.shape
    d = s * b

    factor = stepper.calibration.variance_factor(result.chi_square, result.num_steps * d)
    covariance = factor * marginals.covariance
    variance = covariance[:, jnp.arange(s), jnp.arange(s)]
    variance = jnp.where(variance < 0, 0, variance)  # The smoother's can round to below zero.
    draw = None
    if marginals.error_draw is not None:
        draw = marginals.mean + safe_sqrt(factor) * marginals.error_draw

    mean = without_negative_dust(marginals.mean, result.health.peak).reshape(num_times, d, nodes)
    variance = variance.reshape(num_times, d, nodes)
    if draw is not None:
        draw = draw.reshape(num_times, d, nodes)
    chain = result.chain
    if chain is not None:
        chain = chain.scaled(safe_sqrt(factor))

    # A likelihood reads the chain, and is zero if that is not finite. It never needs the variances.
    is_finite = all_finite(mean) & (chain is not None or all_finite(variance))
    verdict, time_reached = result.health.verdict(factor, is_finite)
    return NodeSolutions(
        mean=mean,
        variance=variance,
        covariance=covariance[:, :, :, 0] if dense else None,
        diffusion=stepper.calibration.diffusion(stepper.order, factor),
        num_steps=result.num_steps,
        status=_with_verdict(result.status, verdict),
        time_reached=stepper.dynamics.times.direction * time_reached,
        draw=draw,
        chain=chain,
    )


def _with_verdict(status: Int[Array, "n"], verdict: Int[Array, "n"]) -> Int[Array, "n"]:
    """Keep the loop's own reason for a failure, and otherwise take the worse of the two."""
    return jnp.where(status < Status.DIVERGED, jnp.maximum(status, verdict), status)
