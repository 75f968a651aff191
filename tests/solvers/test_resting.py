"""A solve that goes on until it is at rest, and its derivative, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.tables import Rest
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing

pytestmark = pytest.mark.usefixtures("x64")


def rest_of(f, y0, inputs, **options):
    n, m = inputs.shape
    problem = define_problem(f, y0, read_timing([1.0], 0.0, ()), dist.Normal().expand([m]))
    times = problem.times._replace(t0=np.zeros(n), ts=np.ones((1, n)))
    rest = Rest(np.ones(n, bool), np.ones(n, bool), np.zeros(n, bool))
    probe = jax.lax.stop_gradient(inputs) * np.linspace(1, 2, m)
    return Scout(**options).solve_to_rest(
        dataclasses.replace(problem, times=times), inputs, rest, probe
    )


def chain(t, y, k):
    """A ⇌ B ⇌ C, which conserves their sum."""
    first, second = k[0] * (y[0] - 2 * y[1]), k[1] * y[1] - k[2] * y[2]
    return [-first, first - second, second]


def chain_at_rest(k):
    shares = jnp.stack([2 + 0 * k[:, 0], 1 + 0 * k[:, 0], k[:, 1] / k[:, 2]], axis=1)
    return 4 * shares / shares.sum(axis=1, keepdims=True)


def test_slow_modes_in_any_unit_of_time_are_waited_for():
    rates = np.array(
        [[x, x / ratio, 3 * x / ratio] for x in (1e-6, 1, 1e7) for ratio in (1, 1e5, 1e10)]
    )
    found = jax.jit(lambda k: rest_of(chain, [4.0, 0, 0], k).mean[:, 0])(rates)
    assert_allclose(found, chain_at_rest(rates), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_the_derivative_of_a_state_that_starts_at_rest(mode):
    rates = np.array([[1, 1, 1], [1e3, 1e-3, 1e-3], [1e-4, 1e-6, 1e-6]])
    found = jax.jit(
        jax.grad(lambda k: rest_of(chain, [2.0, 1, 1], k, gradient=mode).mean[:, 0, 2].sum())
    )(rates)
    expected = jax.grad(lambda k: chain_at_rest(k)[:, 2].sum())(rates)
    assert_allclose(found * rates, expected * rates, atol=1e-5)


def test_decay_ends_at_zero_but_growth_and_oscillation_never_rest():
    def f(t, y, p):
        return [p[0] - p[1] * y[0] - p[2] * y[0] ** 2 + p[3] * y[1], -p[3] * y[0], 1 - y[2]]

    inputs = np.vstack([np.zeros(4), np.eye(4)[[1, 2, 0, 3]]])
    found = jax.jit(lambda p: rest_of(f, [1.0, 0, 0], p, max_steps=5000))(inputs)
    assert list(found.status) == [*[Status.SOLVED] * 3, Status.NOT_SETTLED, Status.OUT_OF_STEPS]
    assert_allclose(found.mean[:3, 0], [[1, 0, 1], [0, 0, 1], [0, 0, 1]], atol=1e-7)
