"""The derivatives at a break, from which a filter starts. See `common/taylor.py`."""

from __future__ import annotations

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.derivatives import repeated_derivatives
from pnup_ppl.native.lowering import NotLowered
from pnup_ppl.solvers.common.taylor import initial_derivatives
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Function, Functions, Lowered
from pnup_ppl.system.ode import Ode


def higher_derivatives(functions: Functions, field: Field, unit: Array, order: int) -> Function:
    """Return a routine for y'' and all beyond it up to `order`. See `Filter._unit`."""
    f, dosed = field.differentiable, field.dosed
    if isinstance(f.routine, Lowered):
        (step, signed), (t,) = functions.nodes_of(unit), functions.nodes_of(functions.t)
        slopes = [signed * slope for slope in f.routine.graph]
        for place, rate in zip(dosed, field.inflow.leaves(), strict=True):
            slopes[place] += step * rate
        rates = dict(zip(functions.nodes_of(functions.y), slopes, strict=True)) | {t: signed}
        with contextlib.suppress(NotLowered):
            graph = repeated_derivatives(slopes, rates, order - 1)
            return Lowered(functions.code, graph, functions.invariants)

    def by_jax(ode: Ode, unit: Any, inflow: Any, t: Any, y: Any, *others: Any) -> Any:
        infused = jnp.zeros_like(y).at[np.array(dosed, int)].set(inflow)

        def rescaled(elapsed: Any, y: Any) -> Any:
            return unit[1] * f.of_ode(ode, t + unit[1] * elapsed, y, *others) + unit[0] * infused

        return initial_derivatives(rescaled, jnp.zeros_like(t), y, order)[2:].ravel()

    return functions.call_out(by_jax, unit, field.inflow, *f.arguments)
