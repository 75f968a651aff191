"""A forecast under a named or a new condition."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.readers.petab.problems import exchange, read

TS = np.array([0.0, 0.5, 2.0])
SCALED = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
ROWS = "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
REST = exchange(np.inf, k1=0.3)


@pytest.fixture
def problem(tmp_path):
    return read(
        tmp_path,
        condition="conditionId|k1\nrest|0.3\nc0|0.8\nc1|2\nunused|4",
        observable="""observableId|observableFormula|noiseFormula
            obs|observableParameter1_obs * A|sd""",
        measurement=f"{ROWS}|observableParameters\nobs|rest|c0|1|2|1\nobs|rest|c1|1|2|gel\nobs|rest|c1|2|2|3",
        parameter=f"{SCALED}\nk2|lin|0.4|0.8|0.6|1\ngel|lin|0|9|2|1\nsd|lin|0|9|1|1",
    )


def mean_of(problem, **options):
    return problem.propagate(TS, solver=pnup.Classical(), **options).mean


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"condition": "c0"}, exchange(TS, REST, 4 - REST)),
        ({"condition": "unused"}, exchange(TS, REST, 4 - REST, 4)),
        ({"condition": {"k1": 5, "B": 0}}, exchange(TS, REST, 0, 5)),
        ({"condition": "c0", "params": {"k1": 5}}, exchange(TS, REST, 4 - REST, 5)),
        # A condition acts from the start, and a parameter before it too.
        ({"condition": {"k2": 2}}, exchange(TS, REST, 4 - REST, k2=2)),
        ({"condition": "c0", "params": {"k2": 0.3}}, exchange(TS, 2, 2, k2=0.3)),
        ({"condition": "c0", "params": {"A": 8}}, exchange(TS, 6, 3)),
    ],
)
def test_a_condition_follows_the_pre_equilibration_that_all_share(problem, options, expected):
    assert_allclose(mean_of(problem, outputs=["A"], **options)["A"], expected, rtol=1e-5)


def test_placeholders_are_filled_as_in_the_measurements(problem):
    assert list(mean_of(problem, condition="c0")) == ["obs"]
    mean = mean_of(problem, condition="c1")
    a = exchange(TS, REST, 4 - REST, 2)
    assert_allclose([mean["obs[gel]"], mean["obs[3.0]"]], [2 * a, 3 * a], rtol=1e-5)
    mean = mean_of(problem, condition="c1", params={"observableParameter1_obs": 7})
    assert_allclose(mean["obs"], 7 * a, rtol=1e-5)


def test_outputs_may_be_formulas_and_functions(problem):
    outputs = {"sum": "obs + B", "amount": lambda v: v["[A]"] * v["cell"] * v["gel"]}
    mean = mean_of(problem, condition="c0", outputs=outputs)
    assert_allclose(mean["sum"], 4, rtol=1e-5)
    assert_allclose(mean["amount"], 4 * exchange(TS, REST, 4 - REST), rtol=1e-5)


@pytest.mark.slow
def test_a_posterior_and_a_prior_give_an_ordinary_result(problem, tmp_path):
    k2 = np.random.default_rng(0).uniform(0.4, 0.8, 50)
    rest = exchange(np.inf, k1=0.3, k2=k2)[:, None]
    paths = exchange(TS, rest, 1.5, k2=k2[:, None])
    condition = {"B": dist.Uniform(1, 2)}
    result = problem.propagate(TS, condition=condition, posterior={"k2": k2}, outputs="A")
    assert_allclose(result.mean["A"], paths.mean(axis=0), rtol=2e-3)
    assert result.peak("A").mean == pytest.approx(rest.mean(), rel=2e-3)
    result.save(tmp_path / "forecast.nc")
    assert_allclose(pnup.load(tmp_path / "forecast.nc").std["A"], result.std["A"])

    from_priors = problem.propagate(TS, condition="c0", params={"k2": problem.priors["k2"]})
    expected = 4 * (1 - 0.3 / 0.4 * np.log(1.1 / 0.7))
    assert from_priors.mean["obs"][0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "2 experiments; pass condition"),
        ({"condition": "C1"}, ValueError, "did you mean 'c1'"),
        ({"condition": {"kk1": 1}}, ValueError, "condition names 'kk1'"),
        ({"condition": {"k1": 1}, "params": {"k1": 2}}, ValueError, "both name 'k1'"),
        ({"condition": "c1", "posterior": {"k2": np.ones(3)}}, ValueError, "no draws of .* 'gel'"),
        ({"condition": "c0", "t0": 1}, TypeError, "t0 is given"),
    ],
)
def test_what_is_open_or_unknown_is_refused(problem, options, error, message):
    with pytest.raises(error, match=message):
        problem.propagate(TS, **options)


def test_a_new_condition_is_refused_if_the_pre_equilibrations_differ(tmp_path):
    rows = f"{ROWS}\nobs|c0|c0|1|2\nobs|c1|c0|1|2"
    problem = read(tmp_path, condition="conditionId|A\nc0|1\nc1|2", measurement=rows)
    for condition in ("c0", {"A": 3}):
        with pytest.raises(ValueError, match=r"Name one, such as \['c0:c0', 'c1:c0'\]"):
            problem.propagate(TS, condition=condition)
