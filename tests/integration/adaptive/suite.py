"""Problems with a solution in closed form, on which the error estimate is judged.

The true moments come from that solution at 2²¹ Sobol points and SciPy's quantile functions, or from
a fine grid if there is one input or `matter` is given. That takes over a minute, so the tests' ones
are stored. After changing a problem, run `python -m tests.integration.adaptive.suite`.
"""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

from pnup_ppl.core.seeds import as_seed
from pnup_ppl.execution.progress import tracking
from pnup_ppl.integration.adaptive.rule import find_moments
from pnup_ppl.integration.adaptive.solves import Solves
from pnup_ppl.integration.task import Task
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.parameters.prior import read_prior
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.filter_solvers import EK1
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing

TRUTHS_ERROR = 3e-5
"""Of the Sobol points behind the true moments."""
SEEDS = [*range(24), 357]
"""Of the random problems that the tests take. The last is flat but for a corner of its inputs."""
STORED = Path(__file__).parents[2] / "reference/closed_forms.json"


class Case(NamedTuple):
    f: Callable
    y0: Callable
    exact: Callable
    """Takes the times and the inputs, with a shape of (m, n, 1)."""
    end: float
    priors: list
    """Pairs of a NumPyro distribution and its SciPy twin."""
    matter: tuple | None = None
    """The two or three inputs that the solution depends on, if it is smooth in them."""

    @property
    def ts(self):
        return np.linspace(0, self.end, 6)

    @property
    def problem(self):
        return self.f, self.y0, self.ts, [prior for prior, _ in self.priors]


def normal(loc=0.0, scale=1.0):
    return dist.Normal(loc, scale), stats.norm(loc, scale)


def uniform(low, high):
    return dist.Uniform(low, high), stats.uniform(low, high - low)


def lognormal(median, scale):
    return dist.LogNormal(np.log(median), scale), stats.lognorm(scale, scale=median)


def gamma(shape, rate):
    return dist.Gamma(shape, rate), stats.gamma(shape, scale=1 / rate)


def weibull(scale, shape):
    return dist.Weibull(scale, shape), stats.weibull_min(shape, scale=scale)


def oscillator(end, *priors):
    """The inputs are the frequency and, if given, the amplitude and the damping."""

    def parts(p):
        return (*p, *(1.0, 0.0)[len(p) - 1 :])

    def f(t, y, p):
        w, _, c = parts(p)
        return [w * y[1] - c * y[0], -w * y[0] - c * y[1]]

    def exact(t, p):
        w, a, c = parts(p)
        return [a * np.exp(-c * t) * np.cos(w * t), -a * np.exp(-c * t) * np.sin(w * t)]

    return Case(f, lambda p: [parts(p)[1], 0.0], exact, end, list(priors))


def bistable(end, *priors):
    """y′ = r·(y − y³) from the first input; r is the product of the others."""

    def exact(t, p):
        return [p[0] / np.sqrt(p[0] ** 2 + (1 - p[0] ** 2) * np.exp(-2 * p[1:].prod(axis=0) * t))]

    def f(t, y, p):
        return jnp.prod(jnp.array(p[1:])) * (y - y**3)

    return Case(f, lambda p: [p[0]], exact, end, list(priors))


def epidemic(end, *priors):
    """The SIS model, with an outbreak only if the first input exceeds the second."""

    def exact(t, p):
        growth = (p[0] - p[1]) * t
        return [1e-3 / (np.exp(-growth) + 1e-3 * p[0] * t * special.exprel(-growth))]

    def f(t, y, p):
        return (p[0] * (1 - y) - p[1]) * y

    return Case(f, lambda p: [1e-3], exact, end, list(priors))


def relaxation(target, *priors, matter=None):
    """y′ = target(inputs) − y from zero, so that the response is any function at all."""
    return Case(
        lambda t, y, p: target(jnp, jnp.array(p)) - y,
        lambda p: [0.0],
        lambda t, p: [target(np, p) * -np.expm1(-t)],
        2.0,
        list(priors),
        matter,
    )


def decay(rate, end, *priors):
    return Case(
        lambda t, y, p: -rate(jnp, jnp.array(p)) * y,
        lambda p: [1.0],
        lambda t, p: [np.exp(-rate(np, p) * t)],
        end,
        list(priors),
    )


