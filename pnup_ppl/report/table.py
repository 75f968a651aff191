"""A result's moments and quantiles as a pandas table."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.report.timeline import Timeline


def as_table(
    mixture: GaussianMixture, levels: Float[np.ndarray, "k"], quantiles: Float[np.ndarray, "k T d"]
) -> Any:
    """Return a row for each state and time, under the column names that ArviZ's users know."""
    import pandas

    columns = {"mean": mixture.moments.mean, "sd": mixture.moments.std}
    columns |= {f"{100 * q:.10g}%": values for q, values in zip(levels, quantiles, strict=True)}
    labels = [mixture.layout.names, Timeline.of(mixture).labels]
    # With the levels in the order given, pandas knows that the rows are sorted, and can slice them.
    states, times = (pandas.Index(x).factorize() for x in labels)
    codes = [np.repeat(states[0], len(times[0])), np.tile(times[0], len(states[0]))]
    index = pandas.MultiIndex([states[1], times[1]], codes, names=["state", "time"])
    return pandas.DataFrame({name: np.asarray(x).T.ravel() for name, x in columns.items()}, index)
