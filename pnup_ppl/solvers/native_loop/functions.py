"""The user's functions as routines of a kernel. What cannot be lowered is called out to XLA."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from pnup_ppl.core.program import Program, computing
from pnup_ppl.native import jets
from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.derivatives import MOST_NEW_NODES
from pnup_ppl.native.functions import FUNCTIONS
from pnup_ppl.native.graph import Node, Value, apply, in_order, unequal
from pnup_ppl.native.invariants import Invariants
from pnup_ppl.native.lowering import Lowering, NotLowered
from pnup_ppl.native.packing import pack_calls
from pnup_ppl.native.reverse import Pullbacks
from pnup_ppl.solvers.native_loop.call_outs import CallOut, of_jets, pulled_back
from pnup_ppl.system.ode import Ode

OfOde = Callable[..., Any]
"""It takes an `Ode`, some arrays and a node's inputs, and returns one array of reals."""

_MOST_INLINED = 80
"""A graph of so few nodes is written out in each stage of a step, so that its values stay in
registers. By judgement: for a larger one, the call is cheap beside the work."""

_NODES_OF_A_FUNCTION = 25
"""This is about the size of `exp`."""


class Derivatives(NamedTuple):
    """Asks that a function's results carry derivatives, if the kernel has any."""

    still: Sequence[Array] = ()
    """The carried arguments whose own derivatives do not count."""
    hides_nan: bool = True
    """Whether a reverse pass takes every slope that is not finite as zero."""
    pulls_back: bool = True


class Function:
    """A routine that reads its arguments from the workspace, and leaves its `results` there.

    Lanes outside the mask may get other results too, so the results must be used at once.
    """

    pull_back: Callable[[], None]
    """It takes the adjoint of the results back, and adds it to those of all that was read."""

    def __init__(self, code: Code, results: Array) -> None:
        self.code = code
        self.results = results

    def __call__(self) -> None:
        raise NotImplementedError

    def read_of(self, array: Array) -> Sequence[int]:
        """Return the entries of an argument that it may read."""
        return range(len(array))


class Lowered(Function):
    def __init__(
        self,
        code: Code,
        graph: list[Value],
        invariants: Invariants,
        *,
        carried: bool = False,
        still: Collection[Node] = (),
    ) -> None:
        super().__init__(code, code.scratch(len(graph), carried=carried))
        self.graph = graph
        parts = code.parts if carried else jets.NO_DERIVATIVES
        expanded = jets.expand(graph, parts, still=still, limit=MOST_NEW_NODES)
        self._moving = invariants.taken_out_of([x for values in expanded for x in values])
        nodes = list(in_order(self._moving))
        self._cells = {node.detail for node in nodes if node.op == "cell"}
        size = sum(_NODES_OF_A_FUNCTION if node.op in FUNCTIONS else 1 for node in nodes)
        self.is_small = size + len(self._moving) <= _MOST_INLINED * len(parts)

    def __call__(self) -> None:
        self.code.call(self._write, inline=self.is_small)

    def read_of(self, array: Array) -> Sequence[int]:
        return [i for i in range(len(array)) if array.start + i in self._cells]

    def _write(self) -> None:
        results = self.results.values.part(0, len(self._moving))
        pack_calls(self.code.emitter, self._moving)
        for i, value in enumerate(self._moving):
            results[i] = value


class CalledOut(Function):
    def __init__(self, results: Array, call_out: CallOut) -> None:
        super().__init__(call_out.code, results)
        self._call_out = call_out

    def __call__(self) -> None:
        self._call_out()


