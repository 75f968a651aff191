"""Example systems for tests, tutorials and benchmarks.

All but the SIR model are those of Yao, Tronarp and Bosch (2025). The time spans are ours.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
