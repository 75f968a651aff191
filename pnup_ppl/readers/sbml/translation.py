"""Make the `Equations` of a flat, valid model. The meaning is that of SBML level 3 version 2."""

from __future__ import annotations

import collections
from typing import Any

from pnup_ppl.readers.sbml.equations import (
    UNSET,
    Equations,
    SbmlEvent,
    Species,
    amount_name,
    concentration_name,
    rate_name,
)
from pnup_ppl.readers.sbml.formulas import NUMBER, Formula, Formulas
from pnup_ppl.readers.sbml.mathml import MathReader


def translate(model: Any, name: str) -> Equations:
    return _Translation(model, name).equations()


class _Translation:
    def __init__(self, model: Any, name: str) -> None:
        self._model = model
        self._name = name
        self._formulas = Formulas()
        self._math = MathReader(model.getListOfFunctionDefinitions(), name, self._formulas)
        self._zero = self._formulas.number(0)

        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self._ruled = {x.getVariable(): self._read(x) for x in rules if x.isAssignment()}
        self._rate_rules = {x.getVariable(): self._read(x) for x in rules if x.isRate()}
        self._assigned = {
            x.getSymbol(): self._read(x)
            for x in model.getListOfInitialAssignments()
            if x.isSetMath()
        }
        events = map(self._event, model.getListOfEvents())
        self._events = tuple(event for event in events if event is not None)
        self._set_by_events = {symbol for event in self._events for symbol in event.assignments}

        # The methods below fill these in.
        self._parameters: list[str] = []
        self._species: dict[str, Species] = {}
        self._rules: dict[str, Formula] = {}
        self._conversions: dict[str, Formula] = {}
        self._initial: dict[str, Formula] = {}
        self._slopes: dict[str, Formula] = {}
        self._gains: dict[str, list[Formula]] = collections.defaultdict(list)
        self._losses: dict[str, list[Formula]] = collections.defaultdict(list)
        self._taken_ids = self._global_ids()

    def equations(self) -> Equations:
        model = self._model
        for x in model.getListOfParameters():
            self._add_parameter(x.getId(), x.getValue() if x.isSetValue() else None)
        for x in model.getListOfCompartments():
            has_size = x.isSetSize() or model.getLevel() == 1  # Level 1 has a default of 1.
            self._add_parameter(x.getId(), x.getSize() if has_size else None)
        for reaction in model.getListOfReactions():
            self._add_reaction(reaction)
        for species in model.getListOfSpecies():
            self._add_species(species)
        return Equations(
            name=self._name,
            formulas=self._formulas,
            species=self._species,
            parameters=tuple(self._parameters),
            reactions=tuple(reaction.getId() for reaction in model.getListOfReactions()),
            ruled=frozenset(self._ruled),
            rules=self._rules,
            conversions=self._conversions,
            initial=self._initial,
            slopes=self._slopes,
            events=self._events,
        )

    def _add_parameter(self, symbol: str, value: float | None) -> None:
        self._parameters.append(symbol)
        if symbol in self._ruled:
            self._rules[symbol] = self._ruled[symbol]
            return
        self._initial[symbol] = self._initial_value(symbol, value)
        slope = self._rate_rules.get(symbol, self._zero)
        self._rules[rate_name(symbol)] = slope
        if self._varies(symbol):
            self._slopes[symbol] = slope

    def _add_reaction(self, reaction: Any) -> None:
        formulas, law = self._formulas, reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise ValueError(
                f"{self._name} has no kinetic law for the reaction {reaction.getId()!r}; give it "
                "one, or remove the reaction"
            )
        local = {}
        for x in (
            law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        ):
            symbol = self._unused_id(f"{reaction.getId()}_{x.getId()}")
            self._add_parameter(symbol, x.getValue() if x.isSetValue() else None)
            local[x.getId()] = formulas.symbol(symbol)
        self._rules[reaction.getId()] = self._math.read(law.getMath(), local)
        rate = formulas.symbol(reaction.getId())

        # Plain numbers are netted, so that a catalyst is left exactly as it is.
        net: dict[str, float] = collections.defaultdict(float)
        for sign, references in (
            (-1, reaction.getListOfReactants()),
            (1, reaction.getListOfProducts()),
        ):
            for reference in references:
                count = self._stoichiometry(reference, reaction.getId())
                if formulas[count].operator == NUMBER:
                    net[reference.getSpecies()] += sign * float(formulas[count].text)
                else:
                    self._add_flow(reference.getSpecies(), sign, count, rate)
        for species, number in net.items():
            if number != 0:
                self._add_flow(species, number, formulas.number(abs(number)), rate)

    def _add_flow(self, species: str, sign: float, count: Formula, rate: Formula) -> None:
        flows = self._gains if sign > 0 else self._losses
        flows[species].append(self._formulas.apply("times", count, rate))

    def _stoichiometry(self, reference: Any, reaction: str) -> Formula:
        if reference.getLevel() < 3:
            if reference.isSetStoichiometryMath():
                return self._read(reference.getStoichiometryMath())
            return self._formulas.number(reference.getStoichiometry() / reference.getDenominator())
        value = reference.getStoichiometry() if reference.isSetStoichiometry() else None
        if reference.isSetId():
            self._add_parameter(reference.getId(), value)
            return self._formulas.symbol(reference.getId())
        if value is None:
            raise ValueError(
                f"{self._name} gives {reference.getSpecies()!r} no stoichiometry in the reaction "
                f'{reaction!r}, and level 3 has no default; add stoichiometry="1" if that is meant'
            )
        return self._formulas.number(value)

    def _add_species(self, element: Any) -> None:
        apply, symbol_of = self._formulas.apply, self._formulas.symbol
        symbol, compartment = element.getId(), element.getCompartment()
        amount, concentration = amount_name(symbol), concentration_name(symbol)
        size = symbol_of(compartment)
        self._conversions[amount] = apply("times", symbol_of(concentration), size)
        self._conversions[concentration] = apply("divide", symbol_of(amount), size)

        meant = amount if self._means_amount(element) else concentration
        stated, value = meant, None
        if element.isSetInitialAmount() and symbol not in self._assigned:
            stated, value = amount, element.getInitialAmount()
        elif element.isSetInitialConcentration() and symbol not in self._assigned:
            stated, value = concentration, element.getInitialConcentration()

        # Without a rule it is the amount that stays when the compartment changes its size.
        has_rule = symbol in self._ruled or symbol in self._rate_rules
        kept = meant if has_rule else amount
        self._species[symbol] = Species(compartment, meant=meant, stated=stated, kept=kept)
        self._rules[symbol] = symbol_of(meant)

        flow = self._flow(element)
        moves = flow != self._zero or self._varies(symbol)
        if moves or self._varies(compartment):
            derived = concentration if kept == amount else amount
            self._rules[derived] = self._conversions[derived]
        if symbol in self._ruled:
            self._rules[meant] = self._ruled[symbol]
            return

        self._initial[stated] = self._initial_value(symbol, value)
        rate = self._rate_rules.get(symbol, flow)
        if moves:
            self._slopes[kept] = rate
        if kept != meant:
            # For c = n / V, the quotient rule gives c′ = (n′ − c·V′) / V.
            dilution = apply("times", symbol_of(concentration), symbol_of(rate_name(compartment)))
            rate = apply("minus", rate, dilution) if self._varies(compartment) else rate
            rate = apply("divide", rate, size)
        self._rules[rate_name(symbol)] = rate

    def _means_amount(self, species: Any) -> bool:
        """A species in a compartment that has no dimensions, and so no size, is an amount too."""
        compartment = self._model.getCompartment(species.getCompartment())
        symbol = compartment.getId()
        has_size = compartment.isSetSize() or symbol in self._assigned or symbol in self._ruled
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not has_size
        return species.getHasOnlySubstanceUnits() or is_point

    def _flow(self, species: Any) -> Formula:
        """Return how fast the reactions change a species' amount."""
        apply = self._formulas.apply
        gains, losses = self._gains[species.getId()], self._losses[species.getId()]
        if species.getBoundaryCondition() or not (gains or losses):
            return self._zero
        sums = [apply("plus", *flows) for flows in (gains, losses) if flows]
        flow = apply("minus", *sums) if losses else sums[0]
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        return apply("times", self._formulas.symbol(factor), flow) if factor else flow

    def _event(self, event: Any) -> SbmlEvent | None:
        trigger, priority = event.getTrigger(), event.getPriority()
        if trigger is None or not trigger.isSetMath():
            return None
        assignments = [x for x in event.getListOfEventAssignments() if x.isSetMath()]
        has_priority = priority is not None and priority.isSetMath()
        delay = event.getDelay()
        time = None if delay is None else delay.getMath()
        has_delay = time is not None and not (time.isNumber() and time.getValue() == 0)
        return SbmlEvent(
            name=event.getId() or f"at line {event.getLine()}",
            trigger=self._read(trigger),
            assignments={x.getVariable(): self._read(x) for x in assignments},
            priority=self._read(priority) if has_priority else None,
            delay=self._read(delay) if has_delay else None,
            starts_true=trigger.getInitialValue(),
            is_persistent=trigger.getPersistent(),
            uses_values_from_trigger_time=event.getUseValuesFromTriggerTime(),
        )

    def _initial_value(self, symbol: str, stated: float | None) -> Formula:
        if symbol in self._assigned:
            return self._assigned[symbol]
        if stated is None:
            return self._formulas.symbol(UNSET + symbol)
        return self._formulas.number(stated)

    def _varies(self, symbol: str) -> bool:
        """Tell whether a rule or an event sets an id. Level 1 has no attribute that says so."""
        return any(symbol in ids for ids in (self._ruled, self._rate_rules, self._set_by_events))

    def _read(self, element: Any) -> Formula:
        return self._math.read(element.getMath())

    def _global_ids(self) -> set[str]:
        model = self._model
        lists = [model.getListOfParameters(), model.getListOfCompartments()]
        lists += [model.getListOfSpecies(), model.getListOfReactions()]
        for reaction in model.getListOfReactions():
            lists += [reaction.getListOfReactants(), reaction.getListOfProducts()]
        return {element.getId() for elements in lists for element in elements}

    def _unused_id(self, wanted: str) -> str:
        """Name a local parameter reaction_parameter, as libsbml's own converter does."""
        symbol, number = wanted, 0
        while symbol in self._taken_ids:
            number += 1
            symbol = f"{wanted}_{number}"
        self._taken_ids.add(symbol)
        return symbol
