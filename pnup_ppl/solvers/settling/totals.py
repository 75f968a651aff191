"""Find the running totals: states that nothing reads, such as an AUC or the urine.

Such a state has no effect on the others. If it still grows once they have settled, it is left out
of the steady state, and keeps the value that it started with.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.solvers.settling.system import System, positive_sizes
from pnup_ppl.system import inspection
from pnup_ppl.system.jaxprs import is_inexact
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.sparsity import CALLS, Dependence, of_any_entry, pattern_of

_BRANCHES = {"select_n", "cond", "max", "min", "clamp"}


class _Unread(NamedTuple):
    surely: Bool[np.ndarray, "d"]
    but_for_products: Bool[np.ndarray, "d"]
    """Only the numbers can tell whether a matrix has a column of zeros for these."""


def running_totals(system: System) -> Bool[Numeric, "d n"] | None:
    """Return None if no node has any. A state that is being dosed is never one."""
    ode, xp = system.ode, system.xp
    levels = None if ode.level_program is None else ode.level_program.trace
    surely, in_products = _unread(ode.field_program.trace, levels)
    if not (surely | in_products).any():
        return None
    totals = xp.broadcast_to(surely[:, None], system.y0.shape)
    if in_products.any() and inspection.has_reverse_derivative(ode.field_program):
        point, weights = np.random.default_rng(0).uniform(0.5, 1, (2, ode.size, 1))
        sizes = positive_sizes(abs(system.y0))
        effects = system.at_nodes(
            _effects, (point * sizes).astype(ode.dtype), (weights + 0 * sizes).astype(ode.dtype)
        )
        totals = totals | (in_products[:, None] & (effects == 0))
    if system.cycle is None:
        return totals
    return totals & (np.arange(ode.size)[:, None] != system.cycle.position)


@functools.lru_cache(maxsize=32)
def _unread(field: Any, levels: Any) -> _Unread:
    d = field.jaxpr.invars[1].aval.size
    decides, in_branches, in_products = np.zeros((3, d), bool)

    def note_choices(equation: JaxprEqn, operands: list[Dependence]) -> None:
        name = equation.primitive.name
        if name not in CALLS and not all(map(is_inexact, equation.outvars)):
            decides[:] |= of_any_entry(operands)
        in_branches[:] |= of_any_entry(operands) & (name in _BRANCHES)

    def cut_products(equation: JaxprEqn, operands: list[Dependence]) -> None:
        if equation.primitive.name == "dot_general":
            in_products[:] |= of_any_entry(operands)
            operands[:] = [np.zeros_like(x) for x in operands]

    if levels is not None:
        decides |= pattern_of(levels.jaxpr, note_choices).any(axis=0)
    whole, direct = pattern_of(field.jaxpr, note_choices), pattern_of(field.jaxpr, cut_products)
    surely = np.zeros(d, bool)
    # What only totals read is a total too, as the AUC is for its own integral.
    while ((found := ~decides & ~whole[~surely].any(axis=0)) != surely).any():
        surely = found
    return _Unread(surely, in_products & ~(surely | decides | in_branches | direct.any(axis=0)))


def _effects(ode: Ode, t: Array, y: Array, weights: Array, inputs: Array) -> Array:
    _, pull_back = jax.vjp(lambda y: ode.field(t, y, inputs), y)
    return pull_back(weights)[0]
