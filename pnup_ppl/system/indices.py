"""Find the indices out of bounds that JAX lets pass: arrays of them, and those of `.at[i].set`.

JAX reads the nearest entry for these, and drops a write. Some programs rely on that, as when
`jnp.where` masks the read, so this is a warning. Only indices that are known before the solve can
be checked: not those that depend on y or an uncertain input, or stand in a JAX loop.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode
from jaxtyping import Float, Int

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, is_traced
from pnup_ppl.core.errors import warn
from pnup_ppl.core.precision import is_double
from pnup_ppl.core.program import Program
from pnup_ppl.system.jaxprs import bodies_of, evaluate_by_id, is_real, passed_to, uses
from pnup_ppl.system.times import Times

# These sets hold the names of JAX's primitives.
_READS = {"gather", "dynamic_slice"}
_WRITES = {"scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"}
_INDEXING = _READS | _WRITES

_NUM_INSTANTS = 32
"""At how many times the indices of a field are checked.

The number is a choice by judgement. The first and the last time catch a table that is too short.
More times in between would catch briefer faults, but every call of a field that indexes pays.
"""

_END_MARGIN = 1e-6
"""The least share of the span by which those times stay clear of its ends.

The number is a choice by judgement. It must outweigh the rounding in an index such as t / 0.1, and
a table that falls short by less than this share goes unnoticed.
"""

_KEPT_TRACES = 32
"""How many fields are remembered in their form for all instants. Chosen by judgement."""


class _OutOfBounds(NamedTuple):
    is_read: bool
    index_as_written: int
    length: int


class _IndexedAxis(NamedTuple):
    indices: Int[np.ndarray, "k"]
    length: int


def check_indices(
    program: Program,
    usage: str,
    constants: Sequence[Numeric] = (),
    instants: np.ndarray | None = None,
) -> None:
    """Warn of a function's first index out of bounds.

    Args:
        program: The traced function.
        usage: How the warning names the function.
        constants: The values of its last arguments. The other arguments count as unknown.
        instants: The values to try for its first argument, if that says when it is called.
    """
    jaxpr = program.trace.jaxpr
    if not has_indices(program):
        return
    captured = program.captured
    num_unknown = len(jaxpr.invars) - len(constants)
    arguments: list[Any] = [None] * num_unknown + list(constants)
    if instants is not None:
        at_all_instants = _map_over_first_argument(program, instants)
        jaxpr = at_all_instants.jaxpr
        arguments = [*captured, instants, *arguments[1:]]
        captured = at_all_instants.consts
    with compat.eval_context():  # The known values are computed now, even inside a trace.
        fault = next(_out_of_bounds(jaxpr, captured, arguments), None)
    if fault is not None:
        warn(_describe(fault, usage, depends_on_time=instants is not None))


def has_indices(program: Program) -> bool:
    return uses(program.trace.jaxpr, _INDEXING)


def instants_within(times: Times) -> Float[np.ndarray, "k"] | None:
    """Return times across the solve, or None if its times are traced.

    They stop just short of the ends. A table of 24 hours serves up to t = 24, although the index
    at that very time is out of bounds.
    """
    if is_traced(times):
        return None
    start = times.t0.min()
    end = times.end.max()
    span = end - start
    rounding = times.epsilon * max(abs(start), abs(end))
    margin = np.clip(rounding, _END_MARGIN * span, span / 2)
    instants = np.linspace(start + margin, end - margin, _NUM_INSTANTS, dtype=times.ts.dtype)
    return times.direction * instants


def _describe(fault: _OutOfBounds, usage: str, *, depends_on_time: bool) -> str:
    where = f"index {fault.index_as_written} of an axis of length {fault.length}"
    if not fault.is_read:
        return (
            f"{usage} writes to {where}, which JAX ignores. Indices count from 0. If you mean to "
            "drop that value, leave its index out."
        )
    tables = ", and a table read by time must cover the whole solve" if depends_on_time else ""
    return (
        f"{usage} reads {where}, where JAX takes the nearest entry instead. Indices count "
        f"from 0{tables}. If you mean that entry, or mask it, bound the index with jnp.clip."
    )


def _map_over_first_argument(program: Program, values: np.ndarray) -> ClosedJaxpr:
    """Trace the function anew, for all `values` of its first argument at once.

    The arrays that it closed over become its first arguments, so that only their shapes matter.
    """
    return _trace_mapped(program.trace, values.shape, values.dtype, is_double())


@functools.lru_cache(maxsize=_KEPT_TRACES)
def _trace_mapped(trace: Any, shape: tuple[int, ...], dtype: np.dtype, x64: bool) -> ClosedJaxpr:
    captured = [variable.aval for variable in trace.jaxpr.constvars]
    others = [variable.aval for variable in trace.jaxpr.invars[1:]]

    def at_all(captured: list[Numeric], values: Numeric, others: list[Numeric]) -> Numeric:
        return jax.vmap(lambda first: Program(captured, trace)(first, *others))(values)

    with jax.enable_x64(x64):
        return jax.make_jaxpr(at_all)(captured, jax.ShapeDtypeStruct(shape, dtype), others)


def _out_of_bounds(
    jaxpr: Jaxpr, captured: Sequence[Any], arguments: Sequence[Any]
) -> Iterator[_OutOfBounds]:
    """Yield the faults of a function and of those that it calls. An unknown argument is None."""
    known = _known_variables(jaxpr, captured, arguments)
    suspects = [
        equation for equation in jaxpr.eqns if _is_unguarded(equation) or _indexing_bodies(equation)
    ]
    # An index is no float, but a call may receive a float and cast it to an index.
    possible_indices = [
        operand
        for equation in suspects
        for operand in equation.invars
        if id(operand) in known and (bodies_of(equation) or not is_real(operand))
    ]
    values = evaluate_by_id(possible_indices, jaxpr, captured, arguments)

    for equation in suspects:
        operands = [values.get(id(operand)) for operand in equation.invars]
        for body in _indexing_bodies(equation):
            yield from _out_of_bounds(body.jaxpr, body.consts, passed_to(operands, body))
        if _is_unguarded(equation):
            yield from _faults_of(equation, operands)


def _known_variables(jaxpr: Jaxpr, captured: Sequence[Any], arguments: Sequence[Any]) -> set[int]:
    """Return the `id` of each variable that can be computed from the concrete values alone."""
    given = zip([*jaxpr.constvars, *jaxpr.invars], [*captured, *arguments], strict=True)
    known = {
        id(variable) for variable, value in given if value is not None and not is_traced(value)
    }
    for equation in jaxpr.eqns:
        known.update(id(operand) for operand in equation.invars if isinstance(operand, Literal))
        operands_are_known = known.issuperset(map(id, equation.invars))
        # The check must not set off a side effect, such as a print in the user's function.
        if operands_are_known and not equation.effects:
            known.update(map(id, equation.outvars))
    return known


def _is_unguarded(equation: JaxprEqn) -> bool:
    """Tell whether an equation indexes in a mode that JAX uses when the user has chosen none."""
    name = equation.primitive.name
    mode = equation.params.get("mode")
    if name in _WRITES:
        # jnp.repeat and its like drop writes to integer arrays on purpose.
        return is_real(equation.invars[0]) and mode != GatherScatterMode.CLIP
    if name == "gather" and not equation.params["dimension_numbers"].collapsed_slice_dims:
        # vmap turns y[i] into a slice that clips, so here clipping is no sign of a choice.
        return mode != GatherScatterMode.FILL_OR_DROP
    return name in _READS and mode in (None, GatherScatterMode.PROMISE_IN_BOUNDS)


def _indexing_bodies(equation: JaxprEqn) -> list[ClosedJaxpr]:
    return [body for body in bodies_of(equation) if uses(body.jaxpr, _INDEXING)]


def _faults_of(equation: JaxprEqn, operands: Sequence[Any]) -> Iterator[_OutOfBounds]:
    """Yield the indices out of bounds in one read or write."""
    is_read = equation.primitive.name in _READS
    for axis in _indexed_axes(equation, operands):
        is_outside = (axis.indices < 0) | (axis.indices >= axis.length)
        for index in axis.indices[is_outside]:
            as_written = int(index)
            if index < 0:  # JAX has already added the length to the user's negative index.
                as_written -= axis.length
            yield _OutOfBounds(is_read=is_read, index_as_written=as_written, length=axis.length)


def _indexed_axes(equation: Any, operands: Sequence[Any]) -> list[_IndexedAxis]:
    """Return the known indices into each axis of the array, which is the first operand."""
    name = equation.primitive.name
    shape = equation.invars[0].aval.shape
    if name == "dynamic_slice":
        # The other operands say where the slice starts on each axis.
        return [
            _IndexedAxis(indices=np.ravel(start), length=length)
            for start, length in zip(operands[1:], shape, strict=True)
            if start is not None and length > 0
        ]

    # The second operand of a gather or a scatter has a column for each axis that is indexed.
    if operands[1] is None:
        return []
    indices = np.asarray(operands[1])
    numbers = equation.params["dimension_numbers"]
    axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
    return [
        _IndexedAxis(indices=indices[..., column].ravel(), length=shape[axis])
        for column, axis in enumerate(axes)
    ]
