"""One subject's part of a regimen at given parameters, in the forms that an `Ode` holds."""

from __future__ import annotations

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import as_real
from pnup_ppl.core.layout import Layout
from pnup_ppl.system.actions import Action
from pnup_ppl.system.dosing import delivery
from pnup_ppl.system.dosing.delivery import Cycles, Infusions, Targets
from pnup_ppl.system.dosing.regimen import DoseList, Instants, Regimen, Replacements

Record = TypeVar("Record", DoseList, Instants, Replacements)


class Course:
    """It lives inside a single trace."""

    def __init__(self, regimen: Regimen, params: Any, layout: Layout) -> None:
        regimen.require_one_subject()
        self._regimen = regimen
        self._positions = np.array(regimen.positions_in(layout))
        self._targets = Targets(
            lag=regimen.lag.at(params, regimen.states),
            bioavailability=regimen.bioavailability.at(params, regimen.states),
            rate=regimen.rate.at(params, regimen.states),
            duration=regimen.duration.at(params, regimen.states),
            position=jnp.asarray(as_real(self._positions, "jumps")),
        )

    def jump_times(self) -> Float[Array, "J"]:
        """Return the times of the replacements, the boluses, and both ends of the infusions.

        Some are NaN if a modifier is out of its range, which fails the solve.
        """
        regimen = self._regimen
        replacements = self._own(regimen.replacements).time
        if regimen.num_steady_states:
            replacements = jnp.where(jnp.isnan(self.cycles().onset).any(), jnp.nan, replacements)
        boluses, instants = self._own(regimen.boluses), self._own(regimen.instants)
        times = [replacements, delivery.bolus_times(boluses, instants, self._targets)]
        if regimen.has_infusions:
            infusions = self.infusions()
            times += [infusions.start, infusions.end]
        return jnp.concatenate(times)

    def actions(self) -> Float[Array, "3 J"]:
        """Return what happens at each of the `jump_times`."""
        regimen = self._regimen
        replacements = self._own(regimen.replacements)
        tables = [
            Action.REPLACE.table(replacements.source, replacements.adds),
            delivery.bolus_actions(self._own(regimen.boluses), self._targets),
        ]
        if regimen.has_infusions:
            infusions = self.infusions()
            ends = (Action.START, Action.END)
            tables += [end.table(infusions.position, infusions.rate) for end in ends]
        return jnp.concatenate(tables, axis=1)

    def given(
        self, due: Bool[Array, "J"], stored: Float[Array, "1+K d"]
    ) -> tuple[Float[Array, ""], Float[Array, "d"]]:
        """Return `Due.keeps` and `Due.added`. The ends of an infusion add nothing."""
        replacements = self._own(self._regimen.replacements)
        boluses = self._own(self._regimen.boluses)
        ends = np.cumsum([len(replacements.time), len(boluses.time)])
        is_replaced, is_given, _ = jnp.split(due, ends)

        amounts = delivery.bolus_amounts(boluses, is_given, self._targets)
        is_target = np.arange(stored.shape[1])[:, None] == self._positions
        total = jnp.where(is_target, amounts, 0).sum(axis=1)
        keeps = jnp.ones((), total.dtype)
        if len(stored):
            sources = np.arange(len(stored))[:, None]
            enters = (is_replaced & (replacements.source == sources)).any(axis=1)
            total += jnp.where(enters[:, None], stored, 0).sum(axis=0)
            keeps = jnp.where((is_replaced & (replacements.adds == 0)).any(), 0, keeps)
        return keeps, total

    def infusions(self) -> Infusions:
        return delivery.infusions(self._own(self._regimen.infusions), self._targets)

    def cycles(self) -> Cycles:
        return delivery.cycles(self._own(self._regimen.steady_doses), self._targets)

    def _own(self, record: Record) -> Record:
        """Return the subject's row of each member."""
        chosen = self._regimen.chosen
        by_subject = as_real(np.stack(record, axis=1), "jumps")
        if chosen is None or not by_subject.size:
            members = jnp.asarray(by_subject[0])
        else:
            members = jnp.asarray(by_subject).at[chosen].get(mode="clip")
        return type(record)(*jnp.unstack(members))
