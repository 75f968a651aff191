"""The generated code is the same on every processor, keeps within its memory, and cleans up."""

import ctypes
import gc
import re
import weakref

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from pnup_ppl.native import graph
from pnup_ppl.native.code import Code
from pnup_ppl.native.machine import MachineCode, Target, assembly, compile_text, host
from pnup_ppl.native.workspace import Workspace
from tests.native.mapping import argument, mapped
from tests.native.support import natively, text_of

pytestmark = pytest.mark.usefixtures("x64")

KNOTS = np.linspace(-3, 3, 7)
NO_DATA = np.zeros(0)
SUBNORMAL = 1e-310
WILD = np.array([-np.inf, -1e300, -(2.0**63), -(2.0**32), -1, 0, 2, 4, 5, 2.0**32, 2.0**61, np.inf])
WILD = np.append(WILD, np.nan)


def varied(x):
    """This takes the paths that depend on the width: tables, the C library and integers."""
    i, size = x[0].astype("i4"), 1 + x[1] ** 2
    tables = [jnp.interp(x[1], KNOTS, KNOTS**2), (x * size)[i], x.at[i].add(size)]
    functions = [jnp.exp(x), jnp.arctan(x), jnp.sin(1e10 * x[2]), size ** x[2], jnp.log(x)]
    return tables, functions, 7 // i, x.astype("f4"), lax.cond(i > 0, jnp.tanh, jnp.floor, x)


@pytest.mark.parametrize("width", [1, 2, 4])
def test_narrow_widths_give_the_same_numbers(width):
    rows = np.random.default_rng(0).normal(0, 2, (37, 3))
    for ours, expected in zip(
        natively(varied, rows, width=width), natively(varied, rows), strict=True
    ):
        np.testing.assert_array_equal(ours, expected)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9])
def test_the_rows_need_not_fill_a_vector(count):
    x = argument()
    rows = np.arange(count, dtype=float)[:, None]
    np.testing.assert_array_equal(mapped([x], [x + 1.0])(rows), rows + 1)


TARGETS = {
    "Arm on Linux": (Target("aarch64-unknown-linux-gnu", "generic", "+neon"), r"fmla\s+v\d+\.2d"),
    "Arm on macOS": (Target("arm64-apple-darwin", "apple-m1", ""), r"fmla\.2d"),
    "AVX2": (Target("x86_64-unknown-linux-gnu", "haswell", ""), r"vfmadd\d+pd.*%ymm"),
    "SSE2": (Target("x86_64-unknown-linux-gnu", "x86-64", ""), r"\smulpd.*%xmm"),
}


@pytest.mark.parametrize(("target", "vector_product"), TARGETS.values(), ids=TARGETS)
def test_code_is_generated_for_other_processors(target, vector_product):
    text = assembly(text_of(varied, 3, Code(target=target)), target)
    assert re.search(vector_product, text)
    assert ("FPCR" if target.is_arm else "ldmxcsr") in text
    assert "zmm" not in text


@pytest.mark.parametrize("is_data", [False, True])
def test_a_wild_index_reads_an_end_of_its_table(is_data):
    """Other numbers lie on both sides of the table, so a read beyond it would show."""
    x = argument()
    data = [graph.datum(slot) for slot in range(7)]
    tables = [data[:1], data[1:6], data[6:]]
    if not is_data:
        tables = [[entry + 0.5 - 0.5 for entry in entries] for entries in tables]
    results = [graph.lookup(graph.table(t), graph.apply("to_whole", x)) for t in tables]
    values = mapped([x], results)(WILD[:, None], np.arange(7.0))
    np.testing.assert_array_equal(values[:, 1], 1 + np.clip(np.nan_to_num(WILD), 0, 4))
    assert np.all(values[:, [0, 2]] == [0, 6])


def run(code, main, **given):
    machine_code = compile_text(code.module(main))
    workspace = Workspace(code)
    workspace.give({"data": NO_DATA, **given})
    workspace.run(machine_code)
    return workspace