def absorption(*priors):
    """A dose passes from the gut to the blood. Each rate is a product of two inputs."""

    def exact(t, p):
        a, e = p[1] * p[2], p[3] * p[4]
        return [p[0] * np.exp(-a * t), p[0] * a * t * np.exp(-e * t) * special.exprel((e - a) * t)]

    def f(t, y, p):
        return [-p[1] * p[2] * y[0], p[1] * p[2] * y[0] - p[3] * p[4] * y[1]]

    return Case(f, lambda p: [p[0], 0.0], exact, 10.0, list(priors))


def fading(xp, p):
    return xp.exp(sum(0.6**i * x for i, x in enumerate(p)) / 2)


N, U = normal(), uniform(-1.0, 1.0)
CASES = {
    "oscillator, 16 periods": oscillator(100.0, normal(1.0, 0.05)),
    "oscillator, 50 periods": oscillator(100.0, uniform(2.0, 4.0)),
    "oscillator, two inputs": oscillator(40.0, lognormal(1.0, 0.1), normal(1.0, 0.3)),
    "oscillator, damped": oscillator(
        30.0, gamma(100.0, 100.0), normal(1.0, 0.2), uniform(0.0, 0.1)
    ),
    "bistable, mild": bistable(2.0, normal(0.1, 0.3)),
    "bistable, at the median": bistable(15.0, normal(0.005, 0.3)),
    "bistable, in the tail": bistable(10.0, normal(0.7, 0.3), lognormal(1.0, 0.2)),
    "bistable, four inputs": bistable(6.0, normal(0.2, 0.3), *[lognormal(1.0, 0.1)] * 3),
    "epidemic, at the threshold": epidemic(200.0, lognormal(0.3, 0.2), gamma(36.0, 120.0)),
    "epidemic, a rare outbreak": epidemic(300.0, lognormal(0.18, 0.2), uniform(0.28, 0.32)),
    "kink": decay(lambda xp, p: xp.maximum(p[0], 0), 3.0, normal(0.3, 0.5)),
    "kink, oblique": decay(lambda xp, p: abs(p[0] - p[1]), 3.0, normal(0.3, 0.5), U),
    "kink, a minimum of five": decay(lambda xp, p: p.min(axis=0), 2.0, *[gamma(9.0, 9.0)] * 5),
    "a small jump on a slope": relaxation(lambda xp, p: p[0] + 0.1 * (p[0] > 0.6), N),
    "a narrow window": relaxation(lambda xp, p: p[0] + 2.0 * (abs(p[0] - 0.75) < 0.1), N),
    "a jump three std out": relaxation(lambda xp, p: p.sum(axis=0) + 20 * (p[0] > 3), *[N] * 4),
    "a resonance": relaxation(
        lambda xp, p: p[1] / (1 + 100 * (p[0] - 0.4) ** 2), N, gamma(4.0, 4.0)
    ),
    "interaction of two": relaxation(lambda xp, p: p[0] * p[1], N, N, matter=(0, 1)),
    "interaction of two in six": relaxation(
        lambda xp, p: p[0] + p[2] * xp.sin(p[5]), *[N] * 6, matter=(0, 2, 5)
    ),
    "interaction of three in five": relaxation(
        lambda xp, p: p[0] * p[2] * p[4], *[N] * 5, matter=(0, 2, 4)
    ),
    "interaction of four in eight": relaxation(
        lambda xp, p: p[0] + 3 * p[4:].prod(axis=0), *[U] * 8
    ),
    "symmetric": decay(lambda xp, p: p[0] ** 2, 4.0, N),
    "symmetric, three inputs": relaxation(lambda xp, p: xp.cos((p**2).sum(axis=0)), U, U, N),
    "zero at small rules' nodes": relaxation(
        lambda xp, p: (p[0] ** 3 - 3 * p[0]) * p[1], *[N] * 4, matter=(0, 1)
    ),
    "a wide lognormal": decay(lambda xp, p: p[0], 5.0, lognormal(1.0, 1.0)),
    "growth": decay(lambda xp, p: -p[0], 2.0, normal(0.5, 0.4)),
    "a singular prior": decay(
        lambda xp, p: p[0] ** 0.5 * p[1], 5.0, gamma(0.3, 1.0), weibull(1.0, 2.0)
    ),
    "absorption": absorption(normal(1.0, 0.1), *[lognormal(x, 0.25) for x in (1.5, 1, 0.2, 1)]),
    "20 inputs, a few matter": decay(fading, 2.0, *[N] * 20),
    "30 inputs, all matter": decay(lambda xp, p: p.mean(axis=0), 5.0, *[uniform(0.0, 2.0)] * 30),
}


def find(name):
    """Return a named problem, or the random one of a seed."""
    return CASES[name] if name in CASES else random_case(name)


