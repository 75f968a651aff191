"""Check the ids that users give in `params`, and find what each stands for."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from pnup_ppl.core.arrays import as_real, is_traced
from pnup_ppl.model.readings import Marked
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.readers.sbml.equations import Equations, concentration_name
from pnup_ppl.system.arguments import has_labels

_MOST_MATCHES = 3
_MOST_IDS_SHOWN = 12


def read_params(params: Any, equations: Equations) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the values as the solvers take them, and the name that each key sets."""
    params = _as_dict(params, "params")
    settable = {symbol: symbol for symbol in equations.parameters}
    for symbol, species in equations.species.items():
        settable |= {symbol: species.stated, concentration_name(symbol): concentration_name(symbol)}
    for key in params:
        if key in equations.reactions:
            raise ValueError(
                f"params names the reaction {key!r}; set a parameter of its kinetic law"
            )
        if key not in settable:
            raise unknown(key, "params", settable, equations.name)
        if key.strip("[]") in equations.ruled:
            raise ValueError(
                f"params names {key!r}, which an assignment rule sets at all times; set the values "
                "that the rule reads"
            )
        if concentration_name(key) in params:
            raise ValueError(f"params names both {key!r} and '[{key}]'; give only one of them")
    values = {key: _read_value(value, f"params[{key!r}]") for key, value in params.items()}
    return values, {key: settable[key] for key in params}


def read_values(
    values: Any, known: Collection[str], file: str, argument: str = "params"
) -> dict[str, Any]:
    """Return a dict of numbers and priors, whose keys must be `known`."""
    values = _as_dict(values, argument)
    for key in values:
        if key not in known:
            raise unknown(key, argument, known, file)
    return {key: _read_value(value, f"{argument}[{key!r}]") for key, value in values.items()}


def _as_dict(values: Any, argument: str) -> Mapping[str, Any]:
    if has_labels(values):
        return values.to_dict()
    if not isinstance(values, Mapping | None):
        raise TypeError(
            f"{argument} must be a dict from the model's ids to numbers or priors, got "
            f"{type(values).__name__}"
        )
    return values or {}


def _read_value(value: Any, name: str) -> Any:
    """A whole number becomes a float, since the solvers would compile anew for each integer."""
    if isinstance(value, Marked) or is_distribution(value) or is_traced(value):
        return value
    with jax.enable_x64(True):
        value = float(value) if isinstance(value, int | float) else as_real(value, name)
    if np.isnan(value).any():
        raise ValueError(f"{name} is NaN; give a number or a prior")
    return value


def unknown(key: Any, argument: str, known: Iterable[str], file: str) -> ValueError:
    return ValueError(f"{argument} names {key!r}, which is no id in {file}; {hint_for(key, known)}")


def hint_for(key: Any, known: Iterable[str]) -> str:
    ids = [x for x in known if x.startswith("[") == str(key).startswith("[")] or list(known)
    # Case is the usual slip, and a local parameter or a submodel's id has a prefix.
    wanted = str(key).lower()
    nearest = [x for x in ids if x.lower() in (wanted, wanted.replace(".", "_"))]
    nearest += [x for x in ids if x.lower().endswith(f"_{wanted}")]
    nearest += difflib.get_close_matches(str(key), ids, _MOST_MATCHES, cutoff=0.5)
    if not nearest:
        return f"choose among ids such as {ids[:_MOST_IDS_SHOWN]}"
    matches = list(dict.fromkeys(nearest))[:_MOST_MATCHES]
    return f"did you mean {' or '.join(map(repr, matches))}?"
