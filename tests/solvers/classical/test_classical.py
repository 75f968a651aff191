"""The scout or a diffrax solver in place of the filter."""

import diffrax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pnup_ppl as pnup
from pnup_ppl import problems
from tests.solvers.systems import by_scipy, error_by_range
from tests.support import MOMENT_CASES, TS, decay, moment_problem, scaled_error, slow


@pytest.mark.parametrize("method", [None, slow(diffrax.Tsit5())], ids=["scout", "diffrax"])
def test_classical_gives_the_reference_moments_and_no_numerical_variance(method):
    name = "lotka_volterra/gaussian"
    case, problem = MOMENT_CASES[name], moment_problem(name)
    result = pnup.propagate(*problem, rule=pnup.Gauss(7), solver=pnup.Classical(method))
    assert scaled_error(result.mean, case["mean"], case["std"]) < 1e-3
    assert scaled_error(result.std, case["std"], case["std"]) < 1e-3
    assert scaled_error(result.quantile(0.975), case["q975"], case["std"]) < 0.05
    assert_array_equal(result.numerical_covariance, np.zeros((11, 2, 2)))
    assert_array_equal(result.component_covariances, np.zeros((49, 11, 2, 2)))
    assert_array_equal(result.covariance, result.parametric_covariance)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_classical_with_an_implicit_solver_on_a_stiff_problem():
    problem = problems.robertson()
    solution = pnup.solve(
        *problem, solver=pnup.Classical(diffrax.Kvaerno3(), atol=[1e-8, 1e-12, 1e-8])
    )
    assert error_by_range(solution.mean, by_scipy(*problem, method="LSODA")) < 1e-4


def test_classical_says_what_it_needs():
    with pytest.raises(TypeError, match=r"diffrax solver with an error estimate.*Tsit5"):
        pnup.Classical(diffrax.Euler())
    with pytest.raises(TypeError, match=r"wrap a diffrax solver in pnup\.Classical"):
        pnup.solve(decay, 1.0, TS, {"k": 1.0}, solver=diffrax.Tsit5())
