"""The graph of scalar operations, which every pass of the compiler reads or writes.

A `Value` is a `Node` or a Python number. Nodes are told apart by identity, and the emitter merges
those that turn out equal. Only identities that also hold for NaN and infinity are applied while a
graph is built, so 0·x stays a product.

These operations are primitive. Any other name is a function in `functions.py`.

    on reals     add sub mul div neg abs sqrt floor ceil trunc rint copysign fma product to_single
                 fenced
    on wholes    add sub mul neg div rem and or xor not shift_left shift_right shift_right_signed
    on truths    and or xor not
    comparisons  lt le eq ne
    conversions  to_real to_whole bits from_bits
    others       where lookup library with_slopes

A sum and a product may be fused into one operation with one rounding, unless the product is written
as `product`. Wholes have 64 bits and wrap around. No operation is undefined for any operand: `div`
and `rem` of wholes give what JAX does, shifts count modulo 64, and `to_whole` saturates.
"""

from __future__ import annotations

import enum
import functools
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, TypeAlias


class Kind(enum.Enum):
    REAL = enum.auto()
    WHOLE = enum.auto()
    TRUTH = enum.auto()
    INDEX = enum.auto()
    """A whole number that all lanes share, such as the counter of a loop over an array."""


class Node:
    """One operation. `detail` holds what it needs beside its operands, such as a name."""

    __slots__ = ("detail", "kind", "op", "operands")

    def __init__(
        self, op: str, operands: tuple[Value, ...], kind: Kind, detail: Any = None
    ) -> None:
        self.op = op
        self.operands = operands
        self.kind = kind
        self.detail = detail

    def __bool__(self) -> bool:
        raise TypeError("A node has no value until its code runs")

    def __add__(self, other: Value) -> Node:
        return self if _is(other, 0) else apply("add", self, other)

    def __sub__(self, other: Value) -> Node:
        return self if _is(other, 0) else apply("sub", self, other)

    def __rsub__(self, other: Value) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Value) -> Node:
        return self if _is(other, 1) else -self if _is(other, -1) else apply("mul", self, other)

    def __truediv__(self, other: Value) -> Node:
        return self if _is(other, 1) else apply("div", self, other)

    def __rtruediv__(self, other: Value) -> Node:
        return apply("div", other, self)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __lt__(self, other: Value) -> Node:
        return apply("lt", self, other)

    def __le__(self, other: Value) -> Node:
        return apply("le", self, other)

    def __gt__(self, other: Value) -> Node:
        return apply("lt", other, self)

    def __ge__(self, other: Value) -> Node:
        return apply("le", other, self)

    def __and__(self, other: Value) -> Node:
        return self if other is True else apply("and", self, other)

    def __or__(self, other: Value) -> Node:
        return self if other is False else apply("or", self, other)

    def __xor__(self, other: Value) -> Node:
        return apply("xor", self, other)

    def __invert__(self) -> Node:
        return apply("not", self)

    __radd__, __rmul__, __rand__, __ror__, __rxor__ = __add__, __mul__, __and__, __or__, __xor__


class Jet(Node):
    """A real number from memory that brings its derivatives along. See `jets.py`."""

    __slots__ = ("adjoint", "tangents")

    def __init__(self, leaf: Node, tangents: dict[int, Node], adjoint: Any = None) -> None:
        super().__init__(leaf.op, (), Kind.REAL, leaf.detail)
        self.tangents = tangents
        self.adjoint = adjoint
        """The array of one number that gathers its cotangent, if there is a reverse pass."""


Value: TypeAlias = Any
"""A `Node`, a float, an int or a bool."""

_RESULT_KINDS = {
    **dict.fromkeys(("lt", "le", "eq", "ne"), Kind.TRUTH),
    **dict.fromkeys(("to_real", "from_bits"), Kind.REAL),
    **dict.fromkeys(("to_whole", "bits"), Kind.WHOLE),
}


def kind_of(*values: Value) -> Kind:
    """Return the kind of the first node. Without one, return the widest kind of the numbers."""
    for value in values:
        if isinstance(value, Node):
            return value.kind
    if all(isinstance(value, bool) for value in values):
        return Kind.TRUTH
    return Kind.WHOLE if all(isinstance(value, int) for value in values) else Kind.REAL


