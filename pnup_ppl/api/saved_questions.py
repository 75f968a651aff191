"""The optional entries of a file that serve later questions: `params`, and the measures.

A release that does not know them passes them over, so they need no format version of their own.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from pnup_ppl.parameters.inputs import Column, split_columns
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import Source
from pnup_ppl.questions.draws.stored import StoredDraws
from pnup_ppl.questions.quantities.measures import Measure, StoredMeasure

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def params_text(source: Source) -> str | None:
    """Return `params` as JSON, with names in the places of its priors, if it is plain enough."""
    if isinstance(source, StoredDraws):
        return source.params
    assert isinstance(source, Sampler)
    problem = source.host_task.problem
    if problem.params_form is None:
        return None
    try:
        return json.dumps(problem.params_form.describe(problem.ode.constants))
    except TypeError:
        return None


def describe_measures(measures: list[StoredMeasure]) -> tuple[list[Any], Variables]:
    """Return the header's entry and the variables. All measures share one sequence of inputs."""
    if not measures:
        return [], {}
    longest = max(measures, key=lambda x: len(x.values))
    n = len(longest.values)
    inputs = [np.empty((n, 0)), *(x.reshape(n, -1) for x in longest.inputs.values())]
    variables: Variables = {"measured_inputs": (("measured_draw", "input"), np.hstack(inputs))}
    entries = []
    for i, stored in enumerate(measures):
        variables[f"measure_{i}"] = (f"draw_{i}", f"entry_{i}"), stored.values[:, 0]
        errors = {"solver_error": stored.solver_error.tolist(), "sizes": stored.sizes.tolist()}
        entries.append(stored.measure._asdict() | errors)
    return entries, variables


def read_measures(
    entries: list[Any], arrays: dict[str, np.ndarray], columns: tuple[Column, ...]
) -> dict[Any, StoredMeasure]:
    measures = {}
    for i, entry in enumerate(entries):
        between = entry["between"] and tuple(entry["between"])
        measure = Measure(
            entry["kind"], tuple(entry["positions"]), between, entry["level"], entry["direction"]
        )
        values = arrays[f"measure_{i}"][:, None]
        inputs = split_columns(columns, arrays["measured_inputs"][: len(values)])
        errors = np.array(entry["solver_error"]), np.array(entry["sizes"])
        measures[i] = StoredMeasure(measure, inputs, values, *errors)
    return measures
