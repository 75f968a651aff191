import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnup_ppl as pnup
from tests.support import FINE, decay

# ArviZ divides by zero for a state that is known exactly at t0.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TS = [0, 0.5, 1, 1, 2]
PARAMS = {"k": dist.Gamma(25, 25)}


def propagate(y0=(1, 2), **options):
    return pnup.propagate(decay, y0, TS, PARAMS, solver=FINE, **options)


@pytest.fixture(scope="module")
def result():
    return propagate(names=["gut", "blood"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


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


def test_plot_draws_each_states_mean_and_band(result):
    axes, (low, high) = result.plot(prob=0.8), result.interval(0.8)
    assert [ax.get_ylabel() for ax in axes] == ["gut", "blood"]
    for i, ax in enumerate(axes):
        assert_array_equal(ax.lines[0].get_ydata(), result.mean[:, i])
        outline = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert set(outline) == {*low[:, i], *high[:, i]}


def test_plot_takes_axes_and_a_choice_of_states(result):
    _, ax = plt.subplots()
    assert result.plot(ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["gut", "blood"]
    (only,) = result.plot(states="blood")
    assert_array_equal(only.lines[0].get_ydata(), result.mean[:, 1])
    with pytest.raises(ValueError, match="states must be one of 'gut', 'blood'"):
        result.plot(states=["liver"])
    with pytest.raises(ValueError, match="ax holds 3 axes"):
        result.plot(plt.subplots(3)[1])


def test_repr_is_short_and_says_what_was_done(result):
    lines = repr(result).splitlines()
    assert len(lines) < 10
    assert lines[1:3] == [
        "  uncertain: k",
        "  Adaptive(tol=0.001) by Gauss 16, EK1(order=4, dt=0.02): 16 nodes, 100 steps",
    ]
    assert lines[-1].split()[:2] == ["blood", f"{2 * (1 + 2 / 25) ** -25:.4g}"]


def test_repr_of_a_solution():
    lines = repr(pnup.solve(decay, 1, TS, {"k": 1.0}, solver=FINE)).splitlines()
    assert lines[0] == "Solution over 5 times from 0 to 2, 100 steps"
    assert lines[-1].split()[:2] == ["y", "0.1353"]
