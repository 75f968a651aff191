"""`propagate_model` under a model's priors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import pnup_ppl as pnup
from tests.support import FINE, TS, decay, scaled_error, slow, slow_on_both_lines

RATE, START = dist.LogNormal(0.0, 0.3), dist.Gamma(20.0, 10.0)


def decaying(k, y0=1.0, name="y"):
    return pnup.ode(name, decay, y0, TS, {"k": k}, solver=FINE)


def model(data=None):
    k, sigma = numpyro.sample("k", RATE), numpyro.sample("sigma", dist.HalfNormal(1.0))
    y0 = numpyro.sample("y0", START)
    path = pnup.ode("y", decay, y0, TS, {"k": k, "unread": sigma}, solver=FINE)
    numpyro.sample("obs", path.observed(sigma), obs=data)


def assert_moments(result, draws, tolerance):
    truth = np.array([draws.mean(axis=0), draws.std(axis=0)])
    assert scaled_error([result.mean, result.std], truth, truth[1]) < tolerance


def lognormal_mean(scale):
    return [stats.lognorm(scale).expect(lambda k, t=t: np.exp(-k * t)) for t in TS]


@pytest.mark.parametrize("rule", [None, slow(pnup.Gauss(3)), pnup.QuasiMonteCarlo(64)], ids=str)
def test_independent_priors_give_what_propagate_gives(rule):
    result = pnup.propagate_model(model, rule=rule)
    plain = pnup.propagate(decay, START, TS, {"k": RATE}, rule=rule, solver=FINE)
    assert list(result.nodes) == ["k", "y0"]
    assert result.num_solves == plain.num_solves
    assert_allclose([result.mean, result.std], [plain.mean, plain.std], rtol=1e-10)
    assert_allclose(result.interval(), plain.interval(), rtol=1e-6)
    assert_allclose(result.sensitivity().first["k"], plain.sensitivity().first["k"], atol=1e-9)


def centred():
    mu, tau = numpyro.sample("mu", dist.Normal(0, 0.3)), numpyro.sample("tau", dist.HalfNormal(0.3))
    return jnp.exp(numpyro.sample("log_k", dist.Normal(mu, tau)))


def shaped():
    return numpyro.sample("k", dist.Gamma(numpyro.sample("shape", dist.Uniform(2, 8)), 4.0))


def truncated():
    return numpyro.sample("k", dist.TruncatedNormal(numpyro.sample("mu", RATE), 0.5, low=0.2))


def bounded():
    return numpyro.sample("k", dist.Uniform(0, numpyro.sample("top", START)))


def grouped():
    group = numpyro.sample("group", dist.Categorical(np.array([0.2, 0.5, 0.3])))
    return numpyro.sample("k", dist.LogNormal(jnp.array([-1.0, 0.0, 0.7])[group], 0.2))


def switched():
    share = numpyro.sample("share", dist.Beta(2.0, 3.0))
    return 0.5 + numpyro.sample("on", dist.Bernoulli(share))


def counted():
    return numpyro.sample("n", dist.Poisson(100 * numpyro.sample("rate", START))) / 200


def walked():
    def step(level, _):
        return numpyro.sample("level", dist.Normal(level, 0.2)), None

    return jnp.exp(scan(step, numpyro.sample("start", dist.Normal(0, 0.2)), None, length=3)[0])


def repeated():
    return numpyro.sample("ks", RATE, sample_shape=(2,)).mean() * numpyro.param("gain", 1.5)


@pytest.mark.parametrize(
    "rate",
    [
        centred,
        handlers.reparam(centred, {"log_k": LocScaleReparam(0)}),
        *(shaped, truncated, bounded, grouped, switched, counted),
        slow_on_both_lines(walked),
        repeated,
    ],
)
@pytest.mark.slow
def test_priors_that_depend_on_earlier_sites_agree_with_predictive(rate):
    def closed_form():
        numpyro.deterministic("y", jnp.exp(-rate() * TS))

    tol = 1e-2 if rate is walked else 5e-3  # the sites of a scan get plain Monte Carlo
    result = pnup.propagate_model(lambda: decaying(rate()), rule=pnup.Adaptive(tol))
    draws = Predictive(closed_form, num_samples=200_000, parallel=True)(jax.random.key(0))["y"]
    assert result.converged
    assert_moments(result, np.asarray(draws, float), 0.02)
    assert_allclose(result.quantile(0.3), np.quantile(draws, 0.3, axis=0), atol=0.01)


def test_a_hierarchy_of_normals_matches_its_closed_form():
    def nested():
        mu = numpyro.sample("mu", dist.Normal(0, 0.3))
        decaying(numpyro.sample("k", dist.LogNormal(mu, 0.4)))

    result = pnup.propagate_model(nested)
    assert_allclose(result.mean, lognormal_mean(0.5), atol=1e-5)
    assert_allclose(result.weights @ np.log(result.nodes["k"]) ** 2, 0.25)
    assert "Gauss" in repr(result)


@pytest.mark.slow
def test_sensitivity_shares_out_a_sites_own_randomness():
    def nested():
        mu = numpyro.sample("mu", dist.Normal(0, 3.0))
        decaying(1.0, numpyro.sample("start", dist.Normal(mu, 4.0)))

    indices = pnup.propagate_model(nested).sensitivity()
    assert_allclose([indices.first["mu"], indices.total["start"]], [[0.36] * 5, [0.64] * 5])


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.unoptimised
def test_a_latent_value_may_reach_the_ode_by_a_closure_or_a_jump():
    def dosed():
        k, dose = numpyro.sample("k", RATE), numpyro.sample("dose", START)
        solver = pnup.EK1(dt=0.02, jumps=pnup.Jump([0.0], dose))
        pnup.ode("y", lambda t, y, p: -k * y, 0.0, TS, solver=solver)

    assert_allclose(pnup.propagate_model(dosed).mean, 2 * np.array(lognormal_mean(0.3)), atol=1e-5)


@pytest.mark.slow
def test_subjects_of_a_plate_share_their_population():
    def trial(ts):
        level = numpyro.sample("level", dist.Normal(2, 0.3))
        with numpyro.plate("subjects", 3):
            y0 = [numpyro.sample("y0", dist.Normal(level, 0.4)), 0.0]
            pnup.ode("y", lambda t, y, k: [-k * y[0], k * y[0]], y0, ts, rates, solver=FINE, t0=0)

    rates = np.array([0.5, 1.0, 2.0])
    result = pnup.propagate_model(trial, (np.array([[0, 1, 2], [0.5, 1, np.nan], [1, 1.5, 2]]),))
    left = np.exp(-np.outer(TS, rates))
    assert_allclose(result.ts, TS)
    assert_allclose(result.mean, 2 * np.stack([left, 1 - left], axis=-1), atol=1e-6)
    assert_allclose(result.std[..., 0], 0.5 * left, atol=1e-6)
    assert result.names[2] == "y[1, 0]"
    assert_allclose(result.covariance[:, 0, 2], 0.09 * left[:, 0] * left[:, 1], atol=1e-6)
    numerical = result.numerical_covariance[-1]
    assert numerical[0, 1] != 0
    assert not numerical[:2, 2:].any()
    assert result.sample(0, 8).shape == (8, 5, 3, 2)


@pytest.mark.slow
def test_one_ode_may_start_where_another_ends():
    def stages():
        with handlers.scope(prefix="early"):
            first = decaying(numpyro.sample("k", RATE))
        decaying(0.5, first.mean[-1], "late")

    result = pnup.propagate_model(stages, site="late", rule=pnup.Gauss(8))
    assert list(result.nodes) == ["early/k"]
    assert_allclose(result.mean, lognormal_mean(0.3)[-1] * np.exp(-0.5 * TS), atol=1e-6)
    with pytest.raises(ValueError, match=r"several ODE sites.*'early/y', 'late'"):
        pnup.propagate_model(stages)
    with pytest.raises(ValueError, match="'y' is no ODE site"):
        pnup.propagate_model(stages, site="y")


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
def test_a_site_with_a_given_value_costs_no_nodes(handler):
    result = pnup.propagate_model(handler(model, data={"k": 0.7}), rule=pnup.Gauss(3))
    assert list(result.nodes) == ["y0"]
    assert_allclose(result.mean, 2 * np.exp(-0.7 * TS), rtol=1e-6)


def test_a_param_takes_its_initial_value_or_the_one_given():
    def fitted():
        decaying(numpyro.param("k", 0.5))

    assert_allclose(pnup.propagate_model(fitted).mean, np.exp(-0.5 * TS), rtol=1e-6)
    assert_allclose(pnup.propagate_model(fitted, params={"k": 1.0}).mean, np.exp(-TS), rtol=1e-6)
    with pytest.warns(pnup.AccuracyWarning, match="params names no site.*'k_auto_loc'"):
        pnup.propagate_model(fitted, params={"k_auto_loc": 1.0})


def test_evidence_is_not_used_and_gets_a_warning_if_it_would_matter():
    def informed(about):
        sites = {name: numpyro.sample(name, RATE) for name in ("k", "other")}
        sites["child"] = numpyro.sample("child", dist.Normal(sites["k"], 1))
        numpyro.factor("penalty", -(sites[about] ** 2))
        decaying(sites["k"])

    prior = pnup.propagate_model(informed, ("other",))
    for about in ("k", "child"):
        with pytest.warns(pnup.AccuracyWarning, match="'k' from the prior.*'penalty'"):
            assert_allclose(pnup.propagate_model(informed, (about,)).mean, prior.mean)
    with pytest.warns(pnup.AccuracyWarning, match="'k', 'y0' from the prior.*'obs'"):
        pnup.propagate_model(model, (np.ones(5),))


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.unoptimised
def test_a_fixed_rule_has_a_gradient_in_the_models_arguments(x64):
    def mean(shape):
        def nested():
            scale = numpyro.sample("scale", dist.LogNormal(0, 0.1))
            decaying(1.0, numpyro.sample("y0", dist.Gamma(shape * scale, 2.0)))

        return pnup.propagate_model(nested, rule=pnup.Gauss(8)).mean[-1]

    assert_allclose(jax.jit(jax.grad(mean))(5.0), np.exp(0.005 - 2) / 2, rtol=1e-5)


def branching():
    decaying(1.0 if numpyro.sample("k", RATE) > 1 else 2.0)


def delayed():
    pnup.ode("y", decay, 1.0, TS + numpyro.sample("lag", RATE), {"k": 1.0})


def negative():
    decaying(numpyro.sample("k", dist.Normal(0, -1.0)))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((3,), TypeError, "model must be a function"),
        ((model, TS), TypeError, r"model_args must be a tuple, such as \(ts,\)"),
        ((model, (), [1]), TypeError, "model_kwargs must be a dict"),
        ((lambda: None,), ValueError, "no ODE site"),
        ((branching,), TypeError, "latent value in Python's `if`"),
        ((delayed,), ValueError, "times of 'y' depend on 'lag'"),
        ((negative,), ValueError, "site 'k': Normal has scale -1"),
        ((lambda: decaying(RATE),), TypeError, "k is a distribution; draw it with numpyro.sample"),
        ((lambda: jax.vmap(decaying)(TS),), TypeError, "inside scan, cond, vmap or jit"),
    ],
)
def test_bad_input_is_named(arguments, kind, message):
    with pytest.raises(kind, match=message):
        pnup.propagate_model(*arguments)
