"""Thin a rule: choose candidates among the solved nodes, and widen the choice if it falls short."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.adaptive.rough_tails import Tails
from pnup_ppl.integration.adaptive.solves import Estimate
from pnup_ppl.integration.failures import Batch, joined
from pnup_ppl.integration.moments import Moments, mixture_moments
from pnup_ppl.integration.thinning.selection import Selection, selections
from pnup_ppl.integration.thinning.targets import Targets

MOST_NODES = 400
"""A mixture has more nodes only if this many cannot keep its moments."""
_FEW_NODES = 16
_FEW_NODES_OF_A_SMALL_SYSTEM = 64
"""A rule of so few nodes stays whole, since to thin it would take longer than to solve them."""
_SMALL_SYSTEM = 6
"""Up to this many states the filter is cheap, so a few more nodes cost little."""

# The other constants are by judgement. They trade the time to thin against the number of nodes, and
# the loss is measured afterwards whatever they are.
_AIM = 0.7
"""The share of the allowed loss that thinning aims for. The rest is left to the solver."""
_CANDIDATES_PER_INPUT = 96
_CANDIDATES = 1536
"""The first round has so many candidates for each input, up to this many, and so has each further
round. With more to choose from, fewer nodes do."""
_QUANTITIES_PER_INPUT = 48
"""So many quantities are fitted, and so many covariances. The other quantities are only checked."""
_FEWEST_QUANTITIES = 256
_ROUNDS = 6
_STUCK = 0.99
"""A round that leaves the loss within this factor of the best so far is the last."""
_LOOK_AHEAD = 6
_NEARLY_EXACT = 1e-3
"""So many further nodes are tried, and kept if they leave only this share of the aim."""
_LIGHT = 1e-5
"""The nodes of a grid are this light from about 4 standard deviations out. No Sobol point is."""
_LIGHTEST_CANDIDATE = 1e-7
_NOTABLE_LEVERAGE = 1e-3
"""Lighter nodes wait for a later round, unless they hold that share of some variance. Far in a
tail, they would give the mixture absurd higher moments, and be hard to solve."""
_EXTREME_SKEW = 1e4
"""A std of this many times the mean comes from nodes with a weight below 1e-8. If no few nodes keep
such a tail, that must not cost the other tails their accuracy."""


class Thinned(NamedTuple):
    """A rule made of solved nodes, with the scaled error that it adds to the estimate's."""

    nodes: Batch
    moments: Moments
    """Those that it was made to keep."""
    loss: float
    keeps_tails: bool = True
    """False if a decayed tail may have lost its relative accuracy."""


def thin(estimate: Estimate, tails: Tails | None, others: list[Batch], allowed: float) -> Thinned:
    """Return few nodes that keep the moments, or all of a grid if no few do.

    `others` have further nodes to choose from, for moments that come from far out.
    """
    moments, rule = estimate.moments, estimate.nodes.survivors()
    is_corrected = tails is not None and bool(tails.far_nodes)
    own = (
        mixture_moments(rule.weights, rule.solutions.mean, rule.solutions.variance)
        if estimate.of_inputs
        else moments
    )
    unthinned = Thinned(
        rule, moments, float(estimate.norm(own.distance(moments))), not is_corrected
    )

    few_enough = (
        _FEW_NODES_OF_A_SMALL_SYSTEM if moments.mean.shape[1] <= _SMALL_SYSTEM else _FEW_NODES
    )
    if estimate.next_cost == 0:  # Users expect each value of a discrete input among the nodes.
        few_enough = MOST_NODES
    if (len(rule.weights) <= few_enough and not is_corrected) or not np.isfinite(
        moments.variance
    ).all():
        return unthinned

    for kept in _fewer_and_fewer(tails):  # `tol` comes before the tails.
        found = _fit(estimate, rule, kept, others, allowed)
        if found.loss <= allowed and len(found.nodes.weights) <= MOST_NODES:
            break
    is_better = found.loss <= max(allowed, unthinned.loss)
    return found._replace(keeps_tails=kept is tails) if is_better else unthinned


def _fewer_and_fewer(tails: Tails | None) -> Iterator[Tails | None]:
    """Yield all tails, then those that are not extremely skewed, and last none."""
    if tails is not None:
        yield tails
        is_mild = tails.moments.std <= _EXTREME_SKEW * abs(tails.moments.mean)
        if is_mild[tails.norm.varies].any() and not is_mild[tails.norm.varies].all():
            scale = np.where(is_mild, tails.norm.scale, np.inf)
            yield tails._replace(norm=tails.norm._replace(scale=scale))
    yield None


