"""The README's `propagate` call and a diffrax call for the same moments, each in a new process.

The clock starts after the imports at the top of a script. diffrax solves as many Sobol points as a
scaled error of 1e-3 needs, and its time includes making them with SciPy, as ours includes chaospy.
"""

from __future__ import annotations

import compileall
import json
import statistics
import subprocess
import sys
import time
from typing import Any

ROUNDS, SOBOL_POINTS = 5, 8192


def sir(t: Any, y: Any, p: Any) -> Any:
    import jax.numpy as jnp

    s, i, _ = y
    return jnp.array([-p["beta"] * s * i, (p["beta"] * s - p["gamma"]) * i, p["gamma"] * i])


def ours() -> dict[str, Any]:
    import jax.numpy as jnp
    import numpyro.distributions as dist

    start = time.perf_counter()
    import pnup_ppl as pnup

    imported = time.perf_counter()
    priors = {
        "beta": dist.LogNormal(-0.7, 0.2),
        "gamma": dist.Gamma(25, 150),
        "i0": dist.Beta(4, 396),
    }

    def run() -> Any:
        ts = jnp.linspace(0, 60, 61)
        result = pnup.propagate(sir, lambda p: [1 - p["i0"], p["i0"], 0.0], ts, priors)
        return result.mean, result.std

    return measure(run, start, imported)


def peer() -> dict[str, Any]:
    import jax
    import jax.numpy as jnp
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    import diffrax

    imported = time.perf_counter()

    @jax.jit
    @jax.vmap
    def solve(p: Any) -> Any:
        y0, ts = jnp.array([1 - p["i0"], p["i0"], 0]), np.linspace(0, 60, 61)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(sir), diffrax.Tsit5(), 0, 60, None, y0, p,
            saveat=diffrax.SaveAt(ts=ts), stepsize_controller=diffrax.PIDController(1e-6, 1e-9),
        ).ys  # fmt: skip

    def run() -> Any:
        from scipy import stats

        u = stats.qmc.Sobol(3, rng=0).random(SOBOL_POINTS).T
        points = {
            "beta": stats.lognorm.ppf(u[0], 0.2, scale=np.exp(-0.7)),
            "gamma": stats.gamma.ppf(u[1], 25, scale=1 / 150),
            "i0": stats.beta.ppf(u[2], 4, 396),
        }
        solutions = np.asarray(solve(points))
        return solutions.mean(axis=0), solutions.std(axis=0)

    return measure(run, start, imported)


def measure(run: Any, start: float, imported: float) -> dict[str, Any]:
    moments, first = run(), time.perf_counter()
    run()
    times = [imported - start, first - imported, time.perf_counter() - first]
    return {"times": times, "moments": [x.tolist() for x in moments]}


def main() -> None:
    import numpy as np
    from common import begin, print_header, print_row

    begin("diffrax")
    import pnup_ppl

    compileall.compile_dir(pnup_ppl.__path__[0], quiet=1)  # as pip does on installing
    rounds = [
        [json.loads(subprocess.check_output([sys.executable, __file__, x])) for x in SIDES]
        for _ in range(ROUNDS)
    ]
    one, other = (np.array(side["moments"]) for side in rounds[0])
    assert (abs(one - other) / one[1].max(axis=0)).max() < 3e-3
    print_header("", "pnup_ppl, s", "diffrax, s", "ratio")
    for i, title in enumerate(["import, after NumPyro or JAX", "first call", "second call"]):
        own, theirs = (statistics.median(x[side]["times"][i] for x in rounds) for side in (0, 1))
        print_row(title, f"{own:.2f}", f"{theirs:.2f}", f"{own / theirs:.1f}")


SIDES = {"ours": ours, "peer": peer}

if __name__ == "__main__":
    print(json.dumps(SIDES[sys.argv[1]]())) if sys.argv[1:] else main()
