"""Draws as ArviZ data: an `InferenceData` for ArviZ 0.x, and a `DataTree` from 1.0 on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.errors import warn
from pnup_ppl.core.form import Form
from pnup_ppl.core.layout import Layout
from pnup_ppl.report.timeline import Timeline

CHAINS = 4
"""The customary number of chains. The draws are no Markov chain, but ArviZ expects some."""
_DIMENSIONS = ("chain", "draw", "time")


def by_chain(draws: Float[np.ndarray, "n *shape"]) -> Float[np.ndarray, "chain draw *shape"]:
    """Deal the draws into chains, since ArviZ's diagnostics complain about a single one."""
    chains = CHAINS if len(draws) % CHAINS == 0 else 1
    return draws.reshape(chains, len(draws) // chains, *draws.shape[1:])


def in_whole_chains(n: int) -> int:
    """Round a number of draws down so that the chains share them equally, if any are left."""
    return n if n < CHAINS else n - n % CHAINS


def to_dataset(
    timeline: Timeline,
    trajectories: Float[np.ndarray, "n T d"],
    layout: Layout,
    inputs: dict[str, np.ndarray],
) -> Any:
    """Return one variable over time for each named state, and one for each uncertain input."""
    states: Any = layout.split(trajectories)
    if layout.given_names:
        states = zip(layout.given_names, np.moveaxis(trajectories, -1, 0), strict=True)
    return _dataset(timeline, states, inputs)


def of_quantity(
    form: Form,
    name: str,
    timeline: Timeline | None,
    tables: Float[np.ndarray, "n T k"],
    inputs: dict[str, np.ndarray],
) -> Any:
    """Return a variable for each leaf, and one that marks its draws without a value, if any."""
    rows = tables[:, 0] if timeline is None else tables
    parts = []
    for key, columns in form.leaves(name).items():
        draws = rows[..., columns]
        has_value = np.isfinite(draws)
        parts.append((key, np.where(has_value, draws, np.nan)))
        if not has_value.all():
            parts.append((f"{key}_never", (~has_value).astype(float)))
    return _dataset(timeline, parts, inputs)


def _dataset(
    timeline: Timeline | None,
    parts: Iterable[tuple[Any, np.ndarray]],
    inputs: dict[str, np.ndarray],
) -> Any:
    import xarray

    dimensions: tuple[str, ...] = _DIMENSIONS[:2]
    labels = {}
    if timeline is not None:
        # ArviZ selects by coordinate value, so a repeated time may appear only once.
        _, first = np.unique(timeline.ts, return_index=True)
        parts = [(key, draws[:, first]) for key, draws in parts]
        times = timeline.labels[first]
        # `az.summary` stacks the axes, which xarray cannot do with a zone.
        labels["time"] = times.astype(object) if hasattr(times, "tz") else times
        dimensions = _DIMENSIONS

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}

    def add(name: str, draws: np.ndarray, leading: tuple[str, ...], suffix: str) -> None:
        while name in variables or name in _DIMENSIONS:
            name += suffix
        own = (f"{name}_dim_{i}" for i in range(draws.ndim + 1 - len(leading)))
        variables[name] = (*leading, *own), by_chain(draws)

    for key, draws in parts:
        add(str(key), draws, dimensions, "_state")
    for name, draws in inputs.items():
        add(name, draws, _DIMENSIONS[:2], "_input")

    dataset = xarray.Dataset(variables, attrs={"inference_library": "pnup_ppl"})
    coordinates = {name: np.arange(size) for name, size in dataset.sizes.items()}
    return dataset.assign_coords(coordinates | labels)


def as_group(dataset: Any, group: str, others: Any) -> Any:
    """Return ArviZ data with the dataset as one group, beside those of `others` if given."""
    import arviz
    import xarray

    if others is None:
        is_old = arviz.__version__.startswith("0.")
        others = arviz.InferenceData() if is_old else xarray.DataTree()
    is_tree = isinstance(others, xarray.DataTree)
    if not (is_tree or hasattr(others, "add_groups")):
        raise TypeError(
            f"add_to must be ArviZ data, as from az.from_numpyro(mcmc); got {type(others).__name__}"
        )
    if group in others:
        raise ValueError(
            f"add_to has a group {group!r} already; choose another, such as group='prior' or "
            "group='predictions'"
        )
    if not is_tree:
        return arviz.InferenceData(attrs=others.attrs, **others, **{group: dataset})
    joined = others.copy()
    joined[group] = xarray.DataTree(_without_slashes(dataset))
    return joined


def _without_slashes(dataset: Any) -> Any:
    """A tree reads a slash as a path, so write the division sign that looks like it."""
    for name in [name for name in dataset.variables if "/" in name]:
        twin = name.replace("/", "\N{DIVISION SLASH}")
        while twin in dataset:
            twin += "_"
        dataset = dataset.rename({name: twin})
        dataset[twin].attrs["long_name"] = name
        if twin in dataset.data_vars:
            warn(
                f"ArviZ 1.x allows no slash in a name, so {name!r} has a look-alike sign in its "
                f"place; select it as {twin!a}",
                UserWarning,
            )
    return dataset
