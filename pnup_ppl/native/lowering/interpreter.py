"""The walk over a jaxpr's equations, which builds the graph or computes plain numbers."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from pnup_ppl.core import compat
from pnup_ppl.native.graph import Node
from pnup_ppl.native.lowering import (
    control,
    custom,
    elementwise,
    indexing,
    matrices,
    movement,
    ordering,
    reductions,
)
from pnup_ppl.native.lowering.context import Context, Equation, is_known
from pnup_ppl.native.lowering.data import Data, Leaf, check_dtype, check_size, objects
from pnup_ppl.native.lowering.liveness import Plan, callee, opened, plan
from pnup_ppl.native.refusal import Budget, NotLowered

MOST_OPERATIONS = 20_000
"""The size of the largest function that is lowered. LLVM's time grows faster than the length of
straight-line code."""
_FREE_OPERATIONS = 3000
_OPERATIONS_PER_EQUATION = 4
"""Below that size, a function may have the first number and so many for each of its equations. More
come from large arrays or long loops, which XLA compiles sooner and runs as fast. A dense layer of
64 units takes us 4 s to compile, and XLA 1 s."""

_COST_OF_EQUATION = 0.2
"""Even an equation that adds no node counts a little, so that a long loop is refused."""

_GENERAL = (
    elementwise.GENERAL
    | movement.GENERAL
    | indexing.GENERAL
    | reductions.GENERAL
    | control.GENERAL
    | custom.GENERAL
)
_ON_KNOWN = elementwise.KNOWN | ordering.KNOWN | _GENERAL
_ON_COMPUTED = (
    elementwise.COMPUTED
    | reductions.COMPUTED
    | ordering.COMPUTED
    | matrices.COMPUTED
    | custom.COMPUTED
    | _GENERAL
)


class Lowering:
    """Lowers functions that share one data vector. `leaves` are arrays that all lanes share."""

    def __init__(self, leaves: Sequence[np.ndarray]) -> None:
        self._data = Data(leaves)

    def leaf(self, number: int) -> Any:
        """Return a handle for a leaf, which costs nothing unless a jaxpr reads it."""
        return Leaf(number)

    def run(self, jaxpr: Any, consts: Sequence[Any], arguments: Sequence[Any]) -> list[np.ndarray]:
        """Return the results as object arrays of graph values, or raise `NotLowered`.

        Each input is a leaf's handle, a numeric array, or an object array of graph values.
        """
        snapshot = self._data.snapshot()
        try:
            results = _Builder(self._data).start(jaxpr, [*consts, *arguments])
        except BaseException:
            self._data.restore(snapshot)
            raise
        return [x.astype(object) for x in results]

    def fits(self, leaves: Sequence[np.ndarray]) -> bool:
        """Tell whether the graphs also hold for other leaves of the same shapes and dtypes."""
        return self._data.fits(leaves)

    def data(self, leaves: Sequence[np.ndarray]) -> np.ndarray:
        """Return the data vector for such leaves. Differentiating a graph may lengthen it."""
        return self._data.vector(leaves)


def evaluate(jaxpr: Any, consts: Sequence[Any], arguments: Sequence[Any]) -> list[np.ndarray]:
    """Evaluate a jaxpr in NumPy, so that XLA compiles only the operations that have no rule.

    A result may be a read-only view, also of an argument.
    """
    return _Evaluator().start(jaxpr, [*consts, *arguments])


class _Interpreter(Context):
    def __init__(self, data: Data, limit: float) -> None:
        self.data = data
        self.budget = Budget(limit)
        self._plans: dict[Any, Plan] = {}

    @abc.abstractmethod
    def _admit(self, value: Any, aval: Any) -> np.ndarray:
        """Return an input or a captured constant in the form that rules take."""

    @abc.abstractmethod
    def _apply(self, jaxpr: Any, equation: Equation, operands: list[np.ndarray]) -> list[Any]:
        """Return the results of an equation that is not a plain call."""

    def start(self, closed: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
        jaxpr, _ = opened(closed)
        with np.errstate(all="ignore"):
            return self._run(jaxpr, [_Unread(x) for x in inputs], (True,) * len(jaxpr.outvars))

    def call(self, closed: Any, arguments: Sequence[Any], wanted: Any = None) -> list[np.ndarray]:
        jaxpr, consts = opened(closed)
        inputs = [*map(_Unread, consts), *arguments]
        with np.errstate(all="ignore"):
            return self._run(jaxpr, inputs, wanted or (True,) * len(jaxpr.outvars))

    def _run(self, jaxpr: Any, inputs: Sequence[Any], wanted: tuple[bool, ...]) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> np.ndarray:
            if isinstance(atom, Literal):
                aval: Any = atom.aval
                if aval.shape:
                    return self._admit(atom.val, aval)
                return self.constant(atom.val, aval.dtype)
            value = values[atom]
            if type(value) is _Unread:
                value = values[atom] = self._admit(value.value, atom.aval)
            return value

        for step in plan(jaxpr, wanted, self._plans).steps:
            equation = step.equation
            if step.gate is not None:
                results = [
                    elementwise.gated(self, equation, step.gate, *map(read, equation.invars))
                ]
            elif step.reads is None:
                results = self._apply(jaxpr, equation, [read(x) for x in equation.invars])
            else:
                pairs = zip(equation.invars, step.reads, strict=True)
                operands = [read(x) if is_read else None for x, is_read in pairs]
                results = self.call(callee(equation), operands, step.wanted)
            values.update(zip(equation.outvars, results, strict=True))
            for variable in step.last_reads:
                del values[variable]
        outputs = zip(jaxpr.outvars, wanted, strict=True)
        return [read(x) if is_wanted else None for x, is_wanted in outputs]


class _Unread:
    """An input that takes no slot, and is not converted, until an equation reads it."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Builder(_Interpreter):
    def __init__(self, data: Data) -> None:
        super().__init__(data, _FREE_OPERATIONS)
        self._equations: set[int] = set()

    def afresh(self) -> Context:
        return _Builder(self.data)

    def constant(self, value: Any, dtype: np.dtype) -> np.ndarray:
        check_dtype(dtype)
        array = np.asarray(value, dtype)
        if dtype.kind != "f":
            return array
        if array.ndim == 0:
            return np.array(self.data.literal(float(array)), object)
        return self.data.reals(array, are_literal=True)

    def _admit(self, value: Any, aval: Any) -> np.ndarray:
        check_dtype(getattr(aval, "dtype", None))
        if isinstance(value, Leaf):
            return self.data.read(value)
        array = np.asarray(value)
        if array.shape != aval.shape:
            raise ValueError(f"An input has the shape {array.shape} instead of {aval.shape}")
        if aval.dtype.kind != "f":
            return self._settle(array, aval)
        if is_known(array):
            return self.data.captured(value)
        nodes = [x if isinstance(x, Node) else self.data.number(float(x)) for x in array.flat]
        return objects(nodes, array.shape)

    def _apply(self, jaxpr: Any, equation: Equation, operands: list[np.ndarray]) -> list[Any]:
        name, are_known = equation.primitive.name, is_known(*operands)
        rule = (are_known and _ON_KNOWN.get(name)) or _ON_COMPUTED.get(name)
        if equation.effects:
            raise NotLowered(f"`{name}` has a side effect")
        if rule is None:
            raise NotLowered(f"there is no rule for `{name}`")
        self._equations.add(id(equation))
        earned = _OPERATIONS_PER_EQUATION * len(self._equations)
        self.budget.limit = min(_FREE_OPERATIONS + earned, MOST_OPERATIONS)
        self.budget.spend(_COST_OF_EQUATION)
        avals = [x.aval for x in equation.outvars]
        for aval in avals:
            check_dtype(getattr(aval, "dtype", None))
            if aval.shape:
                check_size(math.prod(aval.shape))
        if not any(all(aval.shape) for aval in avals):
            return [self._settle(np.empty(aval.shape, object), aval) for aval in avals]
        results = rule(self, equation, *operands)
        if equation.primitive.multiple_results:
            return list(map(self._settle, results, avals))
        return [self._settle(results, avals[0])]

    def _settle(self, result: Any, aval: Any) -> np.ndarray:
        """Return reals as nodes, and other values as a known array if none of them is a node."""
        array = np.asarray(result)
        if array.dtype.hasobject and (
            aval.dtype.kind == "f" or any(isinstance(x, Node) for x in array.flat)
        ):
            return array
        return self.constant(array.astype(aval.dtype, copy=False), aval.dtype)


