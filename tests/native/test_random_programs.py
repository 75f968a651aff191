"""Random programs have the values and the derivatives that JAX gives them.

Two right compilers may round differently, and a random program may magnify that without bound, as
in `sign(a * b / b - a)`. So JAX also runs each program with noise after every inexact step, and an
entry is compared only if that hardly moves it. The choice depends on JAX alone, and so cannot hide
a fault of ours behind a loose tolerance.

For a longer search, set the environment variable RANDOM_PROGRAMS to a range such as 1000:2500.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pnup_ppl.core import compat
from tests.native.random_programs import NOISE_SIZE, SIZE, program
from tests.native.support import in_numpy, natively

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

SEEDS = range(*map(int, os.environ.get("RANDOM_PROGRAMS", "0:40").split(":")))
TOLERANCE = 1e-11
NOISE = 1e-14
"""This is about fifty roundings, and so more than the error of any single step."""


def rows_for(seed):
    """Return ordinary rows, two full of ties and zeros, and one with NaN or an infinity."""
    rng = np.random.default_rng(seed)
    rows = np.vstack([rng.normal(0, 1.5, (6, SIZE)), rng.choice([-1, 0, 0.5, 1, 2], (2, SIZE))])
    rows[0, rng.integers(SIZE)] = rng.choice([np.nan, np.inf, -np.inf])
    return rows


def is_close(a, b):
    return np.isclose(a, b, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)


@functools.cache
def reference(seed):
    """Return JAX's values with their derivatives along a last axis, and which are well defined."""

    def flat(x, noise):
        values = jnp.concatenate([y.ravel().astype(float) for y in program(seed, x, noise)])
        return values, values

    @functools.partial(jax.jit, compiler_options=compat.xla_options())
    def both(x, noise):
        slopes, values = jax.jacfwd(flat, has_aux=True)(x, noise)
        return jnp.column_stack([values, slopes])

    rows = rows_for(seed)
    # Each draw comes with both signs, so that one of the two breaks any tie the other way.
    draws = np.random.default_rng(0).normal(0, NOISE, (4, NOISE_SIZE))
    noises = [np.zeros(NOISE_SIZE), *draws, *-draws]
    expected, *perturbed = np.array([[both(row, noise) for row in rows] for noise in noises])
    is_stable = is_close(perturbed, expected).all(axis=0)
    # Only a finite value has a derivative. `support.assert_agrees` tells why JAX's may be NaN.
    has_value = is_stable[..., :1] & np.isfinite(expected[..., :1])
    is_stable[..., 1:] &= has_value & ~np.isnan(expected[..., 1:])
    return expected, is_stable


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program_agrees_with_jax(seed):
    rows, function = rows_for(seed), functools.partial(program, seed)
    expected, is_stable = reference(seed)
    values, slopes = natively(function, rows)
    compiled = np.dstack([values, slopes.reshape(*values.shape, SIZE)])
    for name, ours in [("compiled", compiled), ("evaluate", in_numpy(function, rows)[..., None])]:
        theirs, counts = expected[..., : ours.shape[-1]], is_stable[..., : ours.shape[-1]]
        wrong = counts & ~is_close(ours, theirs)
        assert not wrong.any(), (name, np.argwhere(wrong)[:3], ours[wrong][:3], theirs[wrong][:3])


def test_most_entries_are_compared():
    shares = np.mean([reference(seed)[1].mean(axis=(0, 1)) for seed in SEEDS], axis=0)
    print(f"Compared: {shares[0]:.1%} of the values, {shares[1:].mean():.1%} of the derivatives")
    assert shares[0] > 0.95
    assert shares[1:].mean() > 0.85
