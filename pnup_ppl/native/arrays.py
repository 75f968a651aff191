"""The memory that a program reads and writes: its workspace, its registers, and the caller's."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from pnup_ppl.native import jets
from pnup_ppl.native.emitter import Emitter, named
from pnup_ppl.native.graph import Kind, Node, Value, apply, kind_of, larger, smaller, where


class Writer(Protocol):
    """What is needed here of `Code`, which describes these members."""

    emitter: Emitter
    mask: Value
    width: int
    parts: jets.Parts
    has_adjoints: bool

    def range(self, count: Value, *, unrolled: int = ...) -> Iterator[Value]: ...

    def spread(self, index: Value) -> Value: ...


@dataclasses.dataclass(eq=False)
class Array:
    """Vectors in the workspace. An index is an int, or comes from `Code.range` over its length."""

    code: Writer
    start: Value
    length: int
    kind: Kind
    is_masked: bool
    stride: int | None = None
    """If it is carried, the distance from one part of its jets to the next. Adjoints come last."""

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Value) -> Node:
        def load(part: Array) -> Node:
            return named(self.code.emitter.load(part._address(index), self.kind), self.kind)

        return load(self) if self.stride is None else self._jet(load)

    def __setitem__(self, index: Value, value: Value) -> None:
        if self.stride is not None:
            expanded = jets.expand([value], self.code.parts)
            for part, (coefficient,) in zip(self.by_part(), expanded, strict=True):
                part[index] = coefficient
            return
        if self.is_masked and self.code.mask is not True:
            # Without the fence, LLVM makes a masked store, which is slow on processors with AVX2.
            old = apply("fenced", self[index]) if self.kind is Kind.REAL else self[index]
            value = Node("where", (self.code.mask, value, old), self.kind)
        self.code.emitter.store(self._address(index), value, self.kind)

    def part(self, start: Value, length: int) -> Array:
        return dataclasses.replace(self, start=self.start + start, length=length)

    def masked(self) -> Array:
        """Return the same vectors, with stores that keep to the mask."""
        return dataclasses.replace(self, is_masked=True)

    def unmasked(self) -> Array:
        return dataclasses.replace(self, is_masked=False)

    @property
    def values(self) -> Array:
        """The same vectors without their derivatives."""
        return dataclasses.replace(self, stride=None)

    def by_part(self) -> list[Array]:
        """Return the values and, if it is carried, each further part of its jets."""
        count = 1 if self.stride is None else len(self.code.parts)
        return [self.values.part(i * (self.stride or 0), self.length) for i in range(count)]

    @property
    def adjoint(self) -> Array:
        """The cotangents of a carried array, in a program that has a reverse pass."""
        assert self.stride is not None
        assert self.code.has_adjoints
        return self.values.part(len(self.code.parts) * self.stride, self.length).masked()

    def assign(self, source: Array | Value) -> None:
        """Copy another array, or fill this one with a value."""
        for i in self.code.range(self.length):
            self[i] = source[i] if isinstance(source, Array) else source

    def add(self, source: Array) -> None:
        for i in self.code.range(self.length):
            self[i] += source[i]

    def by_lane(self, index: Value) -> Node:
        """Read each lane's own entry. The index is clamped."""

        def gather(part: Array) -> Node:
            value = self.code.emitter.gather(part._address(0), part._words(index), self.kind)
            return named(value, self.kind)

        return gather(self) if self.stride is None else self._jet(gather)

    def add_by_lane(self, index: Value, value: Value) -> None:
        total = self.by_lane(index) + value
        self.code.emitter.scatter(self._address(0), self._words(index), total, self.code.mask)

    def leaves(self) -> list[Node]:
        """Return nodes that load the entries only once a routine needs them."""
        if self.stride is None:
            return [Node("cell", (), self.kind, self.start + i) for i in range(self.length)]
        by_entry = zip(*(part.leaves() for part in self.by_part()), strict=True)
        return [
            jets.jet(
                dict(zip(self.code.parts, cells, strict=True)),
                self.adjoint.part(i, 1) if self.code.has_adjoints else None,
            )
            for i, cells in enumerate(by_entry)
        ]

    def _jet(self, load: Callable[[Array], Node]) -> Node:
        return jets.jet(dict(zip(self.code.parts, map(load, self.by_part()), strict=True)))

    def _words(self, index: Value) -> Value:
        emitter = self.code.emitter
        index = named(emitter.name(index, Kind.WHOLE), Kind.WHOLE)
        return smaller(larger(index, 0), self.length - 1) * self.code.width + emitter.lanes()

    def _address(self, index: Value) -> str:
        if isinstance(index, int) and not 0 <= index < self.length:
            raise IndexError(f"index {index} in an array of {self.length} vectors")
        return self.code.emitter.cell(self.start + index)