@pytest.mark.parametrize("index", WILD)
def test_a_wild_index_keeps_within_a_buffer(index):
    """The buffers are the middles of longer arrays, whose other entries must stay untouched."""
    code = Code()
    read = code.scratch(3)

    def main():
        indices, source = code.buffer("index"), code.buffer("source")
        whole = graph.apply("to_whole", indices.shared(0))
        read[0] = source[whole]
        read[1] = source.shared(indices.index(0, below=2**62))
        read[2] = source.shared(indices.index(0, below=3))
        code.buffer("target")[whole] = 1.0

    source, target = np.arange(-8.0, 13), np.zeros(21)
    workspace = run(code, main, index=np.array([index]), source=source[8:13], target=target[8:13])
    place = np.nan_to_num(index)
    np.testing.assert_array_equal(workspace[read][0, :, 0], np.clip(place, 0, [4, 4, 2]))
    assert list(np.flatnonzero(target)) == ([8 + place] if 0 <= place < 5 else [])


def test_an_index_beyond_an_array_is_refused_while_the_code_is_written():
    code = Code()
    array = code.array(3)
    for index in (-1, 3):
        with pytest.raises(IndexError):
            code.module(lambda index=index: array[index])


@pytest.mark.parametrize("shape", [(), (2,), (4, 1), (4, 3), (4, 2, 1)])
def test_rows_of_the_wrong_shape_are_refused(shape):
    x, y = argument(), argument()
    with pytest.raises(ValueError, match="2 columns"):
        mapped([x, y], [x + y])(np.zeros(shape))


def test_data_that_are_too_short_are_refused():
    x = argument()
    longer = np.zeros(8)  # If the call is made, it so reads memory that is ours.
    with pytest.raises(ValueError):
        mapped([x], [x + graph.datum(5)])(np.zeros((1, 1)), longer[:2])


def test_rows_of_another_type_or_layout_are_converted():
    x, y = argument(), argument()
    kernel, rows = mapped([x, y], [x - y]), np.arange(20).reshape(5, 4) ** 2
    for given in (rows[:, ::2], rows[::-1, :2].astype("f4"), np.asfortranarray(rows[:, 2:], float)):
        np.testing.assert_array_equal(kernel(given)[:, 0], given[:, 0] - given[:, 1])


def test_a_missing_buffer_is_refused():
    code = Code()
    with pytest.raises(KeyError, match="absent"):
        run(code, lambda: code.buffer("absent").shared(0))


def test_no_name_of_the_user_reaches_the_text():
    def text(name):
        def inner(x):
            with jax.named_scope(name):
                return checkpoint_name(jnp.sin(x), name)

        inner.__name__ = inner.__qualname__ = name
        with_rule = jax.custom_jvp(inner)
        with_rule.defjvps(lambda dx, value, x: dx * inner(x))
        return text_of(lambda x: jax.jit(inner)(x) + with_rule(x), 1)

    assert "predator" not in text("predator")
    assert text("predator") == text('prey" @{}\n')


@pytest.fixture
def engines(monkeypatch):
    """A list of the engines that LLVM makes. They own the memory of the machine code."""
    made, create = [], llvm.create_mcjit_compiler

    def recorded(*arguments):
        made.append(create(*arguments))
        return made[-1]

    monkeypatch.setattr(llvm, "create_mcjit_compiler", recorded)
    return made


def test_machine_code_is_shared_and_freed_with_its_last_reference(engines):
    """The collector is off, so that a cycle which only delays the release fails too."""
    text = text_of(lambda x: jnp.cumprod(x) - x[::-1], 5)
    gc.disable()
    try:
        first, second = compile_text(text), compile_text(text)
        [engine] = engines
        del first
        assert not engine.closed
        del second
        assert engine.closed
    finally:
        gc.enable()


def test_machine_code_in_a_cycle_is_freed_without_a_crash():
    """The collector finalises in any order, but an engine must go before LLVM's context."""
    x = argument()
    for i in range(5):
        cycle = [mapped([x], [x + float(i)])]
        cycle.append(cycle)
    reference = weakref.ref(cycle[0])
    del cycle
    gc.collect()
    assert reference() is None


