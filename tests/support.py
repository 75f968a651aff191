"""Reference values, and the problems that many tests share so that they compile once."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pnup_ppl as pnup
from pnup_ppl import problems
from pnup_ppl.core.seeds import as_seed
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.parameters.prior import read_prior
from pnup_ppl.quadrature.build import build_nodes

ROOT = Path(__file__).parent.parent
EK1_CASES = json.loads((ROOT / "tests/reference/ek1.json").read_text())
MOMENT_CASES = json.loads((ROOT / "tests/reference/moments.json").read_text())

TS = np.linspace(0, 2, 5)
FINE = pnup.EK1(dt=0.02)


def decay(t, y, p):
    return -p["k"] * y


def approx(expected, **tolerances):
    """`pytest.approx` for JAX's arrays too, also in a dict."""
    plain = jax.tree.map(lambda x: np.asarray(x)[()], expected)
    return pytest.approx(plain, **tolerances)


def slow(*values, **options):
    """A case of a parametrised test that `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def slow_on_both_lines(*values, **options):
    """A slow case that depends on the version of JAX, NumPyro or ArviZ."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.version_dependent], **options)


PLANAR = {
    name: getattr(problems, name)(problems.known)
    for name in ("fitzhugh_nagumo", "lotka_volterra", "van_der_pol")
}


def any_planar(t, y, p):
    """The sum of the paper's fields with two states, each with a weight of exactly 1 or 0."""
    weights, params = p
    slopes = {name: problem.f(t, y, params[name]) for name, problem in PLANAR.items()}
    return [sum(weights[name] * slopes[name][i] for name in PLANAR) for i in range(2)]


def paper_problem(system, prior):
    """One of the paper's problems. Those with two states share one field, which compiles once."""
    problem = getattr(problems, system)(prior)
    if system not in PLANAR:
        return problem
    weights = {name: float(name == system) for name in PLANAR}
    params = {name: other.params for name, other in PLANAR.items()}
    return problem._replace(f=any_planar, params=(weights, params))


def moment_problem(name):
    system, prior = name.split("/")
    if system == "sir":
        return problems.sir()
    if prior == "narrow":
        narrow = paper_problem(system, lambda mean, _: problems.gaussian(mean, 1e-5))
        return narrow._replace(ts=np.linspace(0, 0.5, 11))
    return paper_problem(system, getattr(problems, prior))


def scaled_error(value, truth, true_std):
    """The largest difference, over each state's largest true standard deviation."""
    return np.max(np.abs(np.asarray(value) - truth) / np.max(true_std, axis=0))


def at_rest(y0, rule=None):
    """The distribution of y0 itself, as seen through a solve."""
    return pnup.propagate(lambda t, y, p: 0 * y, y0, [0, 1], rule=rule, solver=pnup.EK1(1, 1.0))


def weighted_nodes(prior, rule):
    """A rule's values and weights for one prior, with no solve."""
    inputs = Inputs((read_prior(prior, "x", "x"),))
    points, weights = build_nodes(rule, inputs.variables(), as_seed(0), 0)
    return inputs.by_name(inputs.values(points))["x"], weights
