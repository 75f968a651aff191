"""The mean and nested bands of each state over time, and what a user lays over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.report.plots.panels import (
    MAX_PANELS,
    add_legend,
    as_text,
    edge_for,
    marker_for,
    panels_for,
)
from pnup_ppl.report.plots.series import Series

_OPACITY = 0.18
_DASHES = {"linestyle": "--", "linewidth": 1, "zorder": 3}
DOTS = {"linestyle": "none", "marker": "o", "markersize": 3, "zorder": 3}


class Layers(NamedTuple):
    """All that the plot shows, for every state."""

    ts: Float[np.ndarray, "T"]
    names: Sequence[str]
    mean: Float[np.ndarray, "T d"]
    bands: Mapping[float, Float[np.ndarray, "2 T d"]]
    """The ends by the probability between them, the widest first."""
    trajectories: Float[np.ndarray, "n T d"]
    data: Mapping[int, Series]
    reference: Mapping[int, Series]


def draw_bands(ax: Any, columns: list[int], layers: Layers, color: Any, label: str | None) -> Any:
    from matplotlib.colors import to_rgba

    # A label is there to be joined by others, which a legend in the axes can follow.
    above = ax is None and not label
    ax, panels = panels_for(ax, len(columns), overlay=True)
    ts, shared = layers.ts, len(set(panels)) < len(columns)
    percents = ", ".join(f"{100 * prob:g}" for prob in reversed(list(layers.bands)))
    intervals = f"{percents} % interval{'s' * (len(layers.bands) > 1)}"
    for panel, i in zip(panels, columns, strict=True):
        name = as_text(layers.names[i])
        own = ([as_text(str(label))] if label else []) + [name] * shared
        style = {"marker": marker_for(ts), "color": color, "label": ": ".join(own) or "mean"}
        (line,) = panel.plot(ts, layers.mean[:, i], zorder=2.5, **style)
        hue = line.get_color()
        for rank, (prob, (low, high)) in enumerate(layers.bands.items()):
            panel.fill_between(
                ts, low[:, i], high[:, i], facecolor=hue, alpha=_OPACITY, **edge_for(ts)
            )
            if not own:  # the legend shows the shade that the layers add up to
                shade = to_rgba(hue, 1 - (1 - _OPACITY) ** (rank + 1))
                panel.fill([], [], color=shade, linewidth=0, label=f"{100 * prob:g} %")
        if len(layers.trajectories):
            panel.plot(ts, layers.trajectories[:, :, i].T, color=hue, linewidth=0.5, alpha=0.45)
        ink = hue if shared else "black"
        if i in layers.reference:
            times, values = layers.reference[i]
            panel.plot(times.T, values.T, color=ink, **_DASHES)
        if i in layers.data:
            times, values = (x.ravel() for x in layers.data[i])
            panel.plot(times, values, color=ink, **DOTS)
        panel.set(xlabel="time", ylabel=f"mean and {intervals}" if shared else name)
    for kind, look, given in (
        ("reference", _DASHES, layers.reference),
        ("data", DOTS, layers.data),
    ):
        if given.keys() & columns and kind not in panels[0].get_legend_handles_labels()[1]:
            panels[0].plot([], [], color="black", label=kind, **look)
    if len(columns) <= MAX_PANELS:
        add_legend(panels[0], above=above)
    return ax
