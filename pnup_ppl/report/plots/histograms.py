"""The distribution of a quantity, and the share of its variance that each input has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.report.plots.panels import add_legend, as_text, panels_for

_BINS = 40
_HIDDEN_TAIL = 0.001
"""So much of each tail is left out, lest one far draw squeeze the rest. Both are chosen by eye."""


def draw_histograms(
    ax: Any,
    *,
    names: Sequence[str],
    draws: Float[np.ndarray, "n k"],
    means: Float[np.ndarray, "k"],
    ends: Float[np.ndarray, "2 k"],
    prob: float,
    color: Any,
    label: str | None,
) -> Any:
    """Draw each entry in its own panel. The area of the bars is the chance that it has a value."""
    ax, panels = panels_for(ax, len(names))
    for i, panel in enumerate(panels):
        values = draws[np.isfinite(draws[:, i]), i]
        # The mean's line takes the axes' next colour, which the rest then share.
        mean_label = as_text(f"{label}: mean and {100 * prob:g} % interval") if label else "mean"
        (line,) = panel.plot([], [], color=color, label=mean_label)
        hue = line.get_color()
        if values.size:
            low, high = np.quantile(values, [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL])
            least_width = 1e-6 * max(abs(low), abs(high)) or 1.0
            edges = np.linspace(low, max(high, low + least_width), _BINS + 1)
            density = np.histogram(values, edges)[0] / (len(draws) * np.diff(edges))
            panel.stairs(density, edges, fill=True, color=hue, alpha=0.35)
            panel.axvline(means[i], color=hue)
        for end in ends[np.isfinite(ends[:, i]), i]:
            panel.axvline(end, color=hue, linestyle=":")
        if not label:
            panel.plot([], [], ":", color=hue, label=f"{100 * prob:g} % interval")
        if values.size < len(draws):
            panel.plot([], [], " ", label=f"never: {1 - values.size / len(draws):.1%}")
        panel.set(xlabel=as_text(names[i]), ylabel="density")
        add_legend(panel)
    return ax


def draw_index_bars(
    ax: Any,
    columns: list[int],
    names: Sequence[str],
    first: Mapping[str, Float[np.ndarray, "1 k"]],
    total: Mapping[str, Float[np.ndarray, "1 k"]],
) -> Any:
    """Draw each input's first-order index within its total one, the largest on top."""
    if not total:
        raise ValueError("Nothing is uncertain, so there are no indices; give an input a prior")
    ax, panels = panels_for(ax, len(columns))
    for panel, i in zip(panels, columns, strict=True):
        inputs = sorted(total, key=lambda name: total[name][0, i])
        labels = list(map(as_text, inputs))
        panel.barh(labels, [total[x][0, i] for x in inputs], color="C0", alpha=0.35, label="total")
        panel.barh(labels, [first[x][0, i] for x in inputs], color="C0", label="first order")
        panel.set(xlabel=f"Sobol index for {as_text(names[i])}", xlim=(0, 1))
    add_legend(panels[0])
    return ax
