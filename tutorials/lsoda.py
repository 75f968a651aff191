"""Monte Carlo references for the paper's systems, from NumPy and SciPy's LSODA alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

_BATCH = 1000


class System(NamedTuple):
    field: Callable[..., list[np.ndarray]]
    """Takes each state, and then each uncertain input."""
    means: list[float]
    variance: float
    start: list[float] | None = None
    """None if the uncertain inputs are the initial values."""


SYSTEMS = {
    "logistic": System(lambda y, b: [3 * y * (1 - y / b)], [3], 0.01, [0.05]),
    "fitzhugh_nagumo": System(
        lambda v, w, *_: [v - v * v * v / 3 - w, (v + 0.08 - 0.07 * w) / 1.25], [0.5, 1], 0.1
    ),
    "lotka_volterra": System(
        lambda u, v, *_: [5 * u - 0.5 * u * v, 0.5 * u * v - 5 * v], [5, 5], 0.3
    ),
    "van_der_pol": System(lambda x, v, *_: [v, 0.05 * (1 - x * x) * v - x], [5, 5], 2),
}


class Reference(NamedTuple):
    """Moments with a row for each time and a column for each state."""

    mean: np.ndarray
    std: np.ndarray
    noise: float
    """Their own largest standard error, scaled as `error` is."""

    def error(self, mean: np.ndarray, std: np.ndarray) -> tuple[float, float]:
        """Return the largest errors of a mean and a std, over each state's largest std."""
        scale = self.std.max(axis=0)
        return np.max(abs(mean - self.mean) / scale), np.max(abs(std - self.std) / scale)

    def band(self) -> np.ndarray:
        """Return the mean, and the mean ± 1.96 std."""
        return self.mean + 1.96 * np.multiply.outer([0, -1, 1], self.std)


def monte_carlo(system: System, prior: str, ts: np.ndarray, draws: int) -> Reference:
    """Average over random inputs from the "gaussian" or the "uniform" prior."""
    rng, shape = np.random.default_rng(0), (draws, len(system.means))
    standard = {"gaussian": rng.normal(size=shape), "uniform": rng.uniform(-1.96, 1.96, shape)}
    inputs = system.means + np.sqrt(system.variance) * standard[prior]
    batches = np.split(inputs, range(_BATCH, draws, _BATCH))
    paths = np.concatenate([_solve(system, batch, ts) for batch in batches])

    mean, std = paths.mean(axis=0), paths.std(axis=0, ddof=1)
    of_std = ((paths - mean) ** 2).std(axis=0) / (2 * np.maximum(std, 1e-9 * std.max()))
    noise = np.max(np.maximum(std, of_std) / std.max(axis=0)) / np.sqrt(draws)
    return Reference(mean, std, noise)


def _solve(system: System, inputs: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """Solve a batch as one banded system. LSODA bounds the largest error, so none is diluted."""
    start = inputs if system.start is None else np.tile(system.start, (len(inputs), 1))
    n, d = start.shape

    def field(y: np.ndarray, t: float) -> np.ndarray:
        return np.column_stack(system.field(*y.reshape(n, d).T, *inputs.T)).ravel()

    options = {"rtol": 1e-8, "atol": 1e-10, "hmax": 0.001, "mxstep": 100_000}
    paths = odeint(field, start.ravel(), ts, ml=d - 1, mu=d - 1, **options)
    return paths.reshape(len(ts), n, d).swapaxes(0, 1)
