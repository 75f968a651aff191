import warnings

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from tests.report.examples import PARAMS, TS, propagate
from tests.support import FINE, decay

# ArviZ divides by zero for a state that is known exactly at t0.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_arviz_summarizes_named_states_over_time_and_the_inputs(result):
    summary = az.summary(result.to_arviz(), round_to=6)
    times = ["0.0", "0.5", "1.0", "2.0"]
    assert list(summary.index) == [f"{s}[{t}]" for s in ("gut", "blood") for t in times] + ["k"]
    rows = [0, 1, 2, 4]
    assert_allclose(summary["mean"], [*result.mean[rows].T.ravel(), 1], atol=1e-3)
    assert_allclose(summary["sd"], [*result.std[rows].T.ravel(), 0.2], atol=1e-3)
    assert summary.loc["k", "r_hat"] < 1.01


def test_arviz_summarizes_the_result_itself(result):
    assert_allclose(az.summary(result, round_to=6)["mean"], result.mean.ravel(), atol=1e-3)


def test_each_draw_pairs_an_input_with_its_trajectory(result):
    draws = result.to_arviz(400, group="prior").prior
    assert dict(draws.sizes) == {"chain": 4, "draw": 100, "time": 4}
    assert_allclose(draws["blood"], 2 * np.exp(-draws["k"] * draws["time"]), atol=1e-7)


def test_no_variable_is_lost_to_a_clash_of_names():
    draws = propagate(names=["k", "time"]).to_arviz(8).posterior
    assert list(draws.data_vars) == ["k", "time_state", "k_input"]


def test_a_slash_in_a_name_stays_as_far_as_arviz_allows():
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = propagate(names=["mg/L", "sérum total"]).to_arviz(8)
    name = "mg/L" if az.__version__.startswith("0.") else "mg\N{DIVISION SLASH}L"
    assert (name == "mg/L") != any(r"as 'mg\u2215L'" in str(x.message) for x in caught)
    assert list(data.posterior.data_vars) == [name, "sérum total", "k"]
    assert az.summary(data, kind="stats").index[0] == f"{name}[0.0]"


def test_unnamed_and_dict_states_become_variables():
    assert propagate().to_arviz(8).posterior["y"].dims == ("chain", "draw", "time", "y_dim_0")
    result = pnup.propagate(
        lambda t, y, p: {key: decay(t, y[key], p) for key in y},
        {"b": 1, "a": 2},
        TS,
        PARAMS,
        solver=FINE,
    )
    assert_array_equal(result.to_arviz(8).posterior["a"].sel(time=0), 2)
