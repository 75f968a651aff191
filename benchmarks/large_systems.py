"""How time and memory grow with the number of states.

The system is Lorenz-96 over one unit of time, with 51 outputs and 4 nodes for its forcing. Each row
runs in a new process. Its peak resident memory, imports and compilation included, is read before
the peer is loaded. The peer is probdiffeq's isotropic EK0, whose states share one variance.
"""

from __future__ import annotations

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from common import (
    adaptive_probdiffeq,
    begin,
    error_by_range,
    median_times,
    peak_memory,
    print_header,
    print_row,
    reference,
    timed,
)

import pnup_ppl as pnup
from pnup_ppl import problems

ROWS = [(name, size) for name in ("EK0", "DiagonalEK1") for size in (100, 300, 1000)] + [
    ("EK1", 30)
]


def measure_size(name: str, size: int) -> None:
    jax.config.update("jax_enable_x64", True)
    problem, options = (
        problems.lorenz96(size),
        {"rule": pnup.Gauss(4), "solver": getattr(pnup, name)()},
    )
    ours = functools.partial(
        pnup.propagate, *problem[:3], {"forcing": dist.Normal(8, 0.5)}, **options
    )
    first, result = timed(ours)
    peak = peak_memory()

    def peer_at(forcing: jax.Array) -> tuple[jax.Array, ...]:
        solve = adaptive_probdiffeq(problem._replace(params={"forcing": forcing}), dense=False)
        return solve(jnp.asarray(problem.y0), 1e-6, 1e-10)

    forcings = result.nodes["forcing"]
    peer = functools.partial(jax.jit(jax.vmap(peer_at)), forcings)
    truth = reference(problem._replace(params={"forcing": forcings[0]}), "DOP853")
    errors = (error_by_range(means[0], truth) for means in (result.component_means, peer()[0]))
    own, other = median_times([ours, peer], 3.0)
    print_row(
        name, f"{size:,}", f"{first:.1f}", f"{own:.2f}", f"{other / own:.2g}", f"{peak / 1e6:.0f}",
        " / ".join(f"{error:.0e}" for error in errors),
    )  # fmt: skip


def main() -> None:
    begin("probdiffeq")
    print_header(
        "solver", "states", "first call, s", "later calls, s", "peer, × ours", "peak memory, MB",
        "error: ours / peer",
    )  # fmt: skip
    for name, size in ROWS:
        subprocess.run([sys.executable, __file__, name, str(size)], check=True)


if __name__ == "__main__":
    measure_size(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
