"""Compiled code is reused whenever it is right, and never when it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.support import FINE, TS, decay, slow_on_both_lines

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize("options", [{}, {"rule": pnup.SphericalCubature(), "solver": FINE}])
def test_new_values_and_new_lambdas_do_not_recompile(compilations, options):
    def arguments(value):
        return (
            lambda t, y, p: -p["k"] * jax.nn.relu(jnp.clip(y, -9, 9)) + p["c"],
            lambda p: 1 + p["y0"],
            value * TS,
            {"k": dist.Gamma(25 * value, 50), "y0": dist.Beta(4, 96 * value), "c": value},
        )

    first, second = arguments(1.0), arguments(2.0)
    compilations.clear()
    before = pnup.propagate(*first, **options)
    solvers = 1 if options else 2  # The default rule has the scout too.
    assert len(compilations) == solvers
    after = pnup.propagate(*second, **options)
    assert len(compilations) == solvers
    assert abs(after.mean[-1] - before.mean[-1]) > 0.1


@pytest.mark.parametrize("wrap", [float, np.atleast_1d, lambda k: jnp.array([k])])
@pytest.mark.parametrize("nested", [False, slow_on_both_lines(True)])
def test_a_changed_outer_variable_is_seen(wrap, nested):
    def f(t, y, p):
        return jax.jit(lambda y: -rate * y)(y) if nested else -rate * y

    for k in (1.0, 2.0):
        rate = wrap(k)
        solution = pnup.solve(f, 1.0, TS, solver=pnup.EK1(1, 0.001))
        assert_allclose(solution.mean, np.exp(-k * TS), rtol=1e-4)


def test_later_draws_use_the_values_of_the_call():
    rate, factor, ts = np.array(1.0), np.ones(1), TS.copy()
    result = pnup.propagate(
        lambda t, y, p: factor * decay(t, y, p), dist.Normal(1, 0.1), ts, {"k": rate}, solver=FINE
    )
    rate[...], factor[...], ts[...] = 5, 5, 0
    assert_allclose(result.quantile(0.5), np.exp(-TS), atol=1e-3)
