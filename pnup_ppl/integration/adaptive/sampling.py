"""Find the moments from Sobol points. They suit many inputs, and responses with kinks or jumps.

A few samples of the same integral compete, and the one that promises to reach `tol` soonest is
doubled. Each also checks the others, since a sequence can be wrong about an interaction in the same
way in all of its blocks.

- The *plain* sample is the result's own draws, so the questions get its solves for nothing.
- The *rotated* one lays the first, and best, coordinates along the directions that move the
  solutions most, as a linear fit finds them.
- The *widened* one also stretches those directions. Its weights make the integrand vanish in the
  tails, which a skewed response gains most from.
- A *shifted* one has half of its points where `far_tails.py` has found a share of the variance.

If all others are too noisy to check the plain sample, a twin with another scrambling does it."""

from __future__ import annotations

import itertools

import numpy as np
from jaxtyping import Float

from pnup_ppl.integration.accuracy import FADED
from pnup_ppl.integration.adaptive.far_tails import Guard
from pnup_ppl.integration.adaptive.sample import Sample
from pnup_ppl.integration.adaptive.solves import Estimate, Solves, power_of_two_up_to
from pnup_ppl.integration.ensemble import Ensemble
from pnup_ppl.integration.moments import Moments
from pnup_ppl.integration.proposal import Proposal
from pnup_ppl.integration.store import FIRST_DRAWS, MOST_DRAWS
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS

# These constants were chosen by judgement. tests/integration/adaptive/test_honesty.py holds the
# errors that they give to closed forms.

_FIRST_STREAM = 80
_FEWEST_TO_SHARE = 256
_MONTE_CARLO_MARGIN = 2
"""Blocks overstate the error of Sobol points, but not that of stored draws. So those aim lower."""
_RATE = 0.7
"""A sample's error is expected to fall as n to the minus this power."""
_PLAIN_DISCOUNT = 0.4
"""While the questions would solve them too, the plain points count for only this share."""
_RELUCTANCE = 2
"""The errors are noisy, so a smaller sample must promise this much more to be taken up again."""
_AGREEMENT = 3
"""A sample explains its distance from another up to this many times its own error."""
_LUCK = 0.2
"""`tol` is out of reach if the budget falls short even at a rate this much above the recent one."""
_FITTED_POINTS, _FITTED_COLUMNS, _MOST_ROTATED = 1024, 256, 256
_STRETCH, _MOST_STRETCH = 0.6, 0.9
"""The leading direction grows by the first share. The second bounds the length of all shares
together, since every widened direction adds to the variance of the weights."""
_FEW_DIRECTIONS = 3
"""Widening pays only if the directions together count for no more than so many leading ones."""
_FAR_FROM_TOL = 8
_ORDINARY_STDS = 3
"""If the first error is that many times tol, the tails beyond so many stds are suspected."""
_KEPT_FLOATS = 2**23


