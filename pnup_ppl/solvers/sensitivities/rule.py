"""The derivative rule that JAX calls, and the choice between forward and reverse mode."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from pnup_ppl.execution.chunks import map_in_turn
from pnup_ppl.execution.compiling import compiled
from pnup_ppl.execution.fusing import fused
from pnup_ppl.execution.linear_map import apply_linear_map
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.sensitivities.forward import Solved, solve_along, solve_forward
from pnup_ppl.solvers.sensitivities.reverse import Recording, pull_back, solve_and_record
from pnup_ppl.solvers.sensitivities.variation import (
    INPUTS,
    START_TIME,
    Moving,
    Nodes,
    Values,
    Variation,
)
from pnup_ppl.system import inspection

Result = TypeVar("Result")

Mode = Literal["auto", "forward", "reverse"]

_MOST_COLUMNS = 12
"""Up to this many variables for a node, forward mode is chosen.

On an SEIR model, the two modes are as fast at about 6, and reverse mode twice as fast at 12. But it
takes twice as long to compile.
"""


class Options(NamedTuple):
    mode: Mode
    most_steps: int
    """A bound on `max_steps`, which is known when the checkpoints are laid out."""


def with_derivative(
    solve: Callable[[Nodes], NodeSolutions], nodes: Nodes, options: Options
) -> NodeSolutions:
    """Return `solve(nodes)`, the scout's solutions. Under a derivative, one solve gives both."""

    def differentiate(nodes: Nodes, tangents: Nodes) -> tuple[NodeSolutions, NodeSolutions]:
        solutions, tangent = _solve_with_tangent(nodes, tangents, options)
        return solutions, jax.tree.map(_no_tangent, solutions)._replace(mean=tangent)

    return _call_with_rule(solve, differentiate, nodes)


def zero_with_derivative(nodes: Nodes, options: Options) -> Float[Array, "n T d"]:
    """Return zeros that have the derivative of the solutions, to add to another solver's.

    The scout runs only under a derivative. Where it fails at a wanted node, that is NaN.
    """

    def zero(nodes: Nodes) -> Array:
        shape = (len(nodes.inputs), len(nodes.limits.times.ts), nodes.ode.size)
        return jnp.zeros_like(nodes.inputs, nodes.ode.dtype, shape=shape)

    def differentiate(nodes: Nodes, tangents: Nodes) -> tuple[Array, Array]:
        solutions, tangent = _solve_with_tangent(nodes, tangents, options)
        # A second derivative differentiates this rule, and so it needs these zeros' first one.
        mean = jnp.where(solutions.failed[:, None, None], 0, solutions.mean)
        factor = jnp.where(solutions.failed & nodes.wanted, np.nan, 1)[:, None, None]
        return mean - jax.lax.stop_gradient(mean), factor.astype(tangent.dtype) * tangent

    return _call_with_rule(zero, differentiate, nodes)


def _call_with_rule(
    function: Callable[[Nodes], Result],
    differentiate: Callable[[Nodes, Nodes], tuple[Result, Result]],
    nodes: Nodes,
) -> Result:
    call = jax.custom_jvp(function)
    call.defjvp(lambda primals, tangents: differentiate(*primals, *tangents), symbolic_zeros=True)
    return call(jax.tree.map(jnp.asarray, nodes))


def _solve_with_tangent(
    nodes: Nodes, tangents: Nodes, options: Options
) -> tuple[NodeSolutions, Float[Array, "n T d"]]:
    """Return the solutions, and a tangent of their means that JAX can transpose."""
    candidates = tangents.candidates()
    places = tuple(place for place, tangent in enumerate(candidates) if _moves(tangent))
    of_times = tangents.limits.times.ts if _moves(tangents.limits.times.ts) else None
    moving = Moving(places=places, output_times=of_times is not None)
    of_values = [candidates[place] for place in places]

    if _goes_forward(nodes, moving, options.mode):
        solved = _solve_with_columns(moving, nodes)
        tangent = _combine_columns(_are_own(nodes, moving), solved.columns, of_values)
    else:
        solved, recordings = _solve_and_record(moving, options.most_steps, nodes)
        tangent = _transposable_tangent(moving, options.most_steps, nodes, recordings, of_values)
    if of_times is not None:
        tangent += solved.rates * of_times.T[..., None]
    return solved.solutions, tangent


def _goes_forward(nodes: Nodes, moving: Moving, mode: Mode) -> bool:
    has_reverse_derivative = all(
        map(inspection.has_reverse_derivative, nodes.ode.programs.values())
    )
    if mode == "reverse" and not has_reverse_derivative:
        raise ValueError(
            "gradient='reverse' cannot pass through the while_loop in f, y0 or a jump; write that "
            "loop with jax.lax.scan, or pass gradient='forward'"
        )
    candidates = nodes.candidates()
    count = sum(
        candidates[place].size // (len(nodes.inputs) if is_own else 1)
        for place, is_own in zip(moving.places, _are_own(nodes, moving), strict=True)
    )
    if mode == "auto":
        return count <= _MOST_COLUMNS or not has_reverse_derivative
    return mode == "forward" or count == 0


