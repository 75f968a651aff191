"""The NumPyro model: its priors against SciPy, and its posterior against quadrature."""

import arviz as az
import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_value
from scipy import integrate, stats

from tests.readers.petab.problems import exchange, read, table

pytestmark = pytest.mark.usefixtures("x64")

LN10 = np.log(10)
V1 = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
PRIORS = [
    (1, "log10|0.1|8||1||", stats.loguniform(0.1, 8)),
    (1, "lin|0.1|8||1||", stats.uniform(0.1, 7.9)),
    (1, "log10|0.1|8||1|uniform|1;20", stats.uniform(1, 7)),
    (1, "log10|0.1|8||1|normal|2;3", stats.norm(2, 3)),
    (1, "lin|0.1|8||1|logNormal|0.5;2", stats.lognorm(2, scale=np.exp(0.5))),
    (1, "lin|0.1|8||1|parameterScaleLaplace|2;3", stats.laplace(2, 3)),
    (1, "log10|0.1|8||1|parameterScaleNormal|0.5;2", stats.lognorm(2 * LN10, scale=10**0.5)),
    (1, "log|0.1|8||1|parameterScaleLaplace|0.5;2", stats.loglaplace(0.5, scale=np.exp(0.5))),
    (2, "0.1|8|true||", stats.uniform(0.1, 7.9)),
    (2, "0.1|8|true|log-uniform|3;5", stats.loguniform(3, 5)),
    (2, "0.1|8|true|cauchy|3;5", stats.cauchy(3, 5)),
    (2, "0|8|true|chisquare|4", stats.chi2(4)),
    (2, "0.1|inf|true|exponential|3", stats.expon(scale=3)),
    (2, "0|inf|true|gamma|3;0.5", stats.gamma(3, scale=0.5)),
    (2, "0|8|true|rayleigh|3", stats.rayleigh(scale=3)),
    (2, "-inf|8|true|normal|3;5", stats.norm(3, 5)),
    (2, "-inf|inf|true|laplace|3;5", stats.laplace(3, 5)),
    (2, "0|inf|true|log-normal|0;1", stats.lognorm(1)),
    (2, "10|11|true|normal|0;1", stats.truncnorm(10, 11)),
]


@pytest.mark.parametrize(("version", "row", "law"), PRIORS, ids=range(len(PRIORS)))
def test_a_prior_is_cut_off_at_the_bounds(tmp_path, version, row, law):
    headings = {
        1: f"{V1}|objectivePriorType|objectivePriorParameters",
        2: "parameterId|lowerBound|upperBound|estimate|priorDistribution|priorParameters",
    }
    prior = read(tmp_path, version, parameter=f"{headings[version]}\nk1|{row}").priors["k1"]
    low, high = law.cdf([float(x) for x in row.split("|")[2 - version :][:2]])
    shares = np.array([0.01, 0.3, 0.9])
    values = law.ppf(low + shares * (high - low))
    assert_allclose(prior.icdf(shares), values, rtol=1e-9)
    assert_allclose(prior.log_prob(values), law.logpdf(values) - np.log(high - low), atol=1e-9)

    to_range = biject_to(prior.support)
    line = to_range.inv(values)
    assert_allclose(to_range(line), values, rtol=1e-9)
    slopes = jax.vmap(jax.grad(to_range))(line)
    assert_allclose(to_range.log_abs_det_jacobian(line, values), np.log(slopes), atol=1e-9)


TIMES = np.array([0.2, 0.5, 1, 2])
DATA = exchange(TIMES) + np.array([0.3, -0.2, 0.1, -0.4])


@pytest.fixture
def problem(tmp_path):
    rows = [("obs", "c0", t, y) for t, y in zip(TIMES, DATA, strict=True)]
    return read(
        tmp_path,
        measurement=table("observableId|simulationConditionId|time|measurement", rows),
        parameter=f"{V1}\nk1|log10|0.01|100|0.8|1",
    )


def posterior_moments():
    """Return the mean and the standard deviation of log k1."""
    grid = np.linspace(np.log(0.01), np.log(100), 4001)
    density = stats.norm.pdf(DATA, exchange(TIMES, k1=np.exp(grid)[:, None]), 0.5).prod(axis=1)
    mass, first, second = (integrate.trapezoid(density * grid**n, grid) for n in range(3))
    return first / mass, np.sqrt(second / mass - (first / mass) ** 2)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_nuts_from_a_bound_finds_the_posterior_and_arviz_reads_it(problem):
    kernel = NUTS(problem.model, init_strategy=init_to_value(values={"k1": 100.0}))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    logs = np.log(mcmc.get_samples()["k1"])
    assert_allclose([logs.mean(), logs.std()], posterior_moments(), atol=0.06)
    data = az.from_numpyro(mcmc, log_likelihood=True)
    assert data.log_likelihood["measurement"].shape == (1, 4000, 4)
    for posterior in (mcmc, data):
        result = problem.propagate([1.0], posterior=posterior)
        assert result.mean["obs"][0] == pytest.approx(exchange(1, k1=np.exp(logs)).mean(), rel=2e-3)


@pytest.mark.slow
def test_svi_and_predictive(problem):
    guide = autoguide.AutoNormal(problem.model)
    svi = SVI(problem.model, guide, numpyro.optim.Adam(0.01), Trace_ELBO(num_particles=4))
    params = svi.run(jax.random.key(0), 1500, progress_bar=False).params
    assert np.log(guide.median(params)["k1"]) == pytest.approx(posterior_moments()[0], abs=0.15)

    draws = Predictive(problem.model, num_samples=2000)(jax.random.key(1), observed=False)
    assert stats.kstest(draws["k1"], stats.loguniform(0.01, 100).cdf).pvalue > 0.001
    assert_allclose(draws["simulation"], exchange(TIMES, k1=draws["k1"][:, None]), rtol=1e-4)
    assert np.std(draws["measurement"] - draws["simulation"]) == pytest.approx(0.5, rel=0.03)