def _fit(
    estimate: Estimate, rule: Batch, tails: Tails | None, others: list[Batch], allowed: float
) -> Thinned:
    """Return the best few nodes that some rounds find."""
    # The nodes that it takes grow with the inputs, and so must all that they are fitted to.
    num_inputs = max(rule.values.shape[1], 2)
    wanted = min(_CANDIDATES_PER_INPUT * num_inputs, _CANDIDATES)
    fitted = min(_QUANTITIES_PER_INPUT * num_inputs, _CANDIDATES)
    moments = estimate.moments if tails is None else tails.moments
    values = rule.values[:, None]
    of_inputs = estimate.of_inputs or mixture_moments(rule.weights, values, np.zeros_like(values))
    targets = Targets(rule, moments, of_inputs, estimate.norm.scale, fitted, tails and tails.norm)

    # Any first points of a sample are spread evenly.
    order = (
        np.arange(len(values)) if estimate.of_inputs else np.argsort(-rule.weights, kind="stable")
    )
    first = order[:wanted][
        rule.weights[order[:wanted]] >= min(_LIGHTEST_CANDIDATE, rule.weights.max())
    ]
    rest = np.setdiff1d(order, first)
    light = rest[rule.weights[rest] < _LIGHT]
    if light.size:  # A light node is a candidate if it holds a notable share of some variance.
        leverage = targets.leverage(rule.select(light))
        ranking = np.argsort(-leverage)[:wanted]
        first = np.concatenate([first, light[ranking][leverage[ranking] > _NOTABLE_LEVERAGE]])
    candidates = joined([rule.select(first), *(tails.far_nodes if tails else [])])
    reserves = None

    quantities = targets.some_quantities(max(fitted, _FEWEST_QUANTITIES))
    aim = _AIM * allowed
    best = None
    for _ in range(_ROUNDS):
        errors = targets.errors(candidates, quantities, aim)
        chosen = _select(errors, aim, allowed)
        nodes = candidates.select(chosen.rows)._replace(weights=chosen.weights)
        losses = targets.losses(nodes)
        found = Thinned(nodes, moments, float(losses.max()))
        is_stuck = (
            best is not None and allowed < _STUCK * best.loss < found.loss < best.loss / _STUCK
        )
        if best is None or _rank(found, allowed) < _rank(best, allowed):
            best = found
        if is_stuck:
            break
        if best.loss <= (aim + allowed) / 2 and len(best.nodes.weights) <= MOST_NODES:
            break

        residual = chosen.weights @ errors[chosen.rows]
        if abs(residual).max(initial=0) > aim or len(chosen.rows) > MOST_NODES:
            if reserves is None:
                reserves = joined([rule.select(np.setdiff1d(order, first)), *others])
                reserves = reserves.select(~reserves.solutions.failed)
            ranking = _by_helpfulness(reserves, targets, quantities, aim, residual)
            candidates = joined([candidates, reserves.select(ranking[:_CANDIDATES])])
            reserves = reserves.select(ranking[_CANDIDATES:])
        worst = np.argsort(-losses[:-1])[:fitted]
        is_missed = losses[worst] > aim / 2
        quantities = np.union1d(quantities, worst[is_missed])
    assert best is not None
    return best


def _select(errors: Float[np.ndarray, "n c"], aim: float, allowed: float) -> Selection:
    """Add nodes until the largest error is as small as their number warrants."""
    candidates = selections(errors, most=max(MOST_NODES, len(errors) // 2))
    for chosen in candidates:
        enough = aim if len(chosen.rows) < MOST_NODES else allowed
        # The root mean square is known already, and the largest error cannot be below it.
        if chosen.residual > enough * np.sqrt(errors.shape[1]):
            continue
        if abs(chosen.weights @ errors[chosen.rows]).max(initial=0) <= enough:
            break
    # The moments of a simple response, such as a linear one, may be a few nodes short of exact.
    further = itertools.islice(candidates, _LOOK_AHEAD if len(chosen.rows) < MOST_NODES // 2 else 0)
    return next((x for x in further if x.residual < _NEARLY_EXACT * aim), chosen)


def _rank(thinned: Thinned, allowed: float) -> tuple[bool, int, float]:
    """Order rules: first those within the allowed loss, and among them those with few nodes."""
    is_within = thinned.loss <= allowed
    return (
        not is_within,
        max(len(thinned.nodes.weights), MOST_NODES) if is_within else 0,
        thinned.loss,
    )


def _by_helpfulness(
    nodes: Batch,
    targets: Targets,
    quantities: Int[np.ndarray, "q"],
    aim: float,
    residual: Float[np.ndarray, "c"],
) -> Int[np.ndarray, "k"]:
    """Rank first the nodes whose errors point most directly against the residual."""
    cosines = [np.zeros(0)]
    for start in range(0, len(nodes.weights), _CANDIDATES):
        errors = targets.errors(nodes.select(slice(start, start + _CANDIDATES)), quantities, aim)
        cosines.append(errors @ residual / np.sqrt(1 + (errors**2).sum(axis=1)))
    return np.argsort(np.concatenate(cosines))
