"""`ode` under NumPyro's handlers and plates."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density, log_likelihood
from scipy import stats

import pnup_ppl as pnup
from tests.support import FINE, TS, decay, slow_on_both_lines

pytestmark = pytest.mark.unoptimised

RATES = np.array([0.5, 1.0, 2.0])
OWN = np.array([[0, 0.7, 1.1, 2], [0.5, 1, np.nan, np.nan], [1, 1.2, 3, 4]])


def model(data=None):
    k = numpyro.sample("k", dist.LogNormal(0, 0.5))
    path = pnup.ode("y", decay, 1.0, TS, {"k": k}, solver=FINE)
    numpyro.sample("obs", path.observed(0.1), obs=data)
    return path


def sites_of(model, *arguments):
    return handlers.trace(handlers.seed(model, 0)).get_trace(*arguments)


def test_outside_a_model_it_is_solve():
    path, solution = (x(decay, 1.0, TS, {"k": 1.0}, solver=FINE) for x in (ode, pnup.solve))
    assert_allclose([path.mean, path.std], [solution.mean, solution.std], rtol=1e-6)
    assert path.success


def ode(*arguments, **options):
    return pnup.ode("y", *arguments, **options)


def test_the_handlers_see_one_deterministic_site():
    sites = sites_of(model)
    assert [(name, x["type"]) for name, x in sites.items()] == [
        ("k", "sample"), ("y", "deterministic"), ("obs", "sample"),
    ]  # fmt: skip
    assert_allclose(sites["y"]["value"], np.exp(-sites["k"]["value"] * TS), rtol=1e-5)
    assert_array_equal(sites["obs"]["value"], sites_of(model)["obs"]["value"])
    for handler in (handlers.condition, handlers.substitute):
        assert_allclose(sites_of(handler(model, {"k": 2.0}))["y"]["value"], np.exp(-2 * TS), 1e-5)
    both = sites_of(lambda: [handlers.scope(model, x)() for x in "ab"])
    assert list(both) == ["a/k", "a/y", "a/obs", "b/k", "b/y", "b/obs"]


@pytest.mark.parametrize("later", [[8.0, 12.0], [5.0, 6.0, 7.0]])
def test_held_out_data_are_solved_afresh_whatever_path_the_draws_hold(x64, later):
    def fit(hours, measured=None):
        path = ode(decay, 10.0, hours, {"k": numpyro.sample("k", dist.LogNormal(-1.5, 0.1))}, t0=0)
        numpyro.sample("measured", dist.Normal(path.mean, 0.5), obs=measured)

    draws = Predictive(fit, num_samples=2, return_sites=["k", "y"])(jax.random.key(0), [1.0, 2.0])
    actual = log_likelihood(fit, draws, later, np.ones(len(later)))["measured"]
    expected = stats.norm(10 * np.exp(-np.outer(draws["k"], later)), 0.5).logpdf(1)
    assert_allclose(actual, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, slow_on_both_lines(True)])
def test_predictive_and_the_pointwise_likelihood(x64, parallel):
    draws = Predictive(model, num_samples=2000, parallel=parallel)(jax.random.key(0))
    assert set(draws) == {"k", "y", "obs"}
    assert_allclose(draws["y"], np.exp(-np.outer(draws["k"], TS)), atol=1e-6)
    assert stats.kstest((draws["obs"] - draws["y"]).ravel(), stats.norm(0, 0.1).cdf).pvalue > 0.01
    found = log_likelihood(model, {"k": draws["k"], "y": draws["y"]}, TS, parallel=parallel)
    assert_allclose(found["obs"], stats.norm(draws["y"], 0.1).logpdf(TS).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [FINE, pnup.EK1(), pnup.Classical()],
    ids=lambda x: x.summary(),
)
@pytest.mark.slow
def test_subjects_have_their_own_values_and_times(x64, solver):
    with numpyro.plate("subjects", 3):
        path = ode(
            lambda t, y, p: -p["k"] * p["gain"] * y,
            2 * RATES,
            OWN,
            {"k": RATES, "gain": 1.0},
            solver=solver,
        )
    filled = np.fmax.accumulate(OWN, axis=1)
    truth = 2 * RATES[:, None] * np.exp(-RATES[:, None] * (filled - OWN[:, :1]))
    assert_allclose(path.ts, filled)
    assert_allclose(path.mean, truth, rtol=1e-5)
    observed = path.observed(RATES[:, None])
    terms = np.where(np.isnan(OWN), 0, stats.norm(truth, RATES[:, None]).logpdf(1))
    assert_allclose(observed.log_prob(np.ones((3, 4))), terms.sum(axis=1), atol=1e-4)
    assert_array_equal(np.isnan(observed.sample(jax.random.key(0))), np.isnan(OWN))


@pytest.mark.slow
def test_a_subject_of_a_batch_gets_what_it_would_alone(x64):
    solver, data = pnup.EK1(1, 0.3), np.full((3, 4), 0.4)

    def density(ts, k, data):
        return ode(decay, 1.0, ts, {"k": k}, solver=solver, t0=0).observed(0.01).log_prob(data)

    alone = [
        density(ts[~np.isnan(ts)], k, data[0, ~np.isnan(ts)])
        for ts, k in zip(OWN, RATES, strict=True)
    ]
    assert_allclose(density(OWN, RATES, data), alone, rtol=1e-9)
    assert_allclose(jax.jit(density)(OWN, RATES, data), alone, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_each_subject_has_its_own_doses_and_gradient(x64):
    def last(dose):
        jump = pnup.Jump(lambda p: p["at"], lambda t, y, p: p["dose"])
        with numpyro.plate("subjects", 3):
            params = {"k": RATES, "dose": dose, "at": pnup.per_subject(RATES / 2)}
            return ode(decay, 0.0, TS, params, solver=pnup.EK1(jumps=jump)).mean[:, -1].sum()

    assert_allclose(jax.jit(jax.grad(last))(np.ones(3)), np.exp(-RATES * (2 - RATES / 2)), 1e-5)


@pytest.mark.slow
def test_nested_plates_broadcast_as_numpyros_do():
    starts = np.array([[1.0], [2.0]])
    with numpyro.plate("arms", 2, dim=-2):
        column = ode(decay, starts, TS, {"k": 1.0}, solver=FINE)
        with numpyro.plate("subjects", 3):
            grid = ode(decay, starts, TS, {"k": RATES}, solver=FINE)
    assert_allclose(grid.mean, starts[..., None] * np.exp(-np.outer(RATES, TS)), rtol=1e-5)
    assert column.mean.shape == (2, 1, 5)
    with pytest.raises(ValueError, match=r"data has shape \(2, 5\)"):
        column.observed(1.0).log_prob(np.ones((2, 5)))


@pytest.mark.slow
def test_a_state_as_long_as_the_plate_is_shared_if_f_needs_it_whole():
    with numpyro.plate("subjects", 2):
        path = ode(
            lambda t, y, k: [-k * y[0], k * y[0]], np.array([1.0, 0.0]), TS, RATES[:2], solver=FINE
        )
    assert_allclose(path.mean[..., 1], -np.expm1(-np.outer(RATES[:2], TS)), atol=1e-6)


def rooted(likelihood):
    k = numpyro.sample("k", dist.Normal(0, 1))
    path = ode(lambda t, y, k: -jnp.sqrt(k) * y, 1.0, TS, k, solver=FINE)
    numpyro.sample("obs", likelihood(path), obs=np.ones(5))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x: x.observed(0.1),
        lambda x: dist.Poisson(x.mean),
        lambda x: dist.LogNormal(jnp.log(x.mean)),
    ],
    ids=["observed", "Poisson", "LogNormal"],
)
@pytest.mark.slow
def test_a_failed_solve_has_no_density_and_says_why(likelihood):
    with pytest.warns(pnup.AccuracyWarning, match="failed in 'y'.*not finite at t = 0"):
        density, sites = log_density(rooted, (likelihood,), {}, {"k": -1.0})
    assert density == -np.inf
    assert np.isnan(sites["y"]["value"]).all()


def test_a_failed_subject_is_named_and_spoils_no_other():
    with pytest.warns(pnup.AccuracyWarning, match="for subject 1"), numpyro.plate("subjects", 3):
        path = ode(decay, np.array([1, np.inf, 1]), TS, {"k": RATES}, solver=FINE)
    assert_array_equal(path.success, [True, False, True])
    assert_array_equal(np.isnan(path.mean).all(axis=1), [False, True, False])


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"name": decay}, TypeError, "name must be a string"),
        ({"ts": OWN[:2]}, ValueError, r"ts has shape \(2, 4\), but the plates have shape \(3,\)"),
        ({"ts": [[0, 1], [0, 1, 2], [0]]}, ValueError, "pad the shorter ones with NaN"),
        ({"ts": [[0, 1, 2], [0, 2, 1], [0, 1, 2]]}, ValueError, "For subject 1, ts must be sorted"),
        ({"ts": [[0, 1], [1, 0], [0, 1]]}, ValueError, "increases for some subjects"),
        ({"t0": np.zeros(2)}, ValueError, r"t0 has shape \(2,\)"),
        ({"params": {"k": np.ones(4)}}, ValueError, "f and y0 describe one subject"),
    ],
)
def test_bad_input_is_named(changes, kind, message):
    arguments = {"name": "y", "f": decay, "y0": 1.0, "ts": TS, "params": {"k": RATES}}
    with pytest.raises(kind, match=message), numpyro.plate("subjects", 3):
        pnup.ode(**arguments | changes)
