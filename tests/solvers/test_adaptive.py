"""Adaptive steps against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import pnup_ppl as pnup
from pnup_ppl import problems
from tests.solvers.systems import by_scipy, error_by_range, linear, linear_params
from tests.support import TS, decay

pytestmark = pytest.mark.unoptimised

ROTATION = np.array([[0.0, 1], [-1, 0]])


def solve_linear(matrix, y0, ts=TS, offset=0.0, **options):
    return pnup.solve(linear, y0, ts, linear_params(matrix, offset), solver=pnup.EK1(**options))


def exact(matrix, y0, ts=TS):
    return expm(np.multiply.outer(ts - ts[0], matrix)) @ y0


def test_the_steps_follow_the_problem_and_the_tolerance():
    counts = []
    for frequency, rtol in [(1.0, 1e-6), (30.0, 1e-6), (30.0, 1e-9)]:
        solution = solve_linear(frequency * ROTATION, [1, 0], rtol=rtol)
        assert_allclose(solution.mean[:, 0], np.cos(frequency * TS), rtol=0, atol=rtol)
        counts.append(solution.num_steps)
    assert counts[0] < counts[1] < counts[2]
    assert solution.diffusion is None


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_random_linear_systems_meet_the_tolerance_and_their_own_std(seed, smooth):
    rng = np.random.default_rng(seed)
    matrix, y0 = 2 * rng.normal(size=(2, 2)), rng.normal(size=2)
    ts, rtol = np.r_[0, np.sort(rng.uniform(0, 2, 4))], 10.0 ** -rng.integers(4, 9)
    solution, truth = solve_linear(matrix, y0, ts, rtol=rtol, smooth=smooth), exact(matrix, y0, ts)
    error = abs(solution.mean - truth)
    assert (error <= rtol * abs(truth).max(axis=0)).all()
    assert (error <= 4 * solution.std + 1e-15).all()
    assert (solution.std <= 100 * rtol * abs(truth).max(axis=0)).all()
    assert_array_equal(solution.std[0], 0)


def test_the_smoother_narrows_the_filter_and_ends_where_it_does():
    filtered, smoothed = (solve_linear(3 * ROTATION, [1, 0], smooth=x) for x in (False, True))
    assert filtered.num_steps == smoothed.num_steps
    assert (smoothed.std[1:-1] < filtered.std[1:-1]).all()
    assert_allclose(smoothed.mean[-1], filtered.mean[-1], rtol=1e-9)
    assert_allclose(smoothed.covariance[-1], filtered.covariance[-1], rtol=1e-3)


@pytest.mark.parametrize("smooth", [False, True])
def test_output_times_do_not_move_the_steps(smooth):
    ts = np.array([0, 1.0, 1.0, 1.0001, 2])
    one, other = (solve_linear(ROTATION, [1, 0], x, smooth=smooth) for x in (TS, ts))
    assert one.num_steps == other.num_steps
    assert_allclose(other.mean[[1, 2, 4]], one.mean[[2, 2, 4]], rtol=1e-14)
    assert_allclose(other.std[[1, 2, 4]], one.std[[2, 2, 4]], rtol=1e-9)


@pytest.mark.slow
def test_far_more_outputs_than_steps():
    ts = np.linspace(0, 2, 3001)
    assert_allclose(pnup.solve(decay, 1, ts, {"k": 1.0}).mean, np.exp(-ts), rtol=1e-6)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
@pytest.mark.version_dependent
def test_no_array_grows_with_the_steps(x64, smooth):
    solver = pnup.EK1(smooth=smooth, max_steps=10**8)
    solve = jax.jit(lambda k: pnup.solve(decay, 1.0, TS, {"k": k}, solver=solver).std.sum())
    assert solve.lower(1.0).compile().memory_analysis().temp_size_in_bytes < 100_000


@pytest.mark.parametrize(
    ("problem", "atol", "peer_steps"),
    [
        (problems.lotka_volterra(problems.known), None, 214),
        (problems.robertson(), 1e-10, 5700),
        (problems.robertson(), None, 5700),
        (problems.hires(), None, 897),
        (problems.stiff_van_der_pol(), None, 4835),
    ],
    ids=["Lotka-Volterra", "Robertson with atol", "Robertson", "HIRES", "Van der Pol"],
)
@pytest.mark.slow
def test_stiff_problems_match_radau_in_few_steps(problem, atol, peer_steps):
    """`peer_steps` are those of probdiffeq's EK1 at order 4 and rtol 1e-6."""
    solution = pnup.solve(*problem, solver=pnup.EK1(atol=atol))
    truth = by_scipy(*problem, method="Radau", rtol=1e-9, atol=1e-13)
    assert error_by_range(solution.mean, truth) < 1e-4
    assert solution.num_steps <= 1.5 * peer_steps