def best_sample(solves: Solves, guard: Guard, tol: float) -> Estimate | None:
    """Return the first estimate within `tol`, or the best once that is out of reach."""
    affordable = solves.ensemble.size + solves.left
    # The first size leaves room for the other samples, unless the budget is too small for any.
    size = power_of_two_up_to(
        min(
            max(affordable / 4, min(affordable, _FEWEST_TO_SHARE)),
            FIRST_DRAWS,
            max(solves.most_held, 1),
        )
    )
    if not size:
        return None
    if not solves.ensemble.is_movable.all():
        tol /= _MONTE_CARLO_MARGIN
    plain = Sample(solves, solves.ensemble, size, min(MOST_DRAWS, solves.most_held))
    samples, most_kept = [plain], _KEPT_FLOATS // solves.task.floats_per_node

    streams = itertools.count(_FIRST_STREAM)

    def new_sample(proposal: Proposal) -> Sample | None:
        if not solves.left >= 2 * size >= 2 * SOBOL_BLOCKS:
            return None
        return Sample(solves, solves.ensemble.moved(proposal, next(streams)), size, most_kept)

    def enter(proposal: Proposal) -> None:
        if (sample := new_sample(proposal)) is not None:
            samples.append(sample)

    def further_cost(sample: Sample) -> float:
        if errors[sample] <= tol:
            return errors[sample] - tol
        needed = sample.size * np.float64(errors[sample] / tol) ** (1 / _RATE)
        if sample is plain and needed <= MOST_DRAWS:
            return _PLAIN_DISCOUNT * (needed - sample.size)
        is_largest = all(sample.size >= x.size for x in samples)
        return (needed - sample.size) * (1 if is_largest else _RELUCTANCE)

    axes, stretches = _leading_directions(plain)
    rotated, widened = Proposal(np.ones(len(stretches)), axes), Proposal(1 + stretches, axes)
    has_few_directions = 0 < stretches.sum() <= _FEW_DIRECTIONS * _STRETCH
    enter(widened if has_few_directions else rotated)

    if (
        has_few_directions
        and min(x.estimate.error for x in samples) > tol * (MOST_DRAWS / size) ** _RATE
    ):
        enter(rotated)

    def explore(best: Sample) -> bool:
        """Shift samples to the tails, if those hold what `best` has missed or is unsure of."""
        unshifted = [x for x in samples if not x.is_shifted]
        # A sample that has hit a rare event by luck does not cover it, and its error shows that.
        coarsest = _FAR_FROM_TOL * max(tol, min(x.estimate.error for x in unshifted))
        reach = np.max([x.reach for x in unshifted if not x.estimate.error > coarsest], axis=0)
        latest, least = best, max(tol, best.estimate.error / 2)
        if best.estimate.error > tol:
            reach = np.minimum(reach, _ORDINARY_STDS * best.estimate.moments.std)
        while (centres := guard.explore(latest.estimate, reach, least)) is not None:
            samples[:], with_origin = unshifted, np.concatenate([np.zeros_like(centres), centres])
            for directions in (None, _led_by(centres, solves.ensemble)):
                enter(Proposal(rotated.widths, directions, with_origin))
            latest = min(samples[-2:], key=lambda x: x.estimate.error)
            least = max(tol, latest.estimate.error / 2)
        return latest is not best

    best = min(samples, key=lambda x: x.estimate.error)
    is_guarded = best.estimate.error > _FAR_FROM_TOL * tol and explore(best)
    twin = None
    if min((x.estimate.error for x in samples[1:]), default=0) > _AGREEMENT * plain.estimate.error:
        twin = new_sample(Proposal(rotated.widths))
    while True:
        errors = _checked_errors(samples, guard if is_guarded else None)
        if twin is not None and errors[plain] <= tol:
            errors[plain] = max(errors[plain], _half_the_distance(plain, twin, solves))
        best = min(samples, key=further_cost)
        if errors[best] > tol and _is_worth_doubling(best, errors[best], tol, solves.left):
            best.double()
            continue
        if errors[best] > tol:
            best = min(samples, key=errors.__getitem__)
        if not explore(best) and (
            is_guarded or guard.error(best.estimate, best.reach) <= max(errors[best], tol)
        ):
            break
        is_guarded = True

    found = best.estimate._replace(of_inputs=_best_of_inputs(best, plain, tol))
    tails = solves.tail_norm(found.moments, found.norm, found.nodes)
    return found._replace(
        error=errors[best], tail_error=None if tails is None else float(tails(best.errors))
    )


def _best_of_inputs(best: Sample, plain: Sample, tol: float) -> Moments:
    """A rotation neglects the inputs that move little, while plain points are even along each.

    The others keep the moments that agree with the states', since thinning must meet both.
    """
    (own, own_errors), (other, errors) = best.of_inputs(), plain.of_inputs()
    is_neglected = (errors < own_errors) & (own.distance(other) > tol / 2 * own.std)
    return Moments(*(np.where(is_neglected, *pair) for pair in zip(other, own, strict=True)))


