"""Example systems for tests, tutorials and benchmarks.

The first five systems are those of Yao, Tronarp and Bosch (2025), with time spans of our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist


class Problem(NamedTuple):
    """The first four arguments of `propagate` or `solve`, as in `propagate(*problem)`."""

    f: Callable[..., Any]
    y0: Any
    ts: np.ndarray
    params: dict[str, Any]


Uncertainty = Callable[[Any, float], Any]
"""Makes an input out of a mean and a variance."""


def gaussian(mean: Any, variance: float) -> dist.Distribution:
    """The paper's priors."""
    return dist.Normal(np.asarray(mean), math.sqrt(variance))


def uniform(mean: Any, variance: float) -> dist.Distribution:
    """The priors of the paper's appendix, uniform within 1.96 standard deviations."""
    reach = 1.96 * math.sqrt(variance)
    return dist.Uniform(np.asarray(mean) - reach, np.asarray(mean) + reach)


def known(mean: Any, variance: float) -> Any:
    """No uncertainty, for `solve`."""
    return mean


def linear(prior: Uncertainty = gaussian) -> Problem:
    """Exponential growth from an uncertain start."""

    def f(t: Any, y: Any, p: Any) -> Any:
        return p["a"] * y + p["b"]

    return Problem(f, prior(1.0, 0.01), np.linspace(0, 3, 11), {"a": 1.0, "b": 0.0})


def logistic(prior: Uncertainty = gaussian) -> Problem:
    """Logistic growth to an uncertain capacity."""

    def f(t: Any, y: Any, p: Any) -> Any:
        return p["a"] * y * (1 - y / p["b"])

    return Problem(f, [0.05], np.linspace(0, 3, 11), {"a": 3.0, "b": prior(3.0, 0.01)})


def fitzhugh_nagumo(prior: Uncertainty = gaussian) -> Problem:
    """A spiking neuron."""

    def f(t: Any, y: Any, p: Any) -> Any:
        v, w = y
        return v - v**3 / 3 - w + p["a"], (v + p["b"] - p["c"] * w) / p["d"]

    params = {"a": 0.0, "b": 0.08, "c": 0.07, "d": 1.25}
    return Problem(f, prior([0.5, 1.0], 0.1), np.linspace(0, 7, 11), params)


def lotka_volterra(prior: Uncertainty = gaussian) -> Problem:
    """Prey and predators."""

    def f(t: Any, y: Any, p: Any) -> Any:
        prey, predators = y
        return (p["a"] - p["b"] * predators) * prey, (p["d"] * prey - p["c"]) * predators

    params = {"a": 5.0, "b": 0.5, "c": 5.0, "d": 0.5}
    return Problem(f, prior([5.0, 5.0], 0.3), np.linspace(0, 2, 11), params)


def van_der_pol(prior: Uncertainty = gaussian) -> Problem:
    """A weakly nonlinear oscillator."""

    def f(t: Any, y: Any, p: Any) -> Any:
        position, speed = y
        return speed, p["a"] * (1 - position**2) * speed - position

    return Problem(f, prior([5.0, 5.0], 2.0), np.linspace(0, 10, 11), {"a": 0.05})


def oral_dose() -> Problem:
    """Return the manual's running example: 100 mg of a drug, followed for eight hours."""

    def f(t: Any, y: Any, p: Any) -> Any:
        absorbed = p["ka"] * y["gut"]
        return {"gut": -absorbed, "blood": absorbed - p["ke"] * y["blood"]}

    per_hour = {"ka": dist.LogNormal(0.0, 0.3), "ke": dist.LogNormal(-1.5, 0.3)}
    return Problem(f, {"gut": 100.0, "blood": 0.0}, np.linspace(0, 8, 33), per_hour)


def sir() -> Problem:
    """An epidemic with an uncertain contact rate, recovery rate and first share of cases."""

    def f(t: Any, y: Any, p: Any) -> Any:
        infections, recoveries = p["beta"] * y[0] * y[1], p["gamma"] * y[1]
        return -infections, infections - recoveries, recoveries

    params = {
        "beta": dist.LogNormal(math.log(0.5), 0.2),
        "gamma": dist.Gamma(25.0, 150.0),
        "i0": dist.Beta(4.0, 396.0),
    }
    return Problem(f, lambda p: [1 - p["i0"], p["i0"], 0.0], np.linspace(0, 60, 11), params)


def robertson() -> Problem:
    """Robertson's three reactions, whose rates span nine orders of magnitude. It is stiff."""

    def f(t: Any, y: Any, p: Any) -> Any:
        slow, fast, back = p["k1"] * y[0], p["k2"] * y[1] ** 2, p["k3"] * y[1] * y[2]
        return back - slow, slow - back - fast, fast

    ts = np.concatenate([[0], np.geomspace(1e-4, 1e5, 46)])
    return Problem(f, [1.0, 0.0, 0.0], ts, {"k1": 0.04, "k2": 3e7, "k3": 1e4})


def hires() -> Problem:
    """Schäfer's high-irradiance response of plants, with eight reactants. It is stiff."""

    def f(t: Any, y: Any, p: Any) -> Any:
        binding = p["k"] * y[5] * y[7]
        return (
            -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
            1.71 * y[0] - 8.75 * y[1],
            -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
            8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
            -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
            -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
            binding - 1.81 * y[6],
            -binding + 1.81 * y[6],
        )

    ts = np.concatenate([[0], np.geomspace(0.1, 321.8122, 40)])
    return Problem(f, [1.0, 0, 0, 0, 0, 0, 0, 0.0057], ts, {"k": 280.0})


def stiff_van_der_pol() -> Problem:
    """A relaxation oscillator: slow drifts, and jumps a million times as fast."""
    return Problem(van_der_pol().f, [2.0, 0.0], np.linspace(0, 3000, 301), {"a": 1000.0})


def lorenz96(size: int) -> Problem:
    """Lorenz's ring of weather variables, of any size. It is chaotic."""

    def f(t: Any, y: Any, p: Any) -> Any:
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + p["forcing"]

    return Problem(f, 8 + np.sin(np.arange(size)), np.linspace(0, 1, 51), {"forcing": 8.0})
