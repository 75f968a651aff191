"""The derivative of a steady state, by the implicit function theorem.

A steady state solves r(y, θ) = 0, where r is the field, or else the change over one period. With J
for the Jacobian of r, the derivative is −J⁻¹·∂r/∂θ. JAX finds it by differentiating a few steps

    y ← y + h·(I − h·J)⁻¹·r(y, θ)

from the steady state itself. For a long h these are Newton's steps, and higher derivatives follow.

A conserved total makes J singular, and the theorem then leaves open how the total moves. These
steps leave that part of the derivative as they find it. So at such a node it is first carried along
the way from the start, which is right however the total depends on the parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from pnup_ppl.solvers.common.dynamics import zero_if_not_finite
from pnup_ppl.solvers.common.linalg import select
from pnup_ppl.solvers.settling.system import Found, System

# These constants were chosen by judgement. tests/solvers/test_steady_state.py holds the derivatives
# that they give to closed forms.
_STEPS = 5
_MOST_MEMORY = 0.01
"""J counts as singular if the longest step leaves more than this share of any deviation."""
_DIGITS_KEPT = (0.2, 0.4)
"""The longest step leaves this share of the digits free of the error in J, which suffices to see a
conserved total. A step along such a total must leave the second share."""
_CLOSE = 1e-6
_MOST_PERIODS = 10_000
"""The way from the start is followed until it is that close, or the derivative is NaN."""


class _Newton(NamedTuple):
    factors: tuple[Array, Array]
    h: Float[Array, "n"]
    sizes: Float[Array, "d n"]
    is_singular: Bool[Array, "n"]

    @classmethod
    def of(cls, jacobian: Float[Array, "n d d"], sizes: Array, noise: Float[Array, "n"]) -> _Newton:
        """`noise` is the error in J. A step along a conserved total multiplies that by h."""
        identity = jnp.eye(len(sizes), dtype=sizes.dtype)
        eps = float(jnp.finfo(sizes.dtype).eps)
        longest, safe = (eps**exponent / noise for exponent in _DIGITS_KEPT)
        memory = jnp.linalg.inv(identity - longest[:, None, None] * jacobian)
        is_singular = ~(abs(memory).max(axis=(1, 2)) <= _MOST_MEMORY)
        h = jnp.where(is_singular, safe, longest)
        return cls(lu_factor(identity - h[:, None, None] * jacobian), h, sizes, is_singular)

    def step(self, y: Float[Array, "d n"], residual: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Take the step in the derivative alone, since y is steady already."""
        side = self.h * (residual - jax.lax.stop_gradient(residual)) / self.sizes
        return y + self.sizes * lu_solve(self.factors, side.T[..., None])[..., 0].T


def zero_with_derivative(system: System, found: Found) -> Float[Array, "d n"]:
    """Return zeros that have the derivative of the steady state. Only forward mode can take it."""
    of_kind = _of_equilibrium if found.jacobian is None else _of_periodic_regime
    y = _unless_left_out(found, of_kind(system, found), system.y0)
    y = system.at_onset(y, found.settled)
    return jnp.where(found.settled, y - jax.lax.stop_gradient(y), 0)


def _of_equilibrium(system: System, found: Found) -> Float[Array, "d n"]:
    margin = system.accuracy.rtol * found.sizes

    def column(unit: Float[Array, "d"]) -> Float[Array, "d n"]:
        direction = unit[:, None] * found.sizes
        _, change = jax.jvp(lambda y: system.slopes(y, margin), (found.y,), (direction,))
        return zero_if_not_finite(change) / found.sizes

    jacobian = jax.lax.stop_gradient(jax.vmap(column)(jnp.eye(len(found.y), dtype=found.y.dtype)).T)
    rate = abs(jacobian).max(axis=(1, 2))
    noise = jnp.finfo(rate.dtype).eps * jnp.where(rate > 0, rate, 1)
    newton = _Newton.of(_pinned(found, jacobian, rate), found.sizes, noise)

    is_followed = newton.is_singular & found.settled
    way = system.solve(system.start(is_followed), is_followed, found.elapsed)
    y = _with_derivative_of(way.y, found.y, lost=is_followed & ~way.solved)

    def step(_: Array, y: Array) -> Array:
        return newton.step(y, _unless_left_out(found, system.slopes(y, margin), 0))

    return jax.lax.fori_loop(0, _STEPS, step, y)


def _of_periodic_regime(system: System, found: Found) -> Float[Array, "d n"]:
    assert found.jacobian is not None
    identity = jnp.eye(len(found.y), dtype=found.y.dtype)
    # A difference over √rtol magnifies the rounding of a conserved total by its reciprocal.
    noise = jnp.finfo(identity.dtype).eps / jnp.sqrt(system.accuracy.rtol)
    jacobian = _pinned(found, found.jacobian - identity, jnp.ones_like(system.t0))
    newton = _Newton.of(jacobian, found.sizes, jnp.full_like(system.t0, noise))

    class Round(NamedTuple):
        y: Float[Array, "d n"]
        is_on_the_way: Bool[Array, "n"]
        steps_left: Array
        periods: Array

    # One loop serves the way and the steps, so that the solve is compiled once.
    def one_period(old: Round) -> Round:
        is_active = old.steps_left > 0
        stretch = system.solve(old.y, is_active)
        stretch = stretch._replace(y=_unless_left_out(found, stretch.y, old.y))
        is_close = (abs(stretch.y - found.y) <= _CLOSE * found.sizes).all(axis=0)
        is_lost = ~stretch.solved | (old.periods >= _MOST_PERIODS)
        has_arrived = is_close | is_lost
        along_way = select(has_arrived, _with_derivative_of(stretch.y, found.y, is_lost), stretch.y)
        y = select(old.is_on_the_way, along_way, newton.step(old.y, stretch.y - old.y))
        return Round(
            y=select(is_active, y, old.y),
            is_on_the_way=old.is_on_the_way & ~has_arrived,
            steps_left=old.steps_left - (is_active & ~old.is_on_the_way),
            periods=old.periods + 1,
        )

    first = Round(
        y=select(
            newton.is_singular,
            _unless_left_out(found, system.start(found.settled), found.y),
            found.y,
        ),
        is_on_the_way=newton.is_singular,
        steps_left=jnp.where(found.settled, _STEPS, 0),
        periods=jnp.zeros((), int),
    )
    return jax.lax.while_loop(lambda x: (x.steps_left > 0).any(), one_period, first).y


def _unless_left_out(found: Found, x: Float[Array, "d n"], otherwise: Array | float) -> Array:
    return x if found.left_out is None else jnp.where(found.left_out, otherwise, x)


def _pinned(found: Found, jacobian: Float[Array, "n d d"], rate: Float[Array, "n"]) -> Array:
    """Let a total that is left out decay, so that it does not pass for one that is conserved."""
    if found.left_out is None:
        return jacobian
    decay = -jnp.where(rate > 0, rate, 1)[:, None, None] * jnp.eye(len(found.y), dtype=rate.dtype)
    return jnp.where(found.left_out.T[..., None], decay, jacobian)


def _with_derivative_of(varied: Array, value: Array, lost: Bool[Array, "n"]) -> Array:
    return value + jnp.where(lost, jnp.nan, 1) * (varied - jax.lax.stop_gradient(varied))
