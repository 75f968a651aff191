"""The measures of one result: taken on first use, kept, and saved with it."""

from __future__ import annotations

from typing import Any

import numpy as np

from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.questions.conditions import require_solvable
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import Source
from pnup_ppl.questions.quantities.estimates import PROBES, Estimate, solver_error
from pnup_ppl.questions.quantities.measures import Measured, Recalled, StoredMeasure, read_request
from pnup_ppl.questions.quantities.response import Mode
from pnup_ppl.solvers.scout_solver import Scout

_UNASKED_KINDS = ("peak", "trough", "time_of_peak", "integral")
_MOST_UNASKED_STATES = 64
_UNASKED_TIGHTENING = 2
"""A file holds these measures of every state, unless there are many, at an rtol of 1e-6.

By judgement: they add as much to the file as four output times do.
"""


def measure(
    mixture: GaussianMixture,
    source: Source,
    kind: str,
    state: Any,
    between: Any,
    level: Any = None,
    direction: int = 0,
) -> Estimate:
    """Answer `Mixture.peak` and its kin."""
    require_solvable(mixture, source)
    request = read_request(mixture, kind, state, between, level, direction)
    known = source.measures.get(request.measure)
    if isinstance(known, Estimate) and known.response.form == request.form:
        known.warn_of_doubts()
        return known
    if isinstance(source, Sampler):
        source.measures[request.measure] = estimate = Estimate(Measured(source, request))
        return estimate
    stored = next((x for x in source.measures.values() if x.answers(request.measure)), None)
    if stored is None:
        raise ValueError(
            f"{request.name} needs the original model, since it solves the ODE again, and a saved "
            "file holds no code. Ask the original result the same before you save it, and the file "
            "will hold the answer."
        )
    return Estimate(Recalled(stored, request, is_heavy=source.heavy))


def to_save(mixture: GaussianMixture, source: Source) -> list[StoredMeasure]:
    """Return the measures that were asked for, and then those that any user may ask for."""
    if not isinstance(source, Sampler):
        return list(source.measures.values())
    asked = []
    for key, estimate in source.measures.items():
        draws = estimate.all_draws()
        shape = draws.values.shape[1:]
        sizes = np.broadcast_to(draws.sizes, shape)
        asked.append(StoredMeasure(key, draws.inputs, draws.values, estimate.solver_error, sizes))
    return asked + _unasked(mixture, source)


def _unasked(mixture: GaussianMixture, sampler: Sampler) -> list[StoredMeasure]:
    if mixture.layout.size > _MOST_UNASKED_STATES or not isinstance(
        sampler.solvers.for_draws, Scout
    ):
        return []
    request = read_request(mixture, "peak", slice(None), between=None, level=None, direction=0)
    response = Measured(sampler, request)
    assert response.space is not None
    z = response.space.sobol(0, FIRST_DRAWS)
    found = response.of_each_kind(z, Mode(_UNASKED_TIGHTENING))
    if found["peak"].failed.any():  # Nobody has asked, so this deserves no error.
        return []
    finer = response.of_each_kind(z[:PROBES], Mode(_UNASKED_TIGHTENING + 2))
    return [
        StoredMeasure(
            request.measure._replace(kind=kind),
            found[kind].inputs,
            found[kind].values,
            solver_error(found[kind].values[:PROBES], finer[kind].values),
            np.broadcast_to(found[kind].sizes, found[kind].values.shape[1:]),
        )
        for kind in _UNASKED_KINDS
    ]
