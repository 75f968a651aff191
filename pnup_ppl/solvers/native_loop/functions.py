"""The user's functions as routines of a kernel. What cannot be lowered is called out to XLA."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from pnup_ppl.core import compat
from pnup_ppl.core.program import Program, computing
from pnup_ppl.native.code import Array, Code
from pnup_ppl.native.functions import FUNCTIONS
from pnup_ppl.native.graph import Node, Value, in_order, where
from pnup_ppl.native.invariants import Invariants
from pnup_ppl.native.lowering import Lowering, NotLowered
from pnup_ppl.native.workspace import Service, Workspace
from pnup_ppl.system.ode import Ode

OfOde = Callable[..., Any]
"""It takes an `Ode`, some arrays and a node's inputs, and returns one array of reals."""

_MOST_INLINED = 80
"""A graph of so few nodes is written out in each stage of a step, so that its values stay in
registers. By judgement: for a larger one, the call is cheap beside the work."""
_NODES_OF_A_FUNCTION = 25
"""This is about the size of `exp`."""


class Function:
    """A routine that reads its arguments from the workspace, and leaves its `results` there.

    Lanes outside the mask may get other results too, so the results must be used at once.
    """

    def __init__(self, code: Code, results: Array) -> None:
        self.code = code
        self.results = results

    def __call__(self) -> None:
        raise NotImplementedError

    def read_of(self, array: Array) -> Sequence[int]:
        """Return the entries of an argument that it may read."""
        return range(len(array))


class Lowered(Function):
    def __init__(self, code: Code, graph: list[Value], invariants: Invariants) -> None:
        super().__init__(code, code.scratch(len(graph)))
        self.graph = graph
        self._moving = invariants.taken_out_of(graph)
        nodes = list(in_order(self._moving))
        self._cells = {node.detail for node in nodes if node.op == "cell"}
        size = sum(_NODES_OF_A_FUNCTION if node.op in FUNCTIONS else 1 for node in nodes)
        self.is_small = size + len(graph) <= _MOST_INLINED

    def __call__(self) -> None:
        self.code.call(self._write, inline=self.is_small)

    def read_of(self, array: Array) -> Sequence[int]:
        return [i for i in range(len(array)) if array.start + i in self._cells]

    def _write(self) -> None:
        for i, value in enumerate(self._moving):
            self.results[i] = value


class CalledOut(Function):
    """XLA compiles it for all lanes at once, and the loop pauses while Python calls it."""

    def __init__(
        self, code: Code, name: str, closed: Any, arguments: list[Array], dtype: np.dtype
    ) -> None:
        super().__init__(code, code.scratch(closed.out_avals[0].size))
        self.name = name
        self._arguments = arguments
        self._dtype = dtype
        self._mask = code.scratch(1)
        shapes = [x.shape for x in closed.in_avals[-len(arguments) :]]
        ends = np.cumsum([len(x) for x in arguments])[:-1]

        def of_node(leaves: list[Any], packed: Any) -> Any:
            parts = map(jnp.reshape, jnp.split(packed, ends), shapes)
            (result,) = compat.eval_jaxpr(closed.jaxpr, closed.consts, *leaves, *parts)
            return jnp.ravel(result)

        of_copy = jax.vmap(of_node, in_axes=(None, 1), out_axes=1)
        self._compiled = jax.jit(jax.vmap(of_copy, in_axes=(None, 0)))

    def __call__(self) -> None:
        self._mask[0] = where(self.code.mask, 1.0, 0.0)
        self.code.pause(self.name)

    def service(self, leaves: list[Any]) -> Service:
        def serve(workspace: Workspace, is_waiting: np.ndarray) -> None:
            packed = np.concatenate([workspace[x] for x in self._arguments], 1, dtype=self._dtype)
            is_idle = (workspace[self._mask][:, 0] == 0) | ~is_waiting[:, None]
            # An idle lane holds any numbers, on which a callback or a loop might fail.
            if is_idle.any():
                by_lane = packed.swapaxes(1, 2)
                by_lane[is_idle] = by_lane[divmod(is_idle.argmin(), self.code.width)]
            copies = slice(None) if is_waiting.all() else is_waiting
            workspace[self.results][copies] = np.asarray(self._compiled(leaves, packed))[copies]

        return serve


