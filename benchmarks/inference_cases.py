"""The NumPyro models of `inference.py`. Each takes the solver that it is to use as a likelihood."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import pnup_ppl as pnup
from tutorials import theophylline

Likelihood = Callable[..., dist.Distribution]
"""Takes f, y0, ts, params, the noise's std and the observed states."""


BUMP_DAYS = 3.0


class Case(NamedTuple):
    model: Callable[[Likelihood], None]
    dense_mass: bool = True
    runs_nuts: bool = False
    """Whether the sampler is timed too, and not only the gradient."""
    is_stiff: bool = False
    knots: np.ndarray | None = None
    """The times of the field's kinks. The peer is offered them, and our solver finds them."""


def noisy_solution(f: Any, y0: Any, ts: Any, params: Any, noise: Any) -> np.ndarray:
    mean = pnup.solve(f, y0, ts, params, solver=pnup.Classical(rtol=1e-10)).mean
    return mean + noise * np.random.default_rng(0).normal(size=mean.shape)


def lotka_volterra(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
    return jnp.array([(p[0] - p[1] * y[1]) * y[0], (p[3] * y[0] - p[2]) * y[1]])


def predator_prey() -> Case:
    """Seven parameters, and both populations at 21 times over two cycles."""
    ts, truth = np.arange(21.0), np.array([0.55, 0.028, 0.8, 0.024, 33, 6])
    data = noisy_solution(lotka_volterra, truth[4:], ts, truth[:4], 2)

    def model(likelihood: Likelihood) -> None:
        x = numpyro.sample("x", dist.LogNormal(np.log(truth), 0.3).to_event(1))
        noise = numpyro.sample("noise", dist.HalfNormal(4.0))
        fitted = likelihood(lotka_volterra, x[4:], ts, x[:4], noise, slice(None))
        numpyro.sample("obs", fitted, obs=data)

    return Case(model, runs_nuts=True)


def seir(num_rates: int, *, smooth: bool = False) -> Case:
    """Infectious cases per 1,000 people on 120 days.

    Several contact rates are interpolated or, if `smooth`, weigh as many Gaussian bumps.
    """
    ts = np.arange(120.0)
    knots = np.linspace(0, ts[-1], num_rates)
    height = np.sqrt(2 * np.pi) * BUMP_DAYS * num_rates / len(ts)

    def f(t: jax.Array, y: jax.Array, p: Any) -> jax.Array:
        contacts, onset, recovery = p
        if smooth:
            contact = contacts @ jnp.exp(-0.5 * ((t - knots) / BUMP_DAYS) ** 2) / height
        else:
            contact = contacts[0] if num_rates == 1 else jnp.interp(t, knots, contacts)
        infected, ill, recovered = contact * y[0] * y[2] / 1000, onset * y[1], recovery * y[2]
        return jnp.array([-infected, infected - ill, ill - recovered, recovered])

    def start(exposed: jax.Array) -> list[Any]:
        return [1000 - exposed, exposed, 0.0, 0.0]

    contacts, others = 0.4 + 0.1 * np.sin(knots / 10), np.array([0.25, 0.15, 2.0])
    data = noisy_solution(f, start(others[2]), ts, (contacts, *others[:2]), 2)[:, 2]

    def model(likelihood: Likelihood) -> None:
        rates = numpyro.sample("contacts", dist.LogNormal(np.log(contacts), 0.1).to_event(1))
        onset, recovery, exposed = numpyro.sample(
            "others", dist.LogNormal(np.log(others), 0.1).to_event(1)
        )
        noise = numpyro.sample("noise", dist.HalfNormal(4.0))
        fitted = likelihood(f, start(exposed), ts, (rates, onset, recovery), noise, 2)
        numpyro.sample("obs", fitted, obs=data)

    has_kinks = num_rates > 1 and not smooth
    return Case(model, dense_mass=num_rates == 1, knots=knots[1:-1] if has_kinks else None)


def pharmacokinetics(copies: int) -> Case:
    """One or more copies of the theophylline study: 12 subjects at 11 times of their own."""
    study = theophylline.Study(*(np.concatenate([x] * copies) for x in theophylline.load_study()))
    y0 = np.column_stack([study.dose, 0 * study.dose])

    def model(likelihood: Likelihood) -> None:
        theophylline.model(
            study, lambda _, *x: likelihood(theophylline.kinetics, y0, study.hours, *x, 1)
        )

    return Case(model, dense_mass=False, runs_nuts=copies == 1)


def published(folder: Path) -> Case:
    """A PEtab model with all its states observed at 41 times, with noise of 2 % of their range."""
    from petab_models import Model

    field, start, ts, priors = Model(folder).problem

    def f(t: jax.Array, y: jax.Array, params: Any) -> jax.Array:
        return jnp.array(field(t, y, params))

    nominal = {name: np.exp(prior.loc) for name, prior in priors.items()}
    noise = 0.02 * np.ptp(noisy_solution(f, start, ts, nominal, 0), axis=0)
    data = noisy_solution(f, start, ts, nominal, noise)

    def model(likelihood: Likelihood) -> None:
        params = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        fitted = likelihood(f, jnp.array(start(params)), ts, params, noise, slice(None))
        numpyro.sample("obs", fitted, obs=data)

    return Case(model, is_stiff=True)
