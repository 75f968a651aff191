"""Update: condition the prediction N(m⁻, P⁻) on the ODE, linearised at the predicted y.

With the residual z = f(t, y⁻) − y'⁻, and the matrix H that reads y' − J·y,

    S = H·P⁻·Hᵀ,   K = P⁻·Hᵀ·S⁻¹,   m = m⁻ + K·z,   P = P⁻ − K·S·Kᵀ.

This is the extended Kalman filter's update for an observation without noise (Tronarp, Kersting,
Särkkä and Hennig, 2019). It solves the problem in section 2.3 of Yao, Tronarp and Bosch (2025).

The subtraction in P would lose definiteness to rounding, so it is never done. Instead a square root
of the joint covariance of H·x and x is made triangular, and the results are read off its blocks:

    [ H·(P⁻)^(1/2) ]     [ S^(1/2)      0       ]
    [   (P⁻)^(1/2) ]  →  [ K·S^(1/2)    P^(1/2) ]

The rows of y' are left out of x there, since H·x and y determine them.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import namespace
from pnup_ppl.solvers.common.linalg import matmul, matvec, solve_lower
from pnup_ppl.solvers.filter.predict import PredictedCovariance, for_each_state
from pnup_ppl.solvers.filter.triangular import triangularise

EXACT_FIT_ROUNDINGS = 4
"""A residual within this many roundings of the slope counts as zero.

Changing the unit of time rounds y', and that must not give an exact fit a variance. The number is
by judgement. See `test_an_exact_fit_has_zero_variance_and_finite_gradients`.
"""


class UpdatedCovariance(NamedTuple):
    """The blocks of the triangular root. The first two are in the coordinates x / scale."""

    scale: Float[Array, "q+1 #s #b #n"]
    innovation_root: Float[Array, "s s b n"]
    """S^(1/2), the root of the residual's covariance."""
    whitened_gain: Float[Array, "r s b n"]
    """K·S^(1/2), the gain for a whitened residual, without the rows of y'."""
    root: Float[Array, "q+1 s r b n"]
    """P^(1/2), unscaled and with all its rows."""
    backward: Float[Array, "r s+r+c b n"] | None
    """For the smoother: the whitened state before the step, as a linear map of the whitened
    residual, the whitened state after the step, and c further standard normals."""


class UpdatedMean(NamedTuple):
    """The updated mean m, and the residual that moved it there."""

    mean: Float[Array, "q+1 s b n"]
    whitened_residual: Float[Array, "s b n"]
    """S^(−1/2)·z, which is standard normal if the filter is calibrated."""


def update_covariance(
    predicted: PredictedCovariance, jacobian: Float[Array, "s s b n"], *, with_backward: bool
) -> UpdatedCovariance:
    """Return the roots of S = H·P⁻·Hᵀ and of P = P⁻ − K·S·Kᵀ, and the gain K.

    If `with_backward`, the whitened state before the step is appended as further rows. The same
    factorisation then gives the smoother's backward transition.
    """
    num_derivatives, s, _, *batch = predicted.dense.shape
    size = num_derivatives * s
    rank = size - s

    # Put the rows in the order (H·x, y, y'', ...).
    rows = predicted.dense
    observed = rows[1] - matmul(scaled_jacobian(jacobian, predicted.scale), rows[0])
    dense = jnp.concatenate([observed[None], rows[:1], rows[2:]]).reshape(size, -1, *batch)
    # Reorder the noise alike, and blank the column of y, which is in `dense` already.
    reordering = np.array([1, 0, *range(2, num_derivatives)])
    kept_columns = (reordering > 0)[:, None, None]
    lower = for_each_state(predicted.noise[np.ix_(reordering, reordering)] * kept_columns, s)

    if with_backward:
        previous = jnp.eye(rank, size, dtype=dense.dtype)[..., None, None]
        dense = jnp.concatenate([dense, jnp.broadcast_to(previous, (rank, size, *batch))])
        lower = namespace(lower).pad(lower, [(0, rank), (0, 0), (0, 0), (0, 0)])

    triangle, remainder = triangularise(lower, dense)
    return UpdatedCovariance(
        scale=predicted.scale,
        innovation_root=triangle[:s, :s],
        whitened_gain=triangle[s:size, :s],
        root=_to_full_state(triangle[s:size, s:size], predicted.scale, jacobian),
        backward=jnp.concatenate([triangle[size:], remainder], axis=1) if with_backward else None,
    )


def update_mean(
    predicted: Float[Array, "q+1 s b n"],
    slope: Float[Array, "s b n"],
    jacobian: Float[Array, "s s b n"],
    covariance: UpdatedCovariance,
) -> UpdatedMean:
    """Return m = m⁻ + K·z, where `slope` is f(t, y⁻) and z = slope − y'⁻.

    The new y' is not computed through K. It is set to slope + J·(y − y⁻), which is the same.
    """
    residual = slope - predicted[1]
    eps = jnp.finfo(slope.dtype).eps
    only_rounding = abs(residual) <= EXACT_FIT_ROUNDINGS * eps * abs(slope)
    # Subtracting a constant makes the value zero and keeps its gradient.
    residual -= jax.lax.stop_gradient(jnp.where(only_rounding, residual, 0))

    whitened = solve_lower(covariance.innovation_root, residual / covariance.scale[1])
    scaled_correction = matvec(covariance.whitened_gain, whitened)[:, None]
    correction = _to_full_state(scaled_correction, covariance.scale, jacobian)
    with_slope = jnp.concatenate([predicted[:1], slope[None], predicted[2:]])
    return UpdatedMean(mean=with_slope + correction[:, :, 0], whitened_residual=whitened)


def scaled_jacobian(
    jacobian: Float[Array, "s s b n"], scale: Float[Array, "q+1 #s #b #n"]
) -> Float[Array, "s s b n"]:
    """Return J in the coordinates x / scale, where it maps the scaled y to the scaled y'."""
    return jacobian * (scale[0] / scale[1][:, None])


def _to_full_state(
    reduced: Float[Array, "r c b n"],
    scale: Float[Array, "q+1 #s #b #n"],
    jacobian: Float[Array, "s s b n"],
) -> Float[Array, "q+1 s c b n"]:
    """Undo the scaling of the rows (y, y'', ...) and put back the rows of y' = J·y."""
    blocks = reduced.reshape(-1, len(jacobian), *reduced.shape[1:])
    value = scale[0, :, None] * blocks[0]
    higher = scale[2:, :, None] * blocks[1:]
    return jnp.concatenate([value[None], matmul(jacobian, value)[None], higher])
