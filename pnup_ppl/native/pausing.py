"""Let machine code pause for Python, by making a coroutine of each routine on the way there.

A routine that pauses stores its request in the workspace, and returns. So does each of its callers.
LLVM keeps what they still need in their *frames*, which lie in the workspace too.

Reference:
    "Coroutines in LLVM", https://llvm.org/docs/Coroutines.html, on switched-resume lowering.
"""

from __future__ import annotations

from pnup_ppl.native.emitter import WORD, Emitter

_LINES_PER_VECTOR = 16
_LEAST_VECTORS = 32
"""The room for a frame. Few values outlive a pause: the scout's frames use under half of this."""


def suspend(emitter: Emitter) -> None:
    """Return to the caller, and go on from here when resumed."""
    emitter.body.pauses = True
    resumed = emitter.new_name("resumed")
    way = emitter.put("call i8 @llvm.coro.suspend(token none, i1 false)")
    emitter.line(f"switch i8 {way}, label %leave [i8 0, label %{resumed}]")
    emitter.begin(resumed)


def resume(emitter: Emitter, frame: int) -> None:
    emitter.line(f"call void @llvm.coro.resume(ptr {emitter.cell(frame)})")


def as_coroutine(emitter: Emitter) -> int:
    """Complete a function that has suspended, up to its return. Give the place of its frame."""
    vectors = _LEAST_VECTORS + len(emitter.body.lines) // _LINES_PER_VECTOR
    frame, vector_bytes = emitter.allocate(vectors), WORD * emitter.width
    emitter.body.lines[:0] = [
        "%id = call token @llvm.coro.id(i32 0, ptr null, ptr null, ptr null)",
        f"%place = getelementptr i8, ptr %work, i64 {frame * vector_bytes}",
        "%frame = call ptr @llvm.coro.begin(token %id, ptr %place)",
        "%needed = call i64 @llvm.coro.size.i64()",
        f"%fits = icmp ule i64 %needed, {vectors * vector_bytes}",
        "br i1 %fits, label %go, label %overflow",
        "overflow:",
        "call void @llvm.trap()",
        "unreachable",
        "go:",
    ]
    emitter.line("br label %leave")
    emitter.begin("leave")
    emitter.line("call void @llvm.coro.end(ptr %frame, i1 false, token none)")
    return frame
