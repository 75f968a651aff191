"""The gradient of a log-density, and NUTS, with `pnup.ode` beside diffrax and `odeint`.

Each solver gets the loosest tolerance, in quarter decades and with atol = rtol, at which its
log-density and gradient are within 0.01 of the true ones at 20 posterior draws. NUTS starts from
one shared warm-up. Run it from the project's root with PYTHONPATH=., for the tutorial's model.
"""

from __future__ import annotations

import argparse
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import inference_cases as cases
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import begin, is_chosen, median_times, print_header, print_row, rounded, timed
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy, unconstrain_fn

import pnup_ppl as pnup

ALLOWED_ERROR, POINTS, DRAWS = 0.01, 20, 400
SECONDS_OF_A_CALL = 0.1
"""A timed call runs through the draws for this long, so that the cost of the call vanishes."""
DECADES = 10.0 ** -np.arange(1, 11)


class Entry(NamedTuple):
    likelihood: cases.Likelihood
    """Its first argument is a tolerance."""
    forward: bool = False


def ours(kind: type, tol: float, f: Any, y0: Any, ts: Any, params: Any) -> pnup.Path:
    solver = kind(rtol=tol, atol=tol, max_dt=float(ts.max()))  # the peers have no cap either
    return pnup.ode("y", f, y0, ts, params, solver=solver)


def by_odeint(tol: float, f: Any, y0: Any, ts: Any, params: Any) -> jax.Array:
    return odeint(lambda y, t, p: f(t, y, p), y0, ts, params, rtol=tol, atol=tol)


def by_diffrax(method: Any, *, forward: bool, knots: np.ndarray | None = None) -> Entry:
    def solve(tol: float, f: Any, y0: Any, ts: Any, params: Any) -> jax.Array:
        controller = diffrax.PIDController(tol, tol)
        if knots is not None:
            controller = diffrax.ClipStepSizeController(controller, step_ts=knots)
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(f), method, ts[0], ts[-1], None, y0, params),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(),
            throw=False,
        ).ys

    return Entry(gaussian(solve), forward)


def gaussian(solve: Callable[..., jax.Array], *, one_subject: bool = True) -> cases.Likelihood:
    def likelihood(tol: float, f: Any, y0: Any, ts: Any, p: Any, noise: Any, states: Any) -> Any:
        run = functools.partial(solve, tol, f)
        y0 = jnp.asarray(y0) if one_subject else y0
        ys = jax.vmap(run)(y0, ts, p) if one_subject and ts.ndim == 2 else run(y0, ts, p)
        return dist.Normal(ys[..., states], noise).to_event(ys[..., states].ndim - ts.ndim + 1)

    return likelihood


def observed(tol: float, f: Any, y0: Any, ts: Any, p: Any, noise: Any, states: Any) -> Any:
    return ours(pnup.EK1, tol, f, y0, ts, p).observed(noise, states=states)


BY_MEAN = Entry(gaussian(lambda *x: ours(pnup.Classical, *x).mean, one_subject=False))
"""`Classical()` is the scout that `ode` runs by default, with its tolerance open to choice."""


def entries(case: cases.Case) -> dict[str, Entry]:
    methods = [diffrax.Kvaerno3(), diffrax.Kvaerno5()] if case.is_stiff else [diffrax.Tsit5()]
    chosen = {"`path.mean`": BY_MEAN, "`path.observed`": Entry(observed)}
    for method in methods:
        name = type(method).__name__
        chosen[f"{name}, reverse"] = by_diffrax(method, forward=False)
        chosen[f"{name}, forward"] = by_diffrax(method, forward=True)
        if case.knots is not None:
            chosen[f"{name}, reverse, told the knots"] = by_diffrax(
                method, forward=False, knots=case.knots
            )
    if case.runs_nuts:
        chosen["`odeint`"] = Entry(gaussian(by_odeint))
    return chosen


