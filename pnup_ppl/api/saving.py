"""What a saved result holds: its xarray dataset, its draws, and the form of its state.

Files outlive releases. To change what `read` expects, raise `netcdf.VERSION`, keep reading the
older versions, and add a file of the new one to `tests/report/saved`. A file gets the oldest
version that holds its result, so that older releases open all they can. Only dates need version 2.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from pnup_ppl.api import saved_questions
from pnup_ppl.core import checks
from pnup_ppl.core.arrays import finalise, make_read_only
from pnup_ppl.core.errors import SolverError, warn
from pnup_ppl.core.layout import Layout
from pnup_ppl.integration.gaussian_mixture import GaussianMixture
from pnup_ppl.integration.moments import Components, Moments, Spread
from pnup_ppl.parameters.inputs import Column
from pnup_ppl.questions import quantiles, sampling
from pnup_ppl.questions.between import points
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.questions.draws.stored import Level, StoredDraws
from pnup_ppl.questions.quantities import catalogue
from pnup_ppl.questions.representative import misfit
from pnup_ppl.report import netcdf
from pnup_ppl.report.dataset import DIAGNOSTICS, TABLE, as_dataset
from pnup_ppl.system.calendar import Calendar
from pnup_ppl.system.dates import Dates, read_dates

_SAVED_LEVELS = np.arange(1, 200) / 200
"""By default, a file holds the draws that these quantiles need: any interval up to 99 %."""
_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
"""NumPy's units of time, by the names under which readers of NetCDF decode them."""
_READ_BACK = (
    "time",
    "days_since_start",
    "weights",
    "nodes",
    *DIAGNOSTICS,
    *("mean", "parametric_variance", "numerical_variance"),
    *("component_means", "component_variances", "component_blocks"),
    *("parametric_products", "numerical_blocks"),
    *("drawn_inputs", "drawn_trajectories", "between_outputs"),
)
"""The variables that `read` uses and the checksum covers. The others are for xarray's users."""


def write(mixture: GaussianMixture, source: Source, path: Any, num_draws: int | None) -> None:
    """Answer `Mixture.save`. The path is checked before any draws are solved."""
    target = netcdf.writable(path)
    if num_draws is not None:
        num_draws = checks.integer(num_draws, "num_draws", 0, checks.MAX_NODES)
    sizes = _solve_draws_to_save(mixture, source, num_draws)
    nodes = source.by_name(mixture.values)
    dataset = as_dataset(mixture, nodes).assign(_further_variables(mixture, source, sizes))
    # Saving loses nothing, so it does not warn. But others may read the draws without `load`.
    if (caution := misfit(mixture, dataset["drawn_trajectories"].values)) is not None:
        dataset["drawn_trajectories"].attrs["comment"] = netcdf.storable(caution)
    header = {
        "method": mixture.method,
        "signed": bool(mixture.signed),
        "layout": _describe_layout(mixture.layout),
        "inputs": [[name, values.shape[1:]] for name, values in nodes.items()],
        "heavy": bool(source.heavy),
        "levels": [[n, len(source.first(n).values), source.reuse_factor(n)] for n in sizes],
        "warnings": source.warnings,
        "solves": [int(mixture.num_scout_solves), int(mixture.num_filter_solves)],
    }
    header["params"] = saved_questions.params_text(source)
    header["measures"], measured = saved_questions.describe_measures(
        catalogue.to_save(mixture, source) if sizes else []
    )
    dataset = dataset.assign(measured)
    version = 1
    if mixture.calendar is not None:
        version = 2
        time, header["calendar"] = _describe_calendar(mixture.calendar)
        dataset = dataset.assign_coords(time=time)
    needed = [name for name in (*_READ_BACK, *measured) if name in dataset]
    netcdf.write(target, dataset, header, needed, version)


def read(path: Any) -> tuple[GaussianMixture, StoredDraws]:
    """Return the arrays and the draws of a saved result."""
    header, arrays = netcdf.read(path)
    stored: Any = StoredDraws
    if "between_outputs" in arrays:
        stored = functools.partial(points.StoredPoints, points=arrays["between_outputs"])
    source = stored(
        draws=Draws(values=arrays["drawn_inputs"], trajectories=arrays["drawn_trajectories"]),
        levels=tuple(Level(*level) for level in header["levels"]),
        columns=tuple(Column(name, tuple(shape)) for name, shape in header["inputs"]),
        is_heavy=header["heavy"],
        params=header.get("params"),
    )
    measures = saved_questions.read_measures(header.get("measures", []), arrays, source.columns)
    source.measures.update(measures)
    source.warnings.extend(header["warnings"])
    make_read_only(source)

    diagnostics: dict[str, Any] = {
        name: arrays[name][()] if name in arrays else None for name in DIAGNOSTICS
    }
    for flag in ("success", "converged"):  # NetCDF has no booleans, so these come back as integers.
        if diagnostics[flag] is not None:
            diagnostics[flag] = bool(diagnostics[flag])
    scout_solves, filter_solves = header.get("solves") or _solves_by_one_solver(header, arrays)
    mixture = GaussianMixture(
        num_scout_solves=scout_solves,
        num_filter_solves=filter_solves,
        ts=arrays.get("days_since_start", arrays["time"]),
        calendar=_read_calendar(header.get("calendar"), arrays["time"]),
        weights=arrays["weights"],
        parts=_read_parts(arrays),
        moments=Moments(
            mean=arrays["mean"],
            parametric=arrays["parametric_variance"],
            numerical=arrays["numerical_variance"],
        ),
        values=arrays["nodes"],
        layout=Layout(**{name: _with_tuples(value) for name, value in header["layout"].items()}),
        signed=header["signed"],
        method=header["method"],
        **diagnostics,
    )
    return finalise(mixture), source