@pytest.mark.slow
def test_robertson_with_uncertain_rates_matches_scipy_at_the_same_nodes():
    f, y0, ts, rates = problems.robertson()
    priors = {name: dist.LogNormal(np.log(rate), 0.3) for name, rate in rates.items()}
    result = pnup.propagate(f, y0, ts, priors, rule=pnup.Gauss(2))
    nodes = [{name: x[i] for name, x in result.nodes.items()} for i in range(8)]
    truth = np.array([by_scipy(f, y0, ts, node, "LSODA", 1e-9) for node in nodes])
    assert error_by_range(result.mean, truth.mean(axis=0)) < 1e-5
    assert error_by_range(result.std, truth.std(axis=0)) < 1e-5


@pytest.mark.slow
def test_ten_million_people_beside_a_fraction():
    def f(t, y, p):
        susceptible, infected, caution = y
        cases = 0.5 * (1 - caution) * susceptible * infected / 1e7
        return [-cases, cases - infected / 6, infected / 1e7 * (1 - caution) - 0.05 * caution]

    ts, y0 = np.linspace(0, 200, 41), [1e7, 10, 0]
    solution, truth = pnup.solve(f, y0, ts), by_scipy(f, y0, ts)
    assert error_by_range(solution.mean, truth) < 1e-6
    assert (solution.std < 1e-4 * np.ptp(truth, axis=0)).all()
    assert solution.num_steps < 1000


@pytest.mark.parametrize("units", [(1e7, 1e-3), (1e-20, 1e-20), (1e-9, 1e12)])
@pytest.mark.parametrize("second", [1e-30, 3.15e7])
def test_units_of_state_and_time_do_not_matter(units, second):
    matrix, units = np.array([[-1.0, 0.5], [2, -3]]), np.array(units)
    plain = solve_linear(matrix, [1, 2])
    scaled = solve_linear(units[:, None] * matrix / units / second, units * [1, 2], TS * second)
    assert scaled.num_steps == plain.num_steps
    assert_allclose(scaled.mean / units, plain.mean, rtol=1e-9)
    assert_allclose(scaled.std / units, plain.std, rtol=1e-3)


@pytest.mark.parametrize("dose", [1e-15, 1e15])
def test_a_state_that_starts_at_zero_is_accurate_on_any_scale(dose):
    matrix = np.array([[-5.0, 0], [5, -1]])
    assert_allclose(solve_linear(matrix, [dose, 0]).mean, exact(matrix, [dose, 0]), rtol=1e-6)


def test_a_late_origin_of_time():
    ts = 1.8e9 + 3600 * TS
    assert_allclose(solve_linear(ROTATION / 3600, [1, 0], ts).mean[:, 0], np.cos(TS), atol=1e-6)


@pytest.mark.slow
def test_each_state_has_its_own_atol():
    matrix = np.diag([-0.1, -8.0])
    careless, careful = (solve_linear(matrix, [1, 1], atol=x) for x in ([0, 1e-3], [1e-3, 0]))
    assert careless.num_steps < careful.num_steps / 2
    assert_allclose(careless.mean, exact(matrix, [1, 1]), atol=1e-3)
    assert_allclose(careful.mean[:, 1], np.exp(-8 * TS), rtol=1e-5)


@pytest.mark.slow
def test_decreasing_times():
    ts = 3 - TS
    assert_allclose(solve_linear(ROTATION, [1, 0], ts).mean, exact(ROTATION, [1, 0], ts), atol=1e-6)
    for solver in (pnup.EK1(), pnup.EK1(dt=0.01)):
        solution = pnup.solve(lambda t, y, p: t * y, 1.0, ts, solver=solver, t0=3.5)
        assert_array_equal(solution.ts, ts)
        assert_allclose(solution.mean, np.exp((ts**2 - 3.5**2) / 2), rtol=1e-6)


@pytest.mark.slow
def test_periodic_forcing_is_not_aliased():
    solution = pnup.solve(lambda t, y, p: jnp.cos(2 * jnp.pi * t), 5.0, [0, 64.5, 128])
    assert_allclose(solution.mean, 5, atol=1e-5)


@pytest.mark.slow
def test_max_dt_finds_a_narrow_smooth_pulse():
    def dosed(t, y, p):
        return -y + jax.scipy.stats.norm.pdf(t, 1, 0.001)

    solution = pnup.solve(dosed, 1.0, [0, 2], solver=pnup.EK1(max_dt=0.004))
    assert_allclose(solution.mean[-1], np.exp(-2) + np.exp(-1 + 5e-7), rtol=1e-6)


