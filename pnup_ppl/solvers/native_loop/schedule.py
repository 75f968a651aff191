"""The jumps of each node as a table of numbers, so that other doses or times compile nothing.

The table is computed once for each solve. NumPy does that in less time than any compiler takes,
so JAX gets only what depends on a traced value.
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

from pnup_ppl.core.arrays import Numeric, as_jax_would, is_traced, namespace, without_derivatives
from pnup_ppl.core.precision import is_double
from pnup_ppl.core.program import computing
from pnup_ppl.native.lowering import evaluate
from pnup_ppl.system.actions import Action
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times

OfNode = Callable[[Ode, Array], Array]

TABLES = ("jump times", "jump actions", "jump places", "jump amounts")

_BLOCK_SIZES = (1, 4, 16, 64, 256, 1024)
"""The numbers of nodes that are traced. By judgement: each size costs a trace, padding wastes at
most three quarters of a block, and the largest bounds the memory of the intermediate arrays."""
_KEPT_TRACES = 64
"""By judgement: it serves a few functions and sizes for each of a few models."""


class Schedule(NamedTuple):
    """J jumps, unsorted and in the user's time. There is one row if all nodes share it."""

    times: Float[Numeric, "r J"]
    """A time is infinite if the jump never happens, and NaN if it fails the solve."""
    actions: Float[Numeric, "r J"]
    """See `Action`, also for the other two."""
    places: Float[Numeric, "r J"]
    amounts: Float[Numeric, "r J"]

    def in_order(
        self, times: Times, *, nudge: Callable[[Numeric], Numeric]
    ) -> tuple[dict[str, Float[Numeric, "r J+1"]], Bool[Numeric, "r"]]:
        """Return the `TABLES` as the loop walks through them, and which rows have no time of NaN.

        The last jump of a row never happens. Of those before t0, only the ends of infusions have
        an effect. Jumps within a `nudge` of each other get one time, and keep the order listed.
        """
        if not self.times.shape[1]:
            return dict.fromkeys(TABLES, np.full((1, 1), np.inf)), np.ones(1, bool)
        given = times.direction * self.times
        when, t0, end, actions = without_derivatives((given, times.t0, times.end, self.actions))
        xp, t0, end = namespace(when, times, actions), t0.reshape(-1, 1), end.reshape(-1, 1)
        for edge in (t0, end):
            when = xp.where(abs(when - edge) <= times.epsilon * abs(edge), edge, when)
        is_missed = (when < t0 - nudge(t0)) & (actions < Action.START.value)
        is_nan = xp.isnan(when)
        when = xp.where(is_missed | is_nan, np.inf, when)

        order = xp.argsort(when, axis=1, stable=True)
        when = xp.take_along_axis(when, order, axis=1)
        with np.errstate(invalid="ignore"):
            gaps = xp.diff(when, axis=1, prepend=-np.inf)
        is_joined = (gaps <= nudge(when)) & (when < np.inf)
        if xp is not np or (is_joined & (gaps > 0)).any():
            when = xp.maximum.accumulate(xp.where(is_joined, -np.inf, when), axis=1)
            order = xp.take_along_axis(order, xp.lexsort((order, when), axis=1), axis=1)

        def arranged(column: Numeric) -> Numeric:
            return namespace(column, order).take_along_axis(column, order, axis=1)

        if is_traced(self.times):
            finite = jnp.where(jnp.isfinite(given), given, 0)
            when += arranged(finite - without_derivatives(finite))
        columns = [when, *map(arranged, (actions, without_derivatives(self.places), self.amounts))]
        last = [(0, 0), (0, 1)]
        padded = [namespace(x).pad(x, last, constant_values=np.inf) for x in columns]
        return dict(zip(TABLES, padded, strict=True)), ~is_nan.any(axis=1)


def schedule_of(ode: Ode, own_inputs: Float[Numeric, "n m"]) -> Schedule:
    if not ode.has_jumps:
        return Schedule(*np.zeros((4, 1, 0)))
    actions = tabulate(Ode.actions, ode, own_inputs)
    return Schedule(tabulate(Ode.jump_times, ode, own_inputs), *(actions[:, i] for i in range(3)))


def tabulate(
    function: OfNode, ode: Ode, own_inputs: Float[Numeric, "n m"]
) -> Float[Numeric, "r ..."]:
    """Return `function(ode, inputs)` for each node, or once if it does not read the inputs.

    That is done in NumPy unless it reads a traced value. The trace is remembered by the function's
    identity, so a lambda would be traced on every call.
    """
    leaves, structure = jax.tree.flatten(ode)
    leaves = [x if is_traced(x) else as_jax_would(x) for x in leaves]
    types = tuple((x.shape, x.dtype) for x in leaves)
    n, m = own_inputs.shape

    traced = functools.partial(_trace, function, structure, types, ode.dtype, is_double())
    jaxpr, consts, reads = traced((m,))
    operands = [
        x if is_read else None for x, is_read in zip([*leaves, own_inputs], reads, strict=True)
    ]
    if is_traced(operands):
        rows = own_inputs if reads[-1] else np.zeros((1, m), ode.dtype)
        return jax.vmap(functools.partial(function, ode))(jnp.asarray(rows))
    *leaves, inputs = operands
    if n == 1 or inputs is None or not m:
        first = None if inputs is None else np.asarray(inputs[0], ode.dtype)
        return np.asarray(evaluate(jaxpr, consts, [*leaves, first])[0])[None]

    inputs = np.asarray(inputs, ode.dtype)
    size = next((size for size in _BLOCK_SIZES if size >= n), _BLOCK_SIZES[-1])
    jaxpr, consts, _ = traced((size, m))
    padded = np.pad(inputs, [(0, -n % size), (0, 0)], mode="edge")
    blocks = [evaluate(jaxpr, consts, [*leaves, x])[0] for x in padded.reshape(-1, size, m)]
    return np.concatenate(blocks)[:n]


@functools.lru_cache(maxsize=_KEPT_TRACES)
def _trace(
    function: OfNode,
    structure: Any,
    types: tuple[tuple[tuple[int, ...], np.dtype], ...],
    dtype: np.dtype,
    x64: bool,
    shape: tuple[int, ...],
) -> tuple[Jaxpr, list[np.ndarray], list[bool]]:
    """Return a function of the ODE's leaves and the inputs, and which of those it reads."""

    def of_leaves(leaves: list[Array], inputs: Array) -> Array:
        at_node = functools.partial(function, jax.tree.unflatten(structure, leaves))
        return (jax.vmap(at_node) if inputs.ndim > 1 else at_node)(inputs)

    leaves = [jax.ShapeDtypeStruct(*x) for x in types]
    with jax.enable_x64(x64):
        closed = jax.make_jaxpr(of_leaves)(leaves, jax.ShapeDtypeStruct(shape, dtype))
    jaxpr = computing(list(closed.jaxpr.outvars), closed.jaxpr)
    read = set(map(id, [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]))
    return jaxpr, [np.asarray(x) for x in closed.consts], [id(x) in read for x in jaxpr.invars]