class Functions:
    """Makes the functions of one ODE. They all read the time from `t` and the state from `y`.

    Args:
        own: The numbers of the ODE's leaves that each node reads from a table, like its inputs.
            The others are data, which all share.
        carried: The names of the tables that have derivatives.
    """

    def __init__(
        self, code: Code, ode: Ode, own: Sequence[int] = (), carried: Collection[str] = ()
    ) -> None:
        self.code = code
        self.ode = ode
        leaves, self._structure = jax.tree.flatten(ode)
        self._own, self._shared = own, [i for i in range(len(leaves)) if i not in own]
        self._types = [jax.ShapeDtypeStruct(np.shape(x), np.result_type(x)) for x in leaves]
        self.lowering = Lowering(leaves)
        self._nodes: dict[Array, np.ndarray] = {}
        self._dtypes: dict[Array, np.dtype] = {}
        self.call_outs: list[CallOut] = []

        self.t = self.argument(carried=True)
        self.y = self.argument(ode.size, carried=True)
        inputs: Any = ode.field_program.trace.jaxpr.invars[2]
        self.inputs = self.argument(inputs.aval.size, carried="inputs" in carried)
        self.variables = {"inputs": self.inputs} | {
            name_of_leaf(i): self._variable(self._types[i], name_of_leaf(i) in carried) for i in own
        }
        """What each node reads once, by the names of the tables."""
        self.invariants = self.new_invariants()
        self.pullbacks = Pullbacks(code, self.invariants)

    def argument(self, *shape: int, is_masked: bool = False, carried: bool = False) -> Array:
        """Return room for a scalar or an array that a function reads."""
        allocate = self.code.array if is_masked else self.code.scratch
        array = allocate(int(np.prod(shape)), carried=carried)
        self._nodes[array] = np.fromiter(array.leaves(), object, len(array)).reshape(shape)
        return array

    def nodes_of(self, *arguments: Array) -> list[Node]:
        return [node for argument in arguments for node in self._nodes[argument].flat]

    def new_invariants(self) -> Invariants:
        return Invariants(self.code, self.variables.values())

    def of_method(
        self, method: OfOde, *arguments: Array, derivatives: Derivatives | None = None
    ) -> Function:
        """Return a method of `Ode` that only calls a program. Lowering that needs no new trace."""
        inputs, *own = (self._nodes[x] for x in self.variables.values())
        ode = self._with_leaves(list(map(self.lowering.leaf, self._shared)), own)
        lowering = ode.with_programs(lambda program: functools.partial(self._lower, program))  # type: ignore[arg-type, return-value]
        with contextlib.suppress(NotLowered):
            graph = method(lowering, *(self._nodes[x] for x in arguments), inputs)
            return self._lowered(graph, derivatives)
        return self.call_out(method, *arguments, derivatives=derivatives)

    def of(
        self,
        function: OfOde,
        *arguments: Array,
        has_effects: bool = False,
        derivatives: Derivatives | None = None,
    ) -> Function:
        """Return any function. Unless it `has_effects`, such as prints, those are dropped."""
        closed = self._trace(function, arguments)
        if not has_effects:
            part = computing(list(closed.jaxpr.outvars), closed.jaxpr)
            closed = ClosedJaxpr(part, closed.consts)
        operands = [*map(self.lowering.leaf, self._shared)]
        operands += [self._nodes[x] for x in (*arguments, *self.variables.values())]
        with contextlib.suppress(NotLowered):
            (graph,) = self.lowering.run(closed.jaxpr, closed.consts, operands)
            return self._lowered(graph, derivatives)
        return self._called_out(closed, arguments, derivatives)

    def call_out(
        self, function: OfOde, *arguments: Array, derivatives: Derivatives | None = None
    ) -> CalledOut:
        return self._called_out(self._trace(function, arguments), arguments, derivatives)

    def given(self, leaves: list[Any]) -> dict[str, Any]:
        """Return what a workspace needs for an ODE with these leaves."""
        shared = jax.device_put(self.shared_among(leaves)) if self.call_outs else []
        services = {call_out.name: call_out.service(shared) for call_out in self.call_outs}
        return {"data": self.lowering.data(leaves), **services}

    def shared_among(self, leaves: list[Any]) -> list[Any]:
        return [leaves[i] for i in self._shared]

    def _variable(self, type_: jax.ShapeDtypeStruct, carried: bool) -> Array:
        """A table holds whole numbers and truths as reals too."""
        array = self.argument(*type_.shape, carried=carried)
        self._dtypes[array] = type_.dtype
        if type_.dtype.kind in "iub":
            is_truth = type_.dtype.kind == "b"
            nodes = [unequal(x, 0.0) if is_truth else apply("to_whole", x) for x in array.leaves()]
            self._nodes[array] = np.fromiter(nodes, object, len(array)).reshape(type_.shape)
        return array

    def _lowered(self, graph: np.ndarray, derivatives: Derivatives | None) -> Lowered:
        code, values = self.code, list(graph.flat)
        if derivatives is None:
            return Lowered(code, values, self.invariants)
        still = set(self.nodes_of(*derivatives.still))
        function = Lowered(code, values, self.invariants, carried=True, still=still)
        if code.has_adjoints and derivatives.pulls_back:
            weights, hides_nan = function.results.adjoint, derivatives.hides_nan
            routine = self.pullbacks.of(values, weights, still=still, hides_nan=hides_nan)
            function.pull_back = functools.partial(code.call, routine, inline=function.is_small)
        return function

    def _called_out(
        self, closed: ClosedJaxpr, arguments: Sequence[Array], derivatives: Derivatives | None
    ) -> CalledOut:
        code, reads = self.code, [*arguments, *self.variables.values()]
        results = code.scratch(closed.out_avals[0].size, carried=derivatives is not None)
        if derivatives is None or results.stride is None:
            return CalledOut(results, self._new_call_out(closed, reads, results))

        moving = [x for x in reads if x.stride is not None and x not in derivatives.still]
        places = [len(self._shared) + reads.index(x) for x in moving]
        tangents = [part for x in moving for part in x.by_part()[1:]]
        all_parts = results.values.part(0, len(code.parts) * len(results))
        expanded = of_jets(closed, places, code.parts)
        function = CalledOut(results, self._new_call_out(expanded, reads + tangents, all_parts))
        if code.has_adjoints and derivatives.pulls_back:
            found = code.scratch(sum(map(len, moving)))
            back = self._new_call_out(pulled_back(closed, places), [*reads, results.adjoint], found)

            def pull_back() -> None:
                back()
                for array, end in zip(moving, np.cumsum(list(map(len, moving))), strict=True):
                    array.adjoint.add(found.part(int(end) - len(array), len(array)))

            function.pull_back = functools.partial(code.call, pull_back)
        return function

    def _new_call_out(self, closed: ClosedJaxpr, reads: list[Array], results: Array) -> CallOut:
        name = f"function {len(self.call_outs)}"
        self.call_outs.append(CallOut(self.code, name, closed, reads, results))
        return self.call_outs[-1]

    def _lower(self, program: Program, *arguments: Any) -> np.ndarray:
        flat = jax.tree.leaves(arguments)
        return self.lowering.run(program.trace.jaxpr, program.captured, flat)[0]

    def _with_leaves(self, shared: Sequence[Any], own: Sequence[Any]) -> Ode:
        by_number = dict(zip([*self._shared, *self._own], [*shared, *own], strict=True))
        return jax.tree.unflatten(self._structure, [by_number[i] for i in sorted(by_number)])

    def _trace(self, function: OfOde, arguments: Sequence[Array]) -> ClosedJaxpr:
        """The trace takes the shared leaves, the arguments, and the variables."""

        def of_leaves(shared: list[Any], *arrays: Any) -> Any:
            count = len(arguments) + 1
            return function(self._with_leaves(shared, arrays[count:]), *arrays[:count])

        examples = [
            jax.ShapeDtypeStruct(self._nodes[x].shape, self._dtypes.get(x, self.ode.dtype))
            for x in (*arguments, *self.variables.values())
        ]
        return jax.make_jaxpr(of_leaves)(self.shared_among(self._types), *examples)


def name_of_leaf(number: int) -> str:
    return f"leaf {number}"


def along(function: OfOde) -> OfOde:
    """Turn function(ode, t, y, ...) into its derivative along (dt, dy), which come first."""

    def derivative(ode: Ode, dt: Any, dy: Any, t: Any, y: Any, *others: Any) -> Any:
        return jax.jvp(lambda t, y: function(ode, t, y, *others), (t, y), (dt, dy))[1]

    return derivative
