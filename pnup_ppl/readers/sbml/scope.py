"""Refuse, by name, the parts of SBML that an ODE with events cannot express."""

from __future__ import annotations

from typing import Any

from pnup_ppl.readers.sbml.text import Source

_SUPPORTED_PACKAGES = ("comp", "l3v2extendedmath")


def unsupported(name: str, feature: str, remedy: str) -> ValueError:
    return ValueError(f"{name} uses {feature}, which read_sbml does not support; {remedy}")


def refuse_packages(source: Source) -> None:
    """A package that is not marked as required leaves the mathematics alone, except for fbc."""
    for package in source.required_packages:
        if package not in _SUPPORTED_PACKAGES:
            feature = f"the required package {package!r}"
            raise unsupported(source.name, feature, "export the model as core SBML")


def refuse_flux_balance(model: Any, name: str) -> None:
    """The package fbc may also just give the species' charges and formulas, which does no harm."""
    plugin = model.getPlugin("fbc")
    if plugin is None:
        return
    reactions = [reaction.getPlugin("fbc") for reaction in model.getListOfReactions()]
    has_bounds = any(x and (x.isSetLowerFluxBound() or x.isSetUpperFluxBound()) for x in reactions)
    if has_bounds or plugin.getNumFluxBounds() or plugin.getNumObjectives():
        raise unsupported(name, "flux balance (the package fbc)", "use a kinetic model")


def refuse_features(model: Any, name: str) -> None:
    """Level 3 version 2 lets any formula be left out, and its element then has no effect."""
    refuse_flux_balance(model, name)
    for rule in model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            feature = f"an algebraic rule ({_place(rule)})"
            raise unsupported(name, feature, "solve it for its variable, as an assignment rule")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            feature = f"a fast reaction ({_place(reaction)})"
            raise unsupported(name, feature, 'set fast="false", and give it large rate constants')
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            feature = f"a constraint ({_place(constraint)})"
            raise unsupported(name, feature, "remove it, and check the result's trough or peak")


def _place(element: Any) -> str:
    has_id = element.isSetIdAttribute()
    return repr(element.getIdAttribute()) if has_id else f"line {element.getLine()}"