class Fit:
    """A model, warmed up once, with 20 posterior draws and the true log-density at them."""

    def __init__(self, case: cases.Case) -> None:
        model, dense_mass = case.model, case.dense_mass
        fine = functools.partial(BY_MEAN.likelihood, 1e-6)
        kernel = NUTS(model, init_strategy=init_to_median, dense_mass=dense_mass)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=5 * POINTS, thinning=5, progress_bar=False)
        mcmc.run(jax.random.key(0), fine)
        self.model, self.adapted, self.dense_mass = model, mcmc.last_state.adapt_state, dense_mass
        draws = {name: mcmc.get_samples()[name] for name in mcmc.last_state.z}
        self.points = jax.lax.map(lambda x: unconstrain_fn(model, (fine,), {}, x), draws)
        method = diffrax.Kvaerno5() if case.is_stiff else diffrax.Tsit5()
        self._truth = self.gradients(by_diffrax(method, forward=True, knots=case.knots), 1e-11)()

    def potential(self, entry: Entry, tol: float) -> Callable[..., jax.Array]:
        likelihood = functools.partial(entry.likelihood, tol)
        return functools.partial(potential_energy, self.model, (likelihood,), {})

    def gradients(self, entry: Entry, tol: float, passes: int = 1) -> Callable[[], jax.Array]:
        """Return a compiled loop that gives a row of value and gradient for each draw."""
        potential = self.potential(entry, tol)

        def row(z: Any) -> jax.Array:
            if entry.forward:
                both = jax.jacfwd(lambda z: (potential(z),) * 2, has_aux=True)(z)[::-1]
            else:
                both = jax.value_and_grad(potential)(z)
            return ravel_pytree(both)[0]

        points = jax.tree.map(lambda x: np.concatenate([x] * passes), self.points)
        return functools.partial(jax.jit(lambda z: jax.lax.map(row, z)), points)

    def error(self, rows: jax.Array) -> float:
        """Return the largest error of the value, or of the slope times the posterior's width."""
        gaps, points = rows - self._truth, jax.vmap(lambda z: ravel_pytree(z)[0])(self.points)
        return np.max([abs(gaps[:, 0]), (points @ gaps[:, 1:].T).std(axis=0)])

    def sampler(self, entry: Entry, tol: float) -> Callable[[], jax.Array]:
        """Return a compiled run of NUTS, without adaptation."""
        begin_chain, step = hmc(self.potential(entry, tol))

        def run() -> jax.Array:
            state = begin_chain(
                jax.tree.map(lambda x: x[-1], self.points),
                num_warmup=0,
                step_size=self.adapted.step_size,
                inverse_mass_matrix=self.adapted.inverse_mass_matrix,
                dense_mass=list(self.adapted.inverse_mass_matrix) * self.dense_mass,
                adapt_step_size=False,
                adapt_mass_matrix=False,
                forward_mode_differentiation=entry.forward,
                rng_key=jax.random.key(1),
            )
            return jax.lax.scan(lambda x, _: (step(x), ravel_pytree(x.z)[0]), state, None, DRAWS)[1]

        return jax.jit(run).lower().compile()


class Tuned(NamedTuple):
    tol: float
    gradient: Callable[[], jax.Array]
    first_call: float


def loosest_accurate(fit: Fit, entry: Entry) -> Tuned | None:
    """Find the decade first, and then halve it twice."""

    def if_accurate(tol: float) -> Tuned | None:
        first_call, table = timed(gradient := fit.gradients(entry, tol))
        return Tuned(tol, gradient, first_call) if fit.error(table) < ALLOWED_ERROR else None

    best = next(filter(None, map(if_accurate, DECADES)), None)
    for factor in (10**0.5, 10**0.25):
        best = best and (if_accurate(factor * best.tol) or best)
    return best


def compare(title: str, case: cases.Case) -> None:
    fit = Fit(case)
    rows, gradients, passes, chains = [], [], [], []
    for name, entry in entries(case).items():
        tuned = loosest_accurate(fit, entry)
        if tuned is None:
            print_row(title, name, "none is accurate", *[""] * 5)
            continue
        passes.append(math.ceil(SECONDS_OF_A_CALL / median_times([tuned.gradient], 0)[0]))
        gradients.append(fit.gradients(entry, tuned.tol, passes[-1]))
        gradients[-1]()
        rows.append((name, f"{tuned.tol:.1e}", rounded(tuned.first_call)))
        if case.runs_nuts:
            chains.append(fit.sampler(entry, tuned.tol))

    peers = ["path" not in name for name, *_ in rows]
    times = np.array(median_times(gradients, 5)) / (np.array(passes) * POINTS)
    columns = [1e6 * times, times[peers].min() / times]
    if case.runs_nuts:
        sizes = [effective_sample_size(np.asarray(chain())[None]).min() for chain in chains]
        rates = np.array(sizes) / median_times(chains, 10, at_least=2)
        columns += [rates, rates / rates[peers].max()]
    for row, *figures in zip(rows, *columns, strict=True):
        print_row(title, *row, *map(rounded, figures), *[""] * (4 - len(figures)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", help="the beginnings of some fits' names")
    parser.add_argument("--models", type=Path, help="the folder of PEtab models that holds Boehm")
    arguments = parser.parse_args()
    fits: dict[str, Callable[[], cases.Case]] = {
        "predator–prey, 7": cases.predator_prey,
        "SEIR, 5": lambda: cases.seir(1),
        "SEIR, 124": lambda: cases.seir(120),
        "SEIR with bumps, 124": lambda: cases.seir(120, smooth=True),
        "theophylline, 43": lambda: cases.pharmacokinetics(1),
        "theophylline, 115": lambda: cases.pharmacokinetics(3),
    }
    if arguments.models:
        fits["Boehm, 6"] = lambda: cases.published(next(arguments.models.glob("Boehm*")))

    begin("numpyro", "diffrax")
    print_header(
        *("fit and parameters", "solver", "tolerance", "first call, s", "gradient, µs"),
        *("speed ÷ the best peer's", "effective draws a second", "÷ the best peer's"),
    )
    for title, build in fits.items():
        if is_chosen(title, arguments.fits):
            compare(title, build())


if __name__ == "__main__":
    main()
