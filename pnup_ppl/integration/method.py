"""The method of Yao, Tronarp and Bosch (ProbNum 2025, section 3), in three steps.

1. A quadrature rule replaces the prior p(θ) with nodes θᵢ and weights wᵢ.
2. At each node, an ODE filter gives a Gaussian N(μᵢ(t), Σᵢ(t)) whose covariance estimates its own
   error. Its predict, update, calibrate and smooth steps are in `solvers/filter/`.
3. The solution's distribution is the mixture Σ wᵢ·N(μᵢ, Σᵢ). Its moments have a closed form:

       mean        μ = Σ wᵢμᵢ
       covariance  Σ wᵢ(μᵢ − μ)(μᵢ − μ)ᵀ  +  Σ wᵢΣᵢ
                   the parametric part       the numerical part
"""

from __future__ import annotations

from typing import NamedTuple

from pnup_ppl.execution.progress import tracking
from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.draw_solvers import DrawSolvers
from pnup_ppl.integration.ensemble import Ensemble
from pnup_ppl.integration.failures import NEGLIGIBLE_WEIGHT, raise_if_unacceptable, warn_of_doubts
from pnup_ppl.integration.fixed_rule import solve_at_nodes
from pnup_ppl.integration.gaussian_mixture import GaussianMixture, with_diagnostics
from pnup_ppl.integration.moment_sums import moments_of
from pnup_ppl.integration.moments import Components, Spread, mixture_moments
from pnup_ppl.integration.search import solve_adaptively
from pnup_ppl.integration.task import Task
from pnup_ppl.quadrature.rules import Rule
from pnup_ppl.solvers.base import Solver


class Integral(NamedTuple):
    mixture: GaussianMixture
    solver: Solver
    """The user's solver, with the rtol that was used."""
    draw_solvers: DrawSolvers | None
    """The solvers for further questions, if they have been chosen already."""
    ensemble: Ensemble | None


def integrate(task: Task, rule: Rule | Adaptive, keep_components: bool | None) -> Integral:
    """Integrate the solver's Gaussian solution over the priors."""
    task = task.with_solver(task.solver.for_nodes(task.problem.ode, 1))

    # Steps 1 and 2. The adaptive rule chooses its nodes from cheap solves; see `search.py`.
    with tracking(task.execution.progress):
        if isinstance(rule, Adaptive):
            solved = solve_adaptively(rule, task, keep_components)
        else:
            solved = solve_at_nodes(rule, task, keep_components)
    raise_if_unacceptable(solved.batch, task.inputs, task.on_failure, "nodes")
    warn_of_doubts(solved.batch, task.inputs, "nodes")
    nodes = solved.batch.survivors() if solved.thinned is None else solved.thinned
    if solved.thinned is not None and solved.batch.coarse_weight < NEGLIGIBLE_WEIGHT:
        warn_of_doubts(nodes, task.inputs, "nodes")

    # Step 3.
    parts: Components | Spread
    if solved.sums:  # The rule was too large to keep, and was summed block by block.
        moments, parts = moments_of(solved.sums)
    else:
        parts = Components.of(nodes.solutions)
        moments = mixture_moments(nodes.weights, parts.means, parts.variances, signed=solved.signed)
        if keep_components is False:
            parts = parts.spread(nodes.weights, signed=solved.signed)
    mixture = with_diagnostics(task, solved, nodes, moments, parts)
    return Integral(mixture, solved.solver, solved.draw_solvers, solved.ensemble)
