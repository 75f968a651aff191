"""A model that was read works with the rest of the package, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import log_density
from scipy import stats

import pnup_ppl as pnup
from tests.readers.sbml.models import DECAY, event, initial, parameter, sbml

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]

TS = np.linspace(0, 4, 9)
SCOUT = pnup.Classical()


@pytest.mark.optimised
def test_priors_reach_the_initial_assignments_and_all_questions(tmp_path):
    model = pnup.read_sbml(sbml(*DECAY, parameter("dose", 6), initial("S", "dose / cell")))
    priors = {"cell": dist.LogNormal(0, 0.2), "k": dist.Uniform(0.5, 1)}
    result = model.propagate(TS, priors, outputs=["[S]", "P"], solver=SCOUT)

    decayed = np.append(1, (np.exp(-TS[1:] / 2) - np.exp(-TS[1:])) / (TS[1:] / 2))
    assert_allclose(result.mean["[S]"], 6 * np.exp(0.02) * decayed, rtol=1e-3)
    assert_allclose(result.mean["P"], 12 * (1 - decayed), rtol=1e-3)
    start = stats.lognorm(0.2, scale=6)
    assert_allclose(result.peak("[S]").interval(0.9), start.interval(0.9), rtol=2e-3)

    result.save(tmp_path / "decay.nc")
    assert_array_equal(pnup.load(tmp_path / "decay.nc").std["[S]"], result.std["[S]"])


def test_a_users_own_doses_add_to_the_model():
    dose = pnup.Jump([1.25], {"S": 6.0})
    mean = pnup.read_sbml(sbml(*DECAY)).solve(TS, jumps=[dose], solver=SCOUT).mean
    assert_allclose(mean["[S]"], 3 * np.exp(-TS / 2) * (1 + (TS > 1.25) * np.exp(0.625)), rtol=1e-5)


@pytest.mark.version_dependent
def test_a_likelihood_in_a_plate_has_the_gradient_across_an_event(x64):
    refill = event("S < level", {"S": "3"})
    decay = pnup.read_sbml(sbml(*DECAY, parameter("level", 1), refill))

    def solved(k, level):
        return decay.ode("y", TS, {"k": k, "level": level}, solver=SCOUT).mean["[S]"]

    def exact(k, level):
        return 3 * jnp.exp(-jnp.mod(k[:, None] * TS, jnp.log(3 / level)))

    def log_posterior(values, concentrations):
        def model():
            level = numpyro.sample("level", dist.LogNormal())
            with numpyro.plate("dishes", 2):
                k = numpyro.sample("k", dist.LogNormal())
                fitted = dist.Normal(concentrations(k, level)).to_event(1)
                numpyro.sample("measured", fitted, obs=np.ones((2, len(TS))))

        return log_density(model, (), {}, values)[0]

    values = {"k": jnp.array([0.4, 0.7]), "level": 1.1}
    found, expected = (jax.grad(log_posterior)(values, x) for x in (solved, exact))
    for name in values:
        assert_allclose(found[name], expected[name], rtol=1e-4)


def test_outputs_may_be_formulas_and_functions_of_the_ids():
    model = pnup.read_sbml(sbml(*DECAY, parameter("Pi", 7)))
    ts = np.array([0, 1, 2.0])
    concentration = 3 * np.exp(-0.5 * ts)
    outputs = {
        "total": "S + P / 2",
        "mixed": "ln([S]) * 1e-1 + Pi * time + decay^2 - pi",
        "share": lambda v: v["[S]"] / (v["Pi"] + v["time"]),
    }
    mean = model.solve(ts, outputs=outputs, solver=pnup.Classical()).mean
    mixed = 0.1 * np.log(concentration) + 7 * ts + concentration**2 - np.pi
    assert_allclose(list(mean.values()), [6 + 0 * ts, mixed, concentration / (7 + ts)], rtol=1e-5)
    listed = model.solve(ts, outputs=["2 * [S]", "S"], solver=pnup.Classical()).mean
    assert_allclose(listed["2 * [S]"], listed["S"])
    alone = model.solve(ts, outputs=lambda v: [v["S"], v["k"]], solver=pnup.Classical()).mean
    assert_allclose(alone, np.column_stack([2 * concentration, 0.5 + 0 * ts]), rtol=1e-5)
