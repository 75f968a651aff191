"""Fixed-step EK1 beside probdiffeq's dense EK1 under jit and vmap, in one run.

Both give means and standard deviations at every step. Ours is timed through `jax.jit` of
`propagate`, with the prior as the argument, and also as a plain call if there are several
chunks. The peer is handed the same nodes and forms the same mixture moments. The nodes scale the
initial value by factors between 0.95 and 1.05.
"""

from __future__ import annotations

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import begin, field_of, median_times, print_header, print_row, rounded, timed
from probdiffeq import ivpsolve, probdiffeq

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.problems import Problem

ORDERS = 1, 2, 4
LOTKA_VOLTERRA = problems.lotka_volterra(problems.known)._replace(ts=np.linspace(0, 2, 401))
SIR = Problem(
    problems.sir().f, [0.99, 0.01, 0.0], np.linspace(0, 60, 401), {"beta": 0.5, "gamma": 1 / 6}
)
LORENZ_8, LORENZ_30 = (problems.lorenz96(d)._replace(ts=np.linspace(0, 0.5, 51)) for d in (8, 30))
# Each row is a system and a number of nodes.
GROUPS = {
    "small": [(problem, n) for problem in (LOTKA_VOLTERRA, SIR) for n in (4, 64, 1024)],
    "large": [(LORENZ_8, 4), (LORENZ_8, 64), (LORENZ_30, 4), (LORENZ_30, 16)],
    "smoother": [(LOTKA_VOLTERRA, 4), (LOTKA_VOLTERRA, 64), (LORENZ_8, 16)],
}


class Timing(NamedTuple):
    own: float
    peer: float
    plain: float
    """Our time in a plain call, which has a thread per core. Infinite if it was not timed."""
    own_first: float
    peer_first: float

    def __str__(self) -> str:
        threads = f", plain {self.peer / self.plain:.1f}×" if self.plain < np.inf else ""
        return f"{self.peer / self.own:.1f}× ({rounded(1e3 * self.own)} ms){threads}"


def ours(problem: Problem, order: int, nodes: int, smooth: bool) -> Callable[..., pnup.Mixture]:
    def run(low: jax.Array, high: jax.Array) -> pnup.Mixture:
        return pnup.propagate(
            problem.f,
            lambda p: p["factor"] * np.array(problem.y0),
            problem.ts,
            problem.params | {"factor": dist.Uniform(low, high)},
            rule=pnup.Gauss(nodes) if nodes <= 64 else pnup.QuasiMonteCarlo(nodes),
            solver=pnup.EK1(order, dt=problem.ts[1], smooth=smooth),
        )

    return run


def peer(problem: Problem, order: int, smooth: bool) -> Callable[..., tuple[jax.Array, ...]]:
    field = field_of(problem)
    ode = probdiffeq.ode(lambda y, *, t: field(t, y), jacobian=probdiffeq.jacobian_materialize())
    model = probdiffeq.state_space_model_dense()
    strategy = probdiffeq.strategy_smoother_fixedinterval if smooth else probdiffeq.strategy_filter
    solver = probdiffeq.solver_mle(
        constraint=model.constraint_ode_ts1(ode),
        strategy=strategy(),
        correct_asymptotic_underconfidence=False,
    )

    def solve(y0: jax.Array) -> tuple[jax.Array, jax.Array]:
        derivatives, _ = probdiffeq.jetexpand_ode_unroll(num=order)(ode, (y0,), t=problem.ts[0])
        prior = model.prior_wiener_integrated(derivatives)
        solution = ivpsolve.solve_fixed_grid(solver=solver)(prior, grid=problem.ts)
        return solution.u.mean[0], solution.u.std[0]

    def run(y0s: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
        means, stds = jax.vmap(solve)(y0s)
        mean = jnp.tensordot(weights, means, 1)
        variance = jnp.tensordot(weights, stds**2 + (means - mean) ** 2, 1)
        return mean, jnp.sqrt(variance), means, stds

    return run


def compare(problem: Problem, order: int, nodes: int, smooth: bool, seconds: float) -> Timing:
    """Time both sides, after checking that they give the same numbers."""
    propagate = functools.partial(jax.jit(ours(problem, order, nodes, smooth)), 0.95, 1.05)
    own_first, result = timed(propagate)
    y0s = np.outer(result.nodes["factor"], problem.y0)
    reference = functools.partial(jax.jit(peer(problem, order, smooth)), y0s, result.weights)
    peer_first, (mean, std, means, stds) = timed(reference)

    np.testing.assert_allclose(result.component_means, means, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(np.sqrt(result.component_variances), stds, rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose([result.mean, result.std], [mean, std], rtol=1e-9, atol=1e-9)

    runs = [propagate, reference]
    if nodes > 64 or len(problem.y0) > 8:  # then there are several chunks
        runs.append(functools.partial(ours(problem, order, nodes, smooth), 0.95, 1.05))
        np.testing.assert_allclose(runs[-1]().std, std, rtol=1e-9, atol=1e-9)
    own, other, plain, *_ = *median_times(runs, seconds, at_least=1 if nodes > 64 else 3), np.inf
    return Timing(own, other, plain, own_first - own, peer_first - other)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--seconds", type=float, default=2.0, help="timing budget for each cell")
    options = parser.parse_args()

    begin("probdiffeq")
    for group in options.groups:
        print_header("states", "nodes", *(f"order {order}" for order in ORDERS))
        timings = []
        for problem, nodes in GROUPS[group]:
            row = [compare(problem, q, nodes, group == "smoother", options.seconds) for q in ORDERS]
            print_row(len(problem.y0), f"{nodes:,}", *row)
            timings += row
        jitted = statistics.geometric_mean(x.peer / x.own for x in timings)
        best = [x.peer / min(x.own, x.plain) for x in timings]
        own, other = np.median([x[3:] for x in timings], axis=0)
        print(
            f"\n{group}: geometric mean {jitted:.1f}× under jit, and "
            f"{statistics.geometric_mean(best):.1f}× in our faster form; least {min(best):.1f}×. "
            f"Median compilation: {own:.1f} s, and {other:.1f} s for the peer."
        )


if __name__ == "__main__":
    main()
