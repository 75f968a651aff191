"""Fixed-step EK1 beside probdiffeq's dense EK1 under jit and vmap, in one run.

Lotka–Volterra over 400 steps, with means and standard deviations at every step. Ours is timed
through `jax.jit` of `propagate`, with the prior as the argument. The peer is handed the same nodes
and forms the same mixture moments. Run with `make bench`.
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import begin, median_times, print_header, print_row, timed
from probdiffeq import ivpsolve, probdiffeq

import pnup_ppl as pnup
from pnup_ppl import problems

# Uniform priors, because 32 Hermite nodes reach negative populations, where both solvers diverge.
PROBLEM = problems.lotka_volterra(problems.uniform)
STEPS = 400
TS = np.linspace(0, 2, STEPS + 1)
PRIOR = PROBLEM.y0.low, PROBLEM.y0.high


def ours(order: int, nodes_per_input: int) -> Callable[..., pnup.Mixture]:
    def run(low: jax.Array, high: jax.Array) -> pnup.Mixture:
        rule, solver = pnup.Gauss(nodes_per_input), pnup.EK1(order, dt=TS[1])
        y0 = dist.Uniform(low, high)
        return pnup.propagate(PROBLEM.f, y0, TS, PROBLEM.params, rule=rule, solver=solver)

    return run


def peer(order: int) -> Callable[..., tuple[jax.Array, ...]]:
    ode = probdiffeq.ode(
        lambda y, *, t: jnp.stack(PROBLEM.f(t, y, PROBLEM.params)),
        jacobian=probdiffeq.jacobian_materialize(),
    )
    model = probdiffeq.state_space_model_dense()
    solver = probdiffeq.solver_mle(
        constraint=model.constraint_ode_ts1(ode),
        strategy=probdiffeq.strategy_filter(),
        correct_asymptotic_underconfidence=False,
    )

    def solve(y0: jax.Array) -> tuple[jax.Array, jax.Array]:
        derivatives, _ = probdiffeq.jetexpand_ode_unroll(num=order)(ode, (y0,), t=TS[0])
        prior = model.prior_wiener_integrated(derivatives)
        solution = ivpsolve.solve_fixed_grid(solver=solver)(prior, grid=TS)
        return solution.u.mean[0], solution.u.std[0]

    def run(y0s: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
        means, stds = jax.vmap(solve)(y0s)
        mean = jnp.tensordot(weights, means, 1)
        variance = jnp.tensordot(weights, stds**2 + (means - mean) ** 2, 1)
        return mean, jnp.sqrt(variance), means, stds

    return run


def compare(order: int, nodes_per_input: int, seconds: float) -> None:
    """Print one row of the table, after checking that both sides give the same numbers."""
    propagate = functools.partial(jax.jit(ours(order, nodes_per_input)), *PRIOR)
    our_first, result = timed(propagate)
    reference = functools.partial(jax.jit(peer(order)), result.nodes["y0"], result.weights)
    peer_first, (mean, std, means, stds) = timed(reference)

    our_stds = np.sqrt(result.component_variances)
    np.testing.assert_allclose(result.component_means, means, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(our_stds, stds, rtol=1e-7)
    np.testing.assert_allclose([result.mean, result.std], [mean, std], rtol=1e-9)

    own, other = median_times([propagate, reference], seconds, at_least=7)
    times = f"{1e3 * own:.2f}", f"{1e3 * other:.1f}", f"{other / own:.1f}×"
    print_row(order, f"{len(result.weights):,}", *times, f"{our_first:.1f}", f"{peer_first:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--seconds", type=float, default=5.0, help="timing budget for each row")
    options = parser.parse_args()

    begin("probdiffeq")
    times = "pnup_ppl, ms", "probdiffeq, ms", "speed-up"
    print_header("order", "nodes", *times, "first call: pnup_ppl, s", "probdiffeq, s")
    for order in options.orders:
        for nodes_per_input in (2, 8, 32):
            compare(order, nodes_per_input, options.seconds)


if __name__ == "__main__":
    main()