def test_an_absent_population_is_not_seeded():
    solution = solve_linear([[-1, -5], [0, 40]], [0.1, 0], offset=[1, 0])
    assert_array_equal(solution.mean[:, 1], 0)
    assert_allclose(solution.mean[:, 0], 1 - 0.9 * np.exp(-TS), rtol=1e-6)


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.slow
def test_a_second_wave_from_below_atol_warns_and_is_right_without_it(latent):
    matrices = [[[-latent, c], [latent, (1 - latent) * c - 1]] for c in (0.0, 2.0)]
    matrices = np.array(matrices) * [[latent], [1]]
    ts, y0 = np.array([0, 100.0, 200]), [0, 1]

    def f(t, y, p):
        return jnp.where(t < 100, p[0], p[1]) @ y

    with pytest.warns(pnup.AccuracyWarning, match="fell below atol.*atol=0"):
        assert pnup.solve(f, y0, ts, matrices, solver=pnup.EK1(atol=1e-12)).coarse
    exact = expm(100 * matrices[1]) @ expm(100 * matrices[0]) @ y0
    assert_allclose(pnup.solve(f, y0, ts, matrices, solver=pnup.EK1(atol=0)).mean[-1], exact, 1e-4)
    # The default atol follows a trough of 43 decades, but not one of 87.
    by_default = pnup.solve(f, y0, ts, matrices)
    assert (abs(by_default.mean[-1] - exact) <= 3 * by_default.std[-1]).all()
    with pytest.warns(pnup.AccuracyWarning, match="fell below atol.*atol=0"):
        pnup.solve(f, y0, ts, 2 * matrices)


@pytest.mark.slow
def test_a_node_that_has_ended_is_not_judged_by_the_steps_of_others():
    def f(t, y, p):
        return [jnp.where(t < 1.99, -40, 40) * y[0], jnp.cos(p * t)]

    solver = pnup.EK1(order=2, rtol=1e-4)
    result = pnup.propagate(f, [1, 0], TS, dist.Uniform(0, 500), rule=pnup.Gauss(4), solver=solver)
    assert result.coarse_weight == 0


def test_a_stabilised_system_decays_without_a_warning():
    solution = solve_linear([[1, -3], [3, -4]], [1, 0], 100 * TS)
    assert_allclose(solution.mean[1:], 0, atol=1e-11)


@pytest.mark.slow
def test_a_state_that_is_only_rounding_noise_does_not_stall_the_steps():
    solution = solve_linear([[-1, 0, 0], [0, -1, 0], [1 / 3, -1, 0]], [3e7, 1e7, 0])
    assert solution.num_steps < 100
    assert_allclose(solution.mean[:, 2], 0, atol=1e-6)


@pytest.mark.slow
def test_constant_calibration_with_adaptive_steps_is_right_or_fails():
    solution = solve_linear(5 * ROTATION, [1, 0], calibration="constant")
    assert_allclose(solution.mean[:, 0], np.cos(5 * TS), atol=1e-6)
    assert solution.diffusion > 0
    with pytest.raises(pnup.SolverError, match="calibration='dynamic'"):
        pnup.solve(*problems.stiff_van_der_pol(), solver=pnup.EK1(calibration="constant"))


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_draws_have_the_solvers_std(smooth):
    solver = pnup.EK1(order=2, rtol=1e-3, smooth=smooth, jumps=pnup.Jump(0.7, 1.0))
    result = pnup.propagate(decay, 1.0, TS, {"k": 2.0}, solver=solver)
    white = (result.sample(0, 4096) - result.mean)[:, 1:] / result.std[1:]
    # Four standard errors of 4,096 draws.
    assert_allclose(white.mean(axis=0), 0, atol=0.063)
    assert_allclose(white.std(axis=0), 1, atol=0.045)


def oscillator(t, y, p):
    frequency = jnp.where(p["u"] > 0.99, p["hard"], 2.0)
    return [frequency * y[1], -frequency * y[0]]


def propagate_with_hard_nodes(hard):
    params, solver = {"u": dist.Uniform(0, 1), "hard": hard}, pnup.EK1(order=2, rtol=1e-5)
    return pnup.propagate(
        oscillator, [1, 0], TS, params, rule=pnup.QuasiMonteCarlo(256), solver=solver
    )


def test_a_hard_node_among_easy_ones():
    result = propagate_with_hard_nodes(60.0)
    frequencies = np.where(result.nodes["u"] > 0.99, 60, 2)
    assert frequencies.max() == 60
    assert_allclose(result.component_means[..., 0], np.cos(np.outer(frequencies, TS)), atol=1e-3)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_hard_nodes_are_finished_under_jit_too(x64):
    plain, jitted = propagate_with_hard_nodes(60.0), jax.jit(propagate_with_hard_nodes)(60.0)
    assert_allclose(jitted.component_means, plain.component_means, atol=1e-6)