@compiled(num_static=1)
def _solve_with_columns(moving: Moving, nodes: Nodes) -> Solved:
    def solve(node: Nodes) -> Solved:
        variation = Variation(node, moving)
        k = max(variation.size, 1)  # If only the output times move, one column of zeros remains.
        directions = variation.split(np.eye(variation.size, k))
        return _without_node_axis(solve_forward(variation, directions, k))

    solve_all = functools.partial(_for_each_node, solve)
    return fused(solve_all, nodes, forward_mode=False, carrier=lambda x: x.solutions.status)


@functools.partial(jax.jit, static_argnums=0)
def _combine_columns(
    are_own: tuple[bool, ...], columns: Float[Array, "n T d c"], tangents: Values
) -> Float[Array, "n T d"]:
    n = len(columns)
    rows = [
        tangent.reshape(n, -1) if is_own else jnp.broadcast_to(tangent.ravel(), (n, tangent.size))
        for tangent, is_own in zip(tangents, are_own, strict=True)
    ]
    of_state = jnp.zeros((n, 1))
    weights = jnp.concatenate([of_state, *(rows or [of_state])], axis=1, dtype=columns.dtype)
    return jnp.einsum("ntdc,nc->ntd", columns, weights)


@compiled(num_static=2)
def _solve_and_record(moving: Moving, most_steps: int, nodes: Nodes) -> tuple[Solved, Recording]:
    def solve(node: Nodes) -> tuple[Solved, Recording]:
        solved, recording = solve_and_record(Variation(node, moving), most_steps)
        return _without_node_axis(solved), recording

    solve_all = functools.partial(_for_each_node, solve)
    return fused(solve_all, nodes, forward_mode=False, carrier=lambda x: x[0].solutions.status)


@compiled(num_static=2)
def _transposable_tangent(
    moving: Moving, most_steps: int, nodes: Nodes, recordings: Recording, tangents: Values
) -> Float[Array, "n T d"]:
    """Solve along the tangents as one column. Reverse mode takes the way back in its place."""
    are_own = _are_own(nodes, moving)

    def forward(given: tuple[Nodes, Recording], tangents: Values) -> Array:
        def at_node(node: Nodes, own: list[Array | None]) -> Array:
            variation = Variation(node, moving)
            direction = [
                (shared if part is None else part).reshape(value.shape)
                for shared, part, value in zip(tangents, own, variation.values, strict=True)
            ]
            return solve_along(variation, direction)

        own = [x if is_own else None for x, is_own in zip(tangents, are_own, strict=True)]
        return _for_each_node(at_node, given[0], own)

    backward = functools.partial(_pull_back_all, moving, most_steps)
    shape = (len(nodes.inputs), len(nodes.limits.times.ts), nodes.ode.size)
    result = jax.ShapeDtypeStruct(shape, nodes.ode.dtype)
    return apply_linear_map(forward, backward, (nodes, recordings), tangents, result)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pull_back_all(
    moving: Moving,
    most_steps: int,
    given: tuple[Nodes, Recording],
    cotangents: Float[Array, "n T d"],
) -> Values:
    """This has a `jit` of its own so that it is traced once. NumPyro compiles a gradient twice."""

    def at_node(node: Nodes, recording: Recording, cotangents: Array) -> Values:
        return pull_back(Variation(node, moving), most_steps, recording, cotangents)

    nodes, _ = given
    pull_all = functools.partial(_for_each_node, at_node)
    by_node = fused(pull_all, *given, cotangents, forward_mode=False)
    return [
        x.reshape(len(cotangents), *x.shape[2:]) if is_own else x.sum(axis=0)
        for x, is_own in zip(by_node, _are_own(nodes, moving), strict=True)
    ]


def _for_each_node(function: Callable[..., Result], nodes: Nodes, *arguments: Any) -> Result:
    """Call `function` with each node alone, and with that node's row of the other arguments."""
    limits, times = nodes.limits, nodes.limits.times

    def at_node(row: tuple[Array, Any]) -> Result:
        index, own_arguments = row

        def own(x: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, index, 1, axis, allow_negative_indices=False)

        own_limits = limits
        if not times.shared:
            own_limits = limits._replace(
                times=times._replace(t0=own(times.t0, 0), ts=own(times.ts, 1)),
                max_dt=own(limits.max_dt, 0) if limits.max_dt.ndim else limits.max_dt,
            )
        node = Nodes(nodes.ode, own_limits, own(nodes.inputs, 0), own(nodes.wanted, 0))
        return function(node, *own_arguments)

    if len(nodes.inputs) == 1:
        result = function(nodes, *_without_node_axis(arguments))
        return jax.tree.map(lambda x: x[None], result)
    return map_in_turn(at_node, (jnp.arange(len(nodes.inputs)), arguments))


def _are_own(nodes: Nodes, moving: Moving) -> tuple[bool, ...]:
    """Tell which variables have a row for each node. All nodes share the others."""
    own_places = {INPUTS} if nodes.limits.times.shared else {INPUTS, START_TIME}
    return tuple(place in own_places for place in moving.places)


def _without_node_axis(tree: Result) -> Result:
    return jax.tree.map(lambda x: x[0], tree)


def _moves(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
        return False
    return tangent.size > 0


def _no_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())
