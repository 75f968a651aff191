"""Sparse forward differentiation of the graph.

Each real node gets a dictionary of its tangents, which lacks those that are zero by structure. So
one pass gives a whole Jacobian, at a cost that follows its non-zeros. The tangents are nodes like
any other, and can be differentiated again.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

from pnup_ppl.native import graph
from pnup_ppl.native.functions import FUNCTIONS
from pnup_ppl.native.graph import Jet, Kind, Node, Value
from pnup_ppl.native.refusal import Budget, NotLowered

MOST_NEW_NODES = 100_000
"""A Jacobian that takes more is so dense that XLA's loops over arrays suit it better."""

Tangents: TypeAlias = Mapping[Hashable, Value]


def derivatives(
    results: Sequence[Value], seeds: Mapping[Node, Tangents]
) -> list[dict[Hashable, Value]]:
    """Return the tangents of each result by key, given those of the arguments.

    The seeds {y_i: {i: 1.0}} give the sparse Jacobian, and {y_i: {0: v_i}} the derivative along v.
    """
    forward = Pass(seeds, Budget(MOST_NEW_NODES))
    return [dict(forward.tangents_of(result)) for result in results]


def repeated_derivatives(
    results: Sequence[Value], rates: Mapping[Node, Value], count: int
) -> list[Value]:
    """Return the first `count` derivatives of all results, as the arguments change at these rates.

    The rates may depend on the arguments. One pass serves all, so that they share their terms.
    """
    forward = Pass({node: {0: rate} for node, rate in rates.items()}, Budget(MOST_NEW_NODES))
    found: list[Value] = []
    for _ in range(count):
        results = [forward.tangents_of(result).get(0, 0.0) for result in results]
        found += results
    return found


def without_slopes(value: Value) -> Node:
    """Return the same value, with a derivative of zero."""
    return graph.with_slopes(value, tuple)


def with_slopes_of(value: Value, other: Value) -> Value:
    """Return `value` with the derivatives of `other`, of which it is a rounded or clamped form."""
    return graph.with_slopes(_as_real(value), lambda: [(other, 1.0)])


def with_rule(
    values: Sequence[Value],
    inputs: Sequence[Node],
    rule: Callable[[list[Node]], Sequence[Value]],
) -> list[Node]:
    """Return the values with the tangents that a rule makes of those of the inputs.

    The rule is called only if an input has a tangent. Slopes could not stand for it, because a rule
    may select a tangent where a slope of zero would let its NaN through.
    """
    shared = _Rule(inputs, rule)
    return [Node("with_slopes", (x,), Kind.REAL, (shared, i)) for i, x in enumerate(values)]


@dataclasses.dataclass(eq=False)
class _Rule:
    inputs: Sequence[Node]
    rule: Callable[[list[Node]], Sequence[Value]]

    @functools.cached_property
    def linear_map(self) -> tuple[list[Node], Sequence[Value]]:
        """The rule's graph on stand-ins for the tangents."""
        stand_ins = [without_slopes(0.0) for _ in self.inputs]
        return stand_ins, self.rule(stand_ins)

    @functools.cached_property
    def on_tangents(self) -> list[Node]:
        """The operations of that graph which depend on a stand-in."""
        stand_ins, results = self.linear_map
        reached, operations = set(stand_ins), []
        for node in graph.in_order(results, known=set(self.inputs)):
            if not reached.isdisjoint(node.operands):
                reached.add(node)
                operations.append(node)
        return operations


