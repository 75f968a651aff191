"""The step for stiff problems: RODAS, of order 4 (Hairer and Wanner, 2002, sections IV.7 and VI.4).

A Rosenbrock method solves one linear system for each stage, and all have the same matrix:

    (I − γ·h·J)·kᵢ = γ·(h·f(t + αᵢ·h, y + Σⱼ aᵢⱼ·kⱼ) + Σⱼ cᵢⱼ·kⱼ + γᵢ·h²·∂f/∂t)

There is no iteration, so all nodes of a chunk do the same work. The sixth stage is the error.

That error vanishes where a fast state follows a slow one, however long the step, and the outputs
within the step may then be far off. So a seventh stage of the same form is added here. Its right
side is the interpolant's defect f(y) − y′ within the step, and the solve turns that into an error
in y. The defect comes from f itself, so it also exposes an inaccurate solve.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

GAMMA = 0.25
_STAGES = 6
_CHECKED = 0.25
"""The share θ of the step at which the seventh stage lies. The middle would not do, because the
interpolant's leading error in a fast state changes its sign there."""


def _padded(*weights: float) -> Float[np.ndarray, "6"]:
    return np.pad(np.array(weights, float), (0, _STAGES - len(weights)))


# fmt: off
_FIFTH_POINT = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
CHANGE = _padded(*_FIFTH_POINT, 1, 1)
QUADRATIC = _padded(10.12623508344586, -7.487995877610167, -34.80091861555747,
                     -7.992771707568823, 1.025137723295662)
CUBIC = _padded(-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
                 -6.594389125716872)
"""These three weigh the stages into the terms of `Lanes.curve`."""

# The last row of each table belongs to the seventh stage.
POINT_WEIGHTS = np.array([
    _padded(),
    _padded(1.544),
    _padded(0.9466785280815826, 0.2557011698983284),
    _padded(3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _padded(*_FIFTH_POINT),
    _padded(*_FIFTH_POINT, 1),
    _CHECKED * (CHANGE + (1 - _CHECKED) * (QUADRATIC + _CHECKED * CUBIC)),
])
"""The aᵢⱼ."""
SIDE_WEIGHTS = np.array([
    _padded(),
    _padded(-5.6688),
    _padded(-2.430093356833875, -0.2063599157091915),
    _padded(-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    _padded(7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    _padded(8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
            -6.058818238834054),
    -(CHANGE + (1 - 2 * _CHECKED) * QUADRATIC + _CHECKED * (2 - 3 * _CHECKED) * CUBIC),
])
"""The cᵢⱼ."""
# fmt: on
TIME_SHARES = np.array([0, 0.386, 0.21, 0.63, 1, 1, _CHECKED])
"""The αᵢ."""
DRIFT_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0, 0])
"""The γᵢ."""
