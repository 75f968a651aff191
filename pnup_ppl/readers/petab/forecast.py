"""One experiment as an ordinary problem for `propagate`, or for `propagate_model`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from pnup_ppl.api.mixture import Mixture
from pnup_ppl.api.propagation import propagate
from pnup_ppl.model.posterior import read_posterior
from pnup_ppl.model.primitive import ode
from pnup_ppl.model.propagation import propagate_model
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.readers.petab.protocol import Protocol
from pnup_ppl.readers.petab.scenario import observables_of, scenario_for
from pnup_ppl.readers.petab.tables import Tables
from pnup_ppl.readers.sbml import ties
from pnup_ppl.readers.sbml.dynamics import dynamics_of
from pnup_ppl.readers.sbml.formulas import Formula
from pnup_ppl.readers.sbml.outputs import Outputs, ids_of, read_outputs
from pnup_ppl.readers.sbml.system import System
from pnup_ppl.system.jumps import read_jumps
from pnup_ppl.system.steady_state import SteadyState

_IS_SETTLING = "(pre-equilibration)"
"""A parameter that is 1 before the start."""


def forecast(
    tables: Tables,
    ts: Any,
    condition: Any,
    params: Any,
    posterior: Any,
    outputs: Any,
    options: dict[str, Any],
) -> Mixture:
    if "t0" in options:
        raise TypeError("t0 is given by the problem's experiment; leave it out")
    tables, experiment, like, values = scenario_for(tables, condition, params)
    formulas = tables.equations.formulas

    def choose(by_run: Sequence[Formula]) -> Formula:
        before, after = by_run
        return formulas.apply("piecewise", before, formulas.symbol(_IS_SETTLING), after)

    protocol = Protocol(tables, [experiment], choose)
    equations, observables = protocol.equations, observables_of(tables, like, values)
    equations.rules.update(observables)
    shown = ids_of(equations) | {key: key for key in (*equations.species, *observables)}
    chosen = read_outputs(list(observables) if outputs is None else outputs, shown, equations)

    def name_of(key: str) -> str:
        return protocol.renamed.get(key, key)

    # What a function reads is not known, so it gets all parameters.
    has_functions = any(map(callable, chosen.values()))
    read = protocol.reads(x for x in chosen.values() if not callable(x))
    needed = [key for key in tables.parameters if has_functions or name_of(key) in read]
    uncertain = [key for key in needed if key in tables.estimates and key not in values]
    drawn = _drawn(uncertain, posterior)
    for key in needed:
        if key not in drawn:
            values.setdefault(key, tables.parameters[key].nominal)
            if isinstance(values[key], float) and math.isnan(values[key]):
                raise ValueError(
                    f"{tables.name} has no nominalValue for {key!r}; pass one in params"
                )
    if protocol.num_settling:
        values[_IS_SETTLING] = 0.0

    t0 = protocol.runs[-1].t0
    system = System(
        equations=equations, overrides={x: name_of(x) for x in [*values, *drawn]}, start_time=t0
    )
    f, y0, events = dynamics_of(system)
    arguments = {
        "f": f,
        "y0": SteadyState(y0, params=_before_start) if protocol.num_settling else y0,
        "ts": ts,
        "t0": t0,
        "outputs": Outputs(system, chosen, shown),
        "jumps": [*protocol.jumps(system), *read_jumps(options.pop("jumps", None)), *events],
        "solver": options.pop("solver", None),
    }
    ties.warn_of_race(equations)
    if not drawn:
        return propagate(params=values, **arguments, **options)
    model = functools.partial(_model, arguments, values | dict.fromkeys(drawn, dist.Normal()))
    return propagate_model(model, posterior=drawn, **options)


def _drawn(keys: list[str], posterior: Any) -> dict[str, Any]:
    """Return the draws of these parameters. A nominal value in place of any would hide a spread."""
    if posterior is None:
        return {}
    arrays = read_posterior(posterior).arrays
    for key in keys:
        if key not in arrays:
            raise ValueError(
                f"posterior has no draws of the estimated parameter {key!r}; add them, or give it "
                "a value or a prior in params"
            )
    return {key: np.ravel(arrays[key]) for key in keys}


def _model(arguments: dict[str, Any], values: Mapping[str, Any]) -> None:
    params = {key: numpyro.sample(key, x) if is_distribution(x) else x for key, x in values.items()}
    ode("the forecast", params=params, **arguments)


def _before_start(params: Any) -> dict[str, float]:
    return {_IS_SETTLING: 1.0}