def _solves_by_one_solver(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[int, int]:
    """Return the counts for a file that lacks them. All its solves were by the user's solver."""
    count = int(arrays["num_solves"])
    return (count, 0) if "Classical(" in header["method"] else (0, count)


def _solve_draws_to_save(
    mixture: GaussianMixture, source: Source, num_draws: int | None
) -> tuple[int, ...]:
    """Return the sizes of the doubling sequence of draws that the file is to hold."""
    if num_draws == 0 or not mixture.success:
        return ()
    if num_draws is not None:
        sampling.repeatable_draws(mixture, source, num_draws)
        enough = next(n for n in source.sizes if len(source.first(n).values) >= num_draws)
        return tuple(n for n in source.sizes if n <= enough)
    if not isinstance(source, StoredDraws):
        # Whatever stops the draws, the moments may have cost hours.
        try:
            quantiles.draws_for(mixture, source, _SAVED_LEVELS)
        except (SolverError, ValueError) as error:
            warn(f"The file lacks draws that quantiles need, as they could not be made. {error}")
    return source.sizes


def _further_variables(
    mixture: GaussianMixture, source: Source, sizes: tuple[int, ...]
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Return what a file holds beyond the dataset of `Mixture.to_xarray`."""
    if sizes:
        draws = source.first(sizes[-1])
    else:  # No draws, in arrays of the right shape and type.
        draws = Draws(values=mixture.values[:0], trajectories=mixture.moments.mean[None][:0])
    variables: dict[str, tuple[tuple[str, ...], Any]] = {
        "drawn_inputs": (("draw", "input"), draws.values),
        "drawn_trajectories": (("draw", *TABLE), draws.trajectories),
    }
    between = points.to_save(source) if sizes else None
    if between is not None:
        variables["between_outputs"] = ("point", "first_draw", *TABLE), between
    parts = mixture.parts
    if isinstance(parts, Components):
        variables["component_blocks"] = ("node", *TABLE, "block_column"), parts.covariances
    else:
        variables["parametric_products"] = (*TABLE, "other_state"), parts.parametric
        variables["numerical_blocks"] = (*TABLE, "block_column"), parts.numerical
    return {name: (axes, np.asarray(x)) for name, (axes, x) in variables.items() if x is not None}


def _read_parts(arrays: dict[str, np.ndarray]) -> Components | Spread:
    if "component_means" in arrays:
        return Components(
            means=arrays["component_means"],
            variances=arrays["component_variances"],
            covariances=arrays.get("component_blocks"),
        )
    return Spread(
        parametric=arrays.get("parametric_products"), numerical=arrays.get("numerical_blocks")
    )


def _describe_calendar(calendar: Calendar) -> tuple[Any, dict[str, Any]]:
    """Return the coordinate `time`, in whole ticks so that it is exact, and the header's entry."""
    instants = calendar.outputs.instants()
    unit, _ = np.datetime_data(instants.dtype)
    attributes = {"units": f"{_CF_UNITS[unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}
    entry = {"start": calendar.start, "unit": unit, "zone": calendar.outputs.zone}
    return ("time", instants.astype(np.int64), attributes), entry


def _read_calendar(entry: dict[str, Any] | None, ticks: np.ndarray) -> Calendar | None:
    if entry is None:
        return None
    dates = read_dates(ticks.astype(f"datetime64[{entry['unit']}]"), "time")
    assert dates is not None
    return Calendar(entry["start"], Dates(dates.nanoseconds, dates.shape, entry["zone"]))


def _describe_layout(layout: Layout) -> dict[str, Any]:
    keys = [_plain(key) for key, _ in layout.parts]
    if len(set(keys)) < len(keys):
        raise ValueError(f"y0's keys cannot be told apart as text, {keys}; use distinct strings")
    changed = [key for key, (given, _) in zip(keys, layout.parts, strict=True) if key != given]
    if changed:
        warn(
            f"A file holds no objects, so these keys of y0 will load as text: {changed}",
            UserWarning,
        )
    return {
        "parts": [[key, shape] for key, (_, shape) in zip(keys, layout.parts, strict=True)],
        "is_dict": layout.is_dict,
        "given_names": layout.given_names,
        "batch": layout.batch,
    }


def _plain(key: Hashable) -> Hashable:
    """Return a dict key in a form that JSON can hold."""
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    key = key.item() if isinstance(key, np.generic) else key
    return key if isinstance(key, str | int | float | None) else str(key)


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
