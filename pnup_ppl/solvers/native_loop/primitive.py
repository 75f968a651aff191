"""A kernel's run as a primitive of JAX, which can be compiled, mapped and differentiated forward.

Its operands are tables, and the parts of their jets. Under `vmap` the batch joins the nodes, and so
fills the lanes. Its derivative is the run of a kernel with one more direction.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, Float

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.core.precision import own_precision
from pnup_ppl.core.shards import on_each_shard
from pnup_ppl.execution.threads import on_threads
from pnup_ppl.native import call_frame, jets
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.by_callback import ByCallback, starting_values
from pnup_ppl.solvers.native_loop.cache import kernel_for
from pnup_ppl.solvers.native_loop.kernel import Kernel
from pnup_ppl.solvers.native_loop.lanes import name_of_part
from pnup_ppl.solvers.native_loop.loop import Variant
from pnup_ppl.solvers.native_loop.passage import HIGHEST_ORDER
from pnup_ppl.solvers.native_loop.tape import TapeSize
from pnup_ppl.system.ode import Ode

Key = tuple[str, jets.Part]
"""The name of a table, and the part of its jets."""

_OF_BITS: Key = ("tape", ())
"""This table keeps its 64 bits in 32-bit mode, as two numbers for each."""


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """An ODE without traced values. Zeros stand for its `own_leaves`, which come as tables."""

    ode: Ode
    variant: Variant
    tape_size: TapeSize | None = None

    def run(
        self, tables: Mapping[Key, Float[Numeric, "#n w"]], widths: Mapping[Key, int], count: int
    ) -> dict[Key, Float[Array, "n w"]]:
        """Return the tables of these widths that the kernel writes. It may change a given one."""
        call = _Call(self, tuple(tables), tuple(widths.items()), count)
        results = on_each_shard(functools.partial(_RUN.bind, call=call), *tables.values())
        return dict(zip(widths, results, strict=True))

    def changed(self, **options: Any) -> Model:
        return dataclasses.replace(self, variant=self.variant._replace(**options))


class _Call(NamedTuple):
    model: Model
    reads: tuple[Key, ...]
    writes: tuple[tuple[Key, int], ...]
    nodes: int

    def __str__(self) -> str:
        return f"{self.nodes} nodes of {self.model.ode.size} states"

    def kernel(self, *, with_stiff_steps: bool) -> tuple[Kernel, list[np.ndarray]]:
        """A single solve gets scalar code, which need neither gather nor scatter."""
        ode, carried = self.model.ode, frozenset(name for name, part in self.reads if part)
        variant = self.model.variant._replace(width=1 if self.nodes == 1 else None, carried=carried)
        with own_precision(double=ode.dtype == np.float64):
            kernel, leaves = kernel_for(Kernel, ode, variant)
            if with_stiff_steps:
                list(on_threads(Kernel.compile_stiff_steps, [kernel], 1))
        return kernel, leaves

    def buffers(self, operands: Sequence[Numeric]) -> dict[str, Numeric]:
        """Return the tables as the kernel takes them. A part that is not given is zero."""
        given = dict(zip(self.reads, operands, strict=True))
        tables = {
            (name, part): np.zeros((1, x.shape[1]))
            for (name, moving), x in given.items()
            for part in (self.model.variant.parts if moving else ())
        }
        tables |= {
            key: x.view(float) if key == _OF_BITS else x.astype(float) for key, x in given.items()
        }
        buffers = {name_of_part(*key): x for key, x in tables.items()}
        size = self.model.tape_size
        return buffers if size is None else buffers | {"tape size": np.array(size)}

    def sizes(self) -> dict[str, int]:
        return {name_of_part(*key): self.nodes * width for key, width in self.writes}

    def results(self, written: Mapping[str, Numeric]) -> list[Numeric]:
        dtype = self.model.ode.dtype
        tables = [
            (key, written[name_of_part(*key)].reshape(self.nodes, -1)) for key, _ in self.writes
        ]
        return [x.view(dtype) if key == _OF_BITS else x.astype(dtype) for key, x in tables]

    def result_types(self) -> list[jax.ShapeDtypeStruct]:
        dtype = np.dtype(self.model.ode.dtype)
        words = {_OF_BITS: np.dtype(float).itemsize // dtype.itemsize}
        return [
            jax.ShapeDtypeStruct((self.nodes, width * words.get(key, 1)), dtype)
            for key, width in self.writes
        ]


def _on_host(*operands: Numeric, call: _Call) -> list[np.ndarray]:
    """Outside `jit` nothing is compiled but the kernel. A tape may hold stiff steps at once."""
    kernel, leaves = call.kernel(with_stiff_steps=call.model.variant.has_adjoints)
    buffers = call.buffers([np.asarray(x) for x in operands])
    written = starting_values(buffers, call.sizes())
    with own_precision(double=call.model.ode.dtype == np.float64), np.errstate(all="ignore"):
        for _ in kernel.run(leaves, buffers | written, call.nodes):
            pass
        return call.results(written)  # type: ignore[return-value]


def _by_callback(*operands: Array, call: _Call) -> list[Array]:
    kernel, leaves = call.kernel(with_stiff_steps=True)
    written = ByCallback(kernel, leaves, call.sizes(), call.nodes)(call.buffers(operands))
    return call.results(written)  # type: ignore[return-value]


def _by_custom_call(*operands: Array, call: _Call) -> list[Array]:
    if call_frame.layout() is not None:
        kernel, leaves = call.kernel(with_stiff_steps=True)
        if not kernel.needs_python:
            written = kernel.run_in_xla(leaves, call.buffers(operands), call.sizes(), call.nodes)
            return call.results(written)  # type: ignore[return-value]
    return _by_callback(*operands, call=call)


def _result_types(*operands: Any, call: _Call) -> list[Any]:
    return [compat.on_mesh_of(operands[0], x) for x in call.result_types()]


def _batch(operands: Any, axes: Any, *, call: _Call) -> tuple[Any, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count, changed = call.nodes, {key for key, _ in call.writes}

    def joined(key: Key, x: Numeric, axis: int | None) -> Numeric:
        if axis is None and len(x) == 1 and key not in changed:
            return x
        x = x if axis is None else jnp.moveaxis(x, axis, 0)
        spread = namespace(x).broadcast_to(x, (size, count, x.shape[-1]))
        return spread.reshape(size * count, x.shape[-1])

    tables = map(joined, call.reads, operands, axes)
    results = _RUN.bind(*tables, call=call._replace(nodes=size * count))
    return [x.reshape(size, count, x.shape[1]) for x in results], [0] * len(results)


def _differentiate(primals: Any, tangents: Any, *, call: _Call) -> tuple[Any, Any]:
    """The values have a run of their own, since `jacfwd` maps the tangents alone."""
    parts = jets.differentiated(call.model.variant.parts)
    if len(parts[-1]) > HIGHEST_ORDER:
        raise ValueError(
            f"An adaptive solve has derivatives up to order {HIGHEST_ORDER}; for a higher one, "
            "give the solver a fixed step, as in pnup.EK1(dt=0.1)"
        )
    direction = parts[-1][-1]
    tables = dict(zip(call.reads, primals, strict=True)) | {
        (name, (*part, direction)): tangent
        for (name, part), tangent in zip(call.reads, tangents, strict=True)
        if not compat.is_zero_tangent(tangent)
    }
    widths = dict(call.writes)
    values = dict(zip(widths, _RUN.bind(*primals, call=call), strict=True))
    widths |= {("results", part): widths["results", ()] for part in parts}
    found = call.model.changed(parts=parts).run(tables, widths, call.nodes)

    def has_failed(written: Mapping[Key, Array]) -> Array:
        return written["ends", ()][:, :1] >= Status.DIVERGED.value

    def tangent_of(name: str, part: jets.Part) -> Any:
        if name != "results":
            return compat.zero_tangent(values[name, part])
        tangent = jnp.where(has_failed(found), np.nan, found[name, (*part, direction)])
        return jnp.where(has_failed(values), 0, tangent)

    return list(values.values()), [tangent_of(*key) for key in values]


_RUN = Primitive("native_solve")
_RUN.multiple_results = True
_RUN.def_impl(lambda *operands, call: jax.device_put(_on_host(*operands, call=call)))
_RUN.def_abstract_eval(_result_types)
compat.register_native_rules(
    _RUN, on_cpu=_by_custom_call, elsewhere=_by_callback, batch=_batch, differentiate=_differentiate
)