class Variable:
    """One vector in the workspace, as an attribute of a class whose instances have a `code`."""

    def __init__(self, kind: Kind = Kind.REAL, *, carried: bool = False) -> None:
        self._kind, self._carried = kind, carried

    def __set_name__(self, owner: type, name: str) -> None:
        self._key = f"_cell_of_{name}"

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self.cell(instance)[0]

    def __set__(self, instance: Any, value: Value) -> None:
        self.cell(instance)[0] = value

    def place(self, instance: Any, cell: Array) -> None:
        """Let an instance use a given vector, such as one row of a larger array."""
        vars(instance)[self._key] = cell

    def cell(self, instance: Any) -> Array:
        if self._key not in vars(instance):
            vars(instance)[self._key] = instance.code.array(1, self._kind, carried=self._carried)
        return vars(instance)[self._key]


class Local:
    """A value that changes within one routine, and can so stay in a register."""

    def __init__(self, code: Writer, value: Value, parts: jets.Parts) -> None:
        self._code, self._kind, self._mask = code, kind_of(value), code.mask
        reals = code.emitter.types[Kind.REAL]
        self._addresses = {part: code.emitter.local(reals) for part in parts}
        self.value = value

    @property
    def value(self) -> Value:
        load, kind = self._code.emitter.load, self._kind
        return jets.jet({part: named(load(x, kind), kind) for part, x in self._addresses.items()})

    @value.setter
    def value(self, value: Value) -> None:
        if self._code.mask is not self._mask:
            value = where(self._code.mask, value, self.value)
        expanded = jets.expand([value], tuple(self._addresses))
        for address, (coefficient,) in zip(self._addresses.values(), expanded, strict=True):
            self._code.emitter.store(address, coefficient, self._kind)


