"""The scout, which `Classical()` runs, against closed forms and SciPy."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.solvers import scout_solver
from tests.solvers.systems import by_scipy, error_by_range, linear, linear_params
from tests.support import TS, decay, slow

pytestmark = pytest.mark.unoptimised

ROTATION = np.array([[0.0, 1], [-1, 0]])


def solve_linear(matrix, y0, ts=TS, **options):
    return pnup.solve(linear, y0, ts, linear_params(matrix), solver=pnup.Classical(**options))


def exact(matrix, y0, ts=TS):
    return expm(np.multiply.outer(ts - ts[0], matrix)) @ y0


@pytest.fixture
def stiff_nodes(monkeypatch):
    """The inputs at which the Rosenbrock method has run."""
    seen, solve_nodes = [], scout_solver.solve_nodes

    def watched(nodes, *others, **options):
        ends = solve_nodes(nodes, *others, **options)
        seen.extend(nodes.inputs[ends.solutions.stiff])
        return ends

    monkeypatch.setattr(scout_solver, "solve_nodes", watched)
    return seen


@pytest.mark.parametrize("seed", range(12))
def test_random_linear_systems_with_rates_over_nine_decades(seed):
    rng = np.random.default_rng(seed)
    basis = np.eye(2) + rng.uniform(-0.5, 0.5, (2, 2))
    rates = np.array([rng.normal(), -(10 ** rng.uniform(0, 9))])
    y0, rtol = rng.normal(size=2), 10.0 ** -rng.integers(4, 8)
    ts = np.r_[0, np.sort(rng.uniform(0, 2, 4))]
    solution = solve_linear(basis * rates @ np.linalg.inv(basis), y0, ts, rtol=rtol)
    truth = (np.exp(np.outer(ts, rates)) * np.linalg.solve(basis, y0)) @ basis.T
    assert (abs(solution.mean - truth) <= 10 * rtol * abs(truth).max(axis=0)).all()
    assert solution.num_steps < 1000
    assert_array_equal(solution.std, 0)


@pytest.mark.parametrize(("stiffness", "order"), [(1.0, 5), (1e7, 4)])
def test_the_steps_show_each_methods_order(stiffness, order, stiff_nodes):
    """The estimate of a step's error falls as h to the order, so the steps grow by its root."""

    def f(t, y, p):
        return [y[1], -jnp.sin(y[0]), -p * y[2]]

    ts, steps = 50 * TS, []
    truth = by_scipy(lambda t, y, p: [y[1], -jnp.sin(y[0])], [1.0, 0], ts, rtol=1e-13)
    for rtol in (1e-7, 1e-10):
        solver = pnup.Classical(rtol=rtol, atol=[rtol, rtol, 1e-3])
        solution = pnup.solve(f, [1.0, 0, 1], ts, stiffness, solver=solver)
        assert_allclose(solution.mean[:, :2], truth, rtol=0, atol=300 * rtol)
        steps.append(solution.num_steps)
    assert_allclose(steps[1] / steps[0], 1000 ** (1 / order), rtol=0.1)
    assert bool(stiff_nodes) == (order == 4)


@pytest.mark.parametrize("rate", [1.0, slow(1e6)])
def test_outputs_within_a_step_are_accurate_where_a_fast_state_follows_a_slow_one(rate):
    ts = np.linspace(0, 100, 9001)
    solution = pnup.solve(
        lambda t, y, p: -p * (y - 2 - jnp.cos(t)) - jnp.sin(t), 3, ts, rate, solver=pnup.Classical()
    )
    assert solution.num_steps < len(ts)
    assert_allclose(solution.mean, 2 + np.cos(ts), rtol=1e-5)


def test_output_times_do_not_move_the_steps():
    ts = np.array([0, 1.0, 1.0, 1.0001, 2])
    one, other = (solve_linear(9 * ROTATION, [1, 0], x) for x in (TS, ts))
    assert one.num_steps == other.num_steps
    assert_allclose(other.mean[[1, 2, 4]], one.mean[[2, 2, 4]], rtol=1e-14)


@pytest.mark.parametrize("rate", [3.0, 1e6])
def test_units_of_state_and_time_do_not_matter(rate):
    matrix, units = np.array([[-1.0, 0.5], [2, -rate]]), np.array([1e-9, 1e12])
    scaled = solve_linear(units[:, None] * matrix / units / 3e7, units * [1, 2], TS * 3e7)
    assert_allclose(scaled.mean / units, exact(matrix, [1, 2]), rtol=1e-5)


def test_decreasing_times():
    ts = 3 - TS
    for matrix in (ROTATION, np.array([[1.0, 0], [-1e6, 1e6]])):
        assert_allclose(solve_linear(matrix, [1, 0], ts).mean, exact(matrix, [1, 0], ts), atol=1e-5)


@pytest.mark.parametrize(
    "problem",
    [problems.robertson(), problems.hires(), problems.stiff_van_der_pol()],
    ids=["Robertson", "HIRES", "Van der Pol"],
)
@pytest.mark.slow
def test_stiff_problems_match_radau(problem):
    solution = pnup.solve(*problem, solver=pnup.Classical())
    truth = by_scipy(*problem, method="Radau", rtol=1e-9, atol=1e-13)
    assert error_by_range(solution.mean, truth) < 1e-4
    assert solution.num_steps < 3000


