"""Fields that are singular, kinked or unusually written, and solves that cannot end well."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pnup_ppl as pnup
from tests.solvers.systems import by_scipy, error_by_range
from tests.support import TS

pytestmark = pytest.mark.unoptimised

TIMES = np.linspace(0, 4, 41)


def roots(t, y, p):
    """A tank, a Hill response to it, and a state that the tank's power feeds."""
    level = y[0]
    return [p[0] - jnp.sqrt(level), level ** p[1] / (0.3 + level ** p[1]) - y[1], level ** p[1]]


@pytest.mark.parametrize("exponent", [0.3, 2.0, 2.5])
def test_roots_and_hill_terms_from_zero(exponent):
    params = np.array([1.0, exponent])
    solution, truth = (
        pnup.solve(roots, np.zeros(3), TIMES, params),
        by_scipy(roots, np.zeros(3), TIMES, params),
    )
    assert error_by_range(solution.mean, truth) < 1e-6


@pytest.mark.parametrize("solver", [pnup.EK1(), pnup.Classical(rtol=1e-7)], ids=["EK1", "scout"])
def test_a_tank_drains_to_zero_and_stays_there(solver):
    params = np.array([0.0, 2.5])
    drained = pnup.solve(roots, [1, 0, 0], TIMES, params, solver=solver)
    assert_allclose(drained.mean[:, 0], np.maximum(1 - TIMES / 2, 0) ** 2, atol=1e-6)
    assert_allclose(drained.mean[-1, 2], 1 / 3, rtol=1e-6)
    assert not pnup.solve(roots, np.zeros(3), TIMES, params, solver=solver).mean.any()


@pytest.mark.slow
def test_a_hill_term_from_zero_with_fixed_steps():
    def f(t, y, p):
        return [1, y[0] ** 2.5]

    solution = pnup.solve(f, [0, 0], TS, solver=pnup.EK1(dt=0.01))
    assert_allclose(solution.mean[:, 1], TS**3.5 / 3.5, atol=1e-6)


@pytest.mark.slow
def test_a_long_chain_from_zero_into_a_hill_term():
    def f(t, y, p):
        return jnp.hstack([-3 * y[0], 3 * (y[:6] - y[1:7]), y[6] ** 2.5 - y[7]])

    y0 = np.eye(8)[0]
    assert error_by_range(pnup.solve(f, y0, TIMES).mean, by_scipy(f, y0, TIMES)) < 1e-6


@pytest.mark.slow
@pytest.mark.version_dependent
def test_kinks_at_the_start_and_on_the_way():
    def f(t, y, p):
        x, v, z = y
        return [v, 1 - x - 0.3 * abs(v) * v, jnp.maximum(v, 0) - jnp.clip(z, 0, 0.3)]

    ts = 3 * TIMES
    truth = by_scipy(f, np.zeros(3), ts, max_step=0.05)
    assert error_by_range(pnup.solve(f, np.zeros(3), ts).mean, truth) < 1e-5


@pytest.mark.slow
def test_a_state_switches_another_on_from_zero():
    solution = pnup.solve(lambda t, y, p: [1e5, jnp.where(y[0] > 1.234e5, 1e4, 0)], [0, 0], TIMES)
    assert_allclose(solution.mean[:, 1], 1e4 * np.maximum(TIMES - 1.234, 0), rtol=1e-6)


@pytest.mark.slow
def test_a_dict_state_with_a_dict_of_tolerances():
    def f(t, y, p):
        return {"slow": -y["slow"], "fast": -5 * y["fast"]}

    y0, solver = {"slow": 1.0, "fast": np.ones(2)}, pnup.EK1(atol={"fast": 1e-12, "slow": 1e-7})
    solution = pnup.solve(f, y0, TS, solver=solver)
    assert_allclose(solution.mean["slow"], np.exp(-TS), rtol=1e-6)
    assert_allclose(solution.mean["fast"][:, 1], np.exp(-5 * TS), rtol=1e-6)
    with pytest.raises(ValueError, match=r"atol has the keys \['slow'\].*'fast'"):
        pnup.solve(f, y0, TS, solver=pnup.EK1(atol={"slow": 1e-7}))
    with pytest.raises(ValueError, match="atol has 2 entries, but there are 3 states"):
        pnup.solve(f, y0, TS, solver=pnup.EK1(atol=[1e-7, 1e-7]))


