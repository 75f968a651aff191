"""JAX reads the nearest entry for an index out of bounds. A user's function must not."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import pnup_ppl as pnup
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.timing import read_timing
from tests.support import FINE, TS, decay

pytestmark = pytest.mark.unoptimised

PARAMS = {"k": dist.Gamma(25, 25)}


@pytest.fixture(scope="module")
def result():
    return pnup.propagate(decay, (1, 2), TS, PARAMS, solver=FINE, names=["gut", "blood"])


@pytest.mark.parametrize(
    "problem",
    [
        {"f": lambda t, y, p: [y[2], -y[1]]},
        {"f": jax.jit(lambda t, y, p: -p[2] * y)},
        {"y0": lambda p: [p[-3], 0]},
        {"solver": pnup.EK1(jumps=pnup.Jump(1.0, lambda t, y, p: [y[2], 0]))},
    ],
    ids=["state", "parameter", "y0", "jump"],
)
def test_the_models_functions_raise(problem):
    sound = {"f": lambda t, y, p: -y, "y0": [1, 2], "ts": TS, "params": np.ones(2)}
    with pytest.raises(IndexError, match=r"(?s)out of bounds.*indices count from 0"):
        pnup.solve(**sound | problem)
    assert jnp.arange(2)[2] == 1  # the program's own JAX is as it was


@pytest.mark.parametrize(
    "g",
    [
        lambda y: y[-1, 2],
        lambda y: y[200, 0],
        lambda y: y[np.array([0, 5])].sum(),
        lambda y: jnp.exp(y)[-1, 2],
    ],
)
def test_a_function_of_the_trajectory_raises(result, g):
    with pytest.raises(IndexError, match=r"(?s)out of bounds.*5 times first and then its 2 states"):
        result.expect(g)


def test_it_warns_where_jax_does_the_indexing(result):
    with pytest.warns(pnup.AccuracyWarning, match="^g reads index 5 of an axis of length 5"):
        result.expect(lambda y: jnp.exp(y)[np.array([0, 5])].sum())


def test_it_raises_on_a_traced_result_too(result, x64):
    with pytest.raises(IndexError, match="out of bounds"):
        jax.eval_shape(lambda x: x.expect(lambda y: y[-1, 2]), result)


def test_a_function_may_take_states_by_name(result):
    assert result.expect(lambda y: y["blood"][-1]) == pytest.approx(2 * 1.08**-25, rel=1e-3)


def solve(**problem):
    sound = {"f": lambda t, y, p: -y, "y0": [1, 2], "ts": TS, "params": {"to": np.array([1, 2])}}
    return pnup.solve(**sound | {"solver": pnup.EK1(1, dt=0.5)} | problem)


def put(y, index):
    return jnp.zeros(2).at[index].set(-y[0])


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, y, p: put(y, 2), "writes to index 2 of an axis of length 2"),
        (lambda t, y, p: put(y, -3), "writes to index -3 "),
        (lambda t, y, p: y.at[p["to"]].add(1), "writes to index 2 "),
        (lambda t, y, p: y.at[2].multiply(2), "writes to index 2 "),
        (lambda t, y, p: y.at[2].subtract(2), "writes to index 2 "),
        (lambda t, y, p: y.at[2].max(2), "writes to index 2 "),
        (lambda t, y, p: y.at[2].min(2), "writes to index 2 "),
        (lambda t, y, p: jax.ops.segment_sum(y, p["to"], 2), "writes to index 2 "),
        (lambda t, y, p: jax.jit(put)(y, p["to"][1]), "writes to index 2 "),
        (lambda t, y, p: jax.lax.cond(t > 1, lambda: y, lambda: put(y, 2)), "writes to index 2 "),
        (lambda t, y, p: -y[np.array([1, 7])], "reads index 7 of an axis of length 2"),
        (lambda t, y, p: jax.jit(lambda i: y[i.astype(int)])(1.0 * p["to"]), "reads index 2 "),
        (lambda t, y, p: -y[jnp.arange(2) + 1], "reads index 2 "),
        (lambda t, y, p: -y * y[p["to"][1]], "reads index 2 "),
        (lambda t, y, p: jax.vmap(lambda i: -y[i])(p["to"]), "reads index 2 "),
        (lambda t, y, p: -y * jnp.ones((5, 1))[p["to"], p["to"]], "index 1 of an axis of length 1"),
    ],
)
def test_indices_that_jax_lets_pass_warn(f, message):
    with pytest.raises(pnup.AccuracyWarning, match=rf"f\(t, y, params\) .*{message}.*from 0"):
        solve(f=f)


@pytest.mark.parametrize(
    ("problem", "usage"),
    [
        ({"y0": lambda p: put([1.0], 2)}, "y0"),
        ({"solver": pnup.EK1(jumps=pnup.Jump(lambda p: put([1.0], 2)))}, "jumps: times"),
        ({"solver": pnup.EK1(jumps=pnup.Jump(1.0, lambda t, y, p: put(y, 2)))}, "jumps: change"),
    ],
)
def test_the_other_functions_warn_too(problem, usage):
    with pytest.raises(pnup.AccuracyWarning, match=f"^{usage}.* writes to index 2 "):
        solve(**problem)


@pytest.mark.parametrize("run", [pnup.solve, functools.partial(pnup.ode, "y")])
def test_they_warn_while_jax_traces(run, x64):
    def f(t, y, p):
        return -p["k"] * y[p["to"]]

    with pytest.raises(pnup.AccuracyWarning, match="reads index 2 "):
        jax.eval_shape(lambda k: run(f, [1, 2], TS, {"k": k, "to": np.array([1, 2])}).mean, 1.0)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, p: put(y, -2) + y[p["to"] - 1] + y[-p["to"]],
        lambda t, y, p: y.at[p["to"]].get(mode="clip") + y.at[p["to"]].add(1, mode="clip"),
        lambda t, y, p: jax.vmap(lambda i: y[jnp.clip(i, 0, 1)])(p["to"]),
        lambda t, y, p: y.at[p["to"]].get(mode="fill", fill_value=0),
        lambda t, y, p: jnp.repeat(y, np.array([2, 0]), total_repeat_length=2),
        lambda t, y, p: jnp.roll(y, p["to"][1]) + jnp.sort(y) + jnp.pad(y, 1, "wrap")[2:],
        lambda t, y, p: y * jnp.interp(9.0, jnp.arange(2.0), y) * y[t.astype(int)],
        lambda t, y, p: jnp.linalg.solve(jnp.diag(y), y) + y.at[2:].set(0) + jnp.median(y),
        lambda t, y, p: y * jax.random.normal(jax.random.split(jax.random.key(0))[p["to"][0]]),
    ],
)
def test_sound_or_deliberate_indices_do_not_warn(f, x64, recwarn):
    times = read_timing(TS, None, ())
    problem = define_problem(f, [1, 2], times, {"to": np.array([1, 2])})
    assert problem.layout.size == 2
    assert not recwarn.list


def test_it_warns_exactly_when_numpy_would_raise(x64):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        index = tuple(rng.integers(-4, 4, (2, 2)))
        f = rng.choice([lambda t, y, i: y * y[i].sum(), lambda t, y, i: y.at[i].add(1)])
        try:
            np.ones((3, 4))[index]
        except IndexError:
            expected = 1
        else:
            expected = 0
        with warnings.catch_warnings(record=True, action="always") as caught:
            define_problem(f, np.ones((3, 4)), read_timing(TS, None, ()), index)
        assert len(caught) == expected
        outcomes.add(expected)
    assert outcomes == {0, 1}


HOURLY = np.linspace(1, 2, 24)


def fed(t, y, p):
    return jnp.asarray(HOURLY)[t.astype(int)] * p["k"] + 0 * y


def define(index, ts, t0=None):
    def f(t, y, p):
        return p[index(t)] - y

    return define_problem(f, 1.0, read_timing(ts, t0, ()), HOURLY)


@pytest.mark.parametrize(
    ("index", "ts", "t0"),
    [
        (lambda t: t.astype(int), [0, 24.01], None),
        (lambda t: t.astype(int), [25, 0], None),
        (lambda t: t.astype(int), [5], 25),
        (lambda t: jnp.round(t).astype(int), [0, 24], None),
        (lambda t: t.astype(int) % 28, [0, 240], None),
        (lambda t: jnp.searchsorted(np.arange(24), t), [0, 24], None),
        (lambda t: jax.jit(lambda t: (t / 2).astype(int))(t), [0, 50], None),
    ],
    ids=["just", "backwards", "t0", "rounded", "periodic", "searched", "jitted"],
)
def test_a_table_that_ends_before_the_solve_warns(index, ts, t0, x64):
    with pytest.raises(pnup.AccuracyWarning, match=r"reads index 2\d .* 24.*cover the whole solve"):
        define(index, ts, t0)


@pytest.mark.parametrize(
    ("index", "ts"),
    [
        (lambda t: t.astype(int), [0, 24]),
        (lambda t: t.astype(int), [24, 0]),
        (lambda t: t.astype(int), [3, 3]),
        (lambda t: (t / 0.1).astype(int), np.cumsum(np.full(24, 0.1))),
        (lambda t: (t / 0.1).astype(int), np.float32([0, 2.4])),
        (lambda t: ((t - 2020.1) * 24).astype(int), np.float32([2020.1, 2021.1])),
        (lambda t: t.astype(int) % 24, [0, 240]),
        (lambda t: jnp.clip(t.astype(int), 0, 23), [0, 240]),
        (lambda t: jnp.searchsorted(np.arange(25), t, side="right") - 1, [0, 24]),
    ],
)
def test_a_table_that_just_covers_it_does_not(index, ts, x64, recwarn):
    assert define(index, ts).layout.size == 1
    assert not recwarn.list


@pytest.mark.slow
def test_a_whole_table_gives_its_sum():
    assert pnup.solve(fed, 0.0, [0, 24], {"k": 1.0}).mean[-1] == pytest.approx(HOURLY.sum())


def fitted(ts, subjects=None):
    with numpyro.plate("subjects", subjects or 1, dim=-1):
        k = numpyro.sample("k", dist.LogNormal())
        if subjects:
            return pnup.ode("y", fed, 0.0, ts, {"k": k})
    return pnup.ode("y", fed, 0.0, ts, {"k": k[0]})


@pytest.mark.parametrize(
    "run",
    [
        lambda ts: pnup.solve(fed, 0.0, ts, {"k": 1.0}),
        lambda ts: pnup.propagate(fed, 0.0, jnp.asarray(ts), PARAMS),
        lambda ts: pnup.propagate_model(fitted, (ts,), posterior={"k": np.ones((5, 1))}),
        lambda ts: pnup.propagate_model(fitted, (np.stack([ts / 2, ts]), 2)),
    ],
    ids=["solve", "propagate", "forecast", "subjects"],
)
def test_every_entry_point_warns_of_a_short_table(run):
    with pytest.raises(pnup.AccuracyWarning, match="cover the whole solve"):
        run(np.array([0.0, 30.0]))


@pytest.mark.slow
def test_a_table_of_doses_must_have_one_for_each_time():
    def dosed(times):
        doses = pnup.Jump(times, lambda t, y, p: jnp.array([1.0, 2.0])[(t / 0.5).astype(int) - 1])
        return solve(f=lambda t, y, p: 0 * y, y0=0.0, solver=pnup.EK1(1, dt=0.5, jumps=doses))

    assert dosed([0.5, 1.0]).mean[-1] == pytest.approx(3)
    with pytest.raises(pnup.AccuracyWarning, match=r"^jumps: change.* reads index 2 "):
        dosed([0.5, 1.0, 1.5])
