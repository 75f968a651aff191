"""A drug in the gut and the blood, and its exact amounts under any table, by superposition.

Nothing here shares code or method with the reader. Each observation looks back through the rows
above it, and a steady state is the plain sum of thousands of earlier doses.
"""

import numpy as np
import numpyro
import pandas as pd

import pnup_ppl as pnup

COMPARTMENTS = {1: "gut", 2: "blood"}
EMPTY = {"gut": 0.0, "blood": 0.0}
ABSORPTION = 0.9
HALF_SATURATION = 40.0
NEUTRAL = {"lag": 0.0, "bioavailability": 1.0, "rate": 10.0, "duration": 3.0}
PARAMS = {"ke": 0.12, "vmax": 0.0, **NEUTRAL}
MODIFIERS = {name: dict.fromkeys(EMPTY, lambda p, name=name: p[name]) for name in NEUTRAL}
"""Both states have the same four, and each is read from `params`."""
_EARLIER_DOSES = 4000


def body(t, y, p):
    absorbed = ABSORPTION * y["gut"]
    eliminated = (p["ke"] + p["vmax"] / (HALF_SATURATION + y["blood"])) * y["blood"]
    return {"gut": -absorbed, "blood": absorbed - eliminated}


def row(time, evid=0, **items):
    defaults = {"AMT": 0, "CMT": 2, "RATE": 0, "II": 0, "ADDL": 0, "SS": 0, "DV": 0}
    return {"TIME": time, "EVID": evid} | defaults | {k.upper(): v for k, v in items.items()}


def dose(time, amt=100, evid=1, **items):
    return row(time, evid, amt=amt, **items)


def samples(*times):
    return [row(time) for time in times]


def frame(subjects):
    return pd.DataFrame([{"ID": i, **x} for i, rows in enumerate(subjects) for x in rows])


def stacked(params):
    return {name: np.array([p[name] for p in params], float) for name in PARAMS}


def solve_plate(doses, params, solver=None):
    with numpyro.plate("subjects", len(doses.subjects)):
        times = doses.observations().times
        return pnup.ode("y", body, EMPTY, times, params, jumps=[doses], solver=solver)


def exact(rows, p):
    """Return the blood's amount at each observation row. It holds only without `vmax`."""
    amounts = []
    for number, observed in enumerate(rows):
        if observed["EVID"] == 0:
            amount = 0.0
            for earlier in reversed(rows[:number]):
                if earlier["EVID"] in (1, 4):
                    amount += _from_row(earlier, observed["TIME"] - earlier["TIME"], p)
                if earlier["EVID"] in (3, 4) or earlier["SS"] == 1:
                    break
            amounts.append(amount)
    return np.array(amounts)


def _from_row(row, elapsed, p):
    if row["CMT"] == 1:
        weight = ABSORPTION / (ABSORPTION - p["ke"])
        exponentials = [(weight, p["ke"]), (-weight, ABSORPTION)]
    else:
        exponentials = [(1, p["ke"])]
    return sum(weight * _in_one_pool(row, elapsed, k, p) for weight, k in exponentials)


def _in_one_pool(row, elapsed, k, p):
    rate = p["rate"] if row["RATE"] == -1 else row["RATE"]
    if row["AMT"] == 0:
        return rate / k * np.exp(-k * elapsed) if row["SS"] else 0.0
    numbers = np.arange(-_EARLIER_DOSES if row["SS"] else 0, row["ADDL"] + 1)
    ages = elapsed - p["lag"] - numbers * row["II"]
    ages = ages[np.real(ages) > -1e-12]
    amount = p["bioavailability"] * row["AMT"]
    if rate == 0 or (rate == -2 and p["duration"] == 0):
        return amount * np.exp(-k * ages).sum()
    duration = p["duration"] if rate == -2 else amount / rate
    rate = amount / duration if rate == -2 else rate
    infused_for = np.where(np.real(ages) < np.real(duration), ages, duration)
    return (rate / k * -np.expm1(-k * infused_for) * np.exp(-k * (ages - infused_for))).sum()


def exact_derivative(rows, p, name):
    """Take a complex step, which has no rounding error and never crosses a dose's time."""
    step = 1e-30
    return np.imag(exact(rows, p | {name: p[name] + 1j * step})) / step


def random_subject(rng, sample_offset=0.0):
    """Return rows and parameters. All times are on a coarse grid, so that many coincide.

    A derivative needs an offset, since it does not exist at a sample that meets a moving dose.
    """
    params = {
        "ke": rng.uniform(0.05, 0.3),
        "vmax": 0.0,
        "lag": rng.choice([0, 0, 2, 6, 12, 13, 25, rng.uniform(0, 30)]),
        "bioavailability": rng.choice([0, 0.5, 1, 1, rng.uniform(0.1, 1.5)]),
        "rate": rng.choice([5, 10, rng.uniform(2, 50)]),
        "duration": rng.choice([2, 6, 12, 24, rng.uniform(0.5, 30)]),
    }
    rows, time = [], float(rng.choice([0, 0, -6, 100]))
    for _ in range(4):
        kind = rng.choice(["dose", "steady", "constant", "reset"], p=[0.45, 0.35, 0.1, 0.1])
        evid = int(rng.choice([1, 1, 1, 4]))
        if rows and (kind == "reset" or evid == 4) and rng.random() < 0.3:
            time = 0.0 if time > 0 else time
        shared = {"evid": evid, "cmt": rng.choice([1, 2])}
        if kind == "reset":
            rows.append(row(time, evid=3))
        elif kind == "constant":
            rows.append(dose(time, 0, ss=rng.choice([1, 2]), rate=rng.choice([7, -1]), **shared))
        else:
            rows.append(
                dose(
                    time,
                    rng.choice([60, 120]),
                    rate=rng.choice([0, 0, 5, 10, 60, -1, -2]),
                    ii=rng.choice([6, 12]),
                    addl=rng.choice([0, 1, 3]),
                    ss=rng.choice([1, 2]) if kind == "steady" else 0,
                    **shared,
                )
            )
        for _ in range(rng.integers(0, 4)):
            time += rng.choice([0, 0, 1, 2, 6, 12]) + sample_offset
            rows.append(row(time))
        time += rng.choice([0, 0, 6]) if sample_offset == 0 else np.ceil(time) - time
    return [*rows, *samples(time + 3.3, time + 30.7)], params
