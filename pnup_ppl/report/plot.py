"""The mean and a band of each state over time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

_MAX_PANELS = 12
"""More states than this share one panel."""


def plot_bands(
    ts: Float[np.ndarray, "T"],
    mean: Float[np.ndarray, "T d"],
    low: Float[np.ndarray, "T d"],
    high: Float[np.ndarray, "T d"],
    names: Sequence[str],
    prob: float,
    ax: Any,
) -> Any:
    """Draw on `ax`, which is one axes, one for each state, or None for a new figure."""
    if not names:
        raise ValueError("states is empty; name at least one state, or pass None for all")
    if ax is None:
        ax = _new_axes(len(names) if len(names) <= _MAX_PANELS else 1)
    panels = np.ravel(ax)
    if len(panels) not in (1, len(names)):
        raise ValueError(f"ax holds {len(panels)} axes; pass one, or {len(names)}: one a state")
    shared = len(panels) < len(names)
    band = f"{100 * prob:g} % interval"

    for i, name in enumerate(names):
        panel = panels[0 if shared else i]
        label = name.replace("$", r"\$")  # a name is text, not a formula
        marker = "o" if ts[0] == ts[-1] else None
        (line,) = panel.plot(ts, mean[:, i], marker=marker, label=label if shared else "mean")
        style = {"color": line.get_color(), "alpha": 0.25, "label": None if shared else band}
        panel.fill_between(ts, low[:, i], high[:, i], **style)
        panel.set(xlabel="time", ylabel=f"mean and {band}" if shared else label)
    if len(names) <= _MAX_PANELS:
        panels[0].legend(frameon=False)
    return ax


def _new_axes(count: int) -> np.ndarray:
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (6.0, 3.8) if count == 1 else (3.8 * columns, 3.0 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])
