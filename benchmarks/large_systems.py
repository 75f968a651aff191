"""How time and memory grow with the number of states, and what one hard node costs a batch.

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
import numpy as np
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


def measure_hard_node(nodes: int, factor: float) -> None:
    """An oscillator whose frequency is `factor` times as high at one node."""

    def f(t: jax.Array, y: jax.Array, p: dict[str, jax.Array]) -> list[jax.Array]:
        frequency = 10 * jnp.where(p["u"] > p["above"], factor, 1)
        return [frequency * y[1], -frequency * y[0]]

    def batch(above: float) -> pnup.Mixture:
        params = {"u": dist.Uniform(0, 1), "above": above}
        return pnup.propagate(f, [1, 0], ts, params, rule=pnup.QuasiMonteCarlo(nodes))

    ts = np.linspace(0, 1, 11)
    runs = [
        lambda: batch(1.0),
        lambda: batch(1 - 1 / nodes),
        lambda: pnup.solve(f, [1, 0], ts, {"u": 1.0, "above": 0.0}),
    ]
    steps = [run().num_steps for run in runs]
    easy, mixed, alone = median_times(runs, 3.0)
    print_row(
        f"{nodes:,}", f"{steps[1] / steps[0]:.0f}×", f"{mixed / easy:.1f}×", f"{alone / easy:.1f}×"
    )


def main() -> None:
    begin("probdiffeq")
    print_header(
        "solver", "states", "first call, s", "later calls, s", "peer, × ours", "peak memory, MB",
        "error: ours / peer",
    )  # fmt: skip
    for name, size in ROWS:
        subprocess.run([sys.executable, __file__, name, str(size)], check=True)
    print_header("nodes", "steps of the hard node", "time of the batch", "time of that node alone")
    for nodes, factor in [(1024, 10), (1024, 100), (8192, 100)]:
        measure_hard_node(nodes, factor)


if __name__ == "__main__":
    measure_size(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
