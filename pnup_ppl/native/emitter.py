"""Write the text of one LLVM module: its functions, and the instructions for nodes.

The text holds only numbers and names of our own making, so nothing that a user or a file has named
can reach it.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pnup_ppl.native.functions import FUNCTIONS
from pnup_ppl.native.graph import Kind, Node, Value, in_order, kind_of, larger, smaller
from pnup_ppl.native.instructions import INSTRUCTIONS, SCALAR_TYPES, constant

WORD = 8
"""The bytes of every number in memory. A truth is kept as a whole."""


class Body:
    """A function that is being written."""

    def __init__(self, head: str = "") -> None:
        self.head = head
        self.pauses = False
        self.locals: list[str] = []
        self.lines: list[str] = []
        self.names: dict[Any, str] = {}
        """The name of each node, and of each pure instruction, that is at hand in this block."""


class Emitter:
    """`allocate` reserves so many vectors of the workspace, and returns the place of the first."""

    def __init__(self, width: int, allocate: Callable[[int], int]) -> None:
        self._set_width(width)
        self.definitions: dict[str, str] = {}
        self.allocate = allocate
        self.slots = 0
        """How many numbers the data must hold."""
        self._numbers = itertools.count()
        self.body = Body()

    @contextlib.contextmanager
    def widened(self, width: int) -> Iterator[None]:
        """Emit arithmetic on longer vectors than those of the workspace."""
        own = self.width
        self._set_width(width)
        yield
        self._set_width(own)

    def new_name(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    @contextlib.contextmanager
    def function(self, name: str, head: str) -> Iterator[None]:
        outer, self.body = self.body, Body(head)
        self.definitions[name] = ""
        yield
        body = self.body
        lines = [f"define {body.head} {{", "start:", *body.locals, *body.lines, "}"]
        self.definitions[name] = "\n".join(lines)
        self.body = outer

    def line(self, text: str) -> None:
        self.body.lines.append(text)

    def put(self, instruction: str) -> str:
        name = self.new_name("%v")
        self.body.lines.append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """Like `put`, for an instruction that gives the same whenever it is repeated."""
        names = self.body.names
        if instruction not in names:
            names[instruction] = self.put(instruction)
        return names[instruction]

    def local(self, type_: str) -> str:
        name = self.new_name("%v")
        self.body.locals.append(f"{name} = alloca {type_}")
        return name

    def begin(self, block: str) -> None:
        self.line(f"{block}:")

    @contextlib.contextmanager
    def branch(self, condition: str) -> Iterator[None]:
        """Run the enclosed instructions only if a scalar condition holds."""
        then, after = self.new_name("then"), self.new_name("after")
        self.line(f"br i1 {condition}, label %{then}, label %{after}")
        self.begin(then)
        with self._scope():
            yield
        self.line(f"br label %{after}")
        self.begin(after)

    @contextlib.contextmanager
    def loop(self, condition: Callable[[], str]) -> Iterator[None]:
        test, body, after = (self.new_name(x) for x in ("test", "body", "after"))
        self.line(f"br label %{test}")
        self.begin(test)
        with self._scope():
            self.line(f"br i1 {condition()}, label %{body}, label %{after}")
            self.begin(body)
            yield
        self.line(f"br label %{test}")
        self.begin(after)

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Forget what is computed in here, since the code that follows may run without it."""
        names = self.body.names
        known = len(names)
        yield
        while len(names) > known:
            names.popitem()

    def name(self, value: Value, kind: Kind | None = None) -> str:
        """Return the operand for a value, after emitting whatever it still needs."""
        if not isinstance(value, Node):
            return constant(value, kind or kind_of(value))
        names = self.body.names
        if value not in names:
            for node in in_order([value], known=names):
                names[node] = self._emit(node)
        return names[value]

    def typed(self, value: Value, kind: Kind) -> str:
        return f"{self.types[kind]} {self.name(value, kind)}"

    def any(self, truth: Value) -> str:
        lanes = self.typed(truth, Kind.TRUTH)
        return self.pure(f"call i1 @llvm.vector.reduce.or.v{self.width}i1({lanes})")

    def spread(self, scalar: str, kind: Kind) -> str:
        """Return a vector with one scalar in all its lanes."""
        vector = self.types[kind]
        first = self.pure(f"insertelement {vector} poison, {SCALAR_TYPES[kind]} {scalar}, i32 0")
        return self.pure(
            f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )

    def cell(self, place: Value) -> str:
        """Return the address of a vector in the workspace."""
        index = self.typed(place, Kind.INDEX)
        return self.pure(f"getelementptr inbounds {self.types[Kind.REAL]}, ptr %work, {index}")

    def load(self, address: str, kind: Kind) -> str:
        stored = Kind.WHOLE if kind is Kind.TRUTH else kind
        value = self.put(f"load {self.types[stored]}, ptr {address}, align {WORD}")
        return self._restored(value, kind)

    def store(self, address: str, value: Value, kind: Kind) -> None:
        operand = self.typed(value, kind)
        if kind is Kind.TRUTH:
            wholes = self.types[Kind.WHOLE]
            operand = f"{wholes} {self.pure(f'sext {operand} to {wholes}')}"
        self.line(f"store {operand}, ptr {address}, align {WORD}")

    def listed(self, word: int, type_: str) -> str:
        """Return a word of the directory, which holds the addresses and lengths of the buffers."""
        address = self.pure(f"getelementptr inbounds i64, ptr %directory, i64 {word}")
        return self.pure(f"load {type_}, ptr {address}")

    def gather(self, base: str, index: Value, kind: Kind) -> str:
        """Read each lane's word at its own index, which must be in bounds."""
        stored = Kind.WHOLE if kind is Kind.TRUTH else kind
        vector, code = self.types[stored], "f64" if stored is Kind.REAL else "i64"
        value = self.put(
            f"call {vector} @llvm.masked.gather.v{self.width}{code}.v{self.width}p0"
            f"({self.addresses(base, index)}, {self.typed(True, Kind.TRUTH)}, {vector} poison)"
        )
        return self._restored(value, kind)

    def scatter(self, base: str, index: Value, value: Value, mask: Value) -> None:
        """Write the real of each lane in the mask at its own index, which must be in bounds."""
        self.line(
            f"call void @llvm.masked.scatter.v{self.width}f64.v{self.width}p0"
            f"({self.typed(value, Kind.REAL)}, {self.addresses(base, index)}, "
            f"{self.typed(mask, Kind.TRUTH)})"
        )

    def addresses(self, base: str, index: Value) -> str:
        pointers = self.pure(f"getelementptr i64, ptr {base}, {self.typed(index, Kind.WHOLE)}")
        return f"<{self.width} x ptr> align {WORD} {pointers}"

    def lanes(self) -> Node:
        """Return each lane's own number."""
        return named(f"<{', '.join(f'i64 {i}' for i in range(self.width))}>", Kind.WHOLE)

    def _set_width(self, width: int) -> None:
        self.width = width
        self.types = {kind: f"<{width} x {scalar}>" for kind, scalar in SCALAR_TYPES.items()}
        self.types[Kind.INDEX] = "i64"
        self._fields = {
            "R": self.types[Kind.REAL],
            "W": self.types[Kind.WHOLE],
            "B": self.types[Kind.TRUTH],
            "width": width,
        }

    def _restored(self, value: str, kind: Kind) -> str:
        if kind is not Kind.TRUTH:
            return value
        return self.put(f"icmp slt {self.types[Kind.WHOLE]} {value}, zeroinitializer")

    def _emit(self, node: Node) -> str:
        special = _SPECIAL.get(node.op)
        if special is not None:
            return special(self, node)
        kind = kind_of(*node.operands)
        row = INSTRUCTIONS[kind].get(node.op)
        if row is None:
            return self._call(node.op, node.operands)
        operands = [self.name(x, kind) for x in node.operands]
        fields = {**self._fields, "T": self.types[kind]}
        for number, instruction in enumerate(row):
            result = fields[f"r{number}"] = self.pure(instruction.format(*operands, **fields))
        return result

    def _call(self, name: str, operands: Sequence[Value], attribute: str = "inlinehint") -> str:
        """Call one of the `FUNCTIONS`, and define it first if this module has not."""
        reals, own = self.types[Kind.REAL], f"of_{name}.{self.width}"
        if own not in self.definitions:
            parameters = [named(f"%x{i}", Kind.REAL) for i in range(len(operands))]
            listed = ", ".join(self.typed(x, Kind.REAL) for x in parameters)
            with self.function(own, f"internal {reals} @{own}({listed}) {attribute}"):
                self.line(f"ret {self.typed(FUNCTIONS[name].expand(*parameters), Kind.REAL)}")
        listed = ", ".join(self.typed(x, Kind.REAL) for x in operands)
        return self.pure(f"call {reals} @{own}({listed})")

    def _where(self, node: Node) -> str:
        condition, *sides = node.operands
        listed = ", ".join(self.typed(x, node.kind) for x in sides)
        return self.pure(f"select {self.typed(condition, Kind.TRUTH)}, {listed}")

    def _datum(self, node: Node) -> str:
        return self.spread(self.pure(f"load double, ptr {self._data_at(node.detail)}"), Kind.REAL)

    def _data_at(self, slot: int, count: int = 1) -> str:
        self.slots = max(self.slots, slot + count)
        return self.pure(f"getelementptr inbounds double, ptr {self.listed(0, 'ptr')}, i64 {slot}")

    def _table(self, node: Node) -> str:
        start = self.allocate(len(node.operands))
        for offset, entry in enumerate(node.operands):
            self.store(self.cell(start + offset), entry, node.kind)
        return self.cell(start)

    def _lookup(self, node: Node) -> str:
        table, index = node.operands
        last = len(table.operands or table.detail) - 1
        index = smaller(larger(named(self.name(index, Kind.WHOLE), Kind.WHOLE), 0), last)
        if table.op != "data_table":
            index = index * self.width + self.lanes()
        return self.gather(self.name(table), index, node.kind)

    def _library(self, node: Node) -> str:
        needed, otherwise, *operands = node.operands
        name, reals = node.detail, self.types[Kind.REAL]
        result = self.local(reals)
        self.store(result, otherwise, Kind.REAL)
        with self.branch(self.any(needed)):
            if name == "any_pow":
                called = named(self._call(name, operands, "noinline"), Kind.REAL)
            else:
                called = named(self._call_by_lane(name, operands), Kind.REAL)
            self.store(result, Node("where", (needed, called, otherwise), Kind.REAL), Kind.REAL)
        return self.load(result, Kind.REAL)

    def _call_by_lane(self, name: str, operands: Sequence[Value]) -> str:
        own = f"each_{name}.{self.width}"
        if own not in self.definitions:
            self._define_by_lane(name, own, len(operands))
        listed = ", ".join(self.typed(x, Kind.REAL) for x in operands)
        return self.put(f"call {self.types[Kind.REAL]} @{own}({listed})")

    def _define_by_lane(self, name: str, for_all: str, count: int) -> None:
        reals = self.types[Kind.REAL]
        self.definitions[name] = f"declare double @{name}({', '.join(['double'] * count)})"
        listed = ", ".join(f"{reals} %x{i}" for i in range(count))
        with self.function(for_all, f"internal {reals} @{for_all}({listed}) noinline"):
            result = "poison"
            for lane in range(self.width):
                own = [self.put(f"extractelement {reals} %x{i}, i32 {lane}") for i in range(count)]
                value = self.put(f"call double @{name}({', '.join(f'double {x}' for x in own)})")
                result = self.put(f"insertelement {reals} {result}, double {value}, i32 {lane}")
            self.line(f"ret {reals} {result}")


def named(name: str, kind: Kind) -> Node:
    """Return a node for a value that has been emitted already."""
    return Node("named", (), kind, name)


_SPECIAL: dict[str, Callable[[Emitter, Node], str]] = {
    "named": lambda _, node: node.detail,
    "where": Emitter._where,
    "with_slopes": lambda emitter, node: emitter.name(node.operands[0], node.kind),
    "datum": Emitter._datum,
    "cell": lambda emitter, node: emitter.load(emitter.cell(node.detail), node.kind),
    "table": Emitter._table,
    "data_table": lambda emitter, node: emitter._data_at(node.detail.start, len(node.detail)),
    "stored_table": lambda emitter, node: emitter.cell(node.detail.start),
    "lookup": Emitter._lookup,
    "library": Emitter._library,
}
"""The operations that need more than a row of `INSTRUCTIONS`."""
