"""What a quantity costs beside the 95 % bands of the same result, and what a rare event costs.

Each time is that of a new result, so neither side finds any of its draws solved already. A quantity
is timed with its mean, its standard deviation and its 95 % interval.
"""

from __future__ import annotations

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cases
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import begin, is_chosen, print_header, print_row, rounded, taking_turns, timed
from scipy import stats

import pnup_ppl as pnup
from pnup_ppl.problems import Problem

RULE = pnup.QuasiMonteCarlo(64)
"""The questions do not depend on the rule, so the larger models are spared the default's search."""
Job = Callable[[], pnup.Mixture]


def job_of(problem: Problem, **options: Any) -> Job:
    return lambda: pnup.propagate(*problem, **options)


def dosing() -> Job:
    """A concentration at steady state, under a tablet every twelve hours."""

    def body(t: Any, y: Any, p: Any) -> Any:
        absorbed = p["ka"] * y["gut"]
        return {"gut": -absorbed, "blood": absorbed - p["cl"] / p["v"] * y["blood"]}

    medians = {"ka": 1.2, "cl": 3.0, "v": 35.0}
    priors = {name: dist.LogNormal(np.log(x), 0.25) for name, x in medians.items()}
    y0 = pnup.SteadyState({"gut": 0.0, "blood": 0.0}, period=12)
    return job_of(
        Problem(body, y0, np.linspace(0, 24, 49), priors),
        outputs=lambda t, y, p: y["blood"] / p["v"],
        jumps=[pnup.Jump([0, 12, 24], {"gut": 300.0})],
    )


def lockdown() -> Job:
    """The README's epidemic, whose contacts halve once 5 % are infectious."""
    readme = cases.readme().problem

    def field(t: Any, y: Any, p: Any) -> Any:
        return jnp.append(readme.f(t, y[:3], p | {"beta": p["beta"] * (1 - y[3] / 2)}), 0.0)

    event = pnup.Event(
        lambda t, y, p: y[1] - 0.05, lambda t, y, p: [0, 0, 0, 1 - y[3]], direction=1
    )
    return job_of(readme._replace(f=field, y0=lambda p: [*readme.y0(p), 0.0]), jumps=[event])


def jobs(models: Path | None) -> dict[str, Job]:
    found = {"readme": job_of(cases.readme().problem), "lockdown": lockdown(), "dosing": dosing()}
    for name, case in cases.reference_cases().items():
        if name.endswith("gaussian"):
            found[name] = job_of(case.problem)
    options = {"rule": RULE, "solver": pnup.Classical()}
    for name, case in cases.user_models().items():
        found[name] = job_of(case.problem, jumps=case.breaks, **options)
    if models is not None:
        import petab_models

        for name, folder in petab_models.model_folders(models).items():
            found[name] = functools.partial(petab_models.Model(folder).propagate, **options)
    return found


def compare(name: str, job: Job, seconds: float) -> float:
    """Print one row, and return the worst ratio. The state is the one whose peak varies most."""
    result = job()
    draws = np.reshape(np.asarray(result), (-1, len(result.ts), len(result.names)))
    state = int(draws.max(axis=1).std(axis=0).argmax())
    level = float(np.median((draws[..., state].max(axis=1) + draws[..., state].min(axis=1)) / 2))
    questions: dict[str, Callable[[pnup.Mixture], Any]] = {
        "peak": lambda x: x.peak(state),
        "time_of_peak": lambda x: x.time_of_peak(state),
        "integral": lambda x: x.integral(state),
        "time_above": lambda x: x.time_above(state, level),
        "first_crossing": lambda x: x.first_crossing(state, level),
    }
    first, _ = timed(lambda: result.peak(state).mean)

    def clock(question: Callable[[pnup.Mixture], Any]) -> Callable[[], float]:
        def time_a_new_result() -> float:
            fresh = job()
            return timed(lambda: question(fresh).interval(0.95))[0]

        return time_a_new_result

    clocks = [clock(lambda x: x), *map(clock, questions.values())]
    bands, *times = taking_turns(clocks, seconds)
    ratios = [time / bands for time in times]
    print_row(name.replace("_", " "), rounded(1e3 * bands), *map(rounded, ratios), rounded(first))
    return max(ratios)


def rare_events(keys: int) -> None:
    """The logarithm of a decaying state is normal, so both tails have a closed form."""
    print_header("rare event", "inputs", "truth", "worst miss", "stated error", "ms")
    for count, both_tails in [(2, False), (2, True), (30, False), (30, True)]:
        priors = dist.Normal(np.ones(count), 0.1)
        truth = (1 + both_tails) * 1e-7
        level = 0.1 * np.sqrt(count) * stats.norm.isf(1e-7) / count

        def distance(y: Any, both_tails: bool = both_tails) -> Any:
            shift = jnp.log(y[-1]) + 1
            return abs(shift) if both_tails else shift

        rows = []
        for key in range(keys):
            options = {"rule": RULE, "solver": pnup.Classical(), "key": key}
            result = pnup.propagate(lambda t, y, k: -k.mean() * y, 1.0, [0, 1], priors, **options)
            quantity = result.derive(distance)
            seconds, found = timed(lambda x=quantity, at=level: x.exceedance(at, return_error=True))
            rows.append((*found, seconds))
        found, errors, times = np.transpose(rows)
        print_row(
            "two regions" if both_tails else "one region",
            count,
            f"{truth:.0e}",
            f"{abs(found / truth - 1).max():.0%}",
            f"{np.mean(errors / truth):.1%}",
            rounded(1e3 * np.median(times)),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="a folder of PEtab models")
    parser.add_argument("--case", nargs="*", default=[], help="the beginnings of names to run")
    parser.add_argument("--seconds", type=float, default=3.0, help="the least time for a row")
    arguments = parser.parse_args()
    begin()
    warnings.simplefilter("ignore", pnup.AccuracyWarning)
    titles = "peak", "time of peak", "integral", "time above", "first crossing"
    print_header("time ÷ the bands'", "bands, ms", *titles, "first use, s")
    worst = [
        compare(name, job, arguments.seconds)
        for name, job in jobs(arguments.models).items()
        if is_chosen(name, arguments.case)
    ]
    print(f"\nThe largest ratio is {rounded(max(worst))}.")
    rare_events(keys=10)


if __name__ == "__main__":
    main()
