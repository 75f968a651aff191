"""The search for rare events, on margins that need no ODE. The truth has a closed form."""

import numpy as np
import pytest
from scipy import integrate, stats

from pnup_ppl.questions.quantities.rare_events import probability_of_rare_event

BETA = stats.norm.isf(1e-7)
TAIL = stats.norm.sf


def diagonal(z):
    return z.sum(axis=1) / np.sqrt(z.shape[1])


def beyond_parabola(bend):
    def density(x):
        return stats.norm.pdf(x) * TAIL(BETA + bend * x**2)

    return integrate.quad(density, -12, 12, epsabs=0, points=[-4, 0, 4])[0]


# Each case has its margin, its number of scores and its probability.
CASES = {
    "one score": (lambda z: z[:, 0] - BETA, 1, 1e-7),
    "fifty scores": (lambda z: np.exp(diagonal(z)) - np.exp(BETA), 50, 1e-7),
    "two regions": (lambda z: abs(diagonal(z) + 0.1) - 5.3, 4, TAIL(5.2) + TAIL(5.4)),
    "two regions in thirty scores": (lambda z: abs(diagonal(z)) - 5.3, 30, 2 * TAIL(5.3)),
    "a region that rises late": (
        lambda z: np.maximum(z[:, 0] - 5.6, 50 * (-z[:, 1] - BETA)),
        3,
        1e-7 + TAIL(5.6),
    ),
    "ten regions": (lambda z: z.max(axis=1) - 5.6, 10, 10 * TAIL(5.6)),
    "a corner": (lambda z: z.min(axis=1) - 2.6, 3, TAIL(2.6) ** 3),
    "a convex edge": (lambda z: z[:, 0] - BETA - 0.5 * z[:, 1] ** 2, 2, beyond_parabola(0.5)),
    "a concave edge": (lambda z: z[:, 0] - BETA + 0.15 * z[:, 1] ** 2, 2, beyond_parabola(-0.15)),
    "all around": (lambda z: (z**2).sum(axis=1) - stats.chi2.isf(1e-7, 5), 5, 1e-7),
    "no slope": (lambda z: (diagonal(z) > BETA) - 0.5, 5, 1e-7),
    "a thin slab": (lambda z: 1e-7 - abs(z[:, 0] - 0.5), 2, 2e-7 * stats.norm.pdf(0.5)),
    "not so rare": (lambda z: diagonal(z) - 2.8, 3, TAIL(2.8)),
}


def search(margin, size, seed, solver_error=0.0):
    solves = []

    def counted(z, is_check):
        solves.append(len(z))
        return margin(z) + (0 if is_check else solver_error)

    return probability_of_rare_event(counted, size, np.random.default_rng(seed)), sum(solves)


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_close_and_its_error_honest(name):
    margin, size, truth = CASES[name]
    for seed in range(3):
        found, solves = search(margin, size, seed)
        assert solves < 95_000
        assert abs(found.probability - truth) < 4 * found.error
        if name != "a thin slab":  # Only subset simulation reaches it, with an error of 20 %.
            assert found.error < 0.1 * truth
            assert found.probability == pytest.approx(truth, rel=0.2)


def test_the_error_covers_the_solver():
    found, _ = search(CASES["one score"][0], 1, seed=0, solver_error=0.05)
    assert found.probability > 1.2e-7
    assert found.error == pytest.approx(found.probability - 1e-7, rel=0.4)


def test_an_impossible_event_gets_a_bound_and_failures_get_their_probability():
    found, _ = search(lambda z: np.tanh(z[:, 0] / 4) - 2, 2, seed=0)
    assert found.probability == 0
    assert found.error < 1e-10
    found, _ = search(lambda z: np.where(z[:, 0] > 5.4, np.nan, z[:, 0] - BETA), 1, seed=0)
    assert found.failed_probability == pytest.approx(TAIL(5.4), rel=0.2)
