"""The compiled solve of one chunk of nodes."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from pnup_ppl.solvers.filtering import run_filter
from pnup_ppl.solvers.grid import Grid
from pnup_ppl.solvers.interface import Ode, Paths, Status
from pnup_ppl.solvers.smoothing import run_smoother
from pnup_ppl.solvers.stepper import Stepper
from pnup_ppl.solvers.wiener import IntegratedWiener


@functools.partial(jax.jit, static_argnames=("process", "smooth", "length"))
def solve_chunk(
    ode: Ode,
    grid: Grid,
    inputs: Float[Array, "n m"],
    seeds: UInt32[Array, "n 2"] | None,
    *,
    process: IntegratedWiener,
    smooth: bool,
    length: int | None,
) -> Paths:
    """Solve with unit diffusion, then scale by each node's estimate κ² = Σ zᵀS⁻¹z / (N·d).

    The means do not depend on a constant diffusion, so one pass is enough. `length` is the number
    of steps, where it has to be known at compile time. `seeds` asks for random trajectories.
    """
    keys = None if seeds is None else jax.random.wrap_key_data(seeds, impl="threefry2x32")
    stepper = Stepper(process, ode, grid, inputs)
    start = stepper.start()
    if smooth and length:
        end, (mean, covariance, deviation) = run_smoother(stepper, start, length, keys)
    else:
        end, (mean, covariance, deviation) = run_filter(stepper, start, length, keys)

    diffusion = end.misfit / (jnp.maximum(grid.num_steps, 1) * ode.size)
    covariance = diffusion * covariance
    draw = None if deviation is None else mean + jnp.sqrt(diffusion) * deviation

    status, reached = end.health.verdict(diffusion, _finite(mean) & _finite(covariance))
    status = jnp.where(_finite(start.mean), status, Status.BAD_START)
    status = jnp.where(grid.valid, status, Status.BAD_TIMES)

    in_user_time = diffusion / grid.unit ** (2 * process.order + 1)
    paths = Paths(mean, covariance, in_user_time, end.health.peak, status, reached, draw)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), paths)


def _finite(x: Float[Array, "... n"]) -> Array:
    return jnp.isfinite(x).all(axis=tuple(range(x.ndim - 1)))
