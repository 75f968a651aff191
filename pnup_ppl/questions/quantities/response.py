"""A quantity as a function of the standard normal scores behind the inputs."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt32

from pnup_ppl.core.form import Form
from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.integration.ensemble import draw_scores
from pnup_ppl.integration.scouting import SCOUTS_SHARE
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.parameters.prior import Prior
from pnup_ppl.quadrature.rules import from_normal
from pnup_ppl.quadrature.variables import DrawIndex
from pnup_ppl.questions.draws.sampler import Sampler

Scores = Float[np.ndarray, "n K"]

_ASSUMED_SHARE = SCOUTS_SHARE * Adaptive().tol
"""A file does not say how tightly its trajectories were solved, so this assumes the default."""


class Factor(NamedTuple):
    """One named input, as a function of its own scores."""

    name: str
    num_scores: int
    values: Callable[[Scores], Float[np.ndarray, "n size"]]
    pool_size: int | None
    """If the input is picked from stored draws, their number. No rarer event can be resolved."""


class Space(NamedTuple):
    """The independent inputs of a response, with their scores side by side."""

    factors: tuple[Factor, ...]
    seed: UInt32[np.ndarray, "k"]

    @classmethod
    def of(cls, sampler: Sampler) -> Space:
        def factor(prior: Prior) -> Factor:
            variables = prior.law.variables()

            def values(z: Scores) -> np.ndarray:
                with sampler.precision():
                    return np.asarray(prior.values(from_normal(variables, z).points))

            pools = (x.size for x in variables if isinstance(x, DrawIndex))
            return Factor(prior.name, len(variables), values, min(pools, default=prior.num_draws))

        task = sampler.host_task
        return cls(tuple(map(factor, task.inputs.priors)), task.seed)

    @property
    def size(self) -> int:
        return sum(factor.num_scores for factor in self.factors)

    def columns(self) -> Iterator[tuple[Factor, slice]]:
        start = 0
        for factor in self.factors:
            yield factor, slice(start, start + factor.num_scores)
            start += factor.num_scores

    def sobol(self, start: int, stop: int) -> Scores:
        """Return a run of the points at which a result has its own draws."""
        return draw_scores(self.size, start, stop, self.seed)


class Mode(NamedTuple):
    """How a response is evaluated."""

    tightening: float = 0
    """The solver's rtol is so many digits smaller."""
    is_judged: bool = False
    """Whether failures raise or warn, as the result's policy says."""
    is_noisy: bool = False
    """Whether a filter that makes the draws adds its error to them."""
    is_capped: bool = False
    """Whether a time that never comes counts as the end of the span."""


class Evaluation(NamedTuple):
    inputs: dict[str, np.ndarray]
    values: Float[np.ndarray, "n T k"]
    """A time that never comes is infinite, and any other lack of a value is NaN."""
    failed: Bool[np.ndarray, "n"]
    sizes: Float[np.ndarray, "#T #k"] | float = 0.0
    """The size of the terms behind the values, whose rounding no solver can remove."""


class Response(abc.ABC):
    name: str
    form: Form
    space: Space | None
    """It is None if the response has only stored draws, because its result came from a file."""

    def at(self, z: Scores, mode: Mode) -> Evaluation:
        raise NotImplementedError

    def run(self, start: int, stop: int, tightening: float) -> Evaluation:
        """Return a run of the draws, whose sizes double as those of a `Source` do."""
        assert self.space is not None
        mode = Mode(tightening, is_judged=True, is_noisy=True)
        return self.at(self.space.sobol(start, stop), mode)

    def can_grow_to(self, size: int) -> bool:
        return True

    @property
    @abc.abstractmethod
    def is_heavy(self) -> bool:
        """Whether a prior has no finite variance."""

    def stored_error(self) -> Float[np.ndarray, "T k"]:
        """Return the solver's error in draws that cannot be solved again to measure it."""
        values = self.run(0, FIRST_DRAWS, 0).values
        return _ASSUMED_SHARE * np.ma.masked_invalid(values).std(axis=0).filled(0)

    def require_space(self, purpose: str) -> Space:
        if self.space is None:
            raise ValueError(
                f"{purpose} needs the original model, since it solves the ODE again, and a saved "
                "file holds no code. Call propagate again, and ask that result."
            )
        return self.space
