"""Reverse differentiation: routines that add a graph's cotangents to the adjoints of its jets."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.derivatives import MOST_NEW_NODES, Pass, derivatives
from pnup_ppl.native.graph import Jet, Kind, Node, Value, equal, larger, or_zero, smaller, where
from pnup_ppl.native.invariants import Invariants
from pnup_ppl.native.packing import pack_calls
from pnup_ppl.native.refusal import Budget, NotLowered

_Addition = tuple[Array, Value, Value]
"""An array, each lane's index into it or None for its only entry, and what is added there."""


class Pullbacks:
    """The pullbacks of one program.

    They stop at the invariant parts of a graph, such as a table of rates made from their
    logarithms, and only sum the cotangents of those. `finish` takes the sums the rest of the way.
    """

    def __init__(self, code: Code, invariants: Invariants) -> None:
        self._code, self._invariants = code, invariants
        self._sums: dict[Node, Array] = {}

    def of(
        self, results: Sequence[Value], weights: Array, *, still: Collection[Node], hides_nan: bool
    ) -> Callable[[], None]:
        """Return a routine for the gradient of weights·results. It holds the `still` jets fixed."""
        sweep = _Sweep(
            list(zip(results, weights.leaves(), strict=True)), still, hides_nan=hides_nan
        )
        moving = sweep.reading(lambda leaf: not self._invariants.is_fixed(leaf))
        found = list(sweep.run(through=moving))
        additions = [(self._target(node), index, value) for node, index, value in found]
        values = self._invariants.taken_out_of([x for _, *both in additions for x in both])
        arrays = [array for array, _, _ in additions]
        additions = list(zip(arrays, values[::2], values[1::2], strict=True))

        def routine() -> None:
            pack_calls(self._code.emitter, values)
            _add(additions)

        return routine

    def start(self) -> None:
        for array in self._sums.values():
            array.assign(0.0)

    def finish(self) -> None:
        pairs: list[tuple[Value, Value]] = []
        for node, array in self._sums.items():
            entries = node.operands if node.op == "table" else [node]
            pairs += zip(entries, array.leaves(), strict=True)
        sweep = _Sweep(pairs, still=(), hides_nan=True)
        _add([(self._target(leaf), None, x) for leaf, _, x in sweep.run(through=sweep.active)])

    def _target(self, node: Node) -> Array:
        if isinstance(node, Jet):
            return node.adjoint
        if node not in self._sums:
            size = len(node.operands) if node.op == "table" else 1
            self._sums[node] = self._code.scratch(size).masked()
        return self._sums[node]


def _add(additions: Sequence[_Addition]) -> None:
    for array, index, value in additions:
        if index is None:
            array[0] += value
        else:
            array.add_by_lane(index, value)


class _Sweep:
    """One pass backward through the nodes that lie between some jets and some weighted results.

    A branch that `where` does not take gets a cotangent of zero, and may have slopes of NaN. Within
    such a branch, or anywhere if it `hides_nan`, a slope that is not finite counts as zero.
    """

    def __init__(
        self,
        weighted: Sequence[tuple[Value, Value]],
        still: Collection[Node],
        *,
        hides_nan: bool,
    ) -> None:
        self._weighted = weighted
        self._pass = Pass({}, Budget(MOST_NEW_NODES), of_jets=True)
        self._order = list(self._in_order([result for result, _ in weighted]))
        self.active: set[Node] = set()
        for node in self._order:
            is_seed = isinstance(node, Jet) and node not in still
            if is_seed or (
                node.kind is Kind.REAL and self.active.intersection(self._sources(node))
            ):
                self.active.add(node)
        self._hidden = set(self.active) if hides_nan else set()

    def reading(self, counts: Callable[[Node], bool]) -> set[Node]:
        """Return the nodes that depend on a cell that counts."""
        found: set[Node] = set()
        for node in self._order:
            if (node.op == "cell" and counts(node)) or found.intersection(self._before(node)):
                found.add(node)
        return found

    def run(self, *, through: Collection[Node]) -> Iterator[tuple[Node, Value, Value]]:
        """Yield the cotangent of each jet and each node where it stops. A table's has an index."""
        sums: dict[Node, Value] = {}

        def add(node: Value, value: Value) -> None:
            if isinstance(node, Node) and node in self.active:
                sums[node] = sums[node] + value if node in sums else value

        for result, weight in self._weighted:
            add(result, weight)
        for node in reversed(self._order):
            if node not in sums:
                continue
            cotangent = sums[node]
            if isinstance(node, Jet) or node not in through:
                yield node, None, cotangent
            elif node.op == "lookup" and node.operands[0] not in through:
                yield node.operands[0], node.operands[1], cotangent
            else:
                for source, term in self._terms(node, cotangent):
                    add(source, term)
                    if node in self._hidden or node.op in ("where", "lookup"):
                        self._hidden.add(source)

    def _terms(self, node: Node, cotangent: Value) -> Iterator[tuple[Value, Value]]:
        if node.op == "where":
            condition, if_true, if_false = node.operands
            yield if_true, where(condition, cotangent, 0.0)
            yield if_false, where(condition, 0.0, cotangent)
        elif node.op == "lookup":
            table, index = node.operands
            index = smaller(larger(index, 0), len(table.operands) - 1)
            for position, entry in enumerate(table.operands):
                yield entry, where(equal(index, position), cotangent, 0.0)
        else:
            for source, slope in self._slopes(node).items():
                is_in_doubt = node in self._hidden and isinstance(slope, Node)
                yield source, cotangent * (or_zero(slope) if is_in_doubt else slope)

    def _slopes(self, node: Node) -> Mapping[Value, Value]:
        sources = self._sources(node)
        if node.op == "with_slopes" and isinstance(node.detail, tuple):
            seeds = {
                x: {x: 1.0} if x in self.active else {} for x in sources if isinstance(x, Node)
            }
            return derivatives([node], seeds)[0]  # type: ignore[arg-type]
        slopes: dict[Value, Value] = {}
        for source, slope in zip(sources, self._pass.slopes_of(node), strict=True):
            if source in self.active:
                if slope is None:
                    raise NotLowered("a function has no derivative in one of its operands")
                slopes[source] = slopes[source] + slope if source in slopes else slope
        return slopes

    def _sources(self, node: Node) -> Sequence[Value]:
        return self._pass.sources(node)

    def _before(self, node: Node) -> list[Node]:
        return [x for x in (*node.operands, *self._sources(node)) if isinstance(x, Node)]

    def _in_order(self, results: Sequence[Value]) -> Iterator[Node]:
        """Like `graph.in_order`, but the sources of a derivative come first too."""
        seen: set[Node] = set()
        stack = [(x, False) for x in results if isinstance(x, Node)]
        while stack:
            node, is_ready = stack.pop()
            if is_ready:
                yield node
            elif node not in seen:
                seen.add(node)
                stack += [(node, True), *((x, False) for x in self._before(node))]
