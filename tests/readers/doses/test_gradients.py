"""Derivatives with respect to the modifiers, against complex steps through the closed form."""

import jax
import numpy as np
import pytest

import pnup_ppl as pnup
from tests.readers.doses.truth import (
    COMPARTMENTS,
    MODIFIERS,
    NEUTRAL,
    PARAMS,
    dose,
    exact_derivative,
    frame,
    row,
    samples,
    solve_plate,
    stacked,
)

pytestmark = [pytest.mark.slow, pytest.mark.unoptimised]

LATER = samples(0.4, 5.3, 12.7, 25.1, 44.9)
SUBJECTS = [
    ([dose(0, cmt=1, ii=12, addl=2), dose(0, rate=-1), *LATER], {"lag": 1.7}),
    # In each of the others, two times coincide that the parameters can move apart.
    ([dose(0, 120, rate=10, ii=12, addl=2), *LATER], {}),
    ([dose(0, rate=-2), dose(0, cmt=1), *LATER], {"bioavailability": 0}),
    ([dose(-3, rate=5), row(-1), dose(0, rate=-2, evid=4), dose(0), *LATER], {}),
    ([dose(0, ss=1, ii=12, addl=1), *LATER], {}),
    ([dose(0, cmt=1, ss=1, ii=12), *LATER], {"lag": 12}),
    ([dose(0, 120, rate=-1, ss=1, ii=12, addl=1), *LATER], {"lag": 2}),
    ([dose(-2), dose(0, rate=-2, ss=2, ii=12), *LATER], {"lag": 5, "duration": 19}),
    ([dose(0, rate=-2, ss=1, ii=6), *LATER], {"lag": 1.1, "duration": 8.3}),
]


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_the_gradient_of_a_plate(x64, mode):
    doses = pnup.read_doses(frame([rows for rows, _ in SUBJECTS]), COMPARTMENTS, **MODIFIERS)
    is_sample = ~np.isnan(doses.observations().times)
    weights = is_sample * np.random.default_rng(0).uniform(0.5, 1.5, is_sample.shape)

    def weighted_sum(params):
        return (
            weights * solve_plate(doses, params, pnup.Classical(gradient=mode)).mean["blood"]
        ).sum()

    gradient = jax.jit(jax.grad(weighted_sum))(stacked([PARAMS | p for _, p in SUBJECTS]))
    for name in ["ke", *NEUTRAL]:
        expected = [
            exact_derivative(rows, PARAMS | p, name) @ own[own > 0]
            for (rows, p), own in zip(SUBJECTS, weights, strict=True)
        ]
        np.testing.assert_allclose(gradient[name], expected, rtol=1e-5, atol=1e-5, err_msg=name)
