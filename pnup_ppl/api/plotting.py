"""Gather what a plot of a mixture shows, and hand it to `report/plots`.

The arguments are checked before any draws are solved, so that a slip costs no wait.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.api.solution import Solution
from pnup_ppl.core import checks
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.questions import quantiles, sampling
from pnup_ppl.questions.draws.source import Source
from pnup_ppl.report.plots import phase
from pnup_ppl.report.plots.bands import Layers, draw_bands
from pnup_ppl.report.plots.panels import columns_of
from pnup_ppl.report.plots.series import read_series
from pnup_ppl.report.timeline import Timeline


class OtherMixture(NamedTuple):
    """A second result, which a plot shows as its reference."""

    mixture: GaussianMixture
    source: Source


def plot_bands(
    mixture: GaussianMixture,
    source: Source,
    ax: Any,
    *,
    prob: Any,
    states: Any,
    method: str,
    trajectories: int,
    data: Any,
    reference: Any,
    color: Any,
    label: str | None,
) -> Any:
    """Draw `Mixture.plot`."""
    timeline = Timeline.of(mixture)
    names = mixture.layout.names
    columns = columns_of(states, names)
    widest_first = np.unique(quantiles.read_probability(prob, "prob"))[::-1].tolist()
    points = read_series(data, "data", timeline, mixture.layout, columns)
    if isinstance(reference, OtherMixture | Solution):
        reference = _times_and_curves(reference, names, columns, widest_first[0], method)
    curves = read_series(reference, "reference", timeline, mixture.layout, columns)
    bands = {
        mass: np.asarray(quantiles.central_interval(mixture, source, mass, method, columns))
        for mass in widest_first
    }
    layers = Layers(
        timeline=timeline,
        names=names,
        mean=np.asarray(mixture.moments.mean),
        bands=bands,
        trajectories=_trajectories(mixture, source, trajectories),
        data=points,
        reference=curves,
    )
    return draw_bands(ax, columns, layers, color, label)


def plot_phase(
    mixture: GaussianMixture,
    source: Source,
    ax: Any,
    *,
    states: Any,
    trajectories: int,
    times: Any,
    data: Any,
) -> Any:
    """Draw `Mixture.plot_phase`."""
    timeline = Timeline.of(mixture)
    names = mixture.layout.names
    pair = columns_of(states, names)
    if states is None:
        pair = pair[:2]
    if len(pair) != 2:
        raise ValueError(f"states: a phase plane takes two, not {len(pair)}; else use plot")
    rows = phase.rows_at(times, timeline)
    points = phase.points_of(read_series(data, "data", timeline, mixture.layout, pair), pair)
    lines = _trajectories(mixture, source, trajectories)[..., pair]
    draws = _trajectories(mixture, source, phase.CLOUD_DRAWS if rows else 0)[..., pair]
    return phase.draw_phase(
        ax,
        names=[names[i] for i in pair],
        mean=np.asarray(mixture.moments.mean)[:, pair],
        trajectories=lines,
        clouds={row: phase.Cloud(timeline.heading(row), draws[:, row]) for row in rows},
        data=points,
    )


def _trajectories(mixture: GaussianMixture, source: Source, n: int) -> Float[np.ndarray, "n T d"]:
    n = checks.integer(n, "trajectories", 0, checks.MAX_NODES)
    if n == 0:
        return np.empty((0, *mixture.moments.mean.shape))
    return sampling.repeatable_draws(mixture, source, n).trajectories


def _times_and_curves(
    other: OtherMixture | Solution,
    names: tuple[str, ...],
    columns: list[int],
    mass: float,
    method: str,
) -> tuple[Any, np.ndarray]:
    """Return another result's mean, and its band if it has one, in the order of `names`."""
    if isinstance(other, Solution):
        timeline = Timeline(other.ts, other._calendar)
        other_names = other._layout.names
        curves = np.asarray(other._mean)
    else:
        timeline = Timeline.of(other.mixture)
        other_names = other.mixture.layout.names
        shown = columns if other_names == names else None
        band = quantiles.central_interval(other.mixture, other.source, mass, method, shown)
        curves = np.stack([other.mixture.moments.mean, *band])
    if set(other_names) == set(names):
        curves = curves[..., columns_of(names, other_names)]
    return timeline.labels, curves
