"""The whole method against the true propagated moments."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from tests.support import (
    FINE,
    MOMENT_CASES,
    PLANAR,
    TS,
    decay,
    moment_problem,
    scaled_error,
    slow,
)


def moment_error(result, case):
    return scaled_error(
        [result.mean, result.std], np.array([case["mean"], case["std"]]), case["std"]
    )


@pytest.mark.parametrize(
    "name", [x if x.split("/")[0] in PLANAR else slow(x) for x in MOMENT_CASES]
)
def test_the_reference_moments(name):
    case, problem = MOMENT_CASES[name], moment_problem(name)
    assert_allclose(problem.ts, case["ts"])
    solver = pnup.EK1(dt=problem.ts[-1] / 200)
    assert moment_error(pnup.propagate(*problem, rule=pnup.Gauss(15), solver=solver), case) < 1e-3

    default = pnup.propagate(*problem)
    assert default.converged is True
    assert moment_error(default, case) < min(1e-3, 3 * default.quadrature_error)


@pytest.mark.slow
def test_the_default_rule_copes_with_many_inputs():
    rates = dist.Uniform(0, 2).expand([12])
    result = pnup.propagate(lambda t, y, p: -p.mean() * y, 1, TS, rates, solver=FINE, t0=-1)
    first, second = ((-np.expm1(-x) / x) ** 12 for x in ((TS + 1) / 6, (TS + 1) / 3))
    std = np.sqrt(second - first**2)
    assert scaled_error([result.mean, result.std], np.array([first, std]), std) < 1e-3


@pytest.mark.slow
def test_the_default_rule_resolves_an_oscillating_response():
    result = pnup.propagate(
        lambda t, y, p: p * jnp.cos(p * t), 0, TS, dist.Normal(10, 5), solver=FINE
    )
    mean = np.sin(10 * TS) * np.exp(-12.5 * TS**2)
    std = np.sqrt((1 - np.cos(20 * TS) * np.exp(-50 * TS**2)) / 2 - mean**2)
    assert scaled_error([result.mean, result.std], np.array([mean, std]), std) < 1e-3


def test_the_key_decides_the_random_nodes():
    def nodes(**key):
        params, rule = {"k": dist.Normal(1, 0.1)}, pnup.MonteCarlo(10)
        return pnup.propagate(decay, 1, TS, params, rule=rule, solver=FINE, **key).nodes["k"]

    assert_array_equal(nodes(), nodes())
    assert_array_equal(nodes(key=5), nodes(key=jax.random.key(5)))
    assert not np.allclose(nodes(), nodes(key=5))
