"""Rewrite a graph: put other nodes in place of some, or take out what does not change."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from pnup_ppl.native.code import Array, Code
from pnup_ppl.native.graph import Kind, Node, Value, apply, equal, in_order, where


def substituted(results: Sequence[Value], replacements: Mapping[Node, Value]) -> list[Value]:
    """Return the results for emitting. Their custom slopes still refer to the old nodes."""
    new = dict(replacements)
    for node in in_order(results, known=replacements):
        operands = tuple(new[x] if isinstance(x, Node) else x for x in node.operands)
        new[node] = Node(node.op, operands, node.kind, node.detail) if operands else node
    return [new[x] if isinstance(x, Node) else x for x in results]


class Invariants:
    """The parts of some graphs that follow from the `fixed` leaves and the data alone.

    They are computed once by `prepare`, and kept in the workspace. In a model these are such things
    as a rate constant from its logarithm, which would otherwise cost more than all the rest.
    """

    def __init__(self, code: Code, fixed: Collection[Node]) -> None:
        self._code = code
        self._fixed = set(fixed)
        self._kept: dict[Node, Node] = {}
        self._reciprocals: dict[Node, Node] = {}
        self._stores: list[tuple[Array, Sequence[Value]]] = []

    def taken_out_of(self, results: Sequence[Value]) -> list[Value]:
        """Return the results, with loads in place of their invariant parts."""
        moving: dict[Node, Node] = {}

        def rewritten(value: Value) -> Value:
            if not isinstance(value, Node):
                return value
            return moving[value] if value in moving else self._loaded(value)

        for node in in_order(results):
            if node.op == "cell" and node not in self._fixed:
                moving[node] = node
            elif any(isinstance(x, Node) and x in moving for x in node.operands):
                operands = tuple(map(rewritten, node.operands))
                moving[node] = Node(node.op, operands, node.kind, node.detail)
                divisor = node.operands[-1]
                is_real_quotient = node.op == "div" and node.kind is Kind.REAL
                if is_real_quotient and isinstance(divisor, Node) and divisor not in moving:
                    reciprocal = self._loaded(self._reciprocal(divisor))
                    moving[node] = _quotient(operands[0], operands[1], reciprocal)
        return list(map(rewritten, results))

    def prepare(self) -> None:
        for array, values in self._stores:
            for i, value in enumerate(values):
                array[i] = value

    def _reciprocal(self, node: Node) -> Node:
        return self._reciprocals.setdefault(node, 1.0 / node)

    def _loaded(self, node: Node) -> Node:
        if not node.operands:
            return node
        if node not in self._kept:
            values = node.operands if node.op == "table" else [node]
            array = self._code.scratch(len(values), node.kind)
            self._stores.append((array, values))
            places = range(array.start, array.start + len(array))
            stored_table = Node("stored_table", (), node.kind, places)
            self._kept[node] = stored_table if node.op == "table" else array.leaves()[0]
        return self._kept[node]


def _quotient(dividend: Value, divisor: Value, reciprocal: Value) -> Value:
    """Divide by multiplying, which has several times the throughput.

    One step of Newton's method restores the last digit, so that y / K is exactly 1 at y = K. That
    step gives NaN if an operand is infinite or the divisor zero, where the plain product is right.
    """
    rough = apply("product", dividend, reciprocal)
    exact = apply("fma", apply("fma", -rough, divisor, dividend), reciprocal, rough)
    return where(equal(exact, exact), exact, rough)
