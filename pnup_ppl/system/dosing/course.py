"""One subject's part of a regimen at given parameters, in the forms that an `Ode` holds."""

from __future__ import annotations

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import as_real
from pnup_ppl.core.layout import Layout
from pnup_ppl.system.actions import Action
from pnup_ppl.system.dosing import delivery
from pnup_ppl.system.dosing.curves import of_subject
from pnup_ppl.system.dosing.delivery import Cycles, Infusions, Targets
from pnup_ppl.system.dosing.regimen import DoseList, Instants, Regimen, Replacements

Record = TypeVar("Record", Instants, Replacements)


class Course:
    """It lives inside a single trace."""

    def __init__(self, regimen: Regimen, params: Any, layout: Layout) -> None:
        self._regimen, self._params = regimen, params
        self._positions = np.array(regimen.positions_in(layout))
        self._shared_targets = None if regimen.covariates else self._targets_at(params)

    def jump_times(self) -> Float[Array, "J"]:
        """Return the times of the replacements, the boluses, and both ends of the infusions.

        Some are NaN if a modifier is out of its range, which fails the solve.
        """
        regimen = self._regimen
        replacements = self._own(regimen.replacements).time
        if regimen.num_steady_states:
            replacements = jnp.where(jnp.isnan(self.cycles().onset).any(), jnp.nan, replacements)
        instants = self._own(regimen.instants)
        times = [replacements, delivery.bolus_times(*self._doses(regimen.boluses), instants)]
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
            Action.BOLUS.table(*delivery.boluses(*self._doses(regimen.boluses))),
        ]
        if regimen.has_infusions:
            tables.append(delivery.infusion_actions(self.infusions()))
        return jnp.concatenate(tables, axis=1)

    def given(
        self, due: Bool[Array, "J"], stored: Float[Array, "1+K d"]
    ) -> tuple[Float[Array, ""], Float[Array, "d"]]:
        """Return `Due.keeps` and `Due.added`."""
        regimen = self._regimen
        replacements = self._own(regimen.replacements)
        is_replaced, is_given = jnp.split(due, [len(replacements.time)])
        positions, amounts = delivery.boluses(*self._doses(regimen.boluses))
        if regimen.has_infusions:
            infusions = self.infusions()
            positions = jnp.concatenate([positions, infusions.position])
            amounts = jnp.concatenate([amounts, infusions.bolus])

        dosed = np.unique(self._positions)[:, None]
        enters = is_given[: len(amounts)] & (positions == dosed)
        is_target = np.arange(stored.shape[1])[:, None] == dosed.T
        total = jnp.where(is_target, jnp.where(enters, amounts, 0).sum(axis=1), 0).sum(axis=1)
        keeps = jnp.ones((), total.dtype)
        if len(stored):
            sources = np.arange(len(stored))[:, None]
            enters = (is_replaced & (replacements.source == sources)).any(axis=1)
            total += jnp.where(enters[:, None], stored, 0).sum(axis=0)
            keeps = jnp.where((is_replaced & (replacements.adds == 0)).any(), 0, keeps)
        return keeps, total

    def infusions(self) -> Infusions:
        regimen = self._regimen
        return delivery.infusions(*self._doses(regimen.infusions), self._own(regimen.instants))

    def cycles(self) -> Cycles:
        regimen = self._regimen
        has_baseline = of_subject(as_real(regimen.has_baseline, "jumps"), regimen.chosen)
        return delivery.cycles(*self._doses(regimen.steady_doses), has_baseline)

    def cycle_table(self) -> tuple[Array, ...]:
        """Return the members of the cycles, and then the covariates that hold in each."""
        doses, _ = self._doses(self._regimen.steady_doses)
        return (*self.cycles(), *doses.covariates.T)

    def _doses(self, all_doses: DoseList) -> tuple[DoseList, Targets]:
        """Return the subject's doses, and the modifiers at the covariates of each."""
        regimen, (*numbers, covariates) = self._regimen, all_doses
        stacked = np.concatenate([np.stack(numbers, axis=1), covariates.swapaxes(1, 2)], axis=1)
        members = of_subject(as_real(stacked, "jumps"), regimen.chosen)
        own = jnp.unstack(members[: len(numbers)])
        doses = DoseList(*own, members[len(numbers) :].T)  # type: ignore[call-arg]
        if self._shared_targets is not None:
            return doses, self._shared_targets

        def at_dose(values: Float[Array, "C"]) -> Targets:
            present = zip(regimen.covariate_names, jnp.unstack(values), strict=True)
            return self._targets_at(self._params | dict(present))

        return doses, jax.vmap(at_dose, out_axes=1)(doses.covariates)

    def _targets_at(self, params: Any) -> Targets:
        modifiers = (x.at(params, self._regimen.states) for x in self._regimen.modifiers)
        return Targets(*modifiers, jnp.asarray(as_real(self._positions, "jumps")))  # type: ignore[call-arg]

    def _own(self, record: Record) -> Record:
        """Return the subject's row of each member."""
        by_subject = as_real(np.stack(record, axis=1), "jumps")
        return type(record)(*jnp.unstack(of_subject(by_subject, self._regimen.chosen)))
