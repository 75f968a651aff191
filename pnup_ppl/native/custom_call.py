"""Run machine code within a program of XLA, with no Python in between.

The workspace is one more buffer of the call, so calls on several devices share no memory. Code
that pauses stands in a loop of XLA, which computes what it has paused for and calls it again.

A program names its custom call by a hash of the code, and holds no address. So one from JAX's cache
on disk can only reach the very code that it was compiled for. XLA cannot forget such a name, and so
the code is kept for as long as the process lives.
"""

from __future__ import annotations

import ctypes
import hashlib
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array as JaxArray
from jaxtyping import Float

from pnup_ppl.native import call_frame
from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.emitter import WORD
from pnup_ppl.native.graph import Kind
from pnup_ppl.native.instructions import scalar_constant
from pnup_ppl.native.machine import ENTRY, MachineCode, compile_text

_REGISTERED: dict[str, list[MachineCode]] = {}
_LOCK = threading.Lock()


class XlaService(NamedTuple):
    """What code has paused for, as a function of its whole workspace."""

    compute: Callable[[Float[JaxArray, "size lanes"]], Float[JaxArray, "k lanes"]]
    results: Array


def call_in_xla(
    code: Code,
    machine_code: MachineCode,
    hooks: Mapping[str, MachineCode],
    services: Mapping[str, XlaService],
    *,
    reads: Mapping[str, Any],
    writes: Mapping[str, int],
) -> dict[str, Float[JaxArray, "size"]]:
    """Return the buffers that the code `writes`, which have these sizes. It needs 64-bit mode.

    Such a buffer starts as the one of its name that the code `reads`, or else with any numbers.
    """
    sizes = {name: max(size, 1) for name, size in writes.items()}
    # After the arrays come the directory, a checksum of it, and a stand-in for any unused buffer.
    sizes["workspace"] = code.size * code.width + 2 * len(code.directory) + 2
    operands = {
        name: jnp.ravel(jnp.asarray(x, float)) if np.size(x) else jnp.zeros(1)
        for name, x in reads.items()
        if name in code.directory
    }
    answered = [services[name] for name in code.services]
    longest = code.width * max((len(x.results) for x in answered), default=0)
    changing = {}
    if answered:
        changing = {name: operands.pop(name, jnp.zeros(size)) for name, size in sizes.items()}
        changing["answer"] = jnp.zeros(longest)
    names = [*operands, *changing]
    handler = _Handler(code, machine_code, hooks, [x.results for x in answered], names, list(sizes))
    custom_call = jax.ffi.ffi_call(
        handler.register(),
        [jax.ShapeDtypeStruct((size,), float) for size in sizes.values()],
        input_output_aliases={names.index(x): i for i, x in enumerate(sizes) if x in names},
    )

    def call(changing: dict[str, Any]) -> dict[str, Any]:
        given = operands | changing
        return dict(zip(sizes, custom_call(*(given[name] for name in names)), strict=True))

    def answering(service: XlaService) -> Callable[[Any], Any]:
        def answer(workspace: Any) -> Any:
            found = service.compute(workspace[: code.size * code.width].reshape(-1, code.width))
            return jnp.pad(found.ravel(), (0, longest - found.size))

        return answer

    def serve(state: tuple[Any, dict[str, Any]]) -> tuple[Any, dict[str, Any]]:
        written = call(state[1])
        request = written["workspace"][code.request.start * code.width]
        branches = [lambda _: jnp.zeros(longest), *map(answering, answered)]
        answer = jax.lax.switch(request.astype(int), branches, written["workspace"])
        return request, written | {"answer": answer}

    if not answered:
        return {name: x[: writes[name]] for name, x in call({}).items() if name in writes}
    request, written = jax.lax.while_loop(lambda x: x[0] > 0, serve, (jnp.ones(()), changing))
    return {name: jnp.where(request < 0, jnp.nan, written[name][:n]) for name, n in writes.items()}