def apply(op: str, *operands: Value) -> Node:
    """Return an operation on operands of one kind. A Python number takes the others' kind."""
    return Node(op, operands, _RESULT_KINDS.get(op) or kind_of(*operands))


def datum(slot: int) -> Node:
    """Return the real number in one slot of the data that all lanes share."""
    return Node("datum", (), Kind.REAL, slot)


def table(entries: Sequence[Value]) -> Node:
    """Return a table for `lookup`. A run of consecutive data is read where it lies."""
    first = entries[0]
    if isinstance(first, Node) and first.op == "datum":
        slots = [x.detail if isinstance(x, Node) and x.op == "datum" else -1 for x in entries]
        if slots == list(range(first.detail, first.detail + len(entries))):
            return Node("data_table", (), Kind.REAL, range(slots[0], slots[-1] + 1))
    return Node("table", tuple(entries), kind_of(*entries))


def lookup(table: Node, index: Value) -> Node:
    """Return the entry of a table at a whole index, which is clamped to the table."""
    return Node("lookup", (table, index), table.kind)


def library(name: str, *operands: Value, needed: Value = True, otherwise: Value = 0.0) -> Node:
    """Return a real function of the C library where it is `needed`, and `otherwise` elsewhere.

    It is called lane by lane, and not at all if no lane needs it. `any_pow` is our own, and takes
    all lanes at once.
    """
    return Node("library", (needed, otherwise, *operands), Kind.REAL, name)


def with_slopes(value: Value, slopes: Callable[[], Sequence[tuple[Value, Value]]]) -> Value:
    """Return `value` with another derivative, given as pairs of an operand and the slope in it."""
    return Node("with_slopes", (value,), kind_of(value), slopes)


def where(condition: Value, if_true: Value, if_false: Value) -> Value:
    if isinstance(condition, bool):
        return if_true if condition else if_false
    if if_true is if_false:
        return if_true
    return Node("where", (condition, if_true, if_false), kind_of(if_true, if_false))


def equal(a: Value, b: Value) -> Node:
    return apply("eq", a, b)


def unequal(a: Value, b: Value) -> Node:
    """This is true if either is NaN."""
    return apply("ne", a, b)


def negation(truth: Value) -> Value:
    return not truth if isinstance(truth, bool) else ~truth


def larger(a: Value, b: Value) -> Value:
    """Return b if either is NaN. Processors have this form as one instruction."""
    return where(a > b, a, b)


def smaller(a: Value, b: Value) -> Value:
    """Return b if either is NaN."""
    return where(a < b, a, b)


def sign(x: Value) -> Value:
    """Return 1, −1, or 0 for both zero and NaN."""
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


def is_finite(x: Value) -> Value:
    return abs(x) < float("inf")


def or_zero(x: Value) -> Value:
    """Return zero in place of a number that is not finite."""
    return where(is_finite(x), x, 0.0)


def total(terms: Iterable[Value]) -> Value:
    return functools.reduce(operator.add, terms, 0.0)


def dot(weights: Iterable[float], values: Iterable[Value]) -> Value:
    """Return a weighted sum, without the terms whose known weight is zero."""
    return total(x * float(weight) for weight, x in zip(weights, values, strict=True) if weight)


def polynomial(x: Value, coefficients: Sequence[Value]) -> Value:
    """Evaluate by Horner's rule. The coefficients start with the lowest degree."""
    return functools.reduce(lambda value, lower: value * x + lower, reversed(coefficients))


def in_order(results: Iterable[Value], known: Container[Node] = ()) -> Iterator[Node]:
    """Yield the nodes that the results need, each after its operands, except those `known`.

    This does not recurse, since a long loop unrolls into a chain deeper than Python's stack.
    """
    seen: set[Node] = set()
    stack = [(x, False) for x in reversed(list(results)) if isinstance(x, Node)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen and node not in known:
            seen.add(node)
            stack.append((node, True))
            stack += [(x, False) for x in reversed(node.operands) if isinstance(x, Node)]


def _is(value: Value, number: int) -> bool:
    return not isinstance(value, Node) and value == number
