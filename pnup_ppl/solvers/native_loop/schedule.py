"""The jumps of each node as a table of numbers, so that other doses or times compile nothing.

The table is computed once for each solve. NumPy does that in less time than any compiler takes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.precision import is_double
from pnup_ppl.core.program import computing
from pnup_ppl.native.lowering import evaluate
from pnup_ppl.system.actions import Action
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times

OfNode = Callable[[Ode, Array], Array]

_BLOCK_SIZES = (1, 4, 16, 64, 256, 1024)
"""The numbers of nodes that are traced. By judgement: each size costs a trace, padding wastes at
most three quarters of a block, and the largest bounds the memory of the intermediate arrays."""
_KEPT_TRACES = 64
"""By judgement: it serves a few functions and sizes for each of a few models."""


class Schedule(NamedTuple):
    """J jumps, unsorted and in the user's time. There is one row if all nodes share it."""

    times: Float[np.ndarray, "r J"]
    """A time is infinite if the jump never happens, and NaN if it fails the solve."""
    actions: Float[np.ndarray, "r J"]
    """See `Action`, also for the other two."""
    places: Float[np.ndarray, "r J"]
    amounts: Float[np.ndarray, "r J"]

    def in_order(
        self, times: Times, *, earliest: Numeric
    ) -> tuple[Float[np.ndarray, "r J+1 4"], Bool[np.ndarray, "r"]]:
        """Return the jumps as the loop walks through them, and which rows have no time of NaN.

        The last jump of a row never happens. Of those before the `earliest` time, only the ends of
        infusions have an effect.
        """
        if not self.times.shape[1]:
            return _NO_JUMPS, np.ones(1, bool)
        when = times.direction * self.times
        for end in (np.reshape(x, (-1, 1)) for x in (times.t0, times.end)):
            when = np.where(abs(when - end) <= times.epsilon * abs(end), end, when)
        is_missed = (when < np.reshape(earliest, (-1, 1))) & (self.actions < Action.START)
        is_nan = np.isnan(when)
        when = np.where(is_missed | is_nan, np.inf, when)
        order = np.argsort(when, axis=1, kind="stable")
        table = np.full((len(when), when.shape[1] + 1, len(self)), np.inf)
        for i, column in enumerate(np.broadcast_arrays(when, *self[1:])):
            table[:, :-1, i] = np.take_along_axis(column, order, axis=1)
        return table, ~is_nan.any(axis=1)


_NO_JUMPS = np.full((1, 1, len(Schedule._fields)), np.inf)


def schedule_of(ode: Ode, own_inputs: Float[np.ndarray, "n m"]) -> Schedule:
    table = tabulate(_jumps, ode, own_inputs) if ode.has_jumps else np.zeros((1, 4, 0))
    return Schedule(*np.ascontiguousarray(table.swapaxes(0, 1), np.float64))


def tabulate(
    function: OfNode, ode: Ode, own_inputs: Float[np.ndarray, "n m"]
) -> Float[np.ndarray, "r ..."]:
    """Return `function(ode, inputs)` for each node, or once if it does not read the inputs.

    The trace is remembered by the function's identity, so a lambda would be traced on every call.
    """
    leaves, structure = jax.tree.flatten(ode)
    leaves = [np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x))) for x in leaves]
    types = tuple((x.shape, x.dtype) for x in leaves)
    inputs = np.asarray(own_inputs, ode.dtype)
    n, m = inputs.shape
    traced = functools.partial(_trace, function, structure, types, ode.dtype, is_double())

    jaxpr, consts, reads_inputs = traced((m,))
    if n == 1 or not reads_inputs:
        return np.asarray(evaluate(jaxpr, consts, [*leaves, inputs[0]])[0])[None]
    size = next((size for size in _BLOCK_SIZES if size >= n), _BLOCK_SIZES[-1])
    jaxpr, consts, _ = traced((size, m))
    padded = np.pad(inputs, [(0, -n % size), (0, 0)], mode="edge")
    blocks = [evaluate(jaxpr, consts, [*leaves, x])[0] for x in padded.reshape(-1, size, m)]
    return np.concatenate(blocks)[:n]


def _jumps(ode: Ode, inputs: Float[Array, "m"]) -> Float[Array, "4 J"]:
    return jnp.concatenate([ode.jump_times(inputs)[None], ode.actions(inputs)])


@functools.lru_cache(maxsize=_KEPT_TRACES)
def _trace(
    function: OfNode,
    structure: Any,
    types: tuple[tuple[tuple[int, ...], np.dtype], ...],
    dtype: np.dtype,
    x64: bool,
    shape: tuple[int, ...],
) -> tuple[Jaxpr, list[np.ndarray], bool]:
    """Return a function of the ODE's leaves and the inputs, and whether it reads the latter."""

    def of_leaves(leaves: list[Array], inputs: Array) -> Array:
        at_node = functools.partial(function, jax.tree.unflatten(structure, leaves))
        return (jax.vmap(at_node) if inputs.ndim > 1 else at_node)(inputs)

    leaves = [jax.ShapeDtypeStruct(*x) for x in types]
    with jax.enable_x64(x64):
        closed = jax.make_jaxpr(of_leaves)(leaves, jax.ShapeDtypeStruct(shape, dtype))
    jaxpr = computing(list(closed.jaxpr.outvars), closed.jaxpr)
    read = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    reads_inputs = shape[-1] > 0 and any(x is jaxpr.invars[-1] for x in read)
    return jaxpr, [np.asarray(x) for x in closed.consts], reads_inputs
