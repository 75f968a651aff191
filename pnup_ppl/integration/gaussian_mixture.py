"""The arrays of a finished mixture, as the plain record that questions and reports are given."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, finalise, namespace, nan_unless, static
from pnup_ppl.core.layout import Layout
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.fixed_rule import SolvedRule
from pnup_ppl.integration.moments import (
    Components,
    Moments,
    Spread,
    covariance_of_means,
    dense_covariance,
)
from pnup_ppl.integration.signed import semi_definite, without_negative_variance
from pnup_ppl.integration.task import Task
from pnup_ppl.system.calendar import Calendar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GaussianMixture:
    """Weighted Gaussians over the flat state. `Mixture` documents the fields that it shows."""

    ts: Float[Numeric, "T"]
    weights: Float[Numeric, "n"]
    quadrature_error: Float[Numeric, ""] | None
    converged: Bool[Numeric, ""] | None
    failed_weight: Float[Numeric, ""]
    coarse_weight: Float[Numeric, ""]
    success: Bool[Numeric, ""]
    num_steps: Int[Numeric, ""]
    num_solves: Int[Numeric, ""]
    num_scout_solves: Int[Numeric, ""]
    num_filter_solves: Int[Numeric, ""]
    parts: Components | Spread
    """The solution at each node or, if those were not kept, the covariances formed from them."""
    moments: Moments
    values: Float[Numeric, "n m"]
    """The uncertain inputs at each node."""
    layout: Layout = static()
    signed: bool = static()
    """Whether a weight can be negative."""
    method: str = static()
    """The rule and the solver, in words."""
    calendar: Calendar | None = static()
    """The dates that `ts` stands for, if the user gave dates."""

    @property
    def has_components(self) -> bool:
        return isinstance(self.parts, Components)

    def components(self) -> Components:
        """Return the solution at each node, or raise if they were not kept."""
        if isinstance(self.parts, Spread):
            raise ValueError(
                f"This needs the solution at each of the {self.weights.shape[-1]:,} nodes, but the "
                "result did not keep them; propagate with keep_components=True"
            )
        return self.parts

    def parametric_covariance(self) -> Float[Numeric, "T d d"]:
        """Return Σ wᵢ(μᵢ − μ)(μᵢ − μ)ᵀ."""
        if isinstance(self.parts, Spread) and self.parts.parametric is not None:
            covariance = _on_host(self.parts.parametric)
        else:
            means = _on_host(self.components().means)
            covariance = covariance_of_means(_on_host(self.weights), means)
        # A rule with a tolerance has counted the harm of its negative weights in its own error.
        has_tolerance = self.converged is not None
        return self._made_valid(covariance, self.moments.parametric, quiet=has_tolerance)

    def numerical_covariance(self) -> Float[Numeric, "T d d"]:
        """Return Σ wᵢΣᵢ."""
        parts = jax.tree.map(_on_host, self.parts)
        if isinstance(parts, Spread):
            blocks = parts.numerical
        else:
            blocks = parts.mean_covariance(_on_host(self.weights), signed=self.signed)
        covariance = dense_covariance(blocks, _on_host(self.moments.numerical))
        return self._made_valid(covariance, self.moments.numerical, quiet=True)

    def _made_valid(
        self, covariance: Float[Numeric, "T d d"], variance: Float[Numeric, "T d"], *, quiet: bool
    ) -> Float[Numeric, "T d d"]:
        """Repair what negative weights did to a covariance, and blank out that of a failed call."""
        if self.signed:
            covariance = semi_definite(covariance, _on_host(variance), quiet=quiet)
        xp = namespace(self.success, covariance)
        return xp.where(xp.asarray(self.success)[..., None, None, None], covariance, np.nan)


def with_diagnostics(
    task: Task, solved: SolvedRule, nodes: Batch, moments: Moments, parts: Components | Spread
) -> GaussianMixture:
    """Return the mixture of the surviving `nodes`, with a record of how far it can be trusted."""
    success = solved.batch.acceptable(task.on_failure) & task.inputs.valid
    if solved.signed:
        moments, sound = without_negative_variance(
            moments, solved.description, accounted=solved.error is not None
        )
        success = success & sound
    error = nan_unless(success, solved.error)
    coarse_weight = solved.batch.coarse_weight
    if solved.thinned is not None:
        coarse_weight = max(coarse_weight, solved.thinned.coarse_weight)
    method = solved.solver.summary()
    if task.inputs.size:
        method = f"{solved.description}, {method}"
    mixture = GaussianMixture(
        ts=task.problem.ts,
        weights=nodes.weights,
        quadrature_error=None if error is None else error[()],
        converged=solved.converged,
        failed_weight=solved.batch.failed_weight,
        coarse_weight=coarse_weight,
        success=success,
        num_steps=nodes.solutions.num_steps.max(),
        num_solves=np.int32(solved.num_solves),
        num_scout_solves=np.int32(solved.solves_by_kind.get("scout", 0)),
        num_filter_solves=np.int32(solved.solves_by_kind.get("filter", 0)),
        parts=parts,
        moments=nan_unless(success, moments),
        values=nodes.values,
        layout=task.problem.layout,
        signed=solved.signed,
        method=method,
        calendar=task.problem.calendar,
    )
    return finalise(mixture)


def _on_host(array: Numeric) -> Numeric:
    """Turn a JAX array, as `jit` returns them, into a NumPy one. A tracer stays what it is."""
    return namespace(array).asarray(array)
