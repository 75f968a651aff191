"""The wait from the start of a process to the first draw of NUTS, beside NumPyro with diffrax.

Each script is what a user would write: it imports only its own solver, and starts the sampler with
NumPyro's defaults. All have a relative tolerance of 1e-6.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time

from common import begin, print_header, print_row, rounded, taking_turns

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
{solver}
numpyro.enable_x64()
{model}
kernel = NUTS(model, forward_mode_differentiation={forward})
mcmc = MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False)
mcmc.run(jax.random.key(0))
jax.block_until_ready(mcmc.get_samples())
"""

OURS = """
import pnup_ppl as pnup
def solve(f, y0, ts, params):
    return pnup.ode("y", f, y0, ts, params).mean
"""
DIFFRAX = """
import diffrax
def solve(f, y0, ts, params):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(f), diffrax.Tsit5(), ts[0], ts[-1], None, y0, params,
        saveat=diffrax.SaveAt(ts=ts), stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        adjoint=diffrax.{adjoint}(), throw=False,
    )
    return numpyro.deterministic("y", solution.ys)
"""
SOLVERS = {
    "`path.mean`": (OURS, False),
    "Tsit5, reverse": (DIFFRAX.format(adjoint="RecursiveCheckpointAdjoint"), False),
    "Tsit5, forward": (DIFFRAX.format(adjoint="ForwardMode"), True),
}

MODELS = {
    "predator–prey, 7": """
def f(t, y, p):
    return jnp.array([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])
def model():
    centre = np.log([0.55, 0.028, 0.8, 0.024, 33, 6])
    x = numpyro.sample("x", dist.LogNormal(centre, 0.3).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(4.0))
    ys = solve(f, x[4:], np.arange(21.0), x[:4])
    numpyro.sample("obs", dist.Normal(ys, noise), obs=np.full((21, 2), 30.0))
""",
    "SEIR, 121": """
ts = np.arange(120.0)
def f(t, y, rates):
    infected = jnp.interp(t, ts, rates) * y[0] * y[2] / 1000
    return jnp.array([-infected, infected - 0.25 * y[1], 0.25 * y[1] - 0.15 * y[2], 0.15 * y[2]])
def model():
    rates = numpyro.sample("rates", dist.LogNormal(np.full(120, -1.0), 0.1).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(4.0))
    ys = solve(f, np.array([998.0, 2, 0, 0]), ts, rates)
    numpyro.sample("obs", dist.Normal(ys[:, 2], noise), obs=np.full(120, 30.0))
""",
}


def seconds_of(script: str) -> float:
    environment = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    return time.perf_counter() - start


def main() -> None:
    begin("numpyro", "diffrax")
    print_header("fit and parameters", *(f"{name}, s" for name in SOLVERS))
    for title, model in MODELS.items():
        scripts = [
            SCRIPT.format(solver=solver, model=model, forward=forward)
            for solver, forward in SOLVERS.values()
        ]
        times = taking_turns([lambda x=script: seconds_of(x) for script in scripts], 0, at_least=3)
        print_row(title, *map(rounded, times))


if __name__ == "__main__":
    main()
