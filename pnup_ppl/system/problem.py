"""The one record in which a checked problem travels from the entry points down to a solver."""

from __future__ import annotations

import dataclasses

import jax
from jaxtyping import Float

from pnup_ppl.core.arrays import Numeric, static
from pnup_ppl.core.layout import Layout
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.system.calendar import Calendar
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.params_form import ParamsForm
from pnup_ppl.system.times import Stated, Times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OdeProblem:
    """The user's `f`, `y0`, `ts`, `params`, jumps and outputs, checked and traced.

    Code that receives this record need not check any of it again.
    """

    ode: Ode
    times: Times
    inputs: Inputs
    """What is uncertain. A node gives each of these inputs one value."""
    layout: Layout = static()
    """The form of a result: that of the outputs if there are any, and else that of the state."""
    state: Layout = static()
    """How the solver's flat vector maps to the state as the user wrote it."""
    params_form: ParamsForm | None = dataclasses.field(default=None, metadata={"static": True})
    """The form of `params`. A problem from a NumPyro model has its sites in their place."""
    calendar: Calendar | None = dataclasses.field(default=None, metadata={"static": True})
    """The dates that the times stand for, if the user gave dates."""
    stated: Stated | None = None

    @property
    def ts(self) -> Float[Numeric, "T *n"]:
        """The output times, as the user gave them."""
        return self.times.as_given if self.stated is None else self.stated.ts
