"""A result's trajectories at its output times, and a user's function of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.form import Form
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.questions.between.bias import bias_between_outputs
from pnup_ppl.questions.conditions import require_solvable
from pnup_ppl.questions.draws.sampler import Sampler
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.expectation import allowed_bias, finite_values, warn_of_sparse_outputs
from pnup_ppl.questions.functional import Functional
from pnup_ppl.questions.quantities.estimates import Estimate
from pnup_ppl.questions.quantities.response import (
    Evaluation,
    Mode,
    Response,
    Scores,
    Space,
)
from pnup_ppl.solvers.scout_solver import Scout

_BLOCK_FLOATS = 2**23
"""Trajectories that are only passed to a function are solved in blocks of 64 MiB. By judgement."""


class Trajectories(Response):
    def __init__(self, mixture: GaussianMixture, source: Source) -> None:
        require_solvable(mixture, source)
        self.name = "y"
        self.form = Form.of_layout(mixture.layout, num_times=len(mixture.ts))
        self.space = Space.of(source) if isinstance(source, Sampler) else None
        self._source = source
        self._floats = mixture.moments.mean.size

    @property
    def is_heavy(self) -> bool:
        return self._source.heavy

    def can_grow_to(self, size: int) -> bool:
        return self._source.can_grow_to(size)

    def run(self, start: int, stop: int, tightening: float) -> Evaluation:
        """The result's own draws serve if they are accurate enough, and then cost nothing."""
        if tightening:
            return super().run(start, stop, tightening)
        known = len(self._source.first(start).values) if start else 0
        draws = Draws(*(x[known:] for x in self._source.first(stop)))
        values = self._values_of(draws, is_judged=True)
        failed = np.zeros(len(values), bool)
        return Evaluation(self._source.by_name(draws.values), values, failed, _largest(values))

    def at(self, z: Scores, mode: Mode) -> Evaluation:
        sampler = self._source
        assert isinstance(sampler, Sampler)
        solver = sampler.solvers.for_draws
        if isinstance(solver, Scout):
            solver = solver.tightened(mode.tightening, sampler.host_task.span)
        inputs = sampler.host_task.values_at(z)
        values = np.full((len(z), *self.form.table_shape), np.nan)
        failed = np.zeros(len(z), bool)
        block = max(_BLOCK_FLOATS // self._floats, 1)
        for start in range(0, len(z), block):
            rows = np.arange(start, min(start + block, len(z)))
            trajectories, failed[rows] = sampler.solve_at(
                inputs[rows], solver, is_noisy=mode.is_noisy, is_judged=mode.is_judged
            )
            solved = ~failed[rows]
            if solved.any():
                draws = Draws(inputs[rows[solved]], trajectories[solved])
                values[rows[solved]] = self._values_of(draws, is_judged=mode.is_judged)
        return Evaluation(sampler.by_name(inputs), values, failed, _largest(values))

    def _values_of(self, draws: Draws, *, is_judged: bool) -> Float[np.ndarray, "n T k"]:
        return draws.trajectories


class Derived(Trajectories):
    def __init__(self, mixture: GaussianMixture, source: Source, g: Callable[..., Any]) -> None:
        super().__init__(mixture, source)
        with source.precision():
            self.function = Functional.of_draws(
                g, "g", mixture.layout, source.first(FIRST_DRAWS), source
            )
        self.name = getattr(g, "__name__", "g").replace("<lambda>", "g")
        self.form = self.function.form

    def _values_of(self, draws: Draws, *, is_judged: bool) -> Float[np.ndarray, "n 1 k"]:
        with self._source.precision():
            values = finite_values(self.function, draws) if is_judged else self.function.at(draws)
        return np.asarray(values, float)[:, None]


def derive(mixture: GaussianMixture, source: Source, g: Callable[..., Any]) -> Estimate:
    """Answer `Mixture.derive`. As for `expect`, the error covers what g misses between outputs."""
    response = Derived(mixture, source, g)
    estimate = Estimate(response)
    mean, std, error = estimate.mean[0], estimate.std[0], estimate.error[0]
    with source.precision():
        missed = bias_between_outputs(
            g,
            response.function,
            mixture,
            source,
            source.first(FIRST_DRAWS),
            allowed=allowed_bias(mean, std, error),
            is_event=False,
        )
    if missed.matters.any():
        warn_of_sparse_outputs("g", mean, missed)
    estimate.error = np.hypot(estimate.error, missed.size)
    return estimate


def _largest(values: Float[np.ndarray, "n T k"]) -> Float[np.ndarray, "1 k"]:
    return np.fmax.reduce(abs(values[:FIRST_DRAWS]), axis=(0, 1), initial=0.0)[None]
