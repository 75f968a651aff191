"""The gradient of a log-density, and NUTS, with `pnup.ode` beside diffrax and `odeint`.

Each solver gets the loosest tolerance, in half decades and with atol = rtol, at which its
log-density and gradient are within 0.01 of the true ones at 20 posterior draws. NUTS starts from
one shared warm-up. Run it from the project's root with PYTHONPATH=., for the tutorial's model.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import begin, median_times, print_header, print_row, rounded, timed
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.hmc import hmc
from numpyro.infer.util import potential_energy, unconstrain_fn

import pnup_ppl as pnup
from tutorials import theophylline

ALLOWED_ERROR, POINTS, DRAWS = 0.01, 20, 400
TOLERANCES = 10 ** -np.arange(2.5, 9.5, 0.5)

Likelihood = Callable[..., dist.Distribution]
"""Takes a tolerance, f, y0, ts, params, the noise's std and the observed states."""


def ours(tol: float, f: Any, y0: Any, ts: Any, params: Any) -> pnup.Path:
    solver = pnup.EK1(rtol=tol, atol=tol, max_dt=float(ts.max()))  # the peers have no cap either
    return pnup.ode("y", f, y0, ts, params, solver=solver)


def by_odeint(tol: float, f: Any, y0: Any, ts: Any, params: Any) -> jax.Array:
    return odeint(lambda y, t, p: f(t, y, p), y0, ts, params, rtol=tol, atol=tol)


def by_tsit5(adjoint: Any, tol: float, f: Any, y0: Any, ts: Any, params: Any) -> jax.Array:
    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(f), diffrax.Tsit5(), ts[0], ts[-1], None, y0, params),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(tol, tol),
        adjoint=adjoint,
        throw=False,
    ).ys


def gaussian(solve: Callable[..., jax.Array], *, one_subject: bool = True) -> Likelihood:
    def likelihood(tol: float, f: Any, y0: Any, ts: Any, p: Any, noise: Any, states: Any) -> Any:
        run = functools.partial(solve, tol, f)
        ys = jax.vmap(run)(y0, ts, p) if one_subject and ts.ndim == 2 else run(y0, ts, p)
        return dist.Normal(ys[..., states], noise).to_event(ys[..., states].ndim - ts.ndim + 1)

    return likelihood


def observed(tol: float, f: Any, y0: Any, ts: Any, p: Any, noise: Any, states: Any) -> Any:
    return ours(tol, f, y0, ts, p).observed(noise, states=states)


class Entry(NamedTuple):
    likelihood: Likelihood
    forward: bool = False


ENTRIES = {
    "`path.mean`": Entry(gaussian(lambda *x: ours(*x).mean, one_subject=False)),
    "`path.observed`": Entry(observed),
    "Tsit5, reverse": Entry(
        gaussian(functools.partial(by_tsit5, diffrax.RecursiveCheckpointAdjoint()))
    ),
    "Tsit5, forward": Entry(gaussian(functools.partial(by_tsit5, diffrax.ForwardMode())), True),
    "`odeint`": Entry(gaussian(by_odeint)),
}


def predator_prey() -> Callable[..., None]:
    """Seven parameters, and both populations at 21 times over two cycles."""

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.array([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])

    ts, truth = np.arange(21.0), np.array([0.55, 0.028, 0.8, 0.024, 33, 6])
    data = by_odeint(1e-12, f, truth[4:], ts, truth[:4])
    data += 2 * np.random.default_rng(0).normal(size=data.shape)

    def model(likelihood: Likelihood) -> None:
        x = numpyro.sample("x", dist.LogNormal(np.log(truth), 0.3).to_event(1))
        noise = numpyro.sample("noise", dist.HalfNormal(4.0))
        numpyro.sample("obs", likelihood(f, x[4:], ts, x[:4], noise, slice(None)), obs=data)

    return model


def pharmacokinetics() -> Callable[..., None]:
    """43 parameters, and 12 subjects at 11 times of their own."""
    study = theophylline.load_study()
    y0 = np.column_stack([study.dose, 0 * study.dose])
    return lambda likelihood: theophylline.model(
        study, lambda _, *x: likelihood(theophylline.kinetics, y0, study.hours, *x, 1)
    )


class Fit:
    """A model, warmed up once, with 20 posterior draws and the true log-density at them."""

    def __init__(self, model: Callable[..., None], *, dense_mass: bool) -> None:
        # Not odeint, which has no limit on its steps and can stall at a wild proposal.
        fine = functools.partial(ENTRIES["Tsit5, reverse"].likelihood, 1e-6)
        kernel = NUTS(model, init_strategy=init_to_median, dense_mass=dense_mass)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=5 * POINTS, thinning=5, progress_bar=False)
        mcmc.run(jax.random.key(0), fine)
        self.model, self.adapted, self.dense_mass = model, mcmc.last_state.adapt_state, dense_mass
        self.points = jax.lax.map(
            lambda x: unconstrain_fn(model, (fine,), {}, x), mcmc.get_samples()
        )
        self._truth = self.gradients(ENTRIES["Tsit5, forward"], 1e-11)()

    def potential(self, entry: Entry, tol: float) -> Callable[..., jax.Array]:
        likelihood = functools.partial(entry.likelihood, tol)
        return functools.partial(potential_energy, self.model, (likelihood,), {})

    def gradients(self, entry: Entry, tol: float) -> Callable[[], jax.Array]:
        """Return a compiled loop that gives a row of value and gradient for each draw."""
        potential = self.potential(entry, tol)

        def row(z: Any) -> jax.Array:
            if entry.forward:
                both = jax.jacfwd(lambda z: (potential(z),) * 2, has_aux=True)(z)[::-1]
            else:
                both = jax.value_and_grad(potential)(z)
            return ravel_pytree(both)[0]

        return functools.partial(jax.jit(functools.partial(jax.lax.map, row)), self.points)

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


def compare(title: str, fit: Fit) -> None:
    rows, gradients, chains = [], [], []
    for name, entry in ENTRIES.items():
        for tol in TOLERANCES:
            first, table = timed(gradient := fit.gradients(entry, tol))
            if fit.error(table) < ALLOWED_ERROR:
                gradients.append(gradient)
                chains.append(fit.sampler(entry, tol))
                rows.append((name, f"{tol:.0e}", rounded(first)))
                break
        else:
            print_row(title, name, "none is accurate", *[""] * 5)

    times = np.array(median_times(gradients, 10)) / POINTS
    sizes = [effective_sample_size(np.asarray(chain())[None]).min() for chain in chains]
    rates = np.array(sizes) / median_times(chains, 20, at_least=2)
    peers = ["path" not in name for name, *_ in rows]
    for row, time, rate in zip(rows, times, rates, strict=True):
        slower = time / times[peers].min(), rates[peers].max() / rate
        print_row(title, *row, *map(rounded, (1e3 * time, slower[0], rate, slower[1])))


def main() -> None:
    begin("numpyro", "diffrax")
    print_header(
        *("fit", "solver", "tolerance", "compilation, s", "gradient, ms"),
        *("× the best peer's time", "effective draws a second", "× the best peer's time"),
    )
    compare("predator–prey", Fit(predator_prey(), dense_mass=True))
    compare("theophylline", Fit(pharmacokinetics(), dense_mass=False))


if __name__ == "__main__":
    main()
