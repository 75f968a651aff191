"""The covariance and the mean of one filter step, in square-root form.

The state x = (y, y', ..., y^(q)) has D = (q + 1)·d entries and is observed without noise
through z = y' − J·y. Afterwards y' follows from y, so the covariance has rank r = q·d, and

    x = mean + root·u,   u ~ N(0, I_r).
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.solvers.linalg import combine, matmul, matvec, solve_lower, triangularise
from pnup_ppl.solvers.wiener import Transition


class Factors(NamedTuple):
    """The joint law of one step, in terms of independent standard normals ζ, u and v.

    (z, x without y') = [[innovation, 0], [cross, ·]]·(ζ, u), in the step's scaled coordinates.
    """

    innovation: Float[Array, "d d n"]
    cross: Float[Array, "r d n"]
    root: Float[Array, "q+1 d r n"]
    """The updated covariance's square root, in unscaled coordinates."""
    backward: Float[Array, "r d+2*r n"] | None
    """The previous step's u as a linear map of (ζ, u, v), for the smoother."""


def factorise(
    transition: Transition,
    root: Float[Array, "q+1 d r n"],
    jacobian: Float[Array, "d d n"],
    *,
    backward: bool,
) -> Factors:
    """Predict and update the covariance in one triangularisation.

    The predicted state is [A·root, noise ⊗ I]·(u, w). Its rows are put in the order
    (z, y, y'', ...), where a triangular square root shows the conditional given z. The noise is
    triangular in that order already, but for its first block column, which joins A·root.
    """
    _, d, rank, nodes = root.shape
    size = d + rank
    matrix, scale, inverse, noise = transition
    identity = np.eye(d, dtype=root.dtype)

    first_noise = jnp.broadcast_to(
        (noise[:, 0, None, None] * identity)[..., None], (len(noise), d, d, nodes)
    )
    predicted = jnp.concatenate([combine(inverse[:, None] * matrix, root), first_noise], axis=2)
    observed = predicted[1] - matmul(scale[0] * inverse[1] * jacobian, predicted[0])
    dense = jnp.concatenate([observed[None], predicted[:1], predicted[2:]]).reshape(size, -1, nodes)
    order = [1, 0, *range(2, len(noise))]
    other_noise = np.pad(noise[:, 1:], ((0, 0), (1, 0)))
    lower = np.kron(other_noise[np.ix_(order, order)], identity)

    if backward:
        previous = jnp.eye(rank, size, dtype=root.dtype)[..., None]
        dense = jnp.concatenate([dense, jnp.broadcast_to(previous, (rank, size, nodes))])
        lower = np.pad(lower, (0, rank))

    joint = triangularise(jnp.asarray(lower[..., None]), dense)
    return Factors(
        innovation=joint[:d, :d],
        cross=joint[d:size, :d],
        root=_expand(joint[d:size, d:size], scale, jacobian),
        backward=joint[size:] if backward else None,
    )


def correct(
    predicted: Float[Array, "q+1 d n"],
    slope: Float[Array, "d n"],
    jacobian: Float[Array, "d d n"],
    transition: Transition,
    factors: Factors,
) -> tuple[Float[Array, "q+1 d n"], Float[Array, "d n"]]:
    """Condition a mean on y' = slope + J·(y − predicted y).

    Returns the new mean and the whitened residual ζ = S^(−1/2)·(slope − predicted y').
    """
    residual = (slope - predicted[1]) * transition.inverse_scale[1]
    whitened = solve_lower(factors.innovation, residual)
    shift = _expand(matvec(factors.cross, whitened)[:, None], transition.scale, jacobian)
    return jnp.concatenate([predicted[:1], slope[None], predicted[2:]]) + shift[:, :, 0], whitened


def _expand(
    reduced: Float[Array, "r c n"], scale: Float[Array, "q+1"], jacobian: Float[Array, "d d n"]
) -> Float[Array, "q+1 d c n"]:
    """Undo the scaling of the rows (y, y'', ...) and put back the rows of y' = J·y."""
    blocks = reduced.reshape(-1, len(jacobian), *reduced.shape[1:])
    value, higher = scale[0] * blocks[0], scale[2:, None, None, None] * blocks[1:]
    return jnp.concatenate([value[None], matmul(jacobian, value)[None], higher])
