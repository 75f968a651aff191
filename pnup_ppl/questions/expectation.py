"""The expectation of a function of the whole trajectory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, is_traced, nan_unless
from pnup_ppl.core.errors import warn
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.integration.accuracy import block_error
from pnup_ppl.integration.ensemble import refine
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.questions.between.bias import Bias, bias_between_outputs
from pnup_ppl.questions.conditions import require_solvable
from pnup_ppl.questions.draws.sampler import Sampler, require_sampler
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.far_tails import beyond_the_draws
from pnup_ppl.questions.functional import Functional
from pnup_ppl.questions.solver_bias import solved_within

# These constants were chosen by judgement. tests/questions/test_expectation.py holds the answers
# and the errors that they give to closed forms.
_LIMIT_OF_DRAWS = 2**20
_TRACED_DRAWS = 64
"""The fewest draws of the solver's error in a trace, however few nodes the rule has."""
_TARGET = 2e-3
"""The default standard error to aim for, in standard deviations of the function."""
_FEWEST_TELLING = 16
"""If fewer draws make up the variance, neither the mean nor its error can be estimated."""
_SETTLED_SHARE = 0.01
"""An exception is a mean whose error is below this share of its distance from both extremes.

A few draws then decide only the variance, as in a decayed tail.
"""
_NOTABLE_VARIANCE = 0.01
"""Of several results, only those with this share of the largest variance can count as rare."""
_ROUNDING_UNITS = 1e3
"""Values that differ by no more than this many units in the last place count as the same."""
_TOLERATED_BIAS = 0.02
"""Without a `tol`, output times may cost this many standard deviations before there is a warning.

That is ten times `_TARGET`, or a probability of 0.01 at most. A smaller bias adds to the error.
"""
_SOLVERS_DIGITS = 1e-4
"""A maximum also picks out the solver's noise, so a bias below this share of the mean is none."""

_RULE_OF_THREE = 3
"""An event that never happened in n draws has a probability below 3/n, with 95 % confidence."""


class Average(NamedTuple):
    value: Float[Numeric, "k"]
    error: Float[Numeric, "k"]


class _Sampled(NamedTuple):
    """The function's mean over the draws that are left of the first `size` points."""

    mean: Float[np.ndarray, "k"]
    num_draws: int
    size: int
    found: _Assessment


class _Assessment(NamedTuple):
    """How far the average over the draws so far can be trusted."""

    error: Float[np.ndarray, "k"]
    std: Float[np.ndarray, "k"]
    constant: Bool[np.ndarray, "k"]
    """Whether all draws gave the same value."""
    unseen: bool
    """Whether the function takes discrete values, and has shown only one of them."""
    rare: bool
    """Whether a few draws decide the average."""


def expectation(
    mixture: GaussianMixture,
    source: Source,
    g: Callable[[Any], Any],
    *,
    is_event: bool,
    return_error: bool,
    tol: Any,
    max_draws: Any,
) -> Any:
    """Answer `Mixture.expect`, or `Mixture.probability` if `g` is an event."""
    name = "event" if is_event else "g"
    if is_event:
        require_solvable(mixture, source)
    tol = None if tol is None else checks.positive(tol, "tol")
    max_draws = checks.integer(max_draws, "max_draws", FIRST_DRAWS, _LIMIT_OF_DRAWS)

    if is_traced(mixture, source):
        example = Draws(mixture.values, mixture.moments.mean[None])
        function = Functional.of_draws(g, name, mixture.layout, example, source)
        if function.is_stepped or return_error or tol is not None:
            raise TypeError(
                "Inside jax.jit, grad or vmap, expect sums over the rule's nodes. That gives no "
                "error estimate, and needs a smooth g that returns floats: smooth an event with "
                "jax.nn.sigmoid, or return the result from jax.jit and ask then."
            )
        return function.unflatten(_over_nodes(function, mixture, source))

    require_solvable(mixture, source)
    if inside_transformation():  # The result is concrete, but g may close over a tracer.
        draws = source.first(FIRST_DRAWS)
        example = jax.tree.map(lambda x: jnp.asarray(x[:1]), draws)
        function = Functional.of_draws(g, name, mixture.layout, example, source)
        average = _over_given_draws(function, draws)
    else:
        with source.precision():
            function = Functional.of_draws(
                g, name, mixture.layout, source.first(FIRST_DRAWS), source
            )
            solver_bias: Any = 0.0
            if return_error or tol is not None:
                source, solver_bias = solved_within(tol, function, source)
            sampled = _over_enough_draws(function, source, tol, max_draws, solver_bias, is_event)
            mean = sampled.mean
            allowed = allowed_bias(mean, sampled.found.std, sampled.found.error, tol)
            draws = source.first(sampled.size)
            missed = bias_between_outputs(
                g, function, mixture, source, draws, allowed=allowed, is_event=is_event
            )
        _warn_of_doubts(name, sampled, tol, solver_bias, missed)
        average = Average(mean, np.sqrt(sampled.found.error**2 + solver_bias**2 + missed.size**2))
    value = function.unflatten(average.value)
    return (value, function.unflatten(average.error)) if return_error else value


