"""What a user waits for in a new process, on the README's epidemic and with nothing cached on disk.

The peer is the plain diffrax script, with one `jit` and `vmap`. Each clock starts before the first
import. The first row ends at the 95 % bands. The second runs the README's own code, with its ArviZ
summary, its peak and its plot, while the script only adds the probability that an output is high.
The third starts once a first model has been answered, and times the same job for an edited one.
"""

# A side must pay for its own imports, so this module imports only the standard library at its top.
from __future__ import annotations

import argparse
import compileall
import contextlib
import io
import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

SCRIPT_POINTS = 16384
SCRIPT_RTOL = 1e-5
README = Path(__file__).parent.parent / "README.md"
PEAK = 0.35
"""The README asks how likely the infected share is to pass this."""

Side = Callable[[], dict[str, Any]]
"""It returns the fields of `answers.Answers`, and under "end" the time at which its job ended."""


def sir(t: Any, y: Any, p: Any) -> Any:
    import jax.numpy as jnp

    s, i, _ = y
    return jnp.array([-p["beta"] * s * i, (p["beta"] * s - p["gamma"]) * i, p["gamma"] * i])


def with_waning(t: Any, y: Any, p: Any) -> Any:
    """The model before the edit."""
    import jax.numpy as jnp

    return sir(t, y, p) + 0.01 * y[2] * jnp.array([1, 0, -1])


def our_bands() -> dict[str, Any]:
    return moments_and_bands(our_result(sir)) | {"probability": None, "end": time.perf_counter()}


def our_edit() -> dict[str, Any]:
    for f in (with_waning, sir):
        start, result = time.perf_counter(), our_result(f)
        answers = moments_and_bands(result) | {"probability": result.peak(1).exceedance(PEAK)}
    return answers | {"start": start, "end": time.perf_counter()}


def script_edit() -> dict[str, Any]:
    plain_script(with_waning)
    return {"start": time.perf_counter()} | script_example()


def our_result(f: Callable[..., Any]) -> Any:
    import jax.numpy as jnp
    import numpyro.distributions as dist

    import pnup_ppl as pnup

    priors = {
        "beta": dist.LogNormal(-0.7, 0.2),
        "gamma": dist.Gamma(25, 150),
        "i0": dist.Beta(4, 396),
    }
    ts = jnp.linspace(0, 60, 61)
    return pnup.propagate(f, lambda p: [1 - p["i0"], p["i0"], 0.0], ts, priors)


def our_example() -> dict[str, Any]:
    example = re.findall(r"^```python\n(.*?)^```$", README.read_text("utf-8"), re.S | re.M)[0]
    namespace: dict[str, Any] = {}
    with contextlib.redirect_stdout(io.StringIO()):
        exec(example, namespace)
    end = time.perf_counter()
    result = namespace["result"]
    probability = result.probability(lambda y: y[:, 1].max() > PEAK)
    return moments_and_bands(result) | {"probability": probability, "end": end}


def moments_and_bands(result: Any) -> dict[str, Any]:
    low, high = result.interval(0.95)
    return {"mean": result.mean, "std": result.std, "low": low, "high": high}


def script_bands() -> dict[str, Any]:
    answers, _ = plain_script()
    return answers | {"probability": None, "end": time.perf_counter()}


def script_example() -> dict[str, Any]:
    answers, solutions = plain_script()
    probability = (solutions[:, :, 1].max(axis=1) > PEAK).mean()
    return answers | {"probability": probability, "end": time.perf_counter()}


def plain_script(f: Callable[..., Any] = sir) -> tuple[dict[str, Any], Any]:
    """Return the moments and the bands, and the solutions behind them."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import numpy as np
    from scipy import stats

    def solve(p: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(f),
            diffrax.Tsit5(),
            t0=0,
            t1=60,
            dt0=None,
            y0=jnp.array([1 - p["i0"], p["i0"], 0]),
            args=p,
            saveat=diffrax.SaveAt(ts=np.linspace(0, 60, 61)),
            stepsize_controller=diffrax.PIDController(SCRIPT_RTOL, atol=SCRIPT_RTOL / 1000),
        ).ys

    u = stats.qmc.Sobol(3, rng=0).random(SCRIPT_POINTS).T
    points = {
        "beta": stats.lognorm.ppf(u[0], 0.2, scale=np.exp(-0.7)),
        "gamma": stats.gamma.ppf(u[1], 25, scale=1 / 150),
        "i0": stats.beta.ppf(u[2], 4, 396),
    }
    solutions = np.asarray(jax.jit(jax.vmap(solve))(points))
    low, high = np.quantile(solutions, [0.025, 0.975], axis=0)
    moments = {"mean": solutions.mean(axis=0), "std": solutions.std(axis=0)}
    return moments | {"low": low, "high": high}, solutions


class Job(NamedTuple):
    title: str
    ours: Side
    script: Side


JOBS = {
    "bands": Job("from the first import to the bands", our_bands, script_bands),
    "example": Job("the README's whole example", our_example, script_example),
    "edit": Job("an edited model, to the bands and a peak's risk", our_edit, script_edit),
}
SIDES = {side.__name__: side for job in JOBS.values() for side in (job.ours, job.script)}


def report(side: Side) -> None:
    """Run one side in this process, and print its time and its answers as JSON."""
    start = time.perf_counter()
    answers = side()
    seconds = answers.pop("end") - answers.pop("start", start)
    print(json.dumps({"seconds": seconds, "answers": answers}, default=lambda x: x.tolist()))


def in_new_process(side: Side) -> dict[str, Any]:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "MPLBACKEND": "Agg"}
    command = [sys.executable, __file__, "--side", side.__name__]
    return json.loads(subprocess.check_output(command, env=environment))


def print_table(jobs: list[Job], rounds: int) -> None:
    import cases
    from answers import ERRORS_NOTE, Answers
    from common import begin, print_header, print_row
    from sampling_script import Script
    from whole_job import REFERENCE_POINTS, REFERENCE_RTOL

    import pnup_ppl

    begin("diffrax")
    compileall.compile_dir(pnup_ppl.__path__[0], quiet=1)  # pip does that too on installing.
    case = cases.readme()
    script = Script(case.problem)
    solutions = script.in_chunks(script.priors.sobol(REFERENCE_POINTS, seed=1), REFERENCE_RTOL)
    truth = Answers.of_solutions(solutions, case.event)

    titles = ["ours, s", "diffrax, s", "our time ÷ its", "our errors", "its errors"]
    print_header("a new process", *titles)
    for job in jobs:
        turns = [(in_new_process(job.ours), in_new_process(job.script)) for _ in range(rounds)]
        sides = list(zip(*turns, strict=True))
        ours, theirs = (statistics.median(run["seconds"] for run in runs) for runs in sides)
        errors = [Answers(**runs[0]["answers"]).errors(truth) for runs in sides]
        times = [f"{x:.2f}" for x in (ours, theirs, ours / theirs)]
        print_row(job.title, *times, *errors)
    print(f"\n{ERRORS_NOTE}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=JOBS, help="print this row alone")
    parser.add_argument("--rounds", type=int, default=3, help="new processes for each side")
    parser.add_argument("--side", choices=SIDES, help="run one side here, and print JSON")
    options = parser.parse_args()
    if options.side:
        report(SIDES[options.side])
    else:
        print_table([JOBS[options.case]] if options.case else list(JOBS.values()), options.rounds)


if __name__ == "__main__":
    main()