class Pass:
    """The tangents found so far, for one set of seeds. With `of_jets`, every `Jet` is one too."""

    def __init__(
        self, seeds: Mapping[Node, Tangents], budget: Budget, *, of_jets: bool = False
    ) -> None:
        self.found = dict(seeds)
        self._of_jets = of_jets
        self.budget = budget
        self._slopes: dict[Node, Sequence[tuple[Value, Value]]] = {}
        self._applied: dict[_Rule, Callable[[int], Tangents]] = {}
        self._tables: dict[tuple[Node, Hashable], Node] = {}

    def tangents_of(self, value: Value) -> Tangents:
        """This does not recurse, since an unrolled loop may be deeper than Python's stack."""
        stack = self._pending([value])
        while stack:
            node = stack[-1]
            if node in self.found:
                stack.pop()
            elif pending := self._pending(self.sources(node)):
                stack += pending
            else:
                self.found[stack.pop()] = self._differentiate(node)
        return self._known(value)

    def _pending(self, values: Iterable[Value]) -> list[Node]:
        nodes = (x for x in values if isinstance(x, Node) and x.kind is Kind.REAL)
        return [node for node in nodes if node not in self.found]

    def _known(self, value: Value) -> Tangents:
        return self.found.get(value, {})

    def sources(self, node: Node) -> Sequence[Value]:
        """Return the values whose tangents make up those of a node."""
        if node.op != "with_slopes":
            return () if node.op in _STEPS else node.operands
        if isinstance(node.detail, tuple):
            rule = node.detail[0]
            return () if rule in self._applied else rule.inputs
        if node not in self._slopes:
            self._slopes[node] = node.detail()
        return [operand for operand, _ in self._slopes[node]]

    def _differentiate(self, node: Node) -> Tangents:
        if self._of_jets and isinstance(node, Jet):
            return node.tangents  # type: ignore[return-value]
        if node.op == "with_slopes" and isinstance(node.detail, tuple):
            return self._by_rule(*node.detail)
        tangents = [self._known(x) for x in self.sources(node)]
        count = sum(map(len, tangents))
        if not count:
            return {}
        self.budget.spend(count)
        if node.op in _SELECTIONS:
            return _SELECTIONS[node.op](self, node, *tangents)
        return _weighted_sum(self.slopes_of(node), tangents)

    def slopes_of(self, node: Node) -> Sequence[Value]:
        """Return the derivative in each of the `sources`.

        A state may rest at zero under a root, with a tangent of zero. The infinite slope there
        would make that NaN, so for jets it counts as zero.
        """
        slopes = self._exact_slopes(node)
        if self._of_jets and node.op in _ROOTS:
            return [graph.or_zero(x) if isinstance(x, Node) else x for x in slopes]
        return slopes

    def _exact_slopes(self, node: Node) -> Sequence[Value]:
        if node.op == "with_slopes":
            return [slope for _, slope in self._slopes[node]]
        if node.op in _SLOPES:
            return _SLOPES[node.op](node, *node.operands)
        if node.op in FUNCTIONS:
            return FUNCTIONS[node.op].slopes(node, *node.operands)
        raise NotLowered(f"`{node.op}` has no derivative")

    def _by_rule(self, rule: _Rule, position: int) -> Tangents:
        if rule not in self._applied:
            tangents = [self._known(x) for x in rule.inputs]
            if not any(tangents):
                self._applied[rule] = lambda position: {}
            elif all(node.op in _LINEAR for node in rule.on_tangents):
                self._applied[rule] = self._to_all_keys(rule, tangents)
            else:
                self._applied[rule] = self._to_each_key(rule, tangents)
        return self._applied[rule](position)

    def _to_all_keys(self, rule: _Rule, tangents: list[Tangents]) -> Callable[[int], Tangents]:
        """Plain linear arithmetic is its own derivative, and taking that keeps the zeros out."""
        stand_ins, results = rule.linear_map
        # The rule's coefficients depend on the inputs, which must stay fixed.
        seeds: dict[Node, Tangents] = {x: {} for x in rule.inputs}
        seeds.update(zip(stand_ins, tangents, strict=True))
        inner = Pass(seeds, self.budget)
        return lambda position: inner.tangents_of(results[position])

    def _to_each_key(self, rule: _Rule, tangents: list[Tangents]) -> Callable[[int], Tangents]:
        """Run any other rule on the tangents themselves.

        That of a linear solve, say, solves again, so its derivative would need the rule once more.
        """
        keys = list(dict.fromkeys(key for by_key in tangents for key in by_key))
        self.budget.spend(len(keys) * len(rule.on_tangents))
        columns = {key: rule.rule([_as_node(x.get(key, 0.0)) for x in tangents]) for key in keys}
        return lambda position: {key: column[position] for key, column in columns.items()}

    def _where(self, node: Node, _: Tangents, if_true: Tangents, if_false: Tangents) -> Tangents:
        condition = node.operands[0]
        return {
            key: graph.where(condition, if_true.get(key, 0.0), if_false.get(key, 0.0))
            for key in {**if_true, **if_false}
        }

    def _table(self, node: Node, *entries: Tangents) -> Tangents:
        """A table's tangent is a dictionary from a position to the tangent of that entry."""
        columns: dict[Hashable, dict[int, Value]] = {}
        for position, tangents in enumerate(entries):
            for key, tangent in tangents.items():
                columns.setdefault(key, {})[position] = tangent
        return columns

    def _lookup(self, node: Node, columns: Tangents, _: Tangents) -> Tangents:
        table, index = node.operands
        return {key: self._read(table, key, column, index) for key, column in columns.items()}

    def _read(self, table: Node, key: Hashable, column: dict[int, Value], index: Value) -> Value:
        size = len(table.operands)
        if len(column) == 1 and size > 1:
            # A table of the states would otherwise give a table for each column of the Jacobian.
            [(position, tangent)] = column.items()
            ends = {0: ("le", index, 0), size - 1: ("le", size - 1, index)}
            is_read = graph.apply(*ends.get(position, ("eq", index, position)))
            return graph.where(is_read, tangent, 0.0)
        if (table, key) not in self._tables:
            self.budget.spend(size)
            self._tables[table, key] = graph.table([column.get(i, 0.0) for i in range(size)])
        return graph.lookup(self._tables[table, key], index)


