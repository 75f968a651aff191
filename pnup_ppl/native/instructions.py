"""The LLVM instructions for each primitive operation of the graph.

In a row, {0}, {1} and {2} are the operands, {T} is their type, and {R}, {W} and {B} are the vectors
of reals, wholes and truths. A row of several instructions refers to its earlier results as {r0},
{r1} and so on.
"""

from __future__ import annotations

import struct

from pnup_ppl.native.graph import Kind, Value
from pnup_ppl.native.machine import Target

Row = tuple[str, ...]


def _intrinsic(name: str, operands: int = 1) -> Row:
    listed = ", ".join(f"{{R}} {{{i}}}" for i in range(operands))
    return (f"call {{R}} @llvm.{name}.v{{width}}f64({listed})",)


def _binary(instruction: str) -> Row:
    return (instruction + " {T} {0}, {1}",)


def _shift(instruction: str) -> Row:
    return ("and {T} {1}, splat (i64 63)", instruction + " {T} {0}, {r0}")


def _division(instruction: str, by_minus_one: str, by_zero: str) -> Row:
    """The processor traps on a divisor of 0, and may on −1. So it is given 1 in their place."""
    return (
        "icmp eq {T} {1}, splat (i64 0)",
        "icmp eq {T} {1}, splat (i64 -1)",
        "or {B} {r0}, {r1}",
        "select {B} {r2}, {T} splat (i64 1), {T} {1}",
        instruction + " {T} {0}, {r3}",
        "sub {T} zeroinitializer, {0}",
        "select {B} {r1}, {T} " + by_minus_one + ", {T} {r4}",
        "select {B} {r0}, {T} " + by_zero + ", {T} {r6}",
    )


_OF_REALS: dict[str, Row] = {
    "add": _binary("fadd contract"),
    "sub": _binary("fsub contract"),
    "mul": _binary("fmul contract"),
    "product": _binary("fmul"),
    "div": _binary("fdiv"),
    "fenced": _intrinsic("arithmetic.fence"),
    "neg": ("fneg {T} {0}",),
    "lt": _binary("fcmp olt"),
    "le": _binary("fcmp ole"),
    "eq": _binary("fcmp oeq"),
    "ne": _binary("fcmp une"),
    "abs": _intrinsic("fabs"),
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    "copysign": _intrinsic("copysign", 2),
    "fma": _intrinsic("fma", 3),
    "to_single": ("fptrunc {T} {0} to <{width} x float>", "fpext <{width} x float> {r0} to {T}"),
    "to_whole": ("call {W} @llvm.fptosi.sat.v{width}i64.v{width}f64({T} {0})",),
    "bits": ("bitcast {T} {0} to {W}",),
}
_OF_BITS: dict[str, Row] = {
    **{name: _binary(name) for name in ("and", "or", "xor")},
    "eq": _binary("icmp eq"),
    "ne": _binary("icmp ne"),
}
_OF_WHOLES: dict[str, Row] = {
    **_OF_BITS,
    **{name: _binary(name) for name in ("add", "sub", "mul")},
    "neg": ("sub {T} zeroinitializer, {0}",),
    "not": ("xor {T} {0}, splat (i64 -1)",),
    "div": _division("sdiv", by_minus_one="{r5}", by_zero="splat (i64 -1)"),
    "rem": _division("srem", by_minus_one="zeroinitializer", by_zero="{0}"),
    "lt": _binary("icmp slt"),
    "le": _binary("icmp sle"),
    "shift_left": _shift("shl"),
    "shift_right": _shift("lshr"),
    "shift_right_signed": _shift("ashr"),
    "to_real": ("sitofp {T} {0} to {R}",),
    "from_bits": ("bitcast {T} {0} to {R}",),
}
_OF_TRUTHS: dict[str, Row] = {
    **_OF_BITS,
    "not": ("xor {T} {0}, splat (i1 true)",),
    "lt": _binary("icmp ult"),
    "le": _binary("icmp ule"),
    "to_real": ("select {T} {0}, {R} splat (double 1.0), {R} zeroinitializer",),
    "to_whole": ("zext {T} {0} to {W}",),
}
INSTRUCTIONS: dict[Kind, dict[str, Row]] = {
    Kind.REAL: _OF_REALS,
    Kind.WHOLE: _OF_WHOLES,
    Kind.TRUTH: _OF_TRUTHS,
    Kind.INDEX: {name: _binary(f"{name} nsw") for name in ("add", "sub", "mul")},
}
"""The rows, by the kind of the operands."""

SCALAR_TYPES = {Kind.REAL: "double", Kind.WHOLE: "i64", Kind.TRUTH: "i1", Kind.INDEX: "i64"}


def scalar_constant(value: Value, kind: Kind) -> str:
    if kind is Kind.REAL:
        return "0x" + struct.pack(">d", value).hex()
    return str(bool(value)).lower() if kind is Kind.TRUTH else str(int(value))


def constant(value: Value, kind: Kind) -> str:
    text = scalar_constant(value, kind)
    return text if kind is Kind.INDEX else f"splat ({SCALAR_TYPES[kind]} {text})"


def float_mode(target: Target) -> str:
    """Return a function that switches the flushing of subnormal numbers to zero on or off.

    It returns the former setting. Decayed tails are full of such numbers, some processors take a
    hundred times as long on them, and XLA flushes them too.
    """
    if target.is_x86:
        read = (
            "%at = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %at)\n%old = load i32, ptr %at"
        )
        write = "store i32 %new, ptr %at\ncall void @llvm.x86.sse.ldmxcsr(ptr %at)"
        kind, bits = "i32", 0x8040  # FTZ and DAZ in the register MXCSR
    elif target.is_arm:
        read = "%old = call i64 @llvm.aarch64.get.fpcr()"
        write = "call void @llvm.aarch64.set.fpcr(i64 %new)"
        kind, bits = "i64", 1 << 24  # FZ in the register FPCR
    else:
        return "define internal i1 @flush(i1 %on) {\nret i1 false\n}"
    return f"""define internal i1 @flush(i1 %on) {{
{read}
%with = or {kind} %old, {bits}
%without = and {kind} %old, {~bits}
%new = select i1 %on, {kind} %with, {kind} %without
{write}
%was = icmp eq {kind} %old, %with
ret i1 %was
}}"""
