"""The non-stiff problems of the benchmarks, and what is known of their answers."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from answers import Event

from pnup_ppl import problems
from pnup_ppl.problems import Problem

MOMENTS = Path(__file__).parent.parent / "tests/reference/moments.json"


class Case(NamedTuple):
    problem: Problem
    stored: dict[str, Any] | None = None
    """The moments and quantiles from `tests/reference`, if it has them."""
    event: Event | None = None
    """Without one, an event is chosen from a few solutions."""
    breaks: np.ndarray | None = None
    """The times at which the field jumps. Both sides are told of them."""


def readme() -> Case:
    def sir(t: Any, y: Any, p: Any) -> Any:
        s, i, _ = y
        return jnp.array([-p["beta"] * s * i, (p["beta"] * s - p["gamma"]) * i, p["gamma"] * i])

    priors = {
        "beta": dist.LogNormal(-0.7, 0.2),
        "gamma": dist.Gamma(25, 150),
        "i0": dist.Beta(4, 396),
    }
    problem = Problem(sir, lambda p: [1 - p["i0"], p["i0"], 0.0], np.linspace(0, 60, 61), priors)
    return Case(problem, event=Event(state=1, level=0.35))


def reference_cases() -> dict[str, Case]:
    """Return the cases that `tests/reference/README.md` describes."""
    stored = json.loads(MOMENTS.read_text())
    return {name: Case(_reference_problem(name), values) for name, values in stored.items()}


def user_models() -> dict[str, Case]:
    return {
        "hodgkin_huxley": _hodgkin_huxley(),
        "seir_by_age": _seir_by_age(),
        "random_walk": _random_walk(),
    }


def _reference_problem(name: str) -> Problem:
    system, prior = name.split("/")
    if system == "sir":
        return problems.sir()
    make = getattr(problems, system)
    if prior == "narrow":
        narrow = make(lambda mean, _: problems.gaussian(mean, 1e-5))
        return narrow._replace(ts=np.linspace(0, 0.5, 11))
    return make(getattr(problems, prior))


def _hodgkin_huxley() -> Case:
    """The squid axon fires twice in 25 ms. Its three conductances are uncertain by 10 %."""

    def ramp(x: Any) -> Any:
        return x / -jnp.expm1(-x)

    def f(t: Any, y: Any, p: Any) -> Any:
        v, m, h, n = y
        sodium = p["g_na"] * m**3 * h * (v - 50)
        potassium = p["g_k"] * n**4 * (v + 77)
        leak = p["g_leak"] * (v + 54.387)
        return (
            p["current"] - sodium - potassium - leak,
            ramp((v + 40) / 10) * (1 - m) - 4 * jnp.exp(-(v + 65) / 18) * m,
            0.07 * jnp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + jnp.exp(-(v + 35) / 10)),
            0.1 * ramp((v + 55) / 10) * (1 - n) - 0.125 * jnp.exp(-(v + 65) / 80) * n,
        )

    conductances = {"g_na": 120, "g_k": 36, "g_leak": 0.3}
    params = {name: dist.LogNormal(np.log(g), 0.1) for name, g in conductances.items()}
    at_rest = [-65.0, 0.0529, 0.5961, 0.3177]
    return Case(Problem(f, at_rest, np.linspace(0, 25, 51), params | {"current": 10.0}))


def _seir_by_age() -> Case:
    """Sixteen age groups of equal size, with made-up contacts that favour their own age."""
    groups = 16
    age_gap = abs(np.subtract.outer(np.arange(groups), np.arange(groups)))
    # The second term is the contact between parents and children, six groups apart.
    contacts = 3 * np.exp(-age_gap / 1.5) + 0.8 * np.exp(-((age_gap - 6) ** 2) / 2) + 0.2

    def f(t: Any, y: Any, p: Any) -> Any:
        s, e, i, _ = y.reshape(4, groups)
        infections = p["transmission"] * s * (contacts @ i)
        onsets = e / p["latent_days"]
        recoveries = i / p["infectious_days"]
        return jnp.concatenate([-infections, infections - onsets, onsets - recoveries, recoveries])

    def y0(p: Any) -> Any:
        return jnp.repeat(jnp.array([1 - p["e0"], p["e0"], 0.0, 0.0]), groups)

    params = {
        "transmission": dist.LogNormal(np.log(0.04), 0.1),
        "latent_days": dist.Gamma(40, 10),
        "infectious_days": dist.Gamma(50, 10),
        "e0": dist.Beta(4, 3996),
    }
    return Case(Problem(f, y0, np.linspace(0, 140, 21), params))


def _random_walk() -> Case:
    """An epidemic with waning immunity, whose log contact rate takes a step each week."""
    weeks = 50
    ts = 7.0 * np.arange(weeks + 1)

    def f(t: Any, y: Any, p: Any) -> Any:
        s, i, r = y
        week = jnp.clip(t // 7, 0, weeks - 1).astype(int)
        infections = p["beta"] * jnp.exp(jnp.cumsum(p["steps"])[week]) * s * i
        recoveries = p["gamma"] * i
        waning = p["omega"] * r
        return waning - infections, infections - recoveries, recoveries - waning

    steps = dist.Normal(np.zeros(weeks), 0.03)
    params = {"steps": steps, "beta": 0.3, "gamma": 1 / 6, "omega": 1 / 120}
    return Case(Problem(f, [0.99, 0.01, 0.0], ts, params), breaks=ts[1:-1])
