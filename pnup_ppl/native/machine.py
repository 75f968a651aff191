"""Turn LLVM's text into machine code for this processor, and call it."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import threading
import weakref
from typing import Any, NamedTuple

import llvmlite.binding as llvm

ENTRY = "entry"
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2, ctypes.c_double)
"""See `Code.module`."""

_COMPILED: weakref.WeakValueDictionary[bytes, MachineCode] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()
"""Two threads that need the same code compile it once."""


class Target(NamedTuple):
    """A processor, as LLVM names it."""

    triple: str
    cpu: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))

    @property
    def width(self) -> int:
        """The lanes of a vector. Where a register holds two, a pair of them hides more latency."""
        return 8 if "+avx512f" in self.features.split(",") else 4


@functools.cache
def host() -> Target:
    """Return the processor that runs this process. A Dask worker so compiles for its own."""
    features = llvm.get_host_cpu_features().flatten()
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


class MachineCode:
    """The compiled `ENTRY` of a module. Its memory is freed with the last reference to this."""

    def __init__(self, text: str, key: bytes) -> None:
        self.key = key
        """A hash of the text."""
        context = llvm.create_context()
        engine = llvm.create_mcjit_compiler(*_optimised(text, host(), context))
        # Left to the garbage collector, a context could go before the engine that lives in it. At
        # exit nothing is freed, since a thread may still be running the code.
        weakref.finalize(self, _free, engine, context).atexit = False
        self.address: int = engine.get_function_address(ENTRY)
        self.call = _SIGNATURE(self.address)  # ctypes releases the GIL for the call.


def compile_text(text: str) -> MachineCode:
    """Return the machine code for a text. Equal texts share it for as long as it is in use."""
    key = hashlib.sha256(text.encode()).digest()
    with _LOCK:
        compiled = _COMPILED.get(key)
        if compiled is None:
            compiled = _COMPILED[key] = MachineCode(text, key)
    return compiled


def assembly(text: str, target: Target) -> str:
    """Return the assembly for any processor, which need not be the one at hand."""
    with llvm.create_context() as context:
        module, machine = _optimised(text, target, context)
        with module:
            return machine.emit_assembly(module)


def _free(engine: Any, context: Any) -> None:
    engine.close()
    context.close()


def _optimised(text: str, target: Target, context: Any) -> tuple[Any, Any]:
    """LLVM keeps the constants of a module in its context, and would never free a shared one."""
    _register_targets()
    features = target.features
    if "<1 x i1>" in text:  # With AVX-512, LLVM puts one truth in a mask register, and can abort.
        features = features.replace("+avx512", "-avx512")
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=features, opt=1, jit=True
    )
    module = llvm.parse_assembly(text, context)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    if "presplitcoroutine" in text:  # Only a standard pipeline has the passes for code that pauses.
        passes = builder.getModulePassManager()
    else:
        # The emitter has shared its values already. So the standard passes would double the time
        # to compile, for solves that are only 5 to 10 % faster.
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
    return module, machine


@functools.cache
def _register_targets() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
