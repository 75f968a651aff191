"""Stiff and awkward systems, and their solutions by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


def linear(t, y, p):
    """With the same shapes, every linear system shares one compiled kernel."""
    return p["A"] @ y + p["b"]


def linear_params(matrix, offset=0.0):
    return {"A": np.array(matrix, float), "b": np.broadcast_to(offset, len(matrix)).astype(float)}


def by_scipy(f, y0, ts, params=None, method="DOP853", rtol=1e-11, atol=1e-14, **options):
    """Return the solution at `ts`, with a row for each time."""
    with jax.enable_x64(True):
        field = jax.jit(lambda t, y: jnp.ravel(jnp.asarray(f(t, y, params))))
        solution = solve_ivp(
            field, (ts[0], ts[-1]), np.ravel(y0), method, ts, rtol=rtol, atol=atol, **options
        )
    assert solution.success
    return solution.y.T


def error_by_range(mean, truth):
    """The largest error, over each state's range."""
    return np.max(abs(np.reshape(mean, truth.shape) - truth) / np.ptp(truth, axis=0))
