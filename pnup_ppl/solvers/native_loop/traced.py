"""Solve a batch of nodes inside a JAX transformation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pnup_ppl.core.arrays import Numeric, is_traced
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.filter.joint import Recorded, smoothed
from pnup_ppl.solvers.native_loop.cache import without_tables
from pnup_ppl.solvers.native_loop.filter import smoother
from pnup_ppl.solvers.native_loop.filter.method import FilterOptions
from pnup_ppl.solvers.native_loop.functions import name_of_leaf
from pnup_ppl.solvers.native_loop.primitive import Key, Model
from pnup_ppl.solvers.native_loop.tables import Ends, Nodes


def solve_traced(nodes: Nodes, filter: FilterOptions | None = None) -> Ends:
    """Return the states. Only the scout's have a derivative, and only in forward mode."""
    return solve_by(model_of(nodes, filter), nodes)


def solve_by(model: Model, nodes: Nodes) -> Ends:
    tables: dict[Key, Numeric] = {(name, ()): x for name, x in tables_for(model, nodes).items()}
    return ends_of(model.run(tables, widths_for(model, nodes), len(nodes.inputs)), model, nodes)


def smooth_traced(nodes: Nodes, order: int) -> NodeSolutions:
    """Return the smoother's means and its chain of errors. They have no derivative."""
    model = model_of(nodes, FilterOptions(order, is_dense=True, smooths=True))
    n, num_times, shapes = (
        len(nodes.inputs),
        len(nodes.limits.times.ts),
        smoother.shapes(nodes.ode.size, order),
    )
    widths = widths_for(model, nodes) | {
        (name, ()): num_times * math.prod(x) for name, x in shapes.items()
    }
    tables: dict[Key, Numeric] = {(name, ()): x for name, x in tables_for(model, nodes).items()}
    written = model.run(tables, widths, n)
    solutions = ends_of(written, model, nodes).solutions
    recorded = {
        name.replace(" ", "_"): written[name, ()].reshape(n, num_times, *x)
        for name, x in shapes.items()
    }
    mean, chain = smoothed(order, solutions.mean, Recorded(**recorded))
    return solutions._replace(mean=mean, chain=chain).with_zero_variance()


def model_of(nodes: Nodes, filter: FilterOptions | None = None) -> Model:
    """Each node reads the ODE's traced leaves from a table, so `vmap` can give it its own."""
    leaves, structure = jax.tree.flatten(without_tables(nodes.ode.without_outputs()))
    own = tuple(i for i, leaf in enumerate(leaves) if is_traced(leaf))
    known = [np.zeros(x.shape, x.dtype) if is_traced(x) else np.asarray(x) for x in leaves]
    return Model(
        jax.tree.unflatten(structure, known), nodes.variant(filter)._replace(own_leaves=own)
    )


def tables_for(model: Model, nodes: Nodes, *, goes_back: bool = False) -> dict[str, Numeric]:
    leaves = jax.tree.leaves(without_tables(nodes.ode.without_outputs()))
    own = {name_of_leaf(i): leaves[i].reshape(1, -1) for i in model.variant.own_leaves}
    return nodes.tables(by_filter=bool(model.variant.filter), goes_back=goes_back) | own


def widths_for(model: Model, nodes: Nodes) -> dict[Key, int]:
    d, filter = nodes.ode.size, model.variant.filter
    states = len(nodes.limits.times.ts) * d
    widths = {"results": states, "ends": 4}
    if filter is not None and not filter.smooths:
        widths["spreads"] = states * (d if filter.is_dense else 1)
    if nodes.stretch is not None:
        widths |= {"peaks": d, "noise": d}
    return {(name, ()): width for name, width in widths.items()}


def ends_of(written: Mapping[Key, Array], model: Model, nodes: Nodes) -> Ends:
    tables: dict[str, Any] = {name: x for (name, part), x in written.items() if not part}
    shape = (len(nodes.inputs), len(nodes.limits.times.ts), nodes.ode.size)
    tables["results"] = tables["results"].reshape(shape)
    if "spreads" in tables:
        tables["spreads"] = tables["spreads"].reshape(*shape, -1)
    return Ends.of(tables, nodes, model.variant.filter)
