"""Take out of a graph what does not change during a solve."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Node, Value, in_order


class Invariants:
    """The parts of some graphs that follow from the `fixed` arrays and the data alone.

    They are computed once by `prepare`, and kept in the workspace. In a model these are such things
    as a rate constant from its logarithm, which would otherwise cost more than all the rest.
    """

    def __init__(self, code: Code, fixed: Collection[Array]) -> None:
        self._code = code
        self._fixed = {
            x.detail for array in fixed for part in array.by_part() for x in part.leaves()
        }
        self._kept: dict[Node, Node] = {}
        self._stores: list[tuple[Array, Sequence[Value]]] = []

    def taken_out_of(self, results: Sequence[Value]) -> list[Value]:
        """Return the results, with loads in place of their invariant parts."""
        moving: dict[Node, Node] = {}

        def rewritten(value: Value) -> Value:
            if not isinstance(value, Node):
                return value
            return moving[value] if value in moving else self._loaded(value)

        for node in in_order(results):
            if node.op == "cell" and not self.is_fixed(node):
                moving[node] = node
            elif any(isinstance(x, Node) and x in moving for x in node.operands):
                operands = tuple(map(rewritten, node.operands))
                moving[node] = Node(node.op, operands, node.kind, node.detail)
        return list(map(rewritten, results))

    def is_fixed(self, cell: Node) -> bool:
        return cell.detail in self._fixed

    def prepare(self) -> None:
        for array, values in self._stores:
            for i, value in enumerate(values):
                array[i] = value

    def _loaded(self, node: Node) -> Node:
        if not node.operands:
            return node
        if node.op == "table" and all(
            isinstance(x, Node) and x.op == "cell" for x in node.operands
        ):
            places = range(node.operands[0].detail, node.operands[0].detail + len(node.operands))
            if [x.detail for x in node.operands] == list(places):  # It is read where it lies.
                return Node("stored_table", (), node.kind, places)
        if node not in self._kept:
            values = node.operands if node.op == "table" else [node]
            array = self._code.scratch(len(values), node.kind)
            self._stores.append((array, values))
            places = range(array.start, array.start + len(array))
            stored_table = Node("stored_table", (), node.kind, places)
            self._kept[node] = stored_table if node.op == "table" else array.leaves()[0]
        return self._kept[node]