def _checked_errors(samples: list[Sample], guard: Guard | None) -> dict[Sample, float]:
    """Raise each error to what the guard sees, and to any distance that another cannot explain."""
    own = {
        x: max(x.estimate.error, guard.error(x.estimate, x.reach) if guard else 0) for x in samples
    }

    def unexplained(one: Estimate, other: Sample) -> float:
        explained = _AGREEMENT * own[other] * other.estimate.norm.scale
        return float(one.norm(np.fmax(one.moments.distance(other.estimate.moments) - explained, 0)))

    return {x: max(own[x], *(unexplained(x.estimate, other) for other in samples)) for x in samples}


def _half_the_distance(plain: Sample, twin: Sample, solves: Solves) -> float:
    """At equal sizes, one of the two errs by at least this much."""
    while twin.size < plain.size and twin.size <= solves.left:
        twin.double()
    distance = plain.estimate.moments.distance(twin.estimate.moments)
    return float(plain.estimate.norm(distance)) * twin.size / plain.size / 2


def _is_worth_doubling(sample: Sample, error: float, tol: float, left: int) -> bool:
    """An answer that cannot converge still gets as many points as a question would take."""
    if sample.size > left:
        return False
    if sample.size < MOST_DRAWS:
        return True
    recent = np.log2(np.float64(sample.history[-4]) / sample.history[-1]) / 3
    rate = np.clip(np.nan_to_num(recent) + _LUCK, 0.5, 1)
    return bool(error * (sample.size / power_of_two_up_to(sample.size + left)) ** rate <= tol)


def _leading_directions(
    plain: Sample,
) -> tuple[Float[np.ndarray, "k k"] | None, Float[np.ndarray, "k"]]:
    """Fit the terms of the means and the stds by linear functions of the scores.

    Return the singular vectors of the slopes, and by how much to widen each.
    """
    found, is_movable = plain.estimate, plain.ensemble.is_movable
    stretches = np.zeros(len(is_movable))
    nodes = found.nodes.select(slice(_FITTED_POINTS))
    scale = np.broadcast_to(found.norm.scale, found.moments.mean.shape).ravel()
    std = found.moments.std.ravel() / scale
    columns = np.random.default_rng(0).permutation(np.flatnonzero(std > 0))[:_FITTED_COLUMNS]
    z = plain.ensemble.points(0, plain.size)[0][:_FITTED_POINTS, is_movable][
        ~nodes.solutions.failed
    ]
    if not (columns.size and 0 < z.shape[1] <= min(_MOST_ROTATED, len(z) / 4)):
        return None, stretches

    values = nodes.survivors().solutions.mean.reshape(len(z), -1)[:, columns]
    x = (values - found.moments.mean.ravel()[columns]) / scale[columns]
    terms = np.nan_to_num(np.hstack([x, x * x / (2 * np.maximum(std[columns], FADED))]), posinf=0)
    slopes = np.linalg.solve(z.T @ z, z.T @ (terms - terms.mean(axis=0)))
    vectors, squares, _ = np.linalg.svd(slopes @ slopes.T)
    shares = np.sqrt(squares / squares[0]) if squares[0] > 0 else squares
    stretches[is_movable] = shares * min(_STRETCH, _MOST_STRETCH / max(np.linalg.norm(shares), 1))
    return _embedded(vectors, is_movable), stretches


def _led_by(
    centres: Float[np.ndarray, "c k"], ensemble: Ensemble
) -> Float[np.ndarray, "k k"] | None:
    is_movable = ensemble.is_movable
    if is_movable.sum() > _MOST_ROTATED:
        return None
    return _embedded(np.linalg.qr(centres[:, is_movable].T, "complete")[0], is_movable)


def _embedded(vectors: np.ndarray, is_movable: np.ndarray) -> Float[np.ndarray, "k k"]:
    axes = np.eye(len(is_movable))
    axes[np.ix_(is_movable, is_movable)] = vectors
    return axes
