"""Fill the processor's vectors with the calls of one function, in code that has a single lane.

A sum over a hundred basis functions would otherwise compute each `exp` alone.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence

from pnup_ppl.native.emitter import Emitter, named
from pnup_ppl.native.functions import FUNCTIONS
from pnup_ppl.native.graph import Kind, Node, Value, in_order

_WIDTH = 8
"""On a sum of 120 Gaussian bumps, 4 was a tenth slower, and 16 or 32 no faster."""

_FEWEST = 3
"""So few calls are not worth moving into a vector and out again. By judgement."""

_ARITHMETIC = frozenset({"add", "sub", "mul", "product", "div", "neg"})
_DEEPEST = 6
"""So many such operations before a call are packed with it. The limit bounds the recursion."""


def pack_calls(emitter: Emitter, results: Sequence[Value]) -> None:
    """Emit the calls that the results need, several at a time."""
    if emitter.width > 1:
        return
    depths: dict[Value, int] = collections.defaultdict(int)
    groups = collections.defaultdict(list)
    for node in in_order(results, known=emitter.body.names):
        depths[node] = max((depths[x] for x in node.operands), default=0) + (node.op in FUNCTIONS)
        if node.op in FUNCTIONS:
            groups[depths[node], node.op].append(node)  # None of these needs another of them.

    for _, calls in sorted(groups.items()):
        for start in range(0, len(calls) - _FEWEST + 1, _WIDTH):
            some = calls[start : start + _WIDTH]
            packed = _side_by_side(emitter, some + some[-1:] * (_WIDTH - len(some)), _DEEPEST)
            with emitter.widened(_WIDTH):
                vector = emitter.typed(packed, Kind.REAL)
            for lane, node in enumerate(some):
                emitter.body.names[node] = emitter.pure(
                    f"shufflevector {vector}, <{_WIDTH} x double> poison, <1 x i32> <i32 {lane}>"
                )


def _side_by_side(emitter: Emitter, nodes: Sequence[Node], depth: int) -> Node:
    """Return one node for several with the same operation, and so on for their operands."""
    columns = zip(*(node.operands for node in nodes), strict=True)
    return Node(nodes[0].op, tuple(_column(emitter, x, depth) for x in columns), Kind.REAL)


def _column(emitter: Emitter, values: Sequence[Value], depth: int) -> Value:
    is_new = all(isinstance(x, Node) and x not in emitter.body.names for x in values)
    if depth and is_new and len(set(values)) > 1:
        first, *others = {x.op for x in values}  # type: ignore[union-attr]
        if first in _ARITHMETIC and not others:
            return _side_by_side(emitter, values, depth - 1)  # type: ignore[arg-type]
    vector = "poison"
    for lane, value in enumerate(values):
        scalar = emitter.pure(f"extractelement {emitter.typed(value, Kind.REAL)}, i32 0")
        vector = emitter.pure(
            f"insertelement <{_WIDTH} x double> {vector}, double {scalar}, i32 {lane}"
        )
    return named(vector, Kind.REAL)