def _over_nodes(
    function: Functional, mixture: GaussianMixture, source: Source
) -> Float[Numeric, "k"]:
    """Sum over the nodes, each with antithetic pairs of draws of the solver's error."""
    n = len(mixture.weights)
    rows = np.tile(np.arange(n), math.ceil(_TRACED_DRAWS / n))
    sampler = require_sampler(source, "expect on a traced result")
    inputs = mixture.values[rows]
    errors = sampler.draw_in_trace(inputs)
    means = mixture.components().means[rows]
    weights = jnp.asarray(mixture.weights)[rows] * n / len(rows)
    # A failed node has no weight, but g may be NaN at the zeros that stand for it.
    means = jnp.where(weights == 0, mixture.moments.mean.T[..., None], means.T).T
    above, below = (function.at(Draws(inputs, means + x)) for x in (errors, -errors))
    values = (above + below) / 2
    return nan_unless(mixture.success, weights @ values)


def _over_given_draws(function: Functional, draws: Draws) -> Average:
    values = function.at(draws)
    mean = values.mean(axis=0)
    return Average(mean, block_error((values - mean) / len(values), SOBOL_BLOCKS))


def _over_enough_draws(
    function: Functional,
    source: Source,
    tol: float | None,
    max_draws: int,
    solver_bias: Float[np.ndarray, "k"],
    is_event: bool,
) -> _Sampled:
    """Evaluate the function at the draws, doubling them until the standard error is small."""
    parts: list[np.ndarray] = []

    def at_size(size: int) -> _Assessment:
        new = Draws(*(x[sum(map(len, parts)) :] for x in source.first(size)))
        parts.append(finite_values(function, new, is_event=is_event))
        found = _assess(np.concatenate(parts), is_discrete=is_event or function.is_stepped)
        return found._replace(error=found.error * source.reuse_factor(size))

    def wants_more(size: int, found: _Assessment) -> bool:
        if tol is None:
            target = _TARGET * found.std
        else:  # The sampling gets what the solver leaves of tol, if it leaves anything.
            target = np.sqrt(tol**2 - np.where(solver_bias < tol, solver_bias, 0) ** 2)
        is_open = found.unseen or found.rare or (~found.constant & (found.error > target)).any()
        return bool(is_open) and 2 * size <= max_draws

    size, found = refine(at_size, wants_more, source.can_grow_to)
    values = np.concatenate(parts)
    sampled = _Sampled(values.mean(axis=0), len(values), size, found)
    if is_event or not isinstance(source, Sampler):
        return sampled

    def at_wide(nodes: Batch) -> np.ndarray:
        return np.asarray(function.at(Draws(nodes.values, nodes.solutions.mean)))

    shift, error = beyond_the_draws(source.ensemble, at_wide, values, found.error)
    is_rare = found.rare or bool((error > _TOLERATED_BIAS * np.hypot(found.std, shift)).any())
    found = found._replace(error=np.hypot(found.error, error), rare=is_rare)
    return sampled._replace(mean=sampled.mean + shift, found=found)


def allowed_bias(
    mean: Float[np.ndarray, "k"],
    std: Float[np.ndarray, "k"],
    error: Float[np.ndarray, "k"],
    tol: float | None = None,
) -> Float[np.ndarray, "k"]:
    """Return how much a function may miss between the outputs without a warning."""
    if tol is not None:
        return np.maximum(tol, error)
    least = np.maximum(_TOLERATED_BIAS * std, _SOLVERS_DIGITS * abs(mean))
    return np.maximum(least, error)


