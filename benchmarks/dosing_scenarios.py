"""Compare `read_doses` with NONMEM's output, and time the reading and a year of daily doses.

Usage: python benchmarks/dosing_scenarios.py [FOLDER]

FOLDER holds `events.csv` and `nonmem.csv`, which match row by row. They are dosing scenarios and
NONMEM's predictions for them, from https://github.com/mrgsolve/nmtests. Without a folder, only the
times are taken.
"""

from __future__ import annotations

import argparse
import io
import sys
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import pnup_ppl as pnup

COMPARTMENTS = {1: "gut", 2: "blood"}
EMPTY = {"gut": 0.0, "blood": 0.0}
ABSORPTION, CLEARANCE, VOLUME = 1.5, 1.1, 20.0
COLUMNS = {"lag": "LAGT", "bioavailability": "BIOAV", "rate": "RAT2", "duration": "DUR2"}
"""These columns hold the blood's modifiers in each scenario."""
TOLERANCE = 1e-3
REGIMENS = [(7, "ADDL"), (365, "ADDL"), (365, "rows")]
"""The number of daily doses, and how the table writes them."""


def body(t: Any, y: dict[str, Any], p: dict[str, Any]) -> dict[str, Any]:
    absorbed = ABSORPTION * y["gut"]
    return {"gut": -absorbed, "blood": absorbed - p["clearance"] / VOLUME * y["blood"]}


def concentration(t: Any, y: dict[str, Any], p: dict[str, Any]) -> Any:
    return 1000 * y["blood"] / VOLUME


def worst_error(folder: Path, rows: pd.DataFrame, solver: Any) -> float:
    """Return the largest relative error at any observation. A true zero must be met exactly."""
    modifiers = {name: {"blood": lambda p, name=name: p[name]} for name in COLUMNS}
    first = rows.iloc[0]
    doses = pnup.read_doses(folder / "events.csv", COMPARTMENTS, subject=first["ID"], **modifiers)
    params = {name: float(first[column]) for name, column in COLUMNS.items()}
    solution = pnup.solve(
        body,
        EMPTY,
        doses.observations().times,
        {"clearance": CLEARANCE, **params},
        outputs=concentration,
        jumps=[doses],
        solver=solver,
    )
    expected = rows.loc[rows["evid"] == 0, "CP"].to_numpy()
    return float(np.max(abs(solution.mean - expected) / np.maximum(expected, np.finfo(float).tiny)))


def compare(folder: Path) -> bool:
    """Print each scenario's error, and tell whether all agree with NONMEM."""
    events = pd.read_csv(folder / "events.csv")
    events["CP"] = pd.read_csv(folder / "nonmem.csv")["CP"]
    print("| ID | default filter | `Classical()` |\n| --- | --- | --- |")
    errors = []
    for subject, rows in events.groupby("ID"):
        errors.append([worst_error(folder, rows, solver) for solver in (None, pnup.Classical())])
        print(f"| {subject} | {errors[-1][0]:.1e} | {errors[-1][1]:.1e} |", flush=True)
    agrees = np.max(errors, axis=1) <= TOLERANCE
    print(f"\n{agrees.sum()} of {len(agrees)} agree to {TOLERANCE:g}; worst {np.max(errors):.1e}\n")
    return bool(agrees.all())


def daily(days: int, *, as_rows: bool, rate: float) -> pd.DataFrame:
    if as_rows:
        return pd.DataFrame({"TIME": 24.0 * np.arange(days), "AMT": 100, "RATE": rate})
    return pd.DataFrame({"TIME": [0], "AMT": 100, "RATE": rate, "II": 24, "ADDL": days - 1})


def cpu_seconds(table: pd.DataFrame, days: int) -> float:
    """Return what it takes to read the table, and to propagate over so many days."""
    start = time.process_time()
    doses = pnup.read_doses(table, COMPARTMENTS)
    params = {"clearance": dist.LogNormal(np.log(CLEARANCE), 0.2)}
    pnup.propagate(body, EMPTY, np.linspace(0, 24 * days, 50), params, jumps=[doses])
    return time.process_time() - start


def time_regimens() -> None:
    """The doses are only data to the compiled code, so one short regimen compiles it for all."""
    print("| doses | days | written as | CPU s |\n| --- | --- | --- | --- |")
    for kind, rate in [("boluses", 0.0), ("infusions", 50.0)]:
        cpu_seconds(daily(2, as_rows=False, rate=rate), days=2)
        for days, form in REGIMENS:
            seconds = cpu_seconds(daily(days, as_rows=form == "rows", rate=rate), days)
            print(f"| {kind} | {days} | {form} | {seconds:.2f} |", flush=True)


def time_reading() -> None:
    """Each subject has a dose and ten samples, and the first has 9,999 additional doses."""
    print("\n| subjects | `read_doses`, s | ÷ `pandas.read_csv` |\n| --- | --- | --- |")
    for count in (1_000, 10_000):
        rng, lines = np.random.default_rng(0), ["ID,TIME,AMT,II,ADDL,DV,WT"]
        for i in range(count):
            lines.append(f"{i},0,100,12,{9999 * (i == 0)},.,70")
            lines += [f"{i},{t},.,.,.,{rng.lognormal():.4f},70" for t in range(1, 11)]
        text = "\n".join(lines)
        ours, peer = (
            min(timeit.repeat(read, number=1, repeat=3))
            for read in (
                lambda text=text: pnup.read_doses(io.StringIO(text), COMPARTMENTS).observations(),
                lambda text=text: pd.read_csv(io.StringIO(text), na_values="."),
            )
        )
        print(f"| {count:,} | {ours:.2f} | {ours / peer:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--no-times", action="store_true", help="only compare with NONMEM")
    options = parser.parse_args()
    agrees = options.folder is None or compare(options.folder)
    if not options.no_times:
        time_regimens()
        time_reading()
    sys.exit(0 if agrees else 1)


if __name__ == "__main__":
    main()