class _Evaluator(_Interpreter):
    def __init__(self) -> None:
        super().__init__(Data([]), math.inf)

    def afresh(self) -> Context:
        return self

    def constant(self, value: Any, dtype: np.dtype) -> np.ndarray:
        """An array of random keys has no form in NumPy, and stays as it is."""
        return np.asarray(value, dtype) if isinstance(dtype, np.dtype) else value

    def _admit(self, value: Any, aval: Any) -> np.ndarray:
        return self.constant(value, aval.dtype)

    def _apply(self, jaxpr: Any, equation: Equation, operands: list[np.ndarray]) -> list[Any]:
        results = self._in_numpy(equation, operands)
        if results is None:
            with compat.eval_context(), custom.precision_of(equation):
                results = compat.eval_equation(jaxpr, equation, operands)
        return [self._admit(x, y.aval) for x, y in zip(results, equation.outvars, strict=True)]

    def _in_numpy(self, equation: Equation, operands: list[np.ndarray]) -> Any:
        """Return None if there is no rule for this equation, or for its dtypes."""
        rule = _ON_KNOWN.get(equation.primitive.name)
        dtypes = [x.aval.dtype for x in (*equation.invars, *equation.outvars)]
        if rule is None or any(getattr(dtype, "kind", "V") not in "fiub" for dtype in dtypes):
            return None
        try:
            results = rule(self, equation, *operands)
        except NotLowered:
            return None
        return results if equation.primitive.multiple_results else [results]
