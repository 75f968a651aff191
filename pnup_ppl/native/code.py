"""Write a program for all lanes at once, as if it were for one.

    with code.when(error > 1):         # Skipped unless some lane needs it.
        self.dt = self.dt / 2          # Only the lanes that need it change.

The Python statements run once, and leave instructions behind. Reading a variable or an array loads
it there and then. All else is a graph, which is emitted where it is stored or tested.

All arrays lie in one *workspace* on the heap, so the stack holds only registers. They keep their
values from one call to the next, so a program can return and later go on. *Buffers* are the
caller's NumPy arrays, and every index into one is checked against its length.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pnup_ppl.native import jets, pausing
from pnup_ppl.native.arrays import Array, Buffer, Local
from pnup_ppl.native.emitter import Emitter, named
from pnup_ppl.native.graph import Kind, Node, Value, apply, equal
from pnup_ppl.native.instructions import SCALAR_TYPES, float_mode, scalar_constant
from pnup_ppl.native.machine import ENTRY, Target, host

_MOST_UNROLLED = 4
"""A loop of so few passes is written out. Beyond that, compiling costs more than running gains."""
_POINTERS = "ptr %work, ptr %directory"
_UNSHARED_POINTERS = "ptr noalias %work, ptr noalias readonly %directory"
"""This holds for a routine that does not pause, and lets LLVM keep more in registers."""
_COROUTINE = "noinline presplitcoroutine"


class _Routine(NamedTuple):
    name: str
    frame: int | None
    """Only a routine that pauses has one."""


class Code:
    """The layout of a workspace, and the module that is being written for it.

    Several modules may be written in turn. They share the arrays, and one can call another as a
    hook.
    """

    emitter: Emitter
    mask: Value
    """The lanes that a store changes."""

    def __init__(
        self,
        width: int | None = None,
        target: Target | None = None,
        *,
        parts: jets.Parts = jets.NO_DERIVATIVES,
        has_adjoints: bool = False,
    ) -> None:
        self.parts = parts
        self.has_adjoints = has_adjoints
        """These two say what an array holds beside its values, if it is `carried`."""
        self.state: list[int] = []
        """The places of all that `array` has given out, but for adjoints."""
        self.target = target or host()
        self.width = width or self.target.width
        self.size = 0
        """The vectors in the workspace."""
        self.directory = {"data": 0}
        """Where the address of each buffer or hook is listed. A length follows each address."""
        self.slots = 0
        """The length of "data". Its slots are known while writing, and are checked only once."""
        self.services: list[str] = []
        self.request = self.scratch(1)
        """The number of the service that the code has paused for, counted from 1, or else 0."""
        self.places = self.scratch(2)
        """Each lane's number among those of all copies of the workspace, and their count."""
        self._routines: dict[Callable[[], None], _Routine] = {}

    def module(self, main: Callable[[], None], *, is_hook: bool = False) -> str:
        """Return the text of a module whose entry runs `main`, or goes on where that has paused.

        A hook is called by another module. Any other entry takes each copy of the workspace whose
        request is the one that has been `served`.
        """
        self.emitter = emitter = Emitter(self.width, self._allocate)
        self.mask, self._routines = True, {}
        name = ENTRY if is_hook else "one_copy"
        with emitter.function(name, f"{'' if is_hook else 'internal '}void @{name}({_POINTERS})"):
            routine = self._written(main, inline=True)
            if routine.frame is None:
                self._start(routine)
            else:
                is_paused = self.request[0] > 0
                with emitter.branch(emitter.any(is_paused)):
                    pausing.resume(emitter, routine.frame)
                with emitter.branch(emitter.any(~is_paused)):
                    self._start(routine)
            emitter.line("ret void")
        if not is_hook:
            self._write_entry()
        self.slots = max(self.slots, emitter.slots)
        return "\n".join(emitter.definitions.values())

    def call(self, routine: Callable[[], None], *, inline: bool = False) -> None:
        """Call a routine. It is written once, however often it is called."""
        written = self._written(routine, inline=inline)
        self._start(written)
        if written.frame is not None:
            with self._while_paused():
                pausing.resume(self.emitter, written.frame)

    def call_hook(self, name: str, *, may_pause: bool = False) -> None:
        """Call a module that is given when the code runs. It works on all lanes."""
        call = f"call void {self.emitter.listed(self._listed(name), 'ptr')}({_POINTERS})"
        self.emitter.line(call)
        if may_pause:
            with self._while_paused():
                self.emitter.line(call)

    def pause(self, service: str) -> None:
        """Wait until a Python function of this name has run. It works on all lanes."""
        if service not in self.services:
            self.services.append(service)
        self.request[0] = self.services.index(service) + 1.0
        pausing.suspend(self.emitter)
        self.request[0] = 0.0

    def array(self, length: int, kind: Kind = Kind.REAL, *, carried: bool = False) -> Array:
        """Return an array for what each lane must remember."""
        array = self.scratch(length, kind, carried=carried).masked()
        self.state += range(array.start, array.start + len(array.by_part()) * length)
        return array

    def scratch(self, length: int, kind: Kind = Kind.REAL, *, carried: bool = False) -> Array:
        """Return an array whose stores ignore the mask, which is quicker."""
        if not (carried and len(self.parts) > 1):
            return Array(self, self._allocate(length), length, kind, is_masked=False)
        start = self._allocate((len(self.parts) + self.has_adjoints) * length)
        return Array(self, start, length, kind, is_masked=False, stride=length)

    def local(self, value: Value, *, carried: bool = False) -> Local:
        return Local(self, value, self.parts if carried else jets.NO_DERIVATIVES)

    def buffer(self, name: str) -> Buffer:
        return Buffer(self, self._listed(name))

    def constants(self, values: Sequence[Any], kind: Kind) -> Callable[[Value], Value]:
        """Return a function that reads a list of reals or indices at an index from `range`."""
        emitter, scalar = self.emitter, SCALAR_TYPES[kind]
        name = emitter.new_name("@constants")
        listed = ", ".join(f"{scalar} {scalar_constant(x, kind)}" for x in values)
        emitter.definitions[name] = (
            f"{name} = private constant [{len(values)} x {scalar}] [{listed}]"
        )

        def at(index: Value) -> Value:
            if not isinstance(index, Node):
                return values[index]
            address = emitter.pure(f"getelementptr {scalar}, ptr {name}, i64 {emitter.name(index)}")
            value = emitter.pure(f"load {scalar}, ptr {address}")
            return named(value if kind is Kind.INDEX else emitter.spread(value, kind), kind)

        return at

    def compute(self, *values: Value) -> None:
        """Emit values now, so that a loop or a branch that follows does not compute them anew."""
        for value in values:
            self.emitter.name(value)

    def lanes(self) -> tuple[Node, Node]:
        """Return each lane's number and the number of lanes, over all copies of the workspace."""
        return apply("to_whole", self.places[0]), apply("to_whole", self.places[1])

    def spread(self, index: Value) -> Value:
        """Return an index as a whole number in every lane."""
        if not isinstance(index, Node):
            return index
        return named(self.emitter.spread(self.emitter.name(index), Kind.WHOLE), Kind.WHOLE)

    def any(self, truth: Value) -> Node:
        """Tell every lane whether any has this truth, whatever the mask."""
        return named(self.emitter.spread(self.emitter.any(truth), Kind.TRUTH), Kind.TRUTH)

    def where(self, condition: Value) -> contextlib.AbstractContextManager[None]:
        """Let the enclosed stores change only the lanes in which the condition holds."""
        return self._masked(self.mask & condition)

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Like `where`, but skip the enclosed code if there is no such lane."""
        with self.where(condition), self.emitter.branch(self.emitter.any(self.mask)):
            yield

    @contextlib.contextmanager
    def loop(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Repeat the enclosed code in the lanes where the condition holds, while there are any."""
        with self._masked(self.mask):

            def test() -> str:
                self.mask = self.mask & condition()
                return self.emitter.any(self.mask)

            with self.emitter.loop(test):
                yield

    def range(self, count: Value, *, unrolled: int = _MOST_UNROLLED) -> Iterator[Value]:
        """Loop over indices that all lanes share. Python sees one pass, unless it is unrolled."""
        if isinstance(count, int) and count <= max(unrolled, 1):
            yield from range(count)
            return
        emitter = self.emitter
        stop, counter = emitter.name(count, Kind.INDEX), emitter.local("i64")
        emitter.store(counter, 0, Kind.INDEX)

        def test() -> str:
            return emitter.put(f"icmp slt i64 {emitter.load(counter, Kind.INDEX)}, {stop}")

        with emitter.loop(test):
            index = named(emitter.load(counter, Kind.INDEX), Kind.INDEX)
            yield index
            emitter.store(counter, index + 1, Kind.INDEX)

    def each(self, indices: Sequence[int], count: int) -> Iterator[Value]:
        """Loop over at least these indices, all below `count`. A few of them are written out."""
        return iter(indices) if len(indices) <= _MOST_UNROLLED else self.range(count)

    @contextlib.contextmanager
    def _masked(self, mask: Value) -> Iterator[None]:
        outer, self.mask = self.mask, mask
        yield
        self.mask = outer

    def _written(self, routine: Callable[[], None], *, inline: bool) -> _Routine:
        if routine not in self._routines:
            emitter, frame = self.emitter, None
            name, mask = emitter.new_name("routine"), f"{emitter.types[Kind.TRUTH]} %mask"
            attribute = "alwaysinline" if inline else "noinline"
            head = f"internal void @{name}({_UNSHARED_POINTERS}, {mask}) {attribute}"
            with emitter.function(name, head), self._masked(named("%mask", Kind.TRUTH)):
                routine()
                if emitter.body.pauses:
                    frame = pausing.as_coroutine(emitter)
                    emitter.body.head = f"internal void @{name}({_POINTERS}, {mask}) {_COROUTINE}"
                emitter.line("ret void")
            self._routines[routine] = _Routine(name, frame)
        return self._routines[routine]

    def _start(self, routine: _Routine) -> None:
        mask = self.emitter.typed(self.mask, Kind.TRUTH)
        self.emitter.line(f"call void @{routine.name}({_POINTERS}, {mask})")

    @contextlib.contextmanager
    def _while_paused(self) -> Iterator[None]:
        with self.emitter.loop(lambda: self.emitter.any(self.request[0] > 0)):
            pausing.suspend(self.emitter)
            yield

    def _write_entry(self) -> None:
        emitter = self.emitter
        emitter.definitions["flush"] = float_mode(self.target)
        parameters = "ptr %first, ptr %directory, i64 %copies, i64 %stride, double %served"
        with emitter.function(ENTRY, f"void @{ENTRY}({parameters})"):
            before = emitter.put("call i1 @flush(i1 true)")
            served = named(emitter.spread("%served", Kind.REAL), Kind.REAL)
            for copy in self.range(named("%copies", Kind.INDEX)):
                offset = emitter.name(copy * named("%stride", Kind.INDEX))
                emitter.line(f"%work = getelementptr i8, ptr %first, i64 {offset}")
                with emitter.branch(emitter.any(equal(self.request[0], served))):
                    emitter.line(f"call void @one_copy({_POINTERS})")
            emitter.put(f"call i1 @flush(i1 {before})")
            emitter.line("ret void")

    def _allocate(self, vectors: int) -> int:
        self.size += vectors
        return self.size - vectors

    def _listed(self, name: str) -> int:
        return self.directory.setdefault(name, 2 * len(self.directory))
