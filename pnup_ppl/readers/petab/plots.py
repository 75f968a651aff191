"""The plots of a fit: its starts in order, and its simulation beside the data."""

from __future__ import annotations

import collections
import dataclasses
import math
from typing import Any

import numpy as np

from pnup_ppl.core.precision import own_precision
from pnup_ppl.readers.petab.likelihood import Likelihood
from pnup_ppl.readers.petab.objective import Objective
from pnup_ppl.readers.petab.tables import Measurement, Tables
from pnup_ppl.report.plots.panels import MAX_PANELS, add_legend, as_text, columns_of, panels_for

_POINTS_OF_A_CURVE = 100
_MOST_IN_LEGEND = 6
_MOST_TICKS = 12


def plot_fit(
    objective: Objective,
    params: dict[str, float],
    objectives: np.ndarray,
    observables: Any,
    ax: Any,
    same_optimum: float,
) -> Any:
    tables = objective.tables
    names = list(dict.fromkeys(x.observable for x in tables.measurements))
    if observables is None and len(names) >= MAX_PANELS:
        ax, (first, second) = panels_for(ax, 2)
        simulation = _simulate(objective, params, tables.measurements)
        _plot_against_data(second, np.array([x.value for x in tables.measurements]), simulation)
    else:
        names = [names[i] for i in columns_of(observables, names, "observables")]
        ax, (first, *panels) = panels_for(ax, 1 + len(names))
        rows = [x for x in tables.measurements if x.observable in names]
        curves = _curves(tables, rows)
        points = [x for curve in curves for x in curve]
        simulated = dict(zip(points, _simulate(objective, params, points), strict=True))
        for name, panel in zip(names, panels, strict=True):
            own = [curve for curve in curves if curve[0].observable == name]
            _plot_observable(
                panel, tables, [x for x in rows if x.observable == name], own, simulated
            )
    _plot_starts(first, objectives, same_optimum)
    return ax


def _curves(tables: Tables, rows: list[Measurement]) -> list[list[Measurement]]:
    """Return the points to simulate: a grid for each time course, and any other point alone."""
    series = collections.defaultdict(list)
    for row in rows:
        observable = tables.observables[row.observable]
        read = tables.equations.formulas.symbols_in([observable.formula])
        pairs = zip(observable.placeholders, row.overrides, strict=True)
        filling = tuple(value for name, value in pairs if name in read)
        series[row.observable, row.experiment, filling, row.time < math.inf].append(row)
    curves = []
    for members in series.values():
        times = sorted({row.time for row in members})
        if len(times) > 1:
            times = np.union1d(times, np.linspace(times[0], times[-1], _POINTS_OF_A_CURVE)).tolist()
        curves.append([members[0]._replace(time=time) for time in times])
    return curves


def _simulate(
    objective: Objective, params: dict[str, float], rows: list[Measurement]
) -> np.ndarray:
    tables = dataclasses.replace(objective.tables, measurements=rows)
    with own_precision(double=True):
        simulated = Likelihood(tables, tuple(params), objective.solver).simulate([*params.values()])
    return np.asarray(simulated.simulation)


def _plot_starts(panel: Any, objectives: np.ndarray, same_optimum: float) -> None:
    """A level stretch is an optimum that several starts have found."""
    excess = objectives[~np.isnan(objectives)] - objectives[0]
    colours = np.where(excess < same_optimum, "C0", "0.55")
    panel.scatter(np.arange(1, len(excess) + 1), excess, s=12, c=colours)
    panel.set_yscale("symlog", linthresh=1)
    panel.set_ylim(-0.2, 2 * max(excess[-1], 1))
    panel.set_xlim(0, len(objectives) + 1)
    panel.xaxis.get_major_locator().set_params(integer=True)
    failed = len(objectives) - len(excess)
    panel.set(
        title="starts" + (f" ({failed} failed)" if failed else ""),
        xlabel="rank",
        ylabel="objective above the best",
    )


def _plot_against_data(panel: Any, measured: np.ndarray, simulation: np.ndarray) -> None:
    panel.scatter(measured, simulation, s=8, alpha=0.6)
    if min(measured.min(), simulation.min()) > 0:
        panel.set(xscale="log", yscale="log")
    ends = [measured.min(), measured.max()]
    panel.plot(ends, ends, color="0.4", linewidth=1)
    panel.set(title="all observables", xlabel="measurement", ylabel="simulation")


def _plot_observable(
    panel: Any,
    tables: Tables,
    rows: list[Measurement],
    curves: list[list[Measurement]],
    simulated: dict[Measurement, float],
) -> None:
    """Dots are data. At a single time, as in a dose response, the experiments are the axis."""
    experiments = list(dict.fromkeys(row.experiment for row in rows))
    labels = [x.rpartition(":")[2] for x in experiments]  # A pre-equilibration is seldom needed.
    labels = list(map(as_text, labels if len(set(labels)) == len(labels) else experiments))
    times = {row.time for row in rows}
    finite = sorted(times - {math.inf})
    at_rest = 1.15 * finite[-1] - 0.15 * finite[0] + (len(finite) == 1) if finite else 0.0

    def place(row: Measurement) -> float:
        return experiments.index(row.experiment) if len(times) == 1 else min(row.time, at_rest)

    for number, experiment in enumerate(experiments):
        colour = f"C{number if len(times) > 1 else 0}"
        own = [row for row in rows if row.experiment == experiment]
        points = [place(row) for row in own], [row.value for row in own]
        panel.scatter(*points, s=12, color=colour, alpha=0.7, label=labels[number])
        for curve in (x for x in curves if x[0].experiment == experiment):
            style = {"marker": "_", "markersize": 12} if len(curve) == 1 else {}
            panel.plot([*map(place, curve)], [simulated[x] for x in curve], color=colour, **style)

    name = rows[0].observable
    panel.set_title(as_text(name))
    if tables.observables[name].transformation != "lin":
        panel.set_yscale("log")
    if len(times) == 1:
        panel.set_xlabel("experiment")
        shown = labels if len(labels) <= _MOST_TICKS else []
        panel.set_xticks(range(len(shown)), shown, rotation=30, ha="right")
        return
    panel.set_xlabel("time")
    if math.inf in times:
        ticks = [x for x in panel.get_xticks() if finite[0] <= x <= finite[-1]]
        panel.set_xticks([*ticks, at_rest], [*(f"{x:g}" for x in ticks), "∞"])
    if 1 < len(experiments) <= _MOST_IN_LEGEND:
        add_legend(panel)
