"""Two small textbook filters, which start from an uncertain state as `pnup_ppl` never does."""

from __future__ import annotations

import numpy as np


def kalman_step(
    mean: np.ndarray | float, variance: float, noise: float = 0.01, observed: float = 2.0
) -> tuple[np.ndarray | float, float]:
    """Return the mean and variance of x₁ given y₁, for x₁ ~ N(x₀, noise) and y₁ ~ N(x₁, noise)."""
    predicted = variance + noise
    gain = predicted / (predicted + noise)
    return mean + gain * (observed - mean), (1 - gain) * predicted


def ode_filter(
    mean: float, variance: float, ts: np.ndarray, diffusion: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of y at `ts`, by EK1 of order 1 for y′ = y.

    The state is (y, y′), and its two entries start out equal.
    """
    state, covariance = np.full(2, mean), np.full((2, 2), variance)
    residual = np.array([-1.0, 1.0])  # y′ − y, which is observed to be zero
    moments = [(mean, variance)]
    for h in np.diff(ts):
        transition = np.array([[1, h], [0, 1]])
        noise = diffusion * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        state, covariance = transition @ state, transition @ covariance @ transition.T + noise
        gain = covariance @ residual / (residual @ covariance @ residual)
        state = state - gain * (residual @ state)
        covariance = covariance - np.outer(gain, residual @ covariance)
        moments.append((state[0], covariance[0, 0]))
    means, variances = np.transpose(moments)
    return means, variances