class Field(eqx.Module):
    layer: eqx.nn.Linear

    def __call__(self, t, y, params):
        return self.layer(y)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_an_equinox_module_as_the_field_and_its_gradient(x64):
    field, y0 = (
        Field(eqx.nn.Linear(2, 2, use_bias=False, key=jax.random.key(0))),
        np.array([1.0, 2]),
    )

    def total(field):
        solution = pnup.solve(field, y0, TS)
        return solution.mean[-1].sum(), solution

    gradient, solution = eqx.filter_jit(eqx.filter_grad(total, has_aux=True))(field)
    weight = np.asarray(field.layer.weight)
    assert_allclose(solution.mean, expm(np.multiply.outer(TS, weight)) @ y0, rtol=1e-6)
    expected = jax.grad(lambda w: (jax.scipy.linalg.expm(2 * w) @ y0).sum())(weight)
    assert_allclose(gradient.layer.weight, expected, rtol=1e-5)


def doomed(t, y, case):
    """One compiled kernel for every way to fail."""
    slopes = [
        y**2,
        jnp.exp(y),
        jnp.log(1.25 - t),
        jnp.where(y < 0.5, jnp.nan, -1),
        -1 / y,
        -jnp.sign(y),
        jnp.log(-y),
    ]
    return jnp.stack(slopes)[case]


@pytest.mark.parametrize("solver", [pnup.EK1, pnup.Classical])
@pytest.mark.parametrize(
    ("case", "message", "time"),
    [
        (0, "blows up", 1),
        (1, "blows up", np.exp(-1)),
        (2, "became NaN", 1.25),
        (3, "became NaN", 0.5),
        (4, "step size vanished.*jumps", 0.5),
        (6, "y0 or f is not finite", 0),
    ],
)
def test_each_failure_has_its_own_message_and_time(solver, case, message, time):
    with pytest.raises(pnup.SolverError, match=message) as caught:
        pnup.solve(doomed, 1.0, TS, np.array(case), solver=solver(max_steps=20_000))
    assert_allclose(float(re.search(r"t = (\d+(\.\d+)?)", str(caught.value))[1]), time, atol=1e-4)


@pytest.mark.parametrize("solver", [pnup.EK1, pnup.Classical])
def test_a_state_rests_on_its_threshold(solver):
    solution = pnup.solve(doomed, 1.0, TS, np.array(5), solver=solver(max_steps=20_000))
    assert_allclose(solution.mean, np.maximum(1 - TS, 0), rtol=1e-12)


def test_chatter_at_a_switch_that_no_solver_sees_has_its_own_message_and_time():
    def hidden_sign(t, y, p):
        return -jnp.arctan2(y, 0.0) / (np.pi / 2)

    with pytest.raises(pnup.SolverError, match=r"max_steps was used up.*jumps") as caught:
        pnup.solve(hidden_sign, 1.0, TS, solver=pnup.EK1(max_steps=20_000))
    assert_allclose(float(re.search(r"t = (\d+(\.\d+)?)", str(caught.value))[1]), 1, atol=1e-4)


@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-4, 1e-10])
def test_no_tolerance_crosses_a_pole(rtol):
    with pytest.raises(pnup.SolverError, match="blows up"):
        pnup.solve(doomed, 1.0, TS, np.array(0), solver=pnup.EK1(rtol=rtol))


def test_a_failure_in_decreasing_time_names_the_users_time():
    with pytest.raises(pnup.SolverError, match=r"blows up at t = 1\."):
        pnup.solve(doomed, -1.0, TS[::-1], np.array(0))
