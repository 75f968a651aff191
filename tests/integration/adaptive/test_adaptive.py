"""What the default rule spends, and what it does when it cannot finish."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pnup_ppl as pnup
from pnup_ppl.core import checks
from tests.integration.adaptive import suite
from tests.support import FINE, TS, decay, scaled_error

pytestmark = pytest.mark.unoptimised

RISE = -np.expm1(-TS)


def jump(t, y, p):
    return (p[0] + p[1] > 0.3) - y


def test_a_jump_moves_it_to_sobol_points_without_compiling_again(compilations):
    prior = dist.Normal(0, 1).expand([2])
    compilations.clear()
    result = pnup.propagate(
        jump, 0.0, TS, prior, rule=pnup.Adaptive(3e-3), solver=pnup.EK1(2, 0.02)
    )
    assert len(compilations) == 2  # the scout and the filter
    assert result.converged
    assert "Sobol points" in repr(result)
    p = stats.norm.sf(0.3 / np.sqrt(2))
    truth = np.outer([p, np.sqrt(p * (1 - p))], RISE)
    assert scaled_error([result.mean, result.std], truth, truth[1]) < 3 * result.quadrature_error


@pytest.mark.parametrize("budget", [1, 2, 7, 50, 130, 1000])
def test_the_end_of_the_budget_warns_and_is_never_passed(budget):
    prior, rule = dist.Normal(0, 1).expand([2]), pnup.Adaptive(max_nodes=budget)
    with pytest.warns(
        pnup.AccuracyWarning, match="did not converge.*Raise max_nodes.*or raise tol"
    ):
        result = pnup.propagate(jump, 0.0, TS, prior, rule=rule, solver=pnup.EK1(2, 0.02))
    assert result.converged is False
    assert result.quadrature_error > 1e-3
    assert len(result.weights) <= result.num_solves <= budget
    assert "NOT converged" in repr(result)


def test_memory_does_not_bound_the_points(monkeypatch):
    monkeypatch.setattr(checks, "MAX_BYTES", 2**21)
    result = pnup.propagate(jump, 0.0, TS, dist.Normal(0, 1).expand([2]), solver=pnup.Classical())
    p = stats.norm.sf(0.3 / np.sqrt(2))
    truth = np.outer([p, np.sqrt(p * (1 - p))], RISE)
    assert result.converged
    assert result.num_solves * len(TS) * 8 > 2**20
    assert scaled_error([result.mean, result.std], truth, truth[1]) < 3 * result.quadrature_error


def test_a_tol_that_is_plainly_out_of_reach_is_given_up_early():
    prior, rule = dist.Normal(0, 1).expand([2]), pnup.Adaptive(1e-6)
    with pytest.warns(pnup.AccuracyWarning, match="did not converge.*stopped early"):
        result = pnup.propagate(jump, 0.0, TS, prior, rule=rule, solver=pnup.Classical())
    assert result.num_solves < rule.max_nodes / 4


@pytest.mark.slow
def test_it_refines_the_input_that_matters(x64):
    _, found, _ = suite.run_without_solver("oscillator, two inputs", 1e-3, 50_000, 0)
    frequency, amplitude = map(int, found.method.removeprefix("Gauss ").split("×"))
    assert frequency > 5 * amplitude


@pytest.mark.slow
def test_twenty_inputs_of_which_a_few_matter():
    slopes = 0.5 * 0.6 ** np.arange(20)
    result = pnup.propagate(
        lambda t, y, p: jnp.exp(slopes @ p) - y,
        0.0,
        TS,
        dist.Normal(0, 1).expand([20]),
        rule=pnup.Adaptive(1e-2),
        solver=FINE,
    )
    truth = np.outer(np.sqrt(stats.lognorm(np.linalg.norm(slopes)).stats()) ** [2, 1], RISE)
    assert result.converged
    assert result.num_solves <= 20_000
    assert scaled_error([result.mean, result.std], truth, truth[1]) < 1e-2
    assert_allclose(result.weights @ result.component_means[..., 0], result.mean, atol=1e-12)


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.slow
def test_a_state_that_only_the_solvers_noise_moves_holds_nothing_up(size):
    def f(t, y, p):
        return [-p.mean() * y[0], jnp.cos(3 * t), 0.0]

    result = pnup.propagate(f, [1.0, 0.0, 7.0], TS, dist.LogNormal(0, 0.3).expand([size]))
    assert result.converged
    assert result.num_solves < 20_000


@pytest.mark.slow
def test_a_state_that_is_flat_on_the_whole_grid_is_looked_at_further():
    def f(t, y, p):
        return [p[0] - y[0], (p > 0.6).all() - y[1]]

    with pytest.warns(pnup.AccuracyWarning, match="did not converge"):
        result = pnup.propagate(
            f, [0.0, 0.0], TS, dist.Normal(0, 1).expand([4]), solver=pnup.EK1(2, 0.1)
        )
    p = stats.norm.sf(0.6) ** 4
    assert_allclose(result.std[-1, 1], np.sqrt(p * (1 - p)) * RISE[-1], rtol=0.05)


def test_a_few_inputs_give_positive_weights_and_the_same_result_each_time():
    one, other = (
        pnup.propagate(decay, 1.0, TS, {"k": dist.LogNormal(0, 1)}, solver=FINE) for _ in range(2)
    )
    assert (one.weights > 0).all()
    assert_array_equal(one.mean, other.mean)


@pytest.mark.slow
def test_dropped_nodes_move_it_to_sobol_points():
    with pytest.warns(pnup.AccuracyWarning, match="total weight 0.25"):
        result = pnup.propagate(
            lambda t, y, p: -jnp.sqrt(p["k"]) * y,
            1,
            TS,
            {"k": dist.Uniform(-1, 3)},
            solver=FINE,
            on_failure="drop",
        )
    assert result.converged
    truth = stats.uniform(0, 3).expect(lambda k: np.exp(-2 * np.sqrt(k)))
    assert abs(result.mean[-1] - truth) < 1e-3 * result.std.max()


@pytest.mark.parametrize(("size", "advice"), [(1, r"Gauss\(16\)"), (9, r"QuasiMonteCarlo\(4096\)")])
@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_under_tracing_it_says_which_rule_to_pass(x64, transform, size, advice):
    def mean(loc):
        return pnup.propagate(decay, dist.Normal(loc, 1).expand([size]), TS, {"k": 1.0}).mean.sum()

    with pytest.raises(TypeError, match=f"cannot run inside.*rule=pnup.{advice}"):
        transform(mean)(1.0)
