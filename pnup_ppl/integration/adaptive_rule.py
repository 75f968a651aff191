"""Run the default rule's search, and tell the user what to do where it cannot run or converge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pnup_ppl.core import checks
from pnup_ppl.core.errors import warn
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution import blas
from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.fixed_rule import FEWEST_HELD, SolvedRule, check_memory, solve_at_nodes
from pnup_ppl.integration.search import Search, search
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.rules import Gauss
from pnup_ppl.quadrature.variables import Discrete, DrawIndex, Variable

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

_GROSS_ERROR = 0.1
"""Whoever sets dt or rtol has chosen the solver's accuracy, and `tol` does not cover it. They are
warned only if it errs by this much more than it admits. By judgement: that shows in a plot."""


def solve_adaptively(rule: Adaptive, task: Task, keep_components: bool | None) -> SolvedRule:
    """Solve at more and more nodes, until the rule's tolerance is met or its budget is spent."""
    variables = task.inputs.variables()
    if variables and not inside_transformation():
        return _search(rule, task)
    if all(isinstance(variable, Discrete) for variable in variables):
        # A Gauss rule lists all values of a discrete input, so there is nothing to search for.
        exact = solve_at_nodes(Gauss(1), task, keep_components)
        return exact._replace(error=np.float64(0), converged=np.True_, description="all values")
    raise TypeError(
        "rule: Adaptive, the default, chooses its nodes from the solutions, so it cannot run "
        "inside jax.jit, grad or vmap. Pass a fixed rule, such as "
        f"rule=pnup.{_advised_rule(variables)}, and check it once against a plain call with the "
        "default."
    )


def _search(rule: Adaptive, task: Task) -> SolvedRule:
    check_memory(FEWEST_HELD, task, keep=True)
    with blas.single_threaded():
        found = search(rule, task)
    spent = found.cache.spent
    if not found.error <= rule.tol:
        warn(
            f"Adaptive did not converge: after {spent:,} solves, the mean and std are still "
            f"uncertain by about {found.error:.2g} standard deviations, over tol={rule.tol:g}. "
            f"{_remedy(rule, found.cache.budget)}, or raise tol."
            f"{_likely_cause(found.error, rule.tol, spent)}"
        )
    tolerated = _GROSS_ERROR if found.solver.has_own_accuracy else 0
    if found.disagreement > max(rule.tol, tolerated):
        warn(_describe_disagreement(found))
    elif found.blur > rule.tol:
        warn(
            f"Even {found.solver.summary()} errs so much beside the spread from the priors that "
            f"it widens a std by {found.blur:.2g} of that spread, over tol={rule.tol:g}. Either "
            "the priors are too narrow to resolve, or the ODE amplifies errors, as under chaos. "
            "Raise tol, end ts earlier, or give a nearly certain input as a number."
        )
    error = max(found.error, found.blur)
    if not found.solver.has_own_accuracy:
        error = max(error, found.disagreement)
    return SolvedRule(
        batch=found.rule,
        thinned=found.nodes,
        sums=None,
        error=np.float64(error),
        converged=np.bool_(error <= rule.tol),
        num_solves=spent,
        solves_by_kind=found.solves,
        signed=bool((found.nodes.weights < 0).any()),
        description=f"Adaptive(tol={rule.tol:g}) by {found.method}",
        solver=found.solver,
        draw_solvers=found.draw_solvers,
    )


def _describe_disagreement(found: Search) -> str:
    remedy = "Pass a solver with a smaller rtol or max_dt, and see whether the result changes"
    if found.solver.has_own_accuracy:
        remedy = "Use a smaller dt or rtol, or leave them out"
    return (
        f"{found.solver.summary()} and the solver that checks it differ by "
        f"{found.disagreement:.2g} standard deviations, far more than its own estimate of its "
        f"error. The result is that of the first, and may be off by as much. {remedy}. If the ODE "
        "is chaotic, no solver can follow it for long, and ts should end earlier."
    )


def _advised_rule(variables: Sequence[Variable]) -> str:
    can_only_be_sampled = any(isinstance(variable, DrawIndex) for variable in variables)
    if can_only_be_sampled or len(variables) not in _ADVISED_GAUSS_SIZES:
        return "QuasiMonteCarlo(4096)"
    return f"Gauss({_ADVISED_GAUSS_SIZES[len(variables)]})"


def _remedy(rule: Adaptive, budget: int) -> str:
    if budget < rule.max_nodes:
        return "Memory ran out before max_nodes did; use fewer output times"
    if budget == checks.MAX_NODES:
        return "max_nodes is at its limit; narrow the priors or shorten the span"
    advised = min(max(_ADVISED_GROWTH * budget, _LEAST_ADVISED_NODES), checks.MAX_NODES)
    return f"Raise max_nodes, as in rule=pnup.Adaptive(max_nodes={advised:_})"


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
