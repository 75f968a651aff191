"""Fits against closed forms. A straight line in a formula has an exactly normal posterior."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pnup_ppl as pnup
from tests.readers.petab.problems import EXCHANGE, exchange, read, table
from tests.readers.sbml.models import parameters, rate

SCALED = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
WITH_PRIOR = f"{SCALED}|objectivePriorType|objectivePriorParameters"
TIMES = np.linspace(0.2, 3, 15)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(TIMES))
LINE = 2 + 0.5 * TIMES + NOISE
DESIGN = np.column_stack([np.ones_like(TIMES), TIMES])


def fitting(folder, formula, data, parameter, noise="0.05|normal", **others):
    rows = [("obs", "c0", t, y) for t, y in zip(TIMES, data, strict=True)]
    return read(
        folder,
        observable=f"observableId|observableFormula|noiseFormula|noiseDistribution\nobs|{formula}|{noise}",
        measurement=table("observableId|simulationConditionId|time|measurement", rows),
        parameter=parameter,
        **others,
    )


def test_the_fit_and_its_draws_are_those_of_linear_regression_with_a_prior(tmp_path):
    parameter = f"{WITH_PRIOR}\na|lin|-9|9|1|1|normal|1.9;0.03\nb|lin|-9|9|1|1"
    problem = fitting(tmp_path, "a + b * time", LINE, parameter)
    best = problem.fit(starts=3)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 0.05**2 + np.diag([0.03**-2, 0]))
    mean = covariance @ (DESIGN.T @ LINE / 0.05**2 + [1.9 / 0.03**2, 0])
    assert_allclose(list(best.params.values()), mean, rtol=1e-6)
    assert best.log_likelihood == pytest.approx(stats.norm.logpdf(LINE, DESIGN @ mean, 0.05).sum())
    assert best.undetermined == []
    draws = np.array(list(best.draws(4000).values()))
    assert_allclose(draws.mean(axis=1), mean, atol=0.001)
    assert_allclose(np.cov(draws), covariance, rtol=0.08)
    assert_allclose(best.draws(5, key=1)["a"], best.draws(5, key=1)["a"])


def test_draws_at_a_bound_follow_the_tail_that_it_leaves(tmp_path):
    best = fitting(tmp_path, "a + 0.5 * time", LINE, f"{SCALED}\na|lin|2.05|9|3|1").fit(starts=1)
    assert best.params["a"] == pytest.approx(2.05)
    centre, width = 2 + NOISE.mean(), 0.05 / np.sqrt(len(TIMES))
    law = stats.truncnorm((2.05 - centre) / width, np.inf, centre, width)
    assert stats.kstest(best.draws(2000)["a"], law.cdf).pvalue > 0.001


def test_laplace_noise_gives_the_median(tmp_path):
    parameter = f"{SCALED}\na|lin|0|9|3|1"
    best = fitting(tmp_path, "a + 0.5 * time", LINE, parameter, "0.05|laplace").fit(starts=2)
    assert best.params["a"] == pytest.approx(2 + np.median(NOISE), abs=1e-4)
    assert best.draws(2000)["a"].std() == pytest.approx(0.05 / np.sqrt(len(TIMES)), rel=0.1)


def test_undetermined_parameters_are_named_and_their_draws_fill_the_bounds(tmp_path):
    rows = [(key, "log10", 0.01, 100, 1, 1) for key in ("k1", "k2", "u", "v", "idle")]
    data = 2 * exchange(TIMES) + NOISE
    problem = fitting(
        tmp_path, "u * v * A", data, table(SCALED, rows), model=[*EXCHANGE, *parameters(idle=1)]
    )
    best = problem.fit(starts=8)
    expected, _ = optimize.curve_fit(
        lambda t, k1, k2, g: g * exchange(t, k1=k1, k2=k2), TIMES, data
    )
    p = best.params
    assert_allclose([p["k1"], p["k2"], p["u"] * p["v"]], expected, rtol=1e-3)
    assert best.undetermined == ["u", "v", "idle"]
    assert "do not determine u, v, idle" in repr(best)
    draws = best.draws(1000)
    assert all(x.min() >= 0.01 and x.max() <= 100 for x in draws.values())
    assert stats.kstest(draws["idle"], stats.loguniform(0.01, 100).cdf).pvalue > 0.001
    assert np.ptp(np.log10(draws["u"])) > 3.5
    assert np.std(draws["u"] * draws["v"]) < 0.1

    starts, panel = best.plot()
    assert len(starts.collections[0].get_offsets()) == 8
    assert_allclose(panel.collections[0].get_offsets(), np.column_stack([TIMES, data]))
    t, curve = panel.lines[0].get_data()
    assert_allclose(
        curve, expected[2] * exchange(np.array(t), k1=expected[0], k2=expected[1]), rtol=1e-3
    )
    plt.close("all")


def test_draws_stop_at_a_cliff_that_the_curvature_does_not_show(tmp_path):
    parameter = f"{SCALED}\nk|log10|1e-3|1e6|1|1"
    best = fitting(tmp_path, "1 - exp(-k * time)", 1 + abs(NOISE), parameter).fit(
        starts=[{"k": 1e5}]
    )
    draws = best.draws(500)["k"]
    assert 5 < draws.min() < 20
    assert draws.max() > 5e5


def test_draws_warn_if_the_data_rule_out_nearly_all(tmp_path):
    parameter = f"{SCALED}\nu|lin|0.01|100|1|1\nv|lin|0.01|100|1|1"
    problem = fitting(tmp_path, "u * v", 100 + NOISE, parameter)
    best = problem.fit(starts=[{"u": 10, "v": 10}])
    with pytest.warns(pnup.AccuracyWarning, match="NUTS"):
        assert np.ptp(best.draws(200)["u"]) > 10


def blowing_up(folder):
    """x′ = k·x² from 1 has a pole before t = 3 if k > 1/3."""
    model = [*parameters(x=1, k=1), rate("x", "k * x^2")]
    return fitting(folder, "x", 1 / (1 - 0.2 * TIMES), f"{SCALED}\nk|lin|0|1|0.2|1", model=model)


def test_a_failed_start_is_reported_and_loses_no_other(tmp_path, capsys):
    problem = blowing_up(tmp_path)
    best = problem.fit(starts=[{"k": 0.9}, {"k": 0.05}, {"k": 0.3}], progress=True)
    assert "3/3" in capsys.readouterr().err
    assert best.params["k"] == pytest.approx(0.2, rel=1e-5)
    assert list(best.starts.status) == ["converged", "converged", "failed"]
    assert "blows up" in best.starts.message[0]
    with pytest.raises(pnup.SolverError, match=r"All 1 starts failed.*blows up"):
        problem.fit(starts=[{"k": 0.9}])


@pytest.mark.slow
@pytest.mark.version_dependent
def test_dask_gives_the_same_starts(tmp_path):
    from distributed import Client

    problem = blowing_up(tmp_path)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        remote = problem.fit(starts=12, key=3, executor=client).starts
    local = problem.fit(starts=12, key=3).starts
    assert set(local.status) == {"converged", "failed"}
    assert remote.equals(local)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"starts": 0}, ValueError, "starts must be an integer"),
        ({"starts": []}, ValueError, "starts is empty"),
        ({"starts": [{"k1": 1000}]}, ValueError, "from 0.01 to 100"),
        ({"starts": [{"k3": 1}]}, ValueError, r"starts\[0\] names 'k3'"),
        ({"executor": 2}, TypeError, "distributed.Client"),
        ({"key": "a"}, TypeError, "key must be"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        read(tmp_path).fit(**options)