def solutions(case, values):
    return np.stack(case.exact(case.ts, values.T[..., None]), axis=-1)


@functools.cache
def truth(name):
    """Return the mean and the std."""
    stored = json.loads(STORED.read_text("utf-8"))
    return np.array(stored[str(name)] if str(name) in stored else compute_truth(name))


def compute_truth(name):
    case, sums = find(name), 0
    matter = case.matter or range(len(case.priors))
    for u, weights in _fine_rule(len(matter), grid=bool(case.matter) or len(matter) == 1):
        values = np.zeros((len(case.priors), len(weights)))
        for i, x in zip(matter, u, strict=True):
            values[i] = case.priors[i][1].ppf(x)
        y = solutions(case, values.T)
        sums = sums + np.tensordot(weights, np.stack([np.ones_like(y), y, y**2], axis=1), 1)
    mean, square = sums[1:] / sums[0]
    return mean, np.sqrt(np.maximum(square - mean**2, 0))


def _fine_rule(m, grid):
    if not grid:
        sobol = stats.qmc.Sobol(m, rng=2024)
        yield from ((sobol.random(2**16).T + 2.0**-31, np.ones(2**16)) for _ in range(32))
        return
    z = np.linspace(-8, 8, {1: 400_001, 2: 1201, 3: 129}[m])
    for rows in np.array_split(z, 16):
        points = np.reshape(np.meshgrid(rows, *[z] * (m - 1)), (m, -1))
        yield special.ndtr(points), np.exp(-(points**2).sum(axis=0) / 2)


def true_error(name, mean, std):
    return (abs(np.array([mean, std]) - truth(name)) / truth(name)[1].max(axis=0)).max()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ClosedForm(Task):
    """A task whose solutions come from a formula."""

    case: Case

    def solve_here(self, values, seeds=None):
        mean, zeros = solutions(self.case, values), np.zeros(len(values), int)
        return NodeSolutions(mean, 0 * mean, None, None, zeros, zeros, zeros, None)


def run_without_solver(name, tol, max_nodes, seed):
    """Refine on the closed form. Return the true error, the estimate, and the solves."""
    case = find(name)
    inputs = Inputs(tuple(read_prior(prior, "x", "x") for prior, _ in case.priors))
    num_times, d = truth(name).shape[1:]
    times = read_timing(np.arange(num_times), None, ())
    problem = define_problem(lambda t, y, p: y, np.zeros(d), times, None)
    problem = dataclasses.replace(problem, inputs=inputs)
    solves = Solves(ClosedForm(problem, as_seed(seed), EK1(dt=1.0), "raise", case=case), max_nodes)
    with tracking(False):
        found, _ = find_moments(solves, tol)
    return true_error(name, found.moments.mean, found.moments.std), found, solves.spent


RESPONSES = {
    "wave": lambda xp, s, c, x: xp.cos(c[0] + 2 * s),
    "peak": lambda xp, s, c, x: (1 / (1 + x**2)).prod(axis=0),
    "growth": lambda xp, s, c, x: xp.exp(s / 2),
    "switch": lambda xp, s, c, x: xp.tanh(8 * s) + s / 3,
    "cusp": lambda xp, s, c, x: xp.exp(-abs(x).sum(axis=0)),
    "hinge": lambda xp, s, c, x: xp.maximum(s - 0.5, 0),
    "cliff": lambda xp, s, c, x: (x[0] < 0.5) * xp.exp(s / 3),
    "corner": lambda xp, s, c, x: (x[:2] < 0.5).all(axis=0) + s / 4,
}


@functools.cache
def random_case(seed):
    """Return a problem in the manner of Genz's test families."""
    rng = np.random.default_rng(seed)
    kind, m = list(RESPONSES)[seed % len(RESPONSES)], rng.choice([1, 1, 2, 2, 3, 4, 6, 10])
    options = [normal(), uniform(-1.7, 1.7), gamma(9.0, 3.0), weibull(2.0, 2.0)]
    priors = [options[i] for i in rng.integers(len(options), size=m)]
    centres = np.array([twin.ppf(rng.uniform(0.1, 0.9)) for _, twin in priors])
    slopes = rng.uniform(0.3, 1.3, m) * rng.uniform(0.3, 1) ** np.arange(m) / m**0.25

    def target(xp, p):
        x = ((p.T - centres) * slopes).T
        return RESPONSES[kind](xp, x.sum(axis=0), centres, x)

    return relaxation(target, *priors)


if __name__ == "__main__":
    rows = (f'"{x}": {np.array(compute_truth(x)).tolist()}' for x in [*CASES, *SEEDS])
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