class _Handler:
    """The function that XLA calls. It lists the buffers in the directory, and runs the code."""

    def __init__(
        self,
        code: Code,
        machine_code: MachineCode,
        hooks: Mapping[str, MachineCode],
        answers: Sequence[Array],
        operands: Sequence[str],
        results: Sequence[str],
    ) -> None:
        layout = call_frame.layout()
        assert layout is not None
        self._code, self._layout, self._answers = code, layout, answers
        self._machine_code, self._hooks = machine_code, hooks
        self._operands, self._results = operands, results
        self._lines: list[str] = []

    def register(self) -> str:
        """Return its name, once XLA knows it."""
        reached = [self._machine_code, *self._hooks.values()]
        text = self._text(lambda machine_code: machine_code.key.hex())
        name = "pnup_ppl_" + hashlib.sha256(text.encode()).hexdigest()
        with _LOCK:
            if name not in _REGISTERED:
                handler = compile_text(self._text(lambda machine_code: machine_code.address))
                capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(handler.address))
                jax.ffi.register_ffi_target(name, capsule, platform="cpu")
                _REGISTERED[name] = [handler, *reached]
        return name

    def _text(self, address_of: Callable[[MachineCode], object]) -> str:
        code, self._lines = self._code, []
        self._tell_version()
        workspace, _ = self._buffer("workspace")
        arrays = code.size * code.width * WORD
        directory = self._at(workspace, arrays)
        checksum = self._put(f"ptrtoint ptr {workspace} to i64")
        for name, word in code.directory.items():
            data, length = self._at(directory, (2 * len(code.directory) + 1) * WORD), "1"
            if name in self._operands or name in self._results:
                data, length = self._buffer(name)
            if name in self._hooks:
                address = str(address_of(self._hooks[name]))
            else:
                address = self._put(f"ptrtoint ptr {data} to i64")
                checksum = self._put(f"add i64 {self._put(f'mul i64 {checksum}, 31')}, {address}")
            for i, value in enumerate((address, length)):
                self._store(f"i64 {value}", directory, (word + i) * WORD)

        served = "0.0"
        if self._answers:
            served = self._take_answer(workspace, checksum)
        else:
            self._lines.append(
                f"call void @llvm.memset.p0.i64(ptr {workspace}, i8 0, i64 {arrays}, i1 0)"
            )
        for i, number in enumerate([*range(code.width), *[code.width] * code.width]):
            place = (code.places.start * code.width + i) * WORD
            self._store(f"double {scalar_constant(number, Kind.REAL)}", workspace, place)
        entry = f"inttoptr (i64 {address_of(self._machine_code)} to ptr)"
        arguments = f"ptr {workspace}, ptr {directory}, i64 1, i64 0, double {served}"
        self._lines += [f"call void {entry}({arguments})", "ret ptr null", "}"]
        return "\n".join([f"define ptr @{ENTRY}(ptr %frame) {{", *self._lines])

    def _tell_version(self) -> None:
        """When the function is registered, XLA calls it to ask which interface it was made for."""
        layout = self._layout
        extension = self._load("ptr", "%frame", layout.extension)
        self._branch(f"icmp ne ptr {extension}, null", "extended", "run")
        kind = self._load("i32", extension, layout.extension_type)
        self._branch(f"icmp eq i32 {kind}, {layout.metadata_type}", "asked", "run")
        metadata = self._load("ptr", extension, layout.metadata)
        for number, offset in zip(layout.version, (layout.major, layout.minor), strict=True):
            self._store(f"i32 {number}", metadata, offset)
        self._lines += ["ret ptr null", "run:"]

    def _take_answer(self, workspace: str, checksum: str) -> str:
        """Return the request that has been served, with its answer in place.

        Paused code remembers addresses. XLA gives a call in a loop the same ones in every pass, and
        if it ever does not, the request is set to −1 and the code is left alone.
        """
        code, vector = self._code, self._code.width * WORD
        request, kept = (
            code.request.start * vector,
            code.size * vector + 2 * len(code.directory) * WORD,
        )
        served, earlier = (
            self._load("double", workspace, request),
            self._load("i64", workspace, kept),
        )
        self._store(f"i64 {checksum}", workspace, kept)
        resumes, differs = (
            self._put(f"fcmp ogt double {served}, 0.0"),
            self._put(f"icmp ne i64 {earlier}, {checksum}"),
        )
        self._branch(f"and i1 {resumes}, {differs}", "moved", "answer0")
        self._store("double -1.0", workspace, request)
        self._lines += ["ret ptr null", "answer0:"]
        answer, _ = self._buffer("answer")
        for number, array in enumerate(self._answers, start=1):
            self._branch(
                f"fcmp oeq double {served}, {number}.0", f"copy{number}", f"answer{number}"
            )
            ends = f"ptr {self._at(workspace, array.start * vector)}, ptr {answer}"
            self._lines += [
                f"call void @llvm.memcpy.p0.p0.i64({ends}, i64 {len(array) * vector}, i1 0)",
                f"br label %answer{number}",
                f"answer{number}:",
            ]
        return served

    def _buffer(self, name: str) -> tuple[str, str]:
        """Return its address and its length."""
        layout, is_result = self._layout, name in self._results
        listed = self._load("ptr", "%frame", layout.results if is_result else layout.arguments)
        number = (self._results if is_result else self._operands).index(name)
        buffer = self._load("ptr", listed, number * WORD)
        dimensions = self._load("ptr", buffer, layout.dimensions)
        return self._load("ptr", buffer, layout.data), self._load("i64", dimensions, 0)

    def _branch(self, condition: str, then: str, otherwise: str) -> None:
        self._lines += [
            f"br i1 {self._put(condition)}, label %{then}, label %{otherwise}",
            f"{then}:",
        ]

    def _load(self, kind: str, base: str, offset: int) -> str:
        return self._put(f"load {kind}, ptr {self._at(base, offset)}")

    def _store(self, operand: str, base: str, offset: int) -> None:
        self._lines.append(f"store {operand}, ptr {self._at(base, offset)}")

    def _at(self, base: str, offset: int) -> str:
        return self._put(f"getelementptr i8, ptr {base}, i64 {offset}")

    def _put(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name
