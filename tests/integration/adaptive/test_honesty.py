"""The true error is under three times the estimate, and convergence is never claimed far off."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.integration.adaptive import suite


def assert_honest(runs):
    errors, estimates, tols = np.transpose(runs)
    assert (errors < 3 * np.maximum(estimates, suite.TRUTHS_ERROR)).mean() >= 0.95
    assert not ((estimates <= tols) & (errors > 10 * tols)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a narrow window", "kink, oblique", 357])
def test_the_stored_moments_are_those_of_the_closed_form(name):
    assert_allclose(suite.truth(name), suite.compute_truth(name), rtol=0, atol=suite.TRUTHS_ERROR)


@pytest.mark.slow
def test_the_estimate_is_honest_over_seeds_tolerances_and_budgets(x64):
    runs = []
    for name in suite.CASES:
        for seed, (tol, budget) in enumerate(
            [(1e-2, 50_000), (1e-3, 50_000), (1e-3, 500), (3e-3, 5000)]
        ):
            error, found, solves = suite.run_without_solver(name, tol, budget, seed)
            assert solves <= budget
            runs.append((error, found.error, tol))
    assert_honest(runs)


def test_equally_spaced_grids_do_not_agree_on_a_jump_at_the_median(x64):
    error, found, _ = suite.run_without_solver("bistable, at the median", 1e-2, 50_000, seed=0)
    assert error < 3 * found.error


@pytest.mark.parametrize("seed", [0, 5, 9])
def test_an_error_that_all_blocks_of_a_sequence_share_is_seen(seed, x64):
    error, found, _ = suite.run_without_solver("interaction of four in eight", 1e-3, 10**6, seed)
    assert error < 3 * found.error <= 3e-3


@pytest.mark.parametrize("seed", [6, 7])
def test_grids_go_on_where_sobol_points_fail(seed, x64):
    error, found, _ = suite.run_without_solver("zero at small rules' nodes", 1e-3, 10**6, seed)
    assert max(error, found.error) <= 1e-3


@pytest.mark.slow
def test_the_estimate_is_honest_on_random_problems(x64):
    runs = []
    for seed in suite.SEEDS:
        error, found, _ = suite.run_without_solver(seed, 3e-3, 10_000, seed)
        runs.append((error, found.error, 3e-3))
    assert_honest(runs)


@pytest.mark.slow
def test_the_estimate_is_honest_through_the_solver():
    runs = []
    for name, case in suite.CASES.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = pnup.propagate(*case.problem, rule=pnup.Adaptive(3e-3, 5000))
        assert any("did not converge" in str(x.message) for x in caught) != result.converged
        runs.append(
            (suite.true_error(name, result.mean, result.std), result.quadrature_error, 3e-3)
        )
    assert_honest(runs)