@pytest.mark.slow
@pytest.mark.version_dependent
def test_only_the_stiff_nodes_take_the_stiff_method_in_any_chunk(stiff_nodes):
    def f(t, y, p):
        return [-y[0], 10**p * (y[0] - y[1])]

    one, other = (
        pnup.propagate(
            f,
            [1, 1],
            TS,
            dist.Uniform(0.5, 7),
            rule=pnup.QuasiMonteCarlo(300),
            solver=pnup.Classical(),
            chunk_size=size,
        )
        for size in (None, 7)
    )
    rates = 10 ** one.nodes["params"][:, None]
    truth = (rates * np.exp(-TS) - np.exp(-rates * TS)) / (rates - 1)
    assert_allclose(one.component_means[..., 1], truth, rtol=1e-5)
    assert_allclose(other.component_means, one.component_means, rtol=1e-6)
    assert 2 < min(stiff_nodes) < 4


@pytest.mark.slow
def test_a_stiff_problem_with_doses_and_a_switch():
    def f(t, y, p):
        exchange = 1e6 * (y[0] - y[1])
        return [jnp.where(t > 1.2, 4.0, 0.0) - exchange - y[0], exchange - y[1]]

    solver = pnup.Classical(jumps=pnup.Jump(0.5, [2.0, 0.0]))
    whole = pnup.solve(f, [1.0, 0.0], TS, solver=solver).mean.sum(axis=1)
    infused = -4 * np.expm1(-np.maximum(TS - 1.2, 0))
    assert_allclose(whole, np.exp(-TS) + 2 * (TS >= 0.5) * np.exp(0.5 - TS) + infused, rtol=1e-5)


@pytest.mark.parametrize("rate", [3.0, 1e6])
@pytest.mark.slow
@pytest.mark.version_dependent
def test_gradients_by_either_method(x64, rate):
    def solved(x):
        def f(t, y, p):
            return [-p[0] * y[0], p[1] * (y[0] - y[1])]

        params = x[:2] * np.array([1, rate])
        return pnup.solve(f, [x[2], 0], TS, params, solver=pnup.Classical(rtol=1e-8)).mean[:, 1]

    def closed_form(x):
        slow, fast = x[0], x[1] * rate
        return x[2] * fast / (fast - slow) * (jnp.exp(-slow * TS) - jnp.exp(-fast * TS))

    x = np.array([0.7, 1.0, 2.0])
    assert_allclose(jax.jit(jax.jacrev(solved))(x), jax.jacfwd(closed_form)(x), atol=1e-6)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (lambda t, y, p: y**2, {}, r"blows up at t = 1\b"),
        (lambda t, y, p: jnp.log(1.3 - t), {}, r"NaN or infinite after t = 1\.3\b"),
        (lambda t, y, p: y**2, {"max_steps": 5}, "max_steps was used up"),
        (lambda t, y, p: y / t, {}, "y0 or f is not finite"),
    ],
)
@pytest.mark.slow
def test_each_failure_has_its_message(f, options, message):
    with pytest.raises(pnup.SolverError, match=message):
        pnup.solve(f, 1.0, TS, solver=pnup.Classical(**options))


@pytest.mark.slow
def test_a_second_wave_from_below_atol_warns_and_a_second_dose_does_not():
    def f(t, y, p):
        return jnp.where(t < 100, -1, p[0]) * y + jnp.where(t < 100, 0, p[1])

    ts = [0, 100.0, 200]
    with pytest.warns(pnup.AccuracyWarning, match="fell below atol.*atol=0"):
        pnup.solve(f, 1.0, ts, np.array([1.0, 0]), solver=pnup.Classical(atol=1e-12))
    careful = pnup.solve(f, 1.0, ts, np.array([1.0, 0]), solver=pnup.Classical(atol=0))
    assert_allclose(careful.mean[-1], 1, rtol=1e-4)
    by_default = pnup.solve(f, 1.0, ts, np.array([1.0, 0]), solver=pnup.Classical())
    assert_allclose(by_default.mean[-1], 1, rtol=5e-3)
    dosed = pnup.solve(f, 1.0, ts, np.array([-1.0, 3]), solver=pnup.Classical())
    assert_allclose(dosed.mean[-1], 3, rtol=1e-5)


@pytest.mark.slow
def test_a_field_without_a_derivative_is_solved_explicitly(x64):
    def f(t, y, p):
        return jax.pure_callback(np.negative, y, y, vmap_method="expand_dims")

    solve = jax.jit(lambda y0: pnup.solve(f, y0, TS, solver=pnup.Classical()).mean)
    assert_allclose(solve(2.0), 2 * np.exp(-TS), rtol=1e-6)


@pytest.mark.slow
def test_it_needs_no_diffrax():
    script = (
        "import sys; sys.modules['diffrax'] = None; import pnup_ppl as pnup; "
        "print(pnup.solve(lambda t, y, p: -y, 1.0, [0, 1], solver=pnup.Classical()).mean[-1])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert_allclose(float(printed), np.exp(-1), rtol=1e-6)


def test_the_default_rule_counts_its_solves_as_the_scouts():
    result = pnup.propagate(decay, 1.0, TS, {"k": dist.Uniform(0, 2)}, solver=pnup.Classical())
    assert_allclose(result.mean[1:], -np.expm1(-2 * TS[1:]) / (2 * TS[1:]), atol=3e-4)
    assert result.num_filter_solves == 0
    assert result.num_scout_solves >= result.num_solves