class Functions:
    """Makes the functions of one ODE. They all read the time from `t` and the state from `y`."""

    def __init__(self, code: Code, ode: Ode) -> None:
        self.code = code
        self.ode = ode
        leaves, self._structure = jax.tree.flatten(ode)
        self._types = [jax.ShapeDtypeStruct(np.shape(x), np.result_type(x)) for x in leaves]
        self.lowering = Lowering(leaves)
        self._handles = [self.lowering.leaf(i) for i in range(len(leaves))]
        self._nodes: dict[Array, np.ndarray] = {}
        self.called_out: list[CalledOut] = []
        self.t = self.argument()
        self.y = self.argument(ode.size)
        inputs: Any = ode.field_program.trace.jaxpr.invars[2]
        self.inputs = self.argument(inputs.aval.size)
        self.invariants = self.new_invariants()

    def argument(self, *shape: int, is_masked: bool = False) -> Array:
        """Return room for a scalar or a vector that a function reads."""
        array = (self.code.array if is_masked else self.code.scratch)(shape[0] if shape else 1)
        self._nodes[array] = np.fromiter(array.leaves(), object, len(array)).reshape(shape)
        return array

    def nodes_of(self, argument: Array) -> list[Node]:
        return list(self._nodes[argument].flat)

    def new_invariants(self) -> Invariants:
        return Invariants(self.code, self.nodes_of(self.inputs))

    def of_method(self, method: OfOde, *arguments: Array) -> Function:
        """Return a method of `Ode` that only calls a program. Lowering that needs no new trace."""
        ode = jax.tree.unflatten(self._structure, self._handles)
        lowering = ode.with_programs(lambda program: functools.partial(self._lower, program))
        with contextlib.suppress(NotLowered):
            graph = method(lowering, *(self._nodes[x] for x in (*arguments, self.inputs)))
            return Lowered(self.code, list(graph.flat), self.invariants)
        return self.call_out(method, *arguments)

    def of(self, function: OfOde, *arguments: Array, has_effects: bool = False) -> Function:
        """Return any function. Unless it `has_effects`, such as prints, those are dropped."""
        closed = self._trace(function, arguments)
        if not has_effects:
            part = computing(list(closed.jaxpr.outvars), closed.jaxpr)
            closed = ClosedJaxpr(part, closed.consts)
        nodes = [self._nodes[x] for x in (*arguments, self.inputs)]
        with contextlib.suppress(NotLowered):
            (graph,) = self.lowering.run(closed.jaxpr, closed.consts, [*self._handles, *nodes])
            return Lowered(self.code, list(graph.flat), self.invariants)
        return self._called_out(closed, arguments)

    def call_out(self, function: OfOde, *arguments: Array) -> CalledOut:
        return self._called_out(self._trace(function, arguments), arguments)

    def given(self, leaves: list[Any]) -> dict[str, Any]:
        """Return what a workspace needs for an ODE with these leaves."""
        on_device = jax.device_put(leaves) if self.called_out else []
        services = {function.name: function.service(on_device) for function in self.called_out}
        return {"data": self.lowering.data(leaves), **services}

    def _called_out(self, closed: Any, arguments: Sequence[Array]) -> CalledOut:
        name = f"function {len(self.called_out)}"
        function = CalledOut(self.code, name, closed, [*arguments, self.inputs], self.ode.dtype)
        self.called_out.append(function)
        return function

    def _lower(self, program: Program, *arguments: Any) -> np.ndarray:
        flat = jax.tree.leaves(arguments)
        return self.lowering.run(program.trace.jaxpr, program.captured, flat)[0]

    def _trace(self, function: OfOde, arguments: Sequence[Array]) -> Any:
        def of_leaves(leaves: list[Any], *arrays: Any) -> Any:
            return function(jax.tree.unflatten(self._structure, leaves), *arrays)

        shapes = [self._nodes[x].shape for x in (*arguments, self.inputs)]
        examples = [jax.ShapeDtypeStruct(shape, self.ode.dtype) for shape in shapes]
        return jax.make_jaxpr(of_leaves)(self._types, *examples)


def along(function: OfOde) -> OfOde:
    """Turn function(ode, t, y, ...) into its derivative along (dt, dy), which come first."""

    def derivative(ode: Ode, dt: Any, dy: Any, t: Any, y: Any, *others: Any) -> Any:
        return jax.jvp(lambda t, y: function(ode, t, y, *others), (t, y), (dt, dy))[1]

    return derivative
