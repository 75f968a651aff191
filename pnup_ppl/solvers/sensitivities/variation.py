"""The variables of a derivative, and the derivatives of a kernel's tables in them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from pnup_ppl.core.arrays import Numeric, is_traced, static
from pnup_ppl.native.lowering import evaluate
from pnup_ppl.solvers.native_loop.primitive import Model
from pnup_ppl.solvers.native_loop.tables import Nodes
from pnup_ppl.solvers.native_loop.traced import model_of, tables_for

Result = TypeVar("Result")
Values = list[Any]
"""An array for each variable: its value, its tangent or its cotangent."""
Tables = dict[str, Numeric]


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """What is not traced of some nodes. JAX never sees it, so it stays data of the kernel."""

    model: Model
    structure: Any
    leaves: list[Any]
    """None stands for each traced one."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variation:
    """Some nodes, and which of their traced arrays are variables."""

    traced: list[Any]
    known: Known = static()
    places: tuple[int, ...] = static()

    @classmethod
    def of(cls, nodes: Nodes) -> Variation:
        leaves, structure = jax.tree.flatten(nodes)
        known = Known(model_of(nodes), structure, [None if is_traced(x) else x for x in leaves])
        return cls([x for x in leaves if is_traced(x)], known, ())

    @property
    def model(self) -> Model:
        return self.known.model

    @property
    def nodes(self) -> Nodes:
        return self.filled(self.traced)

    @property
    def values(self) -> Values:
        return [self.traced[place] for place in self.places]

    def filled(self, entries: Sequence[Any]) -> Any:
        """Return the nodes with other entries in place of the traced arrays."""
        given = iter(entries)
        leaves = [next(given) if x is None else x for x in self.known.leaves]
        return jax.tree.unflatten(self.known.structure, leaves)

    def in_(self, places: Sequence[int]) -> Variation:
        return dataclasses.replace(self, places=tuple(places))

    def at(self, values: Values) -> Variation:
        replaced = dict(zip(self.places, values, strict=True))
        return dataclasses.replace(self, traced=[replaced.get(*x) for x in enumerate(self.traced)])

    def place_of(self, member: Callable[[Nodes], Any]) -> int | None:
        """Return the place of one of the nodes' arrays, unless it is not traced."""
        found = member(self.filled([_Place(i) for i in range(len(self.traced))]))
        return found.number if isinstance(found, _Place) else None

    def shapes(self) -> list[tuple[int, ...]]:
        """Return the shape of each variable at one node."""
        return [x.shape[is_own:] for x, is_own in zip(self.values, self.are_own(), strict=True)]

    def are_own(self) -> list[bool]:
        """Tell which variables have a row for each node. All nodes share the others."""
        own = [self.place_of(lambda nodes: nodes.inputs)]
        if not self.nodes.limits.times.shared:
            own.append(self.place_of(lambda nodes: nodes.limits.times.t0))
        return [place in own for place in self.places]

    @property
    def size(self) -> int:
        """The count of numbers in all variables of one node."""
        return sum(map(math.prod, self.shapes()))

    def columns(self) -> tuple[int, ...]:
        """Return those of these numbers that can have a tangent. The result is never empty."""
        known, start = set(), 0
        for place, shape in zip(self.places, self.shapes(), strict=True):
            if place == self.place_of(lambda nodes: nodes.inputs):
                known = {start + i for i in self.nodes.ode.known_inputs}
            start += math.prod(shape)
        return tuple(i for i in range(self.size) if i not in known) or (0,)

    def split(self, rows: np.ndarray) -> Values:
        """Turn rows of `size` numbers into directions, each of which moves all nodes alike."""
        ends = np.cumsum(list(map(math.prod, self.shapes())))[:-1]
        parts = zip(np.split(rows, ends, axis=1), self.shapes(), self.values, strict=True)
        return [
            np.broadcast_to(
                part.reshape(len(rows), *[1] * (x.ndim - len(shape)), *shape), (len(rows), *x.shape)
            ).astype(x.dtype)
            for part, shape, x in parts
        ]

    def tables(self, *, goes_back: bool = False) -> Tables:
        return tables_for(self.model, self.nodes, goes_back=goes_back)

    def tables_along(
        self, directions: Callable[[Values], Values], *, goes_back: bool = False
    ) -> tuple[Tables, Tables]:
        """Return the tables, and the tangents of those that move, direction by direction."""
        moving: set[str] = set()

        @jax.custom_jvp
        def noted(tables: Tables) -> Tables:
            return tables

        def note(primals: tuple[Tables], tangents: tuple[Tables]) -> tuple[Tables, Tables]:
            moving.update(name for name, x in tangents[0].items() if is_moving(x))
            return noted(*primals), tangents[0]

        noted.defjvp(note, symbolic_zeros=True)

        def compute(variation: Variation) -> tuple[Tables, Tables]:
            def tables_at(values: Values) -> Tables:
                return noted(variation.at(values).tables(goes_back=goes_back))

            def along(direction: Values) -> tuple[Tables, Tables]:
                return jax.jvp(tables_at, (variation.values,), (like(variation.values, direction),))

            tables, tangents = jax.vmap(along, out_axes=(None, 0))(directions(variation.values))
            return tables, {name: tangents[name] for name in moving}

        return at_once(compute, self)

    def pulled_back(self, cotangents: Tables) -> Values:
        """Return the cotangents of the variables, given those of some tables at each node."""

        def compute(variation: Variation, cotangents: Tables) -> Values:
            def tables_at(values: Values) -> Tables:
                tables = variation.at(values).tables()
                return {
                    name: jnp.broadcast_to(tables[name], x.shape).astype(x.dtype)
                    for name, x in cotangents.items()
                }

            return jax.vjp(tables_at, variation.values)[1](cotangents)[0]

        return at_once(compute, self, cotangents)


@dataclasses.dataclass
class _Place:
    number: int


def at_once(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a JAX function, in NumPy if no argument is traced.

    Under `grad` without `jit`, as when NumPyro looks for initial values, JAX would compile each
    operation on its own.
    """
    if is_traced(arguments):
        return function(*arguments)
    closed, types = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if is_traced(closed.consts):
        return function(*arguments)
    results = evaluate(closed.jaxpr, closed.consts, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(types), results)


def like(values: Values, direction: Values) -> Values:
    """Give a direction the types of the values, which under `shard_map` list axes of the mesh."""
    return [jnp.zeros_like(x) + dx.astype(x.dtype) for x, dx in zip(values, direction, strict=True)]


def is_moving(tangent: Any) -> bool:
    return (
        not isinstance(tangent, SymbolicZero)
        and tangent.dtype != jax.dtypes.float0
        and tangent.size > 0
    )
