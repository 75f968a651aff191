"""How often a 90 % posterior interval holds the truth, when the solver's grid is coarse.

Each data set has a rate drawn from its prior, the true solution at that rate, and Gaussian noise.
An exact likelihood then covers in 90 % of them. Each posterior is computed on a fine grid of rates,
so no sampler is involved. All likelihoods use the smoother's mean. The last one integrates over a
`solver_scale` with the prior LogNormal(0, 1). Nothing here is timed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import begin, print_header, print_row, rounded
from jax.experimental.ode import odeint
from jax.scipy.stats import norm

import pnup_ppl as pnup

DATA_SETS, RATES, PRIOR_STD = 1000, 2001, 0.15
LOG_SCALES = np.linspace(-3, 3, 25)


class Study(NamedTuple):
    f: Callable[..., jax.Array]
    """Its parameter is the logarithm of a rate, with the prior N(0, PRIOR_STD²)."""
    y0: np.ndarray
    ts: np.ndarray
    noise: float
    grids: list[tuple[int, float]]


STUDIES = {
    "logistic": Study(
        lambda t, y, x: jnp.exp(x) * y * (1 - y),
        np.array([0.05]),
        np.linspace(0, 6, 13),
        0.01,
        [(1, 1.0), (1, 0.5), (1, 0.1), (2, 1.0), (2, 0.5)],
    ),
    "predator–prey": Study(
        lambda t, y, x: jnp.array([(jnp.exp(x) - 0.4 * y[1]) * y[0], (0.3 * y[0] - 0.8) * y[1]]),
        np.array([4.0, 1.0]),
        np.linspace(0, 10, 21),
        0.1,
        [(1, 0.25), (1, 0.1), (1, 0.02), (2, 0.5), (2, 0.25), (4, 0.25)],
    ),
}


def report(name: str, study: Study) -> None:
    f, y0, ts, noise, grids = study
    exact = jax.vmap(lambda x: odeint(lambda y, t: f(t, y, x), y0, ts, rtol=1e-11, atol=1e-11))
    rng, rates = np.random.default_rng(0), np.linspace(-5 * PRIOR_STD, 5 * PRIOR_STD, RATES)
    truth = PRIOR_STD * rng.normal(size=DATA_SETS)
    data = exact(truth) + noise * rng.normal(size=(DATA_SETS, len(ts), len(y0)))

    def of_mean(mean: jax.Array) -> jax.Array:
        return norm.logpdf(data, mean, noise).sum(axis=(1, 2))

    def judged(log_likelihood: Any) -> tuple[str, float]:
        """Return the share of intervals that cover, and their median width."""
        log = np.nan_to_num(log_likelihood, nan=-np.inf).T + norm.logpdf(rates, 0, PRIOR_STD)
        masses = np.asarray(jax.nn.softmax(log))
        below = masses.cumsum(axis=1) - masses / 2
        low, high = np.transpose([np.interp([0.05, 0.95], x, rates) for x in below])
        return f"{100 * ((low < truth) & (truth < high)).mean():.0f} %", np.median(high - low)

    def likelihoods(solver: pnup.EK1, x: jax.Array) -> tuple[jax.Array, ...]:
        path = pnup.ode("y", f, y0, ts, x, solver=solver)
        observed = path.observed(noise)
        scaled = jax.vmap(
            lambda s: path.observed(noise, solver_scale=jnp.exp(s)).log_prob(data) + norm.logpdf(s)
        )(LOG_SCALES)
        return of_mean(observed.mean), observed.log_prob(data), jax.nn.logsumexp(scaled, axis=0)

    covered, unit = judged(jax.lax.map(of_mean, exact(rates)))
    print_row(name, "exact", "", covered, "", "", 1, "", "")
    for order, dt in grids:
        each = jax.lax.map(functools.partial(likelihoods, pnup.EK1(order, dt)), rates)
        shares, widths = zip(*map(judged, each), strict=True)
        print_row("", order, dt, *shares, *(rounded(width / unit) for width in widths))


def main() -> None:
    begin("numpyro")
    print_header(
        *("system", "order", "dt", "covered: mean alone", "`observed`", "with a sampled scale"),
        *("width ÷ exact: mean alone", "`observed`", "with a sampled scale"),
    )
    for name, study in STUDIES.items():
        report(name, study)


if __name__ == "__main__":
    main()
