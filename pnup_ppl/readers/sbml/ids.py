"""Check the ids that users give in `params` and `outputs`, and find what each stands for."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from pnup_ppl.core.arrays import as_real, is_traced
from pnup_ppl.model.readings import Marked
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.readers.sbml.equations import Equations, amount_name, concentration_name, label
from pnup_ppl.system.arguments import has_labels

_MOST_MATCHES = 3
_MOST_IDS_SHOWN = 12


def read_params(params: Any, equations: Equations) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the values as the solvers take them, and the name that each key sets."""
    if params is None:
        return {}, {}
    if has_labels(params):
        params = params.to_dict()
    if not isinstance(params, Mapping):
        raise TypeError(
            f"params must be a dict from the model's ids to numbers or priors, got "
            f"{type(params).__name__}"
        )
    settable = {symbol: symbol for symbol in equations.parameters}
    for symbol, species in equations.species.items():
        settable |= {symbol: species.stated, concentration_name(symbol): concentration_name(symbol)}
    for key in params:
        if key in equations.reactions:
            raise ValueError(
                f"params names the reaction {key!r}; set a parameter of its kinetic law"
            )
        if key not in settable:
            raise _unknown(key, "params", settable, equations)
        if key.strip("[]") in equations.ruled:
            raise ValueError(
                f"params names {key!r}, which an assignment rule sets at all times; set the values "
                "that the rule reads"
            )
        if concentration_name(key) in params:
            raise ValueError(f"params names both {key!r} and '[{key}]'; give only one of them")
    values = {key: _read_value(value, f"params[{key!r}]") for key, value in params.items()}
    return values, {key: settable[key] for key in params}


def read_outputs(outputs: Any, equations: Equations) -> dict[str, str]:
    """Return the name that each output shows."""
    shown: dict[str, str] = {}
    for symbol in equations.species:
        shown |= {
            symbol: amount_name(symbol),
            concentration_name(symbol): concentration_name(symbol),
        }
    shown |= {symbol: symbol for symbol in (*equations.parameters, *equations.reactions)}
    if outputs is None:
        outputs = default_outputs(equations)
    elif isinstance(outputs, str):
        outputs = [outputs]
    elif not isinstance(outputs, Iterable) or isinstance(outputs, Mapping):
        raise TypeError(
            f"outputs must be a list of the model's ids, got {type(outputs).__name__}; for a "
            "formula of them, use the result's derive"
        )
    keys = list(outputs)
    if not keys:
        raise ValueError(f"outputs is empty; list some of the ids in {equations.name}")
    for key in keys:
        if not isinstance(key, str) or key not in shown:
            raise _unknown(key, "outputs", shown, equations)
    return {str(key): shown[key] for key in keys}


def default_outputs(equations: Equations) -> list[str]:
    """Return the species as the formulas mean them, and whatever else is a state."""
    species = [label(x.meant) for x in equations.species.values()]
    others = [symbol for symbol in equations.parameters if symbol in equations.slopes]
    return species + others or list(equations.parameters)


def _read_value(value: Any, name: str) -> Any:
    """A whole number becomes a float, since the solvers would compile anew for each integer."""
    if isinstance(value, Marked) or is_distribution(value) or is_traced(value):
        return value
    with jax.enable_x64(True):
        value = float(value) if isinstance(value, int | float) else as_real(value, name)
    if np.isnan(value).any():
        raise ValueError(f"{name} is NaN; give a number or a prior")
    return value


def _unknown(key: Any, argument: str, known: Iterable[str], equations: Equations) -> ValueError:
    ids = [x for x in known if x.startswith("[") == str(key).startswith("[")] or list(known)
    # Case is the usual slip, and a local parameter or a submodel's id has a prefix.
    wanted = str(key).lower()
    nearest = [x for x in ids if x.lower() in (wanted, wanted.replace(".", "_"))]
    nearest += [x for x in ids if x.lower().endswith(f"_{wanted}")]
    nearest += difflib.get_close_matches(str(key), ids, _MOST_MATCHES, cutoff=0.5)
    if nearest:
        matches = list(dict.fromkeys(nearest))[:_MOST_MATCHES]
        hint = f"did you mean {' or '.join(map(repr, matches))}?"
    else:
        hint = f"choose among ids such as {ids[:_MOST_IDS_SHOWN]}"
    return ValueError(f"{argument} names {key!r}, which is no id in {equations.name}; {hint}")
