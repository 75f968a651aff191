"""A node that diverges never leaves a silent wrong number."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pnup_ppl as pnup
from tests.support import FINE, TS, slow

pytestmark = pytest.mark.unoptimised


def square(t, y, p):
    return y**2


def root(t, y, p):
    return -jnp.sqrt(p["k"]) * y


def number_after(text, error):
    return float(re.search(re.escape(text) + r"(-?\d+(\.\d+)?(e-?\d+)?)", str(error))[1])


@pytest.mark.parametrize(
    "solver",
    [
        pnup.EK1(),
        pnup.EK1(1, 0.01),
        slow(pnup.EK1(2, 0.01)),
        pnup.EK1(4, 0.01),
        slow(pnup.EK1(1, 0.01, smooth=True)),
    ],
    ids=pnup.EK1.summary,
)
def test_a_pole_raises_even_where_the_filter_stays_finite(solver):
    with pytest.raises(pnup.SolverError, match=r"blows? up") as caught:
        pnup.solve(square, 1.0, TS, solver=solver)
    assert 0.9 < number_after("t = ", caught.value) < 1.3


@pytest.mark.slow
def test_leaving_the_domain_of_f_names_the_time():
    with pytest.raises(pnup.SolverError, match="NaN") as caught:
        pnup.solve(lambda t, y, p: jnp.log(1.01 - t), 1.0, TS, solver=FINE)
    assert_allclose(number_after("t = ", caught.value), 1.0)


def test_the_error_names_the_inputs_the_time_and_the_weight():
    with pytest.raises(pnup.SolverError, match=r"1 of 3 nodes.*on_failure='drop'") as caught:
        pnup.propagate(square, dist.Normal(0.3, 0.3), TS, rule=pnup.Gauss(3), solver=FINE)
    y0 = 0.3 + 0.3 * np.sqrt(3)
    assert_allclose(number_after("y0=", caught.value), y0, rtol=1e-5)
    assert_allclose(number_after("t = ", caught.value), 1 / y0, atol=0.05)
    assert_allclose(number_after("weight ", caught.value), 1 / 6, rtol=1e-2)


def test_failures_of_negligible_weight_are_dropped_with_a_warning():
    with pytest.warns(pnup.AccuracyWarning, match=r"1 of 16 nodes.*k=-0.127.*dropped") as caught:
        result = pnup.propagate(root, 1, TS, {"k": dist.Normal(1, 0.17)}, solver=FINE)
    assert caught[0].filename == __file__
    assert_allclose(
        result.failed_weight, np.polynomial.hermite_e.hermegauss(16)[1][0] / np.sqrt(2 * np.pi)
    )
    assert result.success is True
    assert len(result.weights) == len(result.nodes["k"]) == 15
    truth = stats.norm(1, 0.17).expect(lambda k: np.exp(-2 * np.sqrt(k)), lb=0, ub=3)
    assert_allclose(result.mean[-1], truth, rtol=1e-6)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_drop_conditions_moments_and_quantiles_on_the_solvable_inputs():
    options = {"rule": pnup.QuasiMonteCarlo(1024), "solver": FINE, "on_failure": "drop"}
    with pytest.warns(pnup.AccuracyWarning, match="total weight 0.25"):
        result = pnup.propagate(root, 1, TS, {"k": dist.Uniform(-1, 3)}, **options)
    assert result.failed_weight == 0.25
    assert_allclose(result.weights.sum(), 1)
    truth = stats.uniform(0, 3).expect(lambda k: np.exp(-2 * np.sqrt(k)))
    assert_allclose(result.mean[-1], truth, rtol=2e-3)
    with pytest.warns(pnup.AccuracyWarning, match="total weight 0.25"):
        assert_allclose(result.quantile(0.5), np.exp(-np.sqrt(1.5) * TS), atol=1e-3)
        assert np.isfinite(result.sample(0, 4000)).sum() == 4000 * 5


def test_drop_still_raises_when_nothing_is_left():
    with pytest.raises(pnup.SolverError, match=r"with total weight 1\."):
        pnup.propagate(root, 1, TS, {"k": dist.Uniform(-2, -1)}, solver=FINE, on_failure="drop")


def test_a_failure_that_only_the_draws_meet_raises_there():
    params = {"k": dist.Normal(1, 0.5)}
    result = pnup.propagate(root, 1, TS, params, rule=pnup.SphericalCubature(), solver=FINE)
    with pytest.raises(pnup.SolverError, match=r"drawn for quantiles.*k=-"):
        result.interval()


@pytest.mark.slow
def test_a_merely_coarse_step_warns_and_returns():
    with pytest.warns(pnup.AccuracyWarning, match=r"rivals the solution.*smaller dt"):
        result = pnup.propagate(
            lambda t, y, p: y, dist.Normal(1, 0.1), [0, 3], solver=pnup.EK1(1, 3)
        )
    assert_allclose(result.coarse_weight, 1)


@pytest.mark.slow
def test_states_that_start_flat_or_stay_at_zero_are_no_failure():
    def f(t, y, p):
        return [1, y[0] ** 6, y[1] ** 2, y[3] * y[0]]

    solution = pnup.solve(f, np.zeros(4), [0, 1], solver=pnup.EK1(2, 0.005))
    assert_allclose(solution.mean[-1], [1, 1 / 7, 1 / 735, 0], atol=1e-5)


@pytest.mark.parametrize("on_failure", ["raise", "drop"])
def test_under_jit_the_result_carries_the_status(x64, on_failure):
    @jax.jit
    def run(loc, scale):
        params, rule = {"k": dist.Normal(loc, scale)}, pnup.Gauss(3)
        return pnup.propagate(root, 1, TS, params, rule=rule, solver=FINE, on_failure=on_failure)

    sound, failing, invalid = run(1.0, 0.1), run(1.0, 1.0), run(1.0, -0.1)
    assert sound.success
    assert sound.failed_weight == 0
    assert_allclose(failing.failed_weight, 1 / 6)
    assert not invalid.success
    assert np.isnan(invalid.mean).all()
    if on_failure == "raise":
        assert not failing.success
        assert "FAILED" in repr(failing)
        for ask in (
            failing.interval,
            failing.to_arviz,
            lambda: failing.sample(0, 2, method="mixture"),
        ):
            with pytest.raises(pnup.SolverError, match=r"failed inside.*0\.167"):
                ask()
        for value in (failing.mean, failing.std, failing.quantile(0.5, method="mixture")):
            assert np.isnan(value).all()
    else:
        assert failing.success
        expected = 0.8 * np.exp(-TS) + 0.2 * np.exp(-np.sqrt(1 + np.sqrt(3)) * TS)
        assert_allclose(failing.mean, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_under_jit_a_coarse_step_is_marked(x64):
    def solve(frequency):
        return pnup.solve(lambda t, y, p: [p * y[1], -p * y[0]], [1, 0], TS, frequency, solver=FINE)

    run = jax.jit(solve)
    assert not run(3.0).coarse
    assert run(300.0).coarse
