"""A scout that tells which states have jumped at a time that a change of the variables moves."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.execution.chunks import Chunking
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.native_loop.tables import Nodes
from pnup_ppl.solvers.native_loop.traced import widths_for
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.solvers.sensitivities.forward import run_along
from pnup_ppl.solvers.sensitivities.rule import call_with_rule, zeros_for
from pnup_ppl.solvers.sensitivities.variation import Variation
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.sparsity import jacobian_pattern


@dataclasses.dataclass(frozen=True, kw_only=True)
class TallyingScout(Scout):
    """It serves `jax.jvp` alone. Its means are zero, and their tangent is the `Passage.tallies`.

    The tally of an output is the sum for the states that it reads. It is NaN if the solve fails.
    """

    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        ode, none = problem.ode, np.zeros(len(inputs), int)
        mean = call_with_rule(zeros_for, _tallies, Nodes(ode, self._step_limits(problem), inputs))
        if ode.output_program is not None:
            mean @= jacobian_pattern(ode.output_program).T.astype(ode.dtype)
        return NodeSolutions(mean, mean, None, None, none, none, none, None)


def _tallies(variation: Variation, tangents: list[Any]) -> tuple[Array, Array]:
    zeros, widths = zeros_for(variation), widths_for(variation.model, variation.nodes)
    widths["tallies", ()] = widths["results", ()]
    written = run_along(variation, [x[None] for x in tangents], widths, tallies=True)
    has_failed = written["ends", ()][..., :1] >= Status.DIVERGED.value
    return zeros, jnp.where(has_failed, np.nan, written["tallies", ()]).reshape(zeros.shape)
