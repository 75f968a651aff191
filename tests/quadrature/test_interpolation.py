"""Interpolated quantiles are SciPy's, and they rarely need the exact function."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pnup_ppl.quadrature.constructed import SciPyVariable
from pnup_ppl.quadrature.interpolation import QuantileTable, Support
from pnup_ppl.quadrature.variables import StandardBeta, StandardGamma

SHAPES = [0.01, 0.1, 0.5, 1.0, 4.0, 396.0, 1e6]
Z = np.append(np.random.default_rng(0).uniform(-7, 7, 3000), [0.0, -6.25, 6.25])
TINY = np.finfo(float).tiny


def scipy_quantiles(distribution):
    tail = special.ndtr(-abs(Z))
    return np.where(Z < 0, distribution.ppf(tail), distribution.isf(tail))


@pytest.mark.parametrize("a", SHAPES)
def test_gamma(a):
    found = StandardGamma(a).from_many_normals(Z)
    assert_allclose(found, scipy_quantiles(stats.gamma(a)), rtol=1e-10, atol=2 * TINY)
    assert (found > 0).all()


@pytest.mark.parametrize("a", SHAPES)
@pytest.mark.parametrize("b", SHAPES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_beta_keeps_its_distance_from_both_ends(a, b):
    found = StandardBeta(a, b).from_many_normals(Z)
    tail = special.ndtr(-abs(Z))
    truth = np.where(Z < 0, special.betaincinv(a, b, tail), special.betainccinv(a, b, tail))
    known = ~np.isnan(truth)
    assert_allclose(found[known], truth[known], rtol=1e-10, atol=2 * TINY)
    assert_allclose(1 - found[known], 1 - truth[known], rtol=1e-10, atol=2e-15)
    assert ((found > 0) & (found < 1)).all()


@pytest.mark.parametrize(
    ("variable", "distribution"),
    [
        (SciPyVariable("t", (3.0,)), stats.t(3)),
        (SciPyVariable("cauchy"), stats.cauchy()),
        (SciPyVariable("laplace_asymmetric", (0.7,)), stats.laplace_asymmetric(0.7)),
        (SciPyVariable("invgamma", (0.5,)), stats.invgamma(0.5)),
        (SciPyVariable("pareto", (2.5,)), stats.pareto(2.5)),
        (SciPyVariable("norm", (), (-1.0, 2.0)), stats.truncnorm(-1, 2)),
        (SciPyVariable("norm", (), (-np.inf, -3.0)), stats.truncnorm(-np.inf, -3)),
    ],
)
def test_other_families(variable, distribution):
    found = variable.from_many_normals(Z)
    assert_allclose(found, scipy_quantiles(distribution), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(
    "variable", [StandardGamma(0.5), StandardGamma(25.0), StandardBeta(4.0, 396.0)]
)
def test_ordinary_shapes_need_no_exact_quantiles(variable):
    asked = []
    table = QuantileTable(lambda z: asked.append(z) or variable.from_normal(z), variable.support())
    asked.clear()
    table(np.linspace(-6.2, 6.2, 1000))
    assert not asked


def test_a_jump_and_a_gap_fall_back_on_the_exact_function():
    def exact(z):
        return np.where(z > 5, np.nan, z + (z > 0.3))

    found = QuantileTable(exact, Support(-np.inf, np.inf))(Z)
    assert_allclose(found, exact(Z), rtol=1e-10, atol=1e-11)
    assert_array_equal(found[Z < -6.25], Z[Z < -6.25])
