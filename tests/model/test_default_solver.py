"""Without a named solver, `ode` takes its mean from the scout and runs the filter on demand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density

import pnup_ppl as pnup
from pnup_ppl.model.request import Request
from pnup_ppl.solvers.common.solutions import Status
from tests.support import TS, decay

pytestmark = pytest.mark.unoptimised

RATES = np.array([0.5, 1.0, 2.0])


def path_for(k, **options):
    return pnup.ode("y", decay, 1.0, TS, {"k": k}, **options)


@pytest.fixture
def filter_runs(monkeypatch):
    """Whether each solve by the filter was a joint one."""
    runs, solve = [], pnup.EK1.solve

    def counted(self, *arguments, joint=False):
        runs.append(joint)
        return solve(self, *arguments, joint=joint)

    monkeypatch.setattr(pnup.EK1, "solve", counted)
    return runs


@pytest.mark.parametrize(
    ("read", "options", "expected"),
    [
        (lambda path: path.mean * path.success * path.num_steps, {}, []),
        (lambda path: path.mean + path.std + path.covariance[:, 0, 0], {}, [False]),
        (lambda path: path.observed(0.1).log_prob(TS), {}, [True]),
        (lambda path: path.mean + path.std, {"solver": pnup.EK1()}, [False]),
    ],
    ids=["mean", "std", "observed", "named"],
)
def test_the_filter_runs_only_if_it_is_needed(x64, filter_runs, read, options, expected):
    jax.eval_shape(jax.grad(lambda k: read(path_for(k, **options)).sum()), 1.0)
    assert filter_runs == expected


def test_the_errors_are_those_of_the_default_filter():
    path, named = path_for(1.0), path_for(1.0, solver=pnup.EK1())
    assert_allclose(path.mean, np.exp(-TS), rtol=1e-6)
    assert_array_equal(path.std, named.std)
    assert_array_equal(path.covariance, named.covariance)
    assert path.std.dtype == path.mean.dtype
    assert path.diffusion is None
    assert "std" in repr(path)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_a_path_that_has_left_a_transformation_still_has_its_std(x64):
    expected = np.array([path_for(k, solver=pnup.EK1()).std for k in RATES])
    assert_allclose(jax.jit(path_for)(RATES[0]).std, expected[0], rtol=1e-3)
    assert_allclose(jax.vmap(path_for)(RATES).std, expected, rtol=1e-3)
    assert_allclose(jax.lax.map(path_for, RATES).std, expected, rtol=1e-3)
    with numpyro.plate("subjects", 3):
        path = path_for(RATES)
    assert_allclose(jax.jit(lambda: path.std)(), expected, rtol=1e-3)
    assert_allclose(path.std, expected, rtol=1e-3)


def widened(k=None):
    path = path_for(numpyro.sample("k", dist.Normal(0, 1)))
    numpyro.sample("obs", dist.Normal(path.mean, 0.1 + path.std), obs=TS)


def test_a_failed_solve_is_reported_once_and_has_no_density(x64):
    with pytest.warns(pnup.AccuracyWarning, match="failed in 'y'") as caught:
        density, _ = log_density(widened, (), {}, {"k": -1e3})
    assert density == -np.inf
    assert [x.category for x in caught].count(pnup.AccuracyWarning) == 1


def test_so_has_one_that_only_the_filter_fails(monkeypatch):
    solve = Request.solve

    def failing(self, **options):
        return solve(self, **options)._replace(status=np.array([Status.OUT_OF_STEPS]))

    monkeypatch.setattr(Request, "solve", failing)
    with pytest.warns(pnup.AccuracyWarning, match="failed in the filter of 'y'"):
        density, _ = log_density(widened, (), {}, {"k": 1.0})
    assert density == -np.inf


def test_a_gradient_across_a_switch_of_the_state_is_right(x64):
    def last(level):
        return pnup.ode("y", lambda t, y, p: jnp.where(y > p, -1, -3) * y, 1, TS, level).mean[-1]

    assert_allclose(jax.grad(last)(0.5), -2 * np.exp(-6) / 0.5**3, rtol=1e-5)
