"""The sparse Jacobian of one of the user's functions, as a routine of the kernel."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from pnup_ppl.core.program import Program
from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.derivatives import derivatives
from pnup_ppl.native.graph import Kind, Value
from pnup_ppl.native.invariants import Invariants
from pnup_ppl.native.lowering import NotLowered
from pnup_ppl.solvers.native_loop.functions import Derivatives, Function, Functions, Lowered, OfOde
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.sparsity import jacobian_pattern

_TIME = -1
"""The key of the derivative in time, beside those of the states."""


class Jacobian(NamedTuple):
    pattern: Bool[np.ndarray, "k d"]
    function: Function
    """Its results are the entries of the pattern, row by row, and then any derivatives in time."""


class Differentiable(NamedTuple):
    """One of the user's functions in all its forms. Its arguments begin with t and y."""

    routine: Function
    of_ode: OfOde
    arguments: Sequence[Array]
    program: Program
    derivatives: Derivatives | None = None


def differentiate(
    functions: Functions, f: Differentiable, invariants: Invariants, *, in_time: bool = False
) -> Jacobian:
    """Differentiate the graph if there is one, and otherwise leave it to JAX."""
    if isinstance(f.routine, Lowered):
        t, y = map(functions.nodes_of, f.arguments[:2])
        seeds = {node: {i: 1.0} for i, node in enumerate(y)} | {
            t[0]: {_TIME: 1.0} if in_time else {}
        }
        with contextlib.suppress(NotLowered):
            rows = derivatives(f.routine.graph, seeds)  # type: ignore[arg-type]
            drift = [row.pop(_TIME, 0.0) for row in rows if in_time]
            pattern = np.zeros((len(rows), len(y)), bool)
            for i, row in enumerate(rows):
                pattern[i, np.array(list(row), int)] = True
            entries = [rows[i][j] for i, j in np.argwhere(pattern).tolist()]
            still = set(functions.nodes_of(*f.derivatives.still)) if f.derivatives else ()
            routine = Lowered(
                functions.code,
                entries + drift,
                invariants,
                carried=bool(f.derivatives),
                still=still,
            )
            return Jacobian(pattern, routine)

    pattern = jacobian_pattern(f.program)

    def by_groups(ode: Ode, t: Any, y: Any, *others: Any) -> Any:
        group, (rows, columns) = group_columns(pattern), np.nonzero(pattern)
        _, linear = jax.linearize(lambda t, y: f.of_ode(ode, t, y, *others), t, y)
        directions = (group == np.arange(group.max() + 1)[:, None]).astype(y.dtype)
        entries = jax.vmap(linear, (None, 0))(jnp.zeros_like(t), directions)[group[columns], rows]
        drift = [linear(jnp.ones_like(t), jnp.zeros_like(y))] if in_time else []
        return jnp.concatenate([entries, *drift])

    forward = f.derivatives and f.derivatives._replace(pulls_back=False)
    return Jacobian(pattern, functions.call_out(by_groups, *f.arguments, derivatives=forward))


def group_columns(pattern: Bool[np.ndarray, "k d"]) -> Int[np.ndarray, "d"]:
    """Put the columns into few groups, in none of which two columns have an entry in one row.

    The fullest columns are placed first, each in the first group that has room for it. A
    group shares one directional derivative (Curtis, Powell and Reid, 1974).
    """
    group = np.zeros(pattern.shape[1], int)
    rows_taken = np.zeros(pattern.T.shape, bool)
    for column in np.argsort(-pattern.sum(axis=0), kind="stable"):
        has_room = ~rows_taken[:, pattern[:, column]].any(axis=1)
        group[column] = has_room.argmax()
        rows_taken[group[column]] |= pattern[:, column]
    return group


class Rows:
    """Loops over the entries of a sparse matrix, which are numbered row by row."""

    def __init__(self, code: Code, pattern: Bool[np.ndarray, "k d"]) -> None:
        self._code = code
        self._start = indices(code, [0, *pattern.sum(axis=1).cumsum()])
        self.column = indices(code, np.nonzero(pattern)[1])

    def of(self, row: Value, *, since: Value | None = None) -> Iterator[tuple[Value, Value]]:
        """Yield the number and the column of each entry of a row, or of those `since` one."""
        for entry in between(
            self._code, self._start(row) if since is None else since, self._start(row + 1)
        ):
            yield entry, self.column(entry)


def indices(code: Code, values: Any) -> Callable[[Value], Value]:
    return code.constants(np.asarray(values, int).tolist(), Kind.INDEX)


def between(code: Code, start: Value, stop: Value) -> Iterator[Value]:
    """Loop over a range of indices without unrolling, which would take longer to compile."""
    for i in code.range(stop - start, unrolled=1):
        yield start + i