class Buffer:
    """A flat array of float64 that is given when the code runs. It is never empty."""

    def __init__(self, code: Writer, word: int) -> None:
        self._code, self._word = code, word

    @property
    def length(self) -> Node:
        return named(self._code.emitter.listed(self._word + 1, "i64"), Kind.INDEX)

    def shared(self, index: Value) -> Node:
        """Give every lane the entry at one index, or the last entry if that is beyond it."""
        return named(self._code.emitter.spread(self._scalar(index), Kind.REAL), Kind.REAL)

    def run(self, start: Value) -> Node:
        """Give the lanes the entries from one index on, or zero beyond the end."""
        code, emitter = self._code, self._code.emitter
        lanes = named(f"<{', '.join(f'i64 {i}' for i in range(code.width))}>", Kind.WHOLE)
        is_inside = (code.spread(start) >= 0) & (lanes < code.spread(self.length - start))
        address = emitter.pure(
            f"getelementptr double, ptr {self._address}, {emitter.typed(start, Kind.INDEX)}"
        )
        vector = emitter.types[Kind.REAL]
        return named(
            emitter.put(
                f"call {vector} @llvm.masked.load.v{code.width}f64.p0(ptr {address}, "
                f"{emitter.typed(is_inside, Kind.TRUTH)}, {vector} zeroinitializer)"
            ),
            Kind.REAL,
        )

    def index(self, index: Value, below: int) -> Node:
        """Read an entry as an index into an array of that length."""
        emitter = self._code.emitter
        whole = emitter.put(f"call i64 @llvm.fptoui.sat.i64.f64(double {self._scalar(index)})")
        clamped = emitter.put(f"call i64 @llvm.umin.i64(i64 {whole}, i64 {below - 1})")
        return named(clamped, Kind.INDEX)

    def __getitem__(self, index: Value) -> Node:
        """Read each lane's own entry. The index is clamped."""
        inside = larger(smaller(index, self._code.spread(self.length - 1)), 0)
        return named(self._code.emitter.gather(self._address, inside, Kind.REAL), Kind.REAL)

    def __setitem__(self, index: Value, value: Value) -> None:
        """Write each lane's own entry, unless the lane is masked or its index is out of bounds."""
        code, emitter = self._code, self._code.emitter
        is_inside = (index >= 0) & (index < code.spread(self.length))
        emitter.scatter(self._address, index, value, code.mask & is_inside)

    def write_run(self, start: Value, array: Array) -> None:
        """Write an array from each lane's own index on, unless the lane is masked or it won't fit.

        A scatter takes some processors ten times as long as these plain stores. The other lanes
        write to a spare place, since a branch on each would often be mispredicted.
        """
        code, emitter = self._code, self._code.emitter
        starts = self._starts_of_runs(start, len(array))
        for i in code.range(len(array)):
            entry, index = emitter.cell(array.start + i), emitter.typed(i, Kind.INDEX)
            for lane, first in enumerate(starts):
                source = emitter.put(f"getelementptr double, ptr {entry}, i64 {lane}")
                value = emitter.put(f"load volatile double, ptr {source}")
                place = emitter.put(f"getelementptr double, ptr {first}, {index}")
                emitter.line(f"store double {value}, ptr {place}")

    def read_run(self, start: Value, array: Array) -> None:
        """Undo `write_run`. Plain loads are quicker than a gather too."""
        code, emitter = self._code, self._code.emitter
        starts, type_ = self._starts_of_runs(start, len(array)), emitter.types[Kind.REAL]
        for i in code.range(len(array), unrolled=1):
            vector, index = "poison", emitter.typed(i, Kind.INDEX)
            for lane, first in enumerate(starts):
                place = emitter.put(f"getelementptr double, ptr {first}, {index}")
                value = emitter.put(f"load double, ptr {place}")
                vector = emitter.put(f"insertelement {type_} {vector}, double {value}, i32 {lane}")
            array[i] = named(vector, Kind.REAL)

    def _starts_of_runs(self, start: Value, length: int) -> list[str]:
        """Return each lane's address, which is that of a spare place if it is to be left out."""
        code, emitter = self._code, self._code.emitter
        fits = (start >= 0) & (start + length <= code.spread(self.length))
        spare = emitter.cell(emitter.allocate(-(-length // code.width)))
        pointers = f"<{code.width} x ptr>"
        wanted, unwanted = (
            emitter.put(f"getelementptr double, ptr {base}, {emitter.typed(index, Kind.WHOLE)}")
            for base, index in ((self._address, start), (spare, 0))
        )
        is_wanted = emitter.typed(code.mask & fits, Kind.TRUTH)
        chosen = emitter.put(f"select {is_wanted}, {pointers} {wanted}, {pointers} {unwanted}")
        return [
            emitter.put(f"extractelement {pointers} {chosen}, i32 {i}") for i in range(code.width)
        ]

    @property
    def _address(self) -> str:
        return self._code.emitter.listed(self._word, "ptr")

    def _scalar(self, index: Value) -> str:
        emitter = self._code.emitter
        wanted, last = (emitter.typed(x, Kind.INDEX) for x in (index, self.length - 1))
        inside = emitter.pure(f"call i64 @llvm.umin.i64({wanted}, {last})")
        address = emitter.pure(f"getelementptr double, ptr {self._address}, i64 {inside}")
        return emitter.put(f"load double, ptr {address}")
