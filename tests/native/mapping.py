"""Compile a graph into a function of the rows of an array."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Kind, Node, Value, apply, in_order, kind_of
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.packing import pack_calls
from pnup_ppl.native.workspace import Workspace

_NO_DATA = np.zeros(0)


def argument():
    """Return a leaf that `mapped` gives a value."""
    return Node("argument", (), Kind.REAL)


def substituted(results: Sequence[Value], replacements: Mapping[Node, Value]) -> list[Value]:
    """Return the results for emitting. Their custom slopes still refer to the old nodes."""
    new = dict(replacements)
    for node in in_order(results, known=replacements):
        operands = tuple(new[x] if isinstance(x, Node) else x for x in node.operands)
        new[node] = Node(node.op, operands, node.kind, node.detail) if operands else node
    return [new[x] if isinstance(x, Node) else x for x in results]


def mapped(
    arguments: Sequence[Node], results: Sequence[Value], *, width: int | None = None
) -> Callable[..., np.ndarray]:
    """Return a function of (n, arguments) reals and the data, which gives (n, results) reals."""
    code = Code(width)
    machine_code = compile_text(module_of(code, arguments, results))
    num_arguments, num_results = len(arguments), len(results)

    def function(rows: np.ndarray, data: np.ndarray = _NO_DATA) -> np.ndarray:
        if rows.ndim != 2 or rows.shape[1] != num_arguments:
            raise ValueError(f"rows must have {num_arguments} columns, got shape {rows.shape}")
        values = np.empty((len(rows), num_results))
        workspace = Workspace(code)
        count = np.array([len(rows)])
        workspace.give({"data": data, "count": count, "rows": rows, "values": values})
        workspace.run(machine_code)
        return values

    return function


def module_of(code: Code, arguments: Sequence[Node], results: Sequence[Value]) -> str:
    cells, computed = code.scratch(len(arguments)), code.scratch(len(results))
    results = substituted(results, dict(zip(arguments, cells.leaves(), strict=True)))
    rows, values = code.buffer("rows"), code.buffer("values")

    def main() -> None:
        count = apply("to_whole", code.buffer("count").shared(0))
        lane, num_lanes = code.lanes()
        row = code.local(lane)
        with code.loop(lambda: row.value < count):
            start = row.value * len(cells)
            for i in code.range(len(cells)):
                cells[i] = rows[start + code.spread(i)]
            pack_calls(code.emitter, results)
            for i, result in enumerate(results):
                computed[i] = as_real(result)
            start = row.value * len(computed)
            for i in code.range(len(computed)):
                values[start + code.spread(i)] = computed[i]
            row.value += num_lanes

    return code.module(main)


def as_real(value: Value) -> Value:
    if not isinstance(value, Node):
        return float(value)
    return value if kind_of(value) is Kind.REAL else apply("to_real", value)