def _as_real(value: Value) -> Value:
    return value if isinstance(value, Node) else float(value)


def _as_node(value: Value) -> Node:
    return value if isinstance(value, Node) else without_slopes(float(value))


def _weighted_sum(slopes: Sequence[Value], tangents: Sequence[Tangents]) -> Tangents:
    sums: dict[Hashable, Value] = {}
    for slope, by_key in zip(slopes, tangents, strict=True):
        if by_key and slope is None:
            raise NotLowered("a function has no derivative in one of its operands")
        for key, tangent in by_key.items():
            term = slope * tangent
            sums[key] = sums[key] + term if key in sums else term
    return sums


def _quotient_slopes(result: Node, _: Value, divisor: Value) -> tuple[Value, Value]:
    inverse = graph.apply("div", 1.0, divisor)
    return inverse, -(result * inverse)


def _copysign_slopes(result: Node, size: Value, _: Value) -> tuple[Value, Value]:
    return graph.apply("copysign", 1.0, size) * graph.apply("copysign", 1.0, result), 0.0


_ROOTS = frozenset({"sqrt", "cbrt", "pow", "any_pow", "pow_slope"})
_STEPS = frozenset({"floor", "ceil", "trunc", "rint"})
_LINEAR = frozenset(
    {"add", "sub", "neg", "mul", "div", "fma", "to_single", "where", "table", "lookup"}
)

_SLOPES: dict[str, Callable[..., Sequence[Value]]] = {
    "add": lambda result, a, b: (1.0, 1.0),
    "sub": lambda result, a, b: (1.0, -1.0),
    "mul": lambda result, a, b: (b, a),
    "product": lambda result, a, b: (b, a),
    "fma": lambda result, a, b, c: (b, a, 1.0),
    "div": _quotient_slopes,
    "neg": lambda result, x: (-1.0,),
    "abs": lambda result, x: (graph.where(x >= 0.0, 1.0, -1.0),),
    "sqrt": lambda result, x: (0.5 / result,),
    "copysign": _copysign_slopes,
    "to_single": lambda result, x: (1.0,),
}

# These pick among tangents without multiplying them, so that a NaN that is not picked stays out.
_SELECTIONS: dict[str, Callable[..., Tangents]] = {
    "where": Pass._where,
    "table": Pass._table,
    "lookup": Pass._lookup,
}
