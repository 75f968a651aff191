"""The Fenrir likelihood: the density of noisy data, with the solver's error integrated out.

The smoother's errors form a Markov chain v that runs backward in time, from v = 0 after the last
output (see `Chain`). The residual rᵢ, which is the data at time i minus the smoother's mean, is a
noisy linear measurement of that chain:

    vᵢ = Aᵢ·vᵢ₊₁ + N(0, Qᵢ)        A and Q are made of the chain's moves.
    rᵢ = Hᵢ·vᵢ + N(0, σᵢ²)         H is its `readout`, and σ² the variance of the data's noise.

This is a linear Gaussian state-space model. A Kalman filter, run from the last time to the first,
thus gives the exact density of the data, at a cost linear in the number of times.

In the shapes, T counts the times, b the blocks of states with independent errors, p the observed
quantities in a block, and k the entries of v in a block.

Source: Filip Tronarp, Nathanael Bosch and Philipp Hennig, "Fenrir: Physics-Enhanced Regression for
Initial Value Problems", ICML 2022.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.solvers.common.linalg import if_any, select
from pnup_ppl.solvers.common.solutions import Chain, Move

_MAX_UNROLLED = 4
"""How many of the updates at one time are written out in the compiled code, and not looped over.

The number is a choice by judgement. It trades the overhead of a loop against the time to compile.
"""
_MAX_SMALL_MATRIX = 16
"""The most rows of a small matrix. At 8 rows, the library made the filter three times slower."""


class _Gaussian(NamedTuple):
    """The filter's belief N(m, P) about the chain's state v."""

    mean: Float[Array, "k"]
    covariance: Float[Array, "k k"]


class _Measurement(NamedTuple):
    """Residuals r = h·v + N(0, σ²), each with its row h of the readout."""

    row: Float[Array, "*p k"]
    residual: Float[Array, "*p"]
    noise_variance: Float[Array, "*p"]


class _Innovation(NamedTuple):
    """The error e with which the filter predicts a residual, and the variance s of that error."""

    error: Float[Array, "..."]
    variance: Float[Array, "..."]


def log_density(
    chain: Chain | None,
    residual: Float[Array, "T b p"],
    noise_variance: Float[Array, "T b p"],
    present: Bool[Array, "T b p"],
) -> Float[Array, ""]:
    """Return the log density of the residuals that are present.

    The filter's innovations e are independent, with variances s, so

        log p(r) = −½·Σ (e²/s + log(2π·s)).

    Without a chain the solver reports no error, and then e = r and s = σ².
    """
    # A missing datum becomes a measurement with a row of zeros, which leaves the belief as it is.
    residual = jnp.where(present, residual, 0)
    noise_variance = jnp.where(present, noise_variance, 1)
    if chain is None:
        innovations = _Innovation(error=residual, variance=noise_variance)
    else:
        chain = chain.with_readout(lambda part: jnp.where(present[..., None], part, 0))
        filter_each_block = jax.vmap(_filter_backward, in_axes=1, out_axes=1)
        innovations = filter_each_block(chain, residual, noise_variance)
    scaled_squares = innovations.error**2 / innovations.variance
    terms = scaled_squares + jnp.log(2 * jnp.pi * innovations.variance)
    return -jnp.where(present, terms, 0).sum() / 2


def _filter_backward(
    chain: Chain, residual: Float[Array, "T p"], noise_variance: Float[Array, "T p"]
) -> _Innovation:
    """Run the Kalman filter on one block, from the last time to the first.

    The data's noise is independent, so the p data at one time can update the belief one after
    another. Each update then divides by a number, and no matrix needs to be factorised.
    """

    def step(
        belief: _Gaussian, at_time: tuple[Chain, Array, Array]
    ) -> tuple[_Gaussian, _Innovation]:
        link, residual, noise_variance = at_time
        belief = _predict(belief, link)
        data = _Measurement(row=_rows(link), residual=residual, noise_variance=noise_variance)
        return jax.lax.scan(_update, belief, data, unroll=_MAX_UNROLLED)

    _, innovations = jax.lax.scan(
        step, _after_last(chain), (chain, residual, noise_variance), reverse=True
    )
    return innovations


def _rows(chain: Chain) -> Float[Array, "*T p k"]:
    """Return the readout as one matrix H."""
    return jnp.concatenate(chain.readout, axis=-1)


def _after_last(chain: Chain) -> _Gaussian:
    rows = _rows(chain)
    zero = jnp.zeros(rows.shape[-1], rows.dtype)
    return _Gaussian(mean=zero, covariance=jnp.outer(zero, zero))


def _predict(belief: _Gaussian, link: Chain) -> _Gaussian:
    """Carry the belief back to the previous output time: m ← A·m and P ← A·P·Aᵀ + Q.

    Most blocks of A are zero or the identity. To use that saves nine tenths of the arithmetic.
    """
    in_earlier_step = _in_earlier_step(belief, link)
    return if_any(
        link.shares_step,
        lambda: select(link.shares_step, _in_same_step(belief, link.pinned), in_earlier_step),
        lambda: in_earlier_step,
    )


def _in_earlier_step(belief: _Gaussian, link: Chain) -> _Gaussian:
    """Only the start of the later step bears on an earlier one."""
    r, k = len(link.to_end.gain), len(link.pinned.gain)
    start = slice(r, 2 * r)
    end, _ = _moved(_Gaussian(belief.mean[start], belief.covariance[start, start]), link.to_end)
    new_start, cross = _moved(end, link.to_start)
    zero = jnp.zeros((r, k), cross.dtype)
    blocks = [
        [end.covariance, cross.T, zero],
        [cross, new_start.covariance, zero],
        [zero.T, zero.T, link.pinned.noise],
    ]
    return _Gaussian(jnp.concatenate([end.mean, new_start.mean, zero[0]]), jnp.block(blocks))


def _in_same_step(belief: _Gaussian, pinned: Move) -> _Gaussian:
    """Both ends stay, and only the pinned noise moves."""
    ends, rest = slice(-len(pinned.gain)), slice(-len(pinned.gain), None)
    moved, _ = _moved(_Gaussian(belief.mean[rest], belief.covariance[rest, rest]), pinned)
    cross = _product(pinned.gain, belief.covariance[rest, ends])
    blocks = [[belief.covariance[ends, ends], cross.T], [cross, moved.covariance]]
    return _Gaussian(jnp.concatenate([belief.mean[ends], moved.mean]), jnp.block(blocks))


def _moved(x: _Gaussian, move: Move) -> tuple[_Gaussian, Float[Array, "k k"]]:
    """Return the distribution of gain·x + noise, and its covariance with x."""
    cross = _product(move.gain, x.covariance)
    covariance = _product(cross, move.gain.T) + move.noise
    return _Gaussian(mean=(move.gain * x.mean).sum(axis=1), covariance=covariance), cross


def _product(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """Small matrices stay out of the library, whose call would cost more than their arithmetic."""
    return (a[:, :, None] * b).sum(axis=1) if len(b) <= _MAX_SMALL_MATRIX else a @ b


def _update(belief: _Gaussian, datum: _Measurement) -> tuple[_Gaussian, _Innovation]:
    """Condition the belief on one residual r = h·v + N(0, σ²).

    The innovation e, its variance s and the gain K give the new belief:

        e = r − h·m
        s = σ² + h·P·h
        K = P·h / s
        m ← m + K·e
        P ← P − K·(P·h)ᵀ
    """
    cross_covariance = (belief.covariance * datum.row).sum(axis=1)
    error = datum.residual - (datum.row * belief.mean).sum()
    # P may be singular, so rounding can take h·P·h below zero.
    solver_variance = jnp.maximum((datum.row * cross_covariance).sum(), 0)
    variance = datum.noise_variance + solver_variance
    gain = cross_covariance / variance
    updated = _Gaussian(
        mean=belief.mean + gain * error,
        covariance=belief.covariance - gain[:, None] * cross_covariance,
    )
    return updated, _Innovation(error=error, variance=variance)


def draw_errors(chain: Chain, key: Array, count: int) -> Float[Array, "count T b p"]:
    """Return draws of the solver's errors, by following the chain's moves with random noise."""

    def with_draws(move: Move, key: Array) -> Move:
        # The noise is singular. It has no Cholesky factor, and its root no finite derivative.
        eigenvalues, eigenvectors = jnp.linalg.eigh(jax.lax.stop_gradient(move.noise))
        roots = eigenvectors * jnp.sqrt(jnp.maximum(eigenvalues, 0))[..., None, :]
        normals = jax.random.normal(key, (*eigenvalues.shape, count), eigenvalues.dtype)
        return move._replace(noise=roots @ normals)

    def step(state: list[Array], link: Chain) -> tuple[list[Array], Array]:
        end, start, pinned = state
        stays = link.shares_step[:, None, None]
        end = jnp.where(stays, end, link.to_end.gain @ start + link.to_end.noise)
        start = jnp.where(stays, start, link.to_start.gain @ end + link.to_start.noise)
        state = [end, start, link.pinned.gain @ pinned + link.pinned.noise]
        return state, _rows(link) @ jnp.concatenate(state, axis=-2)

    moves = list(map(with_draws, chain.moves, jax.random.split(key, len(chain.moves))))
    after_last = [jnp.zeros_like(move.noise[0]) for move in moves]
    drawn = chain.with_moves(moves)
    _, errors = jax.lax.scan(step, after_last, drawn, reverse=True)
    return jnp.moveaxis(errors, -1, 0)


def variances(chain: Chain) -> Float[Array, "T b p"]:
    """Return the variances diag(Hᵢ·Pᵢ·Hᵢᵀ) of the solver's errors, with Pᵢ = Aᵢ·Pᵢ₊₁·Aᵢᵀ + Qᵢ."""

    def step(belief: _Gaussian, link: Chain) -> tuple[_Gaussian, Array]:
        belief, rows = _predict(belief, link), _rows(link)
        return belief, ((rows @ belief.covariance) * rows).sum(axis=-1)

    def of_block(chain: Chain) -> Float[Array, "T p"]:
        return jax.lax.scan(step, _after_last(chain), chain, reverse=True)[1]

    return jax.vmap(of_block, in_axes=1, out_axes=1)(chain)