def warn_of_sparse_outputs(name: str, mean: Float[np.ndarray, "k"], missed: Bias) -> None:
    worst = np.argmax(missed.size * missed.matters)
    warn(
        f"The output times are too far apart for {name}. It takes an extreme, a count or an "
        "integral over time, and misses what the solution does between the outputs. So the "
        f"answer {mean[worst]:.4g} is off by about {missed.size[worst]:.2g}. Make ts denser, or "
        "use result.peak, integral or their kin, which do not depend on ts. In expect and "
        "probability, a larger tol accepts that error."
    )


def _warn_of_doubts(
    name: str,
    sampled: _Sampled,
    tol: float | None,
    solver_bias: Float[np.ndarray, "k"],
    missed: Bias,
) -> None:
    """Give the one warning whose remedy must come first."""
    n = sampled.num_draws
    found = sampled.found
    error = np.hypot(sampled.found.error, solver_bias)
    if missed.matters.any():
        warn_of_sparse_outputs(name, sampled.mean, missed)
    elif found.unseen:
        warn(
            f"{name} gave the same result on all {n:,} trajectories. Any other result has "
            f"a probability below about {_RULE_OF_THREE / n:.0e}, but perhaps not zero; raise "
            "max_draws to look further."
        )
    elif found.rare:
        warn(
            f"Only a few of the {n:,} trajectories decide the mean of {name}, so it and "
            "its error are unreliable. The event is rare, or the tail heavy; raise max_draws."
        )
    elif tol is not None and np.any(solver_bias > tol):
        warn(
            f"The solver's error may move the mean of {name} by {solver_bias.max():.2g}, over "
            f"tol={tol:g}, and these draws cannot be solved more tightly. Raise tol or, if the "
            "result was loaded from a file, ask the original."
        )
    elif tol is not None and (error > tol).any():
        warn(
            f"After {n:,} trajectories the mean of {name} is still uncertain by "
            f"{error.max():.2g}, over tol={tol:g}; raise max_draws or tol."
        )


def _assess(values: Float[np.ndarray, "n k"], *, is_discrete: bool) -> _Assessment:
    n = len(values)
    mean = values.mean(axis=0)
    highest = values.max(axis=0)
    lowest = values.min(axis=0)
    deviations = values - mean
    squares = np.einsum("nk,nk->k", deviations, deviations)
    farthest = np.maximum(highest - mean, mean - lowest)
    largest = np.maximum(highest, -lowest)
    constant = farthest <= _ROUNDING_UNITS * np.finfo(values.dtype).eps * largest
    unseen = constant & is_discrete
    decided_by_few = ~constant & (squares < _FEWEST_TELLING * farthest**2)
    notable = squares >= _NOTABLE_VARIANCE * squares.max()
    # The blocks can agree by chance, but the error is hardly below one draw's influence.
    influence = (farthest / 2 + unseen) / n
    error = np.maximum(block_error(deviations, SOBOL_BLOCKS) / n, influence)
    is_settled = error <= _SETTLED_SHARE * np.minimum(highest - mean, mean - lowest)
    return _Assessment(
        error=error,
        std=np.sqrt(squares / n),
        constant=constant,
        # Of several results, some may well be certain, as at t0.
        unseen=bool(unseen.all()),
        rare=bool((decided_by_few & notable & ~is_settled).any()),
    )


def finite_values(
    function: Functional, draws: Draws, *, is_event: bool = False
) -> Float[np.ndarray, "n k"]:
    values = np.asarray(function.at(draws))
    if not np.isfinite(values).all():
        finite = np.isfinite(values).all(axis=1)
        raise ValueError(
            f"{function.name} gave NaN or infinity on {(~finite).sum():,} of {len(values):,} "
            "trajectories; make it finite for all that the priors allow"
        )
    if is_event and not ((values == 0) | (values == 1)).all():
        raise TypeError(
            "event must return True or False, as lambda y: y.max() > 1 does; for the mean of a "
            "number, use expect"
        )
    return values