def test_a_workspace_keeps_a_compiled_hook_alive():
    code = Code()
    cell = code.scratch(1)
    hook = compile_text(code.module(lambda: cell.assign(42.0), is_hook=True))
    main = compile_text(code.module(lambda: code.call_hook("hook")))
    workspace, reference = Workspace(code), weakref.ref(hook)
    workspace.give({"data": NO_DATA, "hook": hook})
    del hook
    workspace.run(main)
    assert np.all(workspace[cell] == 42)
    del workspace
    assert reference() is None


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_in_a_service_ends_the_run_and_a_new_one_starts_afresh(error):
    code, calls = Code(), []
    cell = code.scratch(1)

    def main():
        code.pause("service")
        code.pause("service")
        cell[0] = 1.0

    def service(workspace, is_waiting):
        calls.append(workspace)
        if len(calls) == 1:
            raise error

    machine_code, workspace = compile_text(code.module(main)), Workspace(code)
    workspace.give({"data": NO_DATA, "service": service})
    with pytest.raises(error):
        workspace.run(machine_code)
    assert len(calls) == 1
    assert np.all(workspace[cell] == 0)
    assert not is_flushing()
    workspace.run(machine_code)
    assert len(calls) == 3
    assert np.all(workspace[cell] == 1)


@pytest.mark.parametrize("width", [1, None])
def test_one_call_serves_all_copies_and_each_goes_on_where_it_has_paused(width):
    """Lane i takes i % 7 passes, and has its number doubled in a hook and raised in a routine."""
    code, calls = Code(width), []
    x = code.array(1)

    def raised():
        code.pause("raise")

    def main():
        lane, _ = code.lanes()
        x[0] = first = graph.apply("to_real", lane)
        left = code.local(graph.apply("rem", lane, 7))
        with code.loop(lambda: left.value > 0):
            old = x[0]
            code.call_hook("hook", may_pause=True)
            code.call(raised)
            x.unmasked()[0] = graph.where(code.mask, x[0], old)
            left.value -= 1
        x[0] -= first

    def service(function):
        def serve(workspace, is_waiting):
            calls.append(function)
            workspace[x][is_waiting] = function(workspace[x][is_waiting])

        return serve

    hook = compile_text(code.module(lambda: code.pause("double"), is_hook=True))
    machine_code, workspace = compile_text(code.module(main)), Workspace(code, 256)
    services = {"double": service(lambda x: 2 * x), "raise": service(lambda x: x + 1)}
    workspace.give({"data": NO_DATA, "hook": hook, **services})
    workspace.run(machine_code)
    lanes = np.arange(256)
    assert workspace[x].ravel().tolist() == ((lanes + 1) * (2 ** (lanes % 7) - 1)).tolist()
    assert len(calls) == 12


def is_flushing():
    """The bits tell, since a comparison would itself treat a subnormal number as zero."""
    return (np.array([SUBNORMAL]) * 0.5).view(np.int64)[0] == 0


@pytest.mark.skipif(not (host().is_x86 or host().is_arm), reason="others do not flush")
def test_subnormal_numbers_are_flushed_in_the_code_but_not_in_its_service_or_its_caller():
    code, in_hook = Code(), []
    halves = code.scratch(2)

    def main():
        halves[0] = 0.5 * code.buffer("x").shared(0)
        code.pause("hook")
        halves[1] = 0.5 * code.buffer("x").shared(1)

    given = {"x": np.full(2, SUBNORMAL), "hook": lambda *_: in_hook.append(is_flushing())}
    workspace = run(code, main, **given)
    assert not is_flushing()
    assert in_hook == [False]
    assert np.all(workspace[halves] == 0)


@pytest.mark.skipif(not (host().is_x86 or host().is_arm), reason="others do not flush")
def test_a_caller_that_flushes_goes_on_flushing():
    """Such a caller is a callback from XLA, or here a hook that is written in Python."""
    x, code, seen = argument(), Code(), []
    kernel = mapped([x], [x + x])

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
    def function(work, directory):
        seen.append(is_flushing())
        kernel(np.ones((1, 1)))
        seen.append(is_flushing())

    hook = object.__new__(MachineCode)
    hook.address = ctypes.cast(function, ctypes.c_void_p).value
    run(code, lambda: code.call_hook("hook"), hook=hook)
    assert seen == [True, True]
    assert not is_flushing()
