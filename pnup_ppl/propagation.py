"""The method: priors to nodes, a solve at each node, and a mixture of the solutions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from pnup_ppl import checks
from pnup_ppl.arrays import Numeric, finalise, is_traced, namespace, nan_unless
from pnup_ppl.errors import warn
from pnup_ppl.failures import POLICIES, Batch, raise_if_unacceptable, warn_of_doubts
from pnup_ppl.mixture.moments import Moments, mixture_moments, scaled_difference
from pnup_ppl.mixture.result import Mixture
from pnup_ppl.precision import working_precision
from pnup_ppl.quadrature.build import as_seed, build_nodes, count_nodes
from pnup_ppl.quadrature.default import TOLERANCE, default_rules
from pnup_ppl.quadrature.rules import Rule
from pnup_ppl.sampling import Sampler
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.filters import read_solver
from pnup_ppl.system.definition import define_system
from pnup_ppl.system.times import read_times


def propagate(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    params: Any = None,
    *,
    rule: Rule | None = None,
    solver: Solver | None = None,
    t0: Any = None,
    names: Iterable[str] | None = None,
    key: Any = None,
    on_failure: str = "raise",
) -> Mixture:
    """Return the distribution of the solution of y' = f(t, y, params) under uncertain inputs.

    Args:
        f: The vector field, written with `jax.numpy`. It returns an array, a list or a tuple, or
            a dict if the state is one.
        y0: A number, an array, a NumPyro distribution, a list or dict of these, or a function of
            `params`.
        ts: The output times, in increasing or decreasing order.
        params: Any pytree of numbers, arrays and NumPyro distributions. `f` receives the same
            tree with values in it. Each occurrence of a distribution is an independent input.
        rule: The quadrature rule. The default suits the number of inputs and estimates its error.
        solver: The ODE solver. The default is `EK1()`.
        t0: The time of `y0`. The default is `ts[0]`.
        names: A name for each state.
        key: A JAX random key or an integer, for random rules and draws. The default is fixed.
        on_failure: "raise", or "drop" to leave out failed nodes whatever their weight.

    Raises:
        SolverError: Nodes with a total weight of 1e-6 or more failed. Inside a JAX transformation
            `success` is False instead.
    """
    solver, seed = read_solver(solver), as_seed(key)
    checks.choice(on_failure, "on_failure", POLICIES)
    with working_precision():
        times = read_times(ts, t0, solver.jumps)
        ode, inputs, layout = define_system(f, y0, params, solver.jumps, names)
        solver = solver.for_state(layout)

        # The default rule brings a second rule as its check. Both are solved in one batch.
        rules = default_rules(inputs.size) if rule is None else (rule,)
        counts = [count_nodes(each, inputs.size) for each in rules]
        per_time = 2 * ode.size + solver.covariance_size(ode.size)
        checks.memory(
            sum(counts) * (len(times.ts) * per_time + inputs.size),
            f"rule: the solutions at {sum(counts):,} nodes and {len(times.ts):,} times",
            "use fewer nodes or fewer output times",
        )
        nodes = [build_nodes(each, inputs.variables(), seed, i) for i, each in enumerate(rules)]
        points, weights = map(namespace(nodes).concatenate, zip(*nodes, strict=True))
        values = inputs.values(points)

        paths = solver.solve(ode, times, values)
        paths = paths._replace(mean=ode.guard_gradient(paths.mean))
        batches = list(Batch(values, weights, paths).split(counts))
        success: Numeric = True
        for batch in batches:
            raise_if_unacceptable(batch, inputs, on_failure, "nodes")
            success = success & batch.acceptable(on_failure)
        warn_of_doubts(batches[0], inputs, "nodes")

        kept = batches[0].survivors()
        moments = nan_unless(success, _moments(kept))
        error = _estimate_error(rules, moments, batches[-1]) if rule is None else None
        result = Mixture(
            ts=times.as_given,
            weights=kept.weights,
            component_means=kept.paths.mean,
            component_variances=kept.paths.variance,
            quadrature_error=error,
            converged=None if error is None else error <= TOLERANCE,
            failed_weight=batches[0].failed_weight,
            coarse_weight=batches[0].coarse_weight,
            success=success,
            num_steps=kept.paths.num_steps.max(),
            _covariances=kept.paths.covariance,
            _values=kept.values,
            _moments=moments,
            _sampler=Sampler(ode, inputs, times, seed, moments.solver_matters, solver, on_failure),
            _layout=layout,
            _recipe=f"{rules[0]}, {solver.summary()}" if inputs.size else solver.summary(),
        )
        return finalise(result)


def _moments(batch: Batch) -> Moments:
    return mixture_moments(batch.weights, batch.paths.mean, batch.paths.variance)


def _estimate_error(rules: tuple[Rule, ...], moments: Moments, check: Batch) -> Numeric:
    """Compare the default rule's moments with those of its check, and warn if they differ."""
    error = scaled_difference(moments, _moments(check.survivors()))
    if not is_traced(error) and not error <= TOLERANCE:
        warn(
            f"The default rule, {rules[0]}, differs from {rules[-1]} by {error:.2g} standard "
            "deviations, so the mean and std may be off by about that much. Pass a rule with more "
            "nodes, such as rule=pnup.QuasiMonteCarlo(2**15)."
        )
    return error
