"""The derivatives at a break, from which a filter starts. See `common/taylor.py`."""

from __future__ import annotations

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from pnup_ppl.native.code import Array
from pnup_ppl.native.derivatives import repeated_derivatives
from pnup_ppl.native.lowering import NotLowered
from pnup_ppl.solvers.common.taylor import initial_derivatives
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Function, Functions, Lowered
from pnup_ppl.system.ode import Ode


def higher_derivatives(functions: Functions, field: Field, unit: Array, order: int) -> Function:
    """Return a routine for y'' and all beyond it up to `order`, with time measured in `unit`."""
    f, direction, dosed = field.differentiable, field.direction, field.dosed
    if isinstance(f.routine, Lowered):
        (step,), (t,) = functions.nodes_of(unit), functions.nodes_of(functions.t)
        slopes = [direction * slope for slope in f.routine.graph]
        for place, rate in zip(dosed, field.inflow.leaves(), strict=True):
            slopes[place] += rate
        slopes = [step * slope for slope in slopes]
        rates = dict(zip(functions.nodes_of(functions.y), slopes, strict=True)) | {
            t: direction * step
        }
        with contextlib.suppress(NotLowered):
            graph = repeated_derivatives(slopes, rates, order - 1)
            return Lowered(functions.code, graph, functions.invariants)

    def by_jax(ode: Ode, unit: Any, inflow: Any, t: Any, y: Any, *others: Any) -> Any:
        infused = jnp.zeros_like(y).at[np.array(dosed, int)].set(inflow)

        def rescaled(elapsed: Any, y: Any) -> Any:
            slopes = direction * f.of_ode(ode, t + direction * unit * elapsed, y, *others)
            return unit * (slopes + infused)

        return initial_derivatives(rescaled, jnp.zeros_like(t), y, order)[2:].ravel()

    return functions.call_out(by_jax, unit, field.inflow, *f.arguments)
