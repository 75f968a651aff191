"""The derivative rule that JAX calls, and the choice between forward and reverse mode."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import without_derivatives
from pnup_ppl.core.shards import on_each_shard
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.native_loop.tables import Nodes
from pnup_ppl.solvers.native_loop.traced import solve_by
from pnup_ppl.solvers.sensitivities import forward, reverse
from pnup_ppl.solvers.sensitivities.variation import Variation, is_moving
from pnup_ppl.system import inspection

Result = TypeVar("Result")

Mode = Literal["auto", "forward", "reverse"]

_MOST_COLUMNS = 12
"""Up to this many variables for a node, forward mode is chosen, since it controls each one's error.

On an SEIR model, a food web and two reaction chains, one solve took about as long in either mode
with 8 variables. With 16, reverse mode was 1.1 to 2.5 times as fast, and with 32, 2 to 4 times.
"""


class Options(NamedTuple):
    mode: Mode
    most_steps: int
    """A bound on `max_steps`, which is known when the checkpoints are laid out."""


def solve(nodes: Nodes, options: Options) -> NodeSolutions:
    """Return the scout's states. Under a derivative, one solve gives both."""

    def differentiate(variation: Variation, tangents: list[Any]) -> tuple[NodeSolutions, Any]:
        solutions, tangent = _solve_with_tangent(variation, tangents, options)
        return solutions, jax.tree.map(_no_tangent, solutions)._replace(mean=tangent)

    return call_with_rule(_solve, differentiate, nodes)


def zero_with_derivative(nodes: Nodes, options: Options) -> Float[Array, "n T d"]:
    """Return zeros that have the derivative of the solutions, to add to another solver's.

    The scout runs only under a derivative. Where it fails at a wanted node, that is NaN.
    """

    def differentiate(variation: Variation, tangents: list[Any]) -> tuple[Array, Array]:
        solutions, tangent = _solve_with_tangent(variation, tangents, options)
        # A second derivative differentiates this rule, and so it needs these zeros' first one.
        mean = jnp.where(solutions.failed[:, None, None], 0, solutions.mean)
        factor = jnp.where(solutions.failed & variation.nodes.wanted, np.nan, 1)[:, None, None]
        return mean - jax.lax.stop_gradient(mean), factor.astype(tangent.dtype) * tangent

    return call_with_rule(zeros_for, differentiate, nodes)


def zeros_for(variation: Variation) -> Float[Array, "n T d"]:
    nodes = variation.nodes
    shape = (len(nodes.inputs), len(nodes.limits.times.ts), nodes.ode.size)
    return on_each_shard(lambda _: jnp.zeros(shape, nodes.ode.dtype), variation)


def call_with_rule(
    function: Callable[[Variation], Result],
    differentiate: Callable[[Variation, list[Any]], tuple[Result, Any]],
    nodes: Nodes,
) -> Result:
    """The rule gets the variables that move, the output times among them, and their tangents."""
    limits = without_derivatives(nodes.limits)
    times = limits.times._replace(t0=nodes.limits.times.t0, ts=nodes.limits.times.ts)
    nodes = nodes._replace(ode=nodes.ode.without_outputs(), limits=limits._replace(times=times))

    def rule(primals: tuple[Variation], tangents: tuple[Variation]) -> tuple[Result, Any]:
        moving = {i: x for i, x in enumerate(tangents[0].traced) if is_moving(x)}
        if not moving:
            result = call(*primals)
            return result, jax.tree.map(_no_tangent, result)
        return differentiate(primals[0].in_(list(moving)), list(moving.values()))

    call = jax.custom_jvp(function)
    call.defjvp(rule, symbolic_zeros=True)
    return call(Variation.of(nodes))


def _solve(variation: Variation) -> NodeSolutions:
    return solve_by(variation.model, variation.nodes).solutions.without_failures()


def _solve_with_tangent(
    variation: Variation, tangents: list[Any], options: Options
) -> tuple[NodeSolutions, Float[Array, "n T d"]]:
    """Return the solutions, and a tangent of their means that JAX can transpose."""
    others = dict(zip(variation.places, tangents, strict=True))
    place = variation.place_of(lambda nodes: nodes.limits.times.ts)
    of_times = others.pop(place, None)  # type: ignore[arg-type]
    tangent: Any = 0
    if of_times is not None:  # Each output depends on its own time alone, so one column serves all.
        ones = np.ones((1, *of_times.shape), of_times.dtype)
        solutions, rates = forward.solve_along(variation.in_([place]), [ones])  # type: ignore[list-item]
        tangent = rates[:, 0] * of_times.T[..., None]
    if not others:
        return solutions, tangent

    variation, tangents = variation.in_(list(others)), list(others.values())
    if _goes_forward(variation, options.mode):
        solutions, columns = forward.solve_with_columns(variation)
        of_others = forward.combine(variation, columns, tangents)
    else:
        solutions, of_others = reverse.solve_with_tangent(variation, tangents, options.most_steps)
    return solutions, of_others if of_times is None else of_others + tangent


def _goes_forward(variation: Variation, mode: Mode) -> bool:
    programs = variation.nodes.ode.programs.values()
    has_reverse_derivative = all(map(inspection.has_reverse_derivative, programs))
    if mode == "reverse" and not has_reverse_derivative:
        raise ValueError(
            "gradient='reverse' cannot pass through the while_loop in f, y0 or a jump; write that "
            "loop with jax.lax.scan, or pass gradient='forward'"
        )
    if mode == "auto":
        return len(variation.columns()) <= _MOST_COLUMNS or not has_reverse_derivative
    return mode == "forward"


def _no_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
