"""The Rauch–Tung–Striebel smoother: each output is conditioned on every grid point.

It works on the whitened state u, where x = mean + root·u. The forward pass leaves

    uₖ = offset + gain·uₖ₊₁ + noise·v,   v ~ N(0, I),

whose matrices are blocks of an orthogonal matrix. So no covariance is inverted, and the backward
recursion cannot amplify rounding errors.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from pnup_ppl.solvers.linalg import combine, gram, matmul, matvec, triangularise
from pnup_ppl.solvers.stepper import Marginals, State, Stepper, normals


class _Backward(NamedTuple):
    offset: Float[Array, "r n"]
    gain: Float[Array, "r r n"]
    noise: Float[Array, "r r n"]


class _Whitened(NamedTuple):
    """The smoothed law of u, and a draw from it minus its mean."""

    mean: Float[Array, "r n"]
    root: Float[Array, "r r n"]
    deviation: Float[Array, "r n"] | None


def floats_per_step(order: int, d: int) -> int:
    """Return how many numbers the smoother stores for each step of one node."""
    rank = order * d
    return (rank + d) * (rank + 1) + 3 * rank * (rank + 1)


def run_smoother(
    stepper: Stepper, start: State, length: int, keys: Key[Array, "n"] | None
) -> tuple[State, Marginals]:
    """Filter forward, smooth backward, and interpolate between the grid points."""
    grid = stepper.grid
    _, d, rank, nodes = start.root.shape

    def forward(state: State, k: Array) -> tuple[State, Any]:
        state, step = stepper.advance(state, k, backward=True)
        assert step.factors.backward is not None
        residual, gain, noise = jnp.split(step.factors.backward, [d, d + rank], axis=1)
        link = _Backward(matvec(residual, step.whitened), gain, noise)
        return state, (state.mean, state.root, link)

    def earlier(later: _Whitened, k: Array, link: _Backward) -> _Whitened:
        deviation = None
        if keys is not None and later.deviation is not None:
            fresh = normals(keys, k, (rank,))
            deviation = matvec(link.gain, later.deviation) + matvec(link.noise, fresh)
        mean = link.offset + matvec(link.gain, later.mean)
        return _Whitened(mean, triangularise(link.noise, matmul(link.gain, later.root)), deviation)

    # Entry k of each stacked array belongs to the end of step k.
    steps = jnp.arange(length)
    end, (means, roots, links) = jax.lax.scan(forward, start, steps)
    last = _Whitened(
        jnp.zeros((rank, nodes)),
        jnp.broadcast_to(jnp.eye(rank)[..., None], (rank, rank, nodes)),
        None if keys is None else normals(keys, grid.num_steps, (rank,)),
    )
    _, smoothed = jax.lax.scan(
        lambda later, step: (earlier(later, *step), later), last, (steps, links), reverse=True
    )

    def interpolate(index: Array, delay: Array) -> Marginals:
        k = jnp.minimum(index, length - 1)
        h = jnp.where(k == length - 1, grid.last_step, grid.step)
        a, b, variance = stepper.process.bridge(jnp.where(index == length, h + delay, delay), h)
        link, later = jax.tree.map(lambda x: x[k], (links, smoothed))

        # y = a·xₖ + b·xₖ₊₁ + bridge noise, with uₖ written in terms of uₖ₊₁ and v.
        left = combine(a, jnp.where(k == 0, start.root, roots[k - 1]))
        mean = combine(a, jnp.where(k == 0, start.mean, means[k - 1])) + combine(b, means[k])
        on_later = matmul(left, link.gain) + combine(b, roots[k])
        on_noise = matmul(left, link.noise)

        mean += matvec(left, link.offset) + matvec(on_later, later.mean)
        covariance = gram(matmul(on_later, later.root)) + gram(on_noise)
        deviation = None
        if keys is not None:
            deviation = (
                matvec(on_later, later.deviation)
                + matvec(on_noise, normals(keys, k, (rank,)))
                + jnp.sqrt(variance) * normals(keys, length + 1 + k, (d,))
            )
        return Marginals(mean, covariance + variance * jnp.eye(d)[..., None], deviation)

    return end, jax.vmap(interpolate)(grid.index, grid.delay)
