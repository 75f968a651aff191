"""What to tell the user where the default rule cannot run, or cannot converge."""

from __future__ import annotations

from collections.abc import Sequence

from pnup_ppl.integration.adaptive.rule import MOST_NODES, Adaptive
from pnup_ppl.quadrature.variables import DrawIndex, Variable
from pnup_ppl.solvers.base import Solver

# These constants were chosen by judgement. They shape advice in messages, and no result.
_ADVISED_GAUSS_SIZES = {1: 16, 2: 11, 3: 8, 4: 6}
"""The nodes for each input, by the number of inputs. The largest of these grids has 1,296."""
_ADVISED_GROWTH = 4
"""Four times the nodes halve the error even at the slow rate of Monte Carlo."""
_LEAST_ADVISED_NODES = 10_000
_TELLING_SOLVES = 4096
"""Up to this many solves, a large error says more about the budget than about the problem."""
_HOPELESS_ERROR = 0.1
_SLOW_ERROR = 0.01
_SLOW_MULTIPLE_OF_TOL = 10


def inside_a_transformation(variables: Sequence[Variable]) -> str:
    rule = "QuasiMonteCarlo(4096)"
    if len(variables) in _ADVISED_GAUSS_SIZES and not any(
        isinstance(x, DrawIndex) for x in variables
    ):
        rule = f"Gauss({_ADVISED_GAUSS_SIZES[len(variables)]})"
    return (
        "rule: Adaptive, the default, chooses its nodes from the solutions, so it cannot run "
        f"inside jax.jit, grad or vmap. Pass a fixed rule, such as rule=pnup.{rule}, and check it "
        "once against a plain call with the default."
    )


def not_converged(rule: Adaptive, error: float, spent: int, budget: int) -> str:
    early = ""
    if spent < budget / 2:
        early = f" It stopped early, since all {budget:,} would plainly not have been enough."
    advised = min(max(_ADVISED_GROWTH * rule.max_nodes, _LEAST_ADVISED_NODES), MOST_NODES)
    remedy = f"Raise max_nodes, as in rule=pnup.Adaptive(max_nodes={advised:_})"
    if rule.max_nodes == MOST_NODES:
        remedy = "max_nodes is at its limit; narrow the priors or shorten the span"
    return (
        f"Adaptive did not converge: after {spent:,} solves, the mean and std are still uncertain "
        f"by about {error:.2g} standard deviations, over tol={rule.tol:g}.{early} {remedy}, or "
        f"raise tol.{_likely_cause(error, rule.tol, spent)}"
    )


def solvers_disagree(solver: Solver, difference: float) -> str:
    remedy = "Pass a solver with a smaller rtol or max_dt, and see whether the result changes"
    if solver.has_own_accuracy:
        remedy = "Use a smaller dt or rtol, or leave them out"
    return (
        f"{solver.summary()} and the solver that checks it differ by {difference:.2g} standard "
        "deviations, far more than its own estimate of its error. The result is that of the first, "
        f"and may be off by as much. {remedy}. If the ODE is chaotic, no solver can follow it for "
        "long, and ts should end earlier."
    )


def solver_widens(solver: Solver, widening: float, tol: float) -> str:
    return (
        f"Even {solver.summary()} errs so much beside the spread from the priors that it widens a "
        f"std by {widening:.2g} of that spread, over tol={tol:g}. Either the priors are too narrow "
        "to resolve, or the ODE amplifies errors, as under chaos. Raise tol, end ts earlier, or "
        "give a nearly certain input as a number."
    )


def _likely_cause(error: float, tol: float, num_solves: int) -> str:
    if num_solves <= _TELLING_SOLVES:
        return ""
    if error > _HOPELESS_ERROR:
        return " An error this large can mean that the moments do not exist."
    if error > max(_SLOW_MULTIPLE_OF_TOL * tol, _SLOW_ERROR):
        return (
            " A few extreme trajectories may dominate the variance, and then more nodes help "
            "slowly. Quantiles and probabilities do not depend on it."
        )
    return ""
