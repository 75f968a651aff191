"""The moments that a thinned rule must keep, and how far each node lies from them.

A *quantity* is one state at one time, or one input. Each is measured from its mean, in the unit of
a scaled error. The rule keeps the means and the standard deviations of all quantities, and the
covariances between states at the same time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.accuracy import std_change
from pnup_ppl.integration.adaptive.error_norm import ErrorNorm
from pnup_ppl.integration.adaptive.tails import TAIL_SLACK
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moments import Moments

COVARIANCE_SLACK = 10
"""A covariance may be off by this many times what a mean may, in units of the two states' stds.

By judgement: with the default tol it keeps correlations to about 0.003.
"""
MOST_INPUTS = 128
"""The moments of more inputs are not kept. Each takes two nodes, and would crowd out the states."""
_MOST_CORRELATED_INPUTS = 6
"""Up to this many inputs keep their covariances too. By judgement: that takes 15 more nodes."""
_MOST_EMPHASIS = 1e4
"""A tail's mean is fitted relative to its own size down to its std over this. By judgement."""
_ROWS_AT_ONCE = 128
"""So many stay in the cache."""


class Targets:
    """The moments of a rule.

    Args:
        rule: Its nodes, of which none has failed.
        moments: Those of its states. A sample's come from more points than `rule` has, which then
            give only the correlations.
        of_inputs: Those of its inputs, as if they were the states at one time.
        unit: The unit of an error in each state. If it is infinite, that state is left out.
        most_pairs: With more covariances, a random sample of this many stands for all. They vary
            smoothly in time, and the sample is several times the number of weights to be fitted.
        tails: The norm of the tails, if those are to keep their relative accuracy.
    """

    def __init__(
        self,
        rule: Batch,
        moments: Moments,
        of_inputs: Moments,
        unit: Float[np.ndarray, "d"],
        most_pairs: int,
        tails: ErrorNorm | None,
    ) -> None:
        num_times, d = moments.mean.shape
        self._num_states = d
        self._inputs = _varying_inputs(rule)
        input_mean, input_variance = (x[0, self._inputs] for x in of_inputs[:2])
        input_unit = np.where(input_variance > 0, np.sqrt(input_variance), np.inf)

        self._mean = np.concatenate([moments.mean.ravel(), input_mean])
        units = np.broadcast_to(unit, moments.mean.shape)
        of_means = units
        if tails is not None:
            units = np.minimum(units, tails.scale)
            # The mean of a tail can lie far below its std.
            relative = np.maximum(TAIL_SLACK * abs(moments.mean), units / _MOST_EMPHASIS)
            of_means = np.where(tails.varies, np.minimum(units, relative), units)
        self._per_unit = 1 / np.concatenate([units.ravel(), input_unit])
        variance = np.concatenate([np.maximum(moments.parametric, 0).ravel(), input_variance])
        self._std = np.sqrt(variance) * self._per_unit
        self._emphasis = np.ones_like(self._std)
        """How much more an error in the mean counts than one in the std."""
        is_finer = (of_means < units).ravel()
        self._emphasis[: units.size][is_finer] = (
            units.ravel()[is_finer] / of_means.ravel()[is_finer]
        )
        self._numerical = (moments.numerical / units / units).ravel()

        self._pairs = _pairs(
            num_times, np.flatnonzero(np.isfinite(unit)), d, len(input_mean), most_pairs
        )
        sums: list[Any] = [0, 0, 0]
        for start in range(0, len(rule.weights), _ROWS_AT_ONCE):
            part = rule.select(slice(start, start + _ROWS_AT_ONCE))
            x = self._deviations(part)
            sums = [
                total + part.weights @ terms
                for total, terms in zip(sums, (x, x * x, self._products(x)), strict=True)
            ]
        shift, own_std = sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))
        ratio = self._std / np.where(own_std > 0, own_std, np.inf)
        self._covariance = (sums[2] - self._products(shift[None])[0]) * self._products(ratio[None])[
            0
        ]

    def some_quantities(self, most: int) -> Int[np.ndarray, "q"]:
        """Return the numbers of the inputs, and of up to `most` of the states that vary.

        Those at the last time come first, since a fit at other times says least about them. The
        rest are random, since a regular sample could fall on the same state at every time.
        """
        varying = np.flatnonzero(self._std > 0)
        is_input = varying >= len(self._numerical)
        states = np.random.default_rng(0).permutation(varying[~is_input])
        is_earlier = states < len(self._numerical) - min(self._num_states, most // 4)
        states = states[np.argsort(is_earlier, kind="stable")][:most]
        return np.concatenate([np.sort(states), varying[is_input]])

    def errors(
        self, nodes: Batch, quantities: Int[np.ndarray, "q"], resolution: float
    ) -> Float[np.ndarray, "n c"]:
        """Return a row for each node, whose weighted average holds a rule's errors.

        They are the errors in the covariances, and in the means and stds of the given quantities.
        A std errs by half the error of its variance, over the std or at least `resolution`.
        """
        deviations = self._deviations(nodes)
        chosen = deviations[:, quantities]
        std = self._std[quantities]
        columns = [
            self._emphasis[quantities] * chosen,
            (chosen**2 - std**2) / (2 * np.maximum(std, resolution)),
            (self._products(deviations) - self._covariance) / COVARIANCE_SLACK,
        ]
        # The solver's own variance is kept too, where it is large enough to be seen.
        states = quantities[quantities < len(self._numerical)]
        states = states[self._numerical[states] > resolution**2]
        if states.size:
            variances = nodes.solutions.variance.reshape(len(chosen), -1)[:, states]
            excess = variances * self._per_unit[states] ** 2 - self._numerical[states]
            columns.append(excess / (2 * np.sqrt(self._numerical[states])))
        return np.hstack(columns)

    def leverage(self, nodes: Batch) -> Float[np.ndarray, "n"]:
        """Return the largest share that each node has in the total weight or in a variance."""
        states = slice(len(self._numerical))
        std = np.maximum(self._std[states], 1 / TAIL_SLACK)
        in_stds = abs(self._deviations(nodes)[:, states] / std).max(axis=1)
        return abs(nodes.weights) * np.maximum(in_stds, 1) ** 2

    def losses(self, nodes: Batch) -> Float[np.ndarray, "all"]:
        """Return what a rule loses of each quantity's moments and, last, of the covariances."""
        deviations = self._deviations(nodes)
        shift = nodes.weights @ deviations
        deviations -= shift
        variance_change = nodes.weights @ deviations**2 - self._std**2
        smaller_std = np.sqrt(np.maximum(self._std**2 + np.minimum(variance_change, 0), 0))
        of_covariances = abs(nodes.weights @ self._products(deviations) - self._covariance)
        return np.append(
            np.maximum(self._emphasis * abs(shift), std_change(variance_change, smaller_std)),
            of_covariances.max(initial=0) / COVARIANCE_SLACK,
        )

    def _deviations(self, nodes: Batch) -> Float[np.ndarray, "n all"]:
        states = nodes.solutions.mean.reshape(len(nodes.values), -1)
        deviations = np.hstack([states, nodes.values[:, self._inputs]], dtype=float)
        deviations -= self._mean
        deviations *= self._per_unit
        return deviations

    def _products(self, deviations: Float[np.ndarray, "n all"]) -> Float[np.ndarray, "n p"]:
        one, other = self._pairs
        return deviations.take(one, axis=1) * deviations.take(other, axis=1)


def _varying_inputs(rule: Batch) -> Int[np.ndarray, "k"]:
    """Return the columns of the inputs whose moments are to be kept, if they can be computed."""
    largest = abs(rule.values).max(axis=0)
    has_square = largest < np.sqrt(np.finfo(float).max) / 2
    columns = np.flatnonzero(has_square & (rule.values != rule.values[0]).any(axis=0))
    return columns if len(columns) <= MOST_INPUTS else columns[:0]


def _pairs(
    num_times: int, states: Int[np.ndarray, "k"], d: int, num_inputs: int, most: int
) -> Int[np.ndarray, "2 p"]:
    """Return the pairs of quantities whose covariance is to be kept."""
    k = len(states)
    if num_times * k * (k - 1) // 2 <= most:
        at_one_time = states[np.array(np.triu_indices(k, 1))]
        pairs = (at_one_time[..., None] + d * np.arange(num_times)).reshape(2, -1)
    else:
        rng = np.random.default_rng(0)
        one = rng.integers(k, size=most)
        other = (one + rng.integers(1, k, size=most)) % k
        pairs = states[np.stack([one, other])] + d * rng.integers(num_times, size=most)
    if num_inputs > _MOST_CORRELATED_INPUTS:
        return pairs
    return np.hstack([pairs, num_times * d + np.array(np.triu_indices(num_inputs, 1))])
