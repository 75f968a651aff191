"""A solve that leaves a tape, and a tangent whose transpose goes back along it.

`native_loop/way_back.py` describes the method.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, without_derivatives
from pnup_ppl.core.shards import on_each_shard
from pnup_ppl.execution.linear_map import apply_linear_map
from pnup_ppl.native import jets
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.native_loop.choices import hold
from pnup_ppl.solvers.native_loop.lanes import name_of_cotangents
from pnup_ppl.solvers.native_loop.primitive import Key, Model
from pnup_ppl.solvers.native_loop.tape import TapeSize
from pnup_ppl.solvers.native_loop.traced import ends_of, widths_for
from pnup_ppl.solvers.native_loop.way_back import numbers_of_a_step
from pnup_ppl.solvers.sensitivities.forward import combine, solve_along, solve_with_columns
from pnup_ppl.solvers.sensitivities.variation import Values, Variation, at_once

_PROBE_WEIGHTS = (0.5, 1.5)
"""The range of the probes' random entries, relative to the variables. Any that differ would do."""

_TAPE: Key = ("tape", ())


def solve_with_tangent(
    variation: Variation, tangents: Values, most_steps: int
) -> tuple[NodeSolutions, Float[Array, "n T d"]]:
    nodes = variation.nodes
    parts = jets.columns(2 if nodes.probe is None else 1)
    model = variation.model.changed(parts=parts, has_adjoints=True)
    choices = sum(x.count for x in hold(model.ode).values())
    size = TapeSize.for_steps(
        most_steps, numbers_of_a_step(nodes.ode.size, choices), nodes.ode.size
    )
    model = dataclasses.replace(model, tape_size=size)
    tables = _with_probes(without_derivatives(variation), goes_back=False)
    written = model.run(tables, widths_for(model, nodes) | {_TAPE: size.row}, len(nodes.inputs))
    solutions = ends_of(written, model, nodes).solutions.without_failures()

    result = jax.ShapeDtypeStruct(solutions.mean.shape, solutions.mean.dtype)
    apply = functools.partial(
        apply_linear_map, _push_forward, functools.partial(_pull_back, model), result=result
    )
    tangent = on_each_shard(apply, (variation, written[_TAPE], solutions.failed), tangents)
    return solutions._replace(mean=_with_derivative(solutions.mean, variation)), tangent


def probes(variation: Variation, values: Values) -> Values:
    """Return two directions. The first moves each variable by about its own size.

    The second moves those that are zero. They have no size by which to weigh them against the rest.
    """
    if variation.nodes.probe is not None:
        return [variation.nodes.probe[None]]
    rng, count = np.random.default_rng(0), variation.size
    weights = rng.choice([-1, 1], (1, count)) * rng.uniform(*_PROBE_WEIGHTS, count)
    return [
        weight * jnp.stack([jnp.where(jnp.isfinite(value), value, 0), value == 0])
        for weight, value in zip(variation.split(weights), values, strict=True)
    ]


def _with_probes(variation: Variation, *, goes_back: bool) -> dict[Key, Numeric]:
    values, tangents = variation.tables_along(
        functools.partial(probes, variation), goes_back=goes_back
    )
    tables: dict[Key, Numeric] = {(name, ()): x for name, x in values.items()}
    return tables | {(name, (i,)): x[i] for name, x in tangents.items() for i in range(len(x))}


def _push_forward(given: tuple[Variation, Any, Any], tangents: Values) -> Float[Array, "n T d"]:
    return jnp.asarray(solve_along(given[0], [x[None] for x in tangents]).columns[:, 0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pull_back(
    model: Model,
    given: tuple[Variation, Array, Bool[Array, "n"]],
    cotangents: Float[Array, "n T d"],
) -> Values:
    variation, tape, has_failed = given
    tables, n = _with_probes(variation, goes_back=True), len(cotangents)
    widths = {name: x.shape[1] for (name, part), x in tables.items() if part}
    sums: dict[Key, Any] = {
        (name_of_cotangents(name), ()): np.zeros((n, width), cotangents.dtype)
        for name, width in widths.items()
    }
    tables |= sums | {_TAPE: tape, ("cotangents", ()): cotangents.reshape(n, -1)}
    assert model.tape_size is not None
    written = model.run(
        tables, {key: x.shape[1] for key, x in sums.items()} | {_TAPE: model.tape_size.row}, n
    )

    def of_tables(found: Values, has_failed: Array, cotangents: Array) -> dict[str, Array]:
        """A failed node adds nothing, except a NaN among its cotangents, which is a mark."""
        nothing = 0 * cotangents.sum(axis=(1, 2))
        return {
            name: jnp.where(has_failed, nothing, x.T).T
            for name, x in zip(widths, found, strict=True)
        }

    by_table = at_once(of_tables, [written[key] for key in sums], has_failed, cotangents)
    return list(map(jnp.asarray, variation.pulled_back(by_table)))


@_pull_back.defjvp
def _differentiate_gradient(model: Model, primals: Any, tangents: Any) -> tuple[Values, Values]:
    """A second derivative goes forward, with a column for each variable."""
    ((variation, _, _), cotangents), ((of_variation, _, _), of_cotangents) = primals, tangents

    def gradient(values: Values, cotangents: Array) -> Values:
        columns = solve_with_columns(variation.at(values)).columns
        combined = functools.partial(combine, variation, columns)
        return jax.linear_transpose(combined, values)(cotangents)[0]

    _, change = jax.jvp(
        gradient, (variation.values, cotangents), (of_variation.values, of_cotangents)
    )
    return _pull_back(model, *primals), change


@jax.custom_jvp
def _with_derivative(mean: Float[Array, "n T d"], variation: Variation) -> Float[Array, "n T d"]:
    """A second derivative differentiates the mean of the first."""
    return mean


@_with_derivative.defjvp
def _differentiate_mean(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_derivative(*primals), _push_forward((primals[1], None, None), tangents[1].values)
