"""The solver without a given step."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pnup_ppl as pnup
from tests.support import TS, decay


def oscillator(t, y, p):
    return [p * y[1], -p * y[0]]


def test_the_steps_follow_the_problem_and_the_tolerance():
    counts = []
    for frequency, rtol in [(1.0, 1e-6), (30.0, 1e-6), (30.0, 1e-9)]:
        solution = pnup.solve(oscillator, [1, 0], TS, frequency, solver=pnup.EK1(rtol=rtol))
        assert_allclose(solution.mean[:, 0], np.cos(frequency * TS), atol=rtol)
        counts.append(solution.num_steps)
    assert counts[0] < counts[1] < counts[2]


def test_periodic_forcing_is_not_aliased():
    ts = np.array([0, 64.5, 128])
    solution = pnup.solve(lambda t, y, p: jnp.cos(2 * jnp.pi * t), 5.0, ts)
    assert_allclose(solution.mean, 5, atol=1e-5)


def test_each_state_is_accurate_on_its_own_scale():
    y0, rates = np.array([1e4, 1e-1]), np.array([0.1, 5.0])
    solution = pnup.solve(decay, y0, TS, {"k": rates})
    assert_allclose(solution.mean / y0, np.exp(-TS[:, None] * rates), atol=1e-6)
    assert (solution.std / y0).max() < 1e-6


def test_the_smoother_uses_the_refined_grid():
    solution = pnup.solve(decay, 1.0, TS, {"k": 1.0}, solver=pnup.EK1(order=3, smooth=True))
    assert_allclose(solution.mean, np.exp(-TS), atol=1e-6)


def test_an_unmet_tolerance_warns():
    with pytest.warns(pnup.AccuracyWarning, match=r"did not meet rtol=1e-06.*EK1\(dt="):
        pnup.solve(oscillator, [1, 0], TS, 1000.0)


def test_max_steps_caps_the_refinement():
    with pytest.warns(pnup.AccuracyWarning, match="in 20 equal steps"):
        solution = pnup.solve(oscillator, [1, 0], TS, 3.0, solver=pnup.EK1(max_steps=20))
    assert solution.num_steps == 20
