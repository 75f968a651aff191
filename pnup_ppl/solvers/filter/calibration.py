"""Calibrate: estimate the prior's diffusion κ² from the residuals z = f(t, y⁻) − y'⁻.

The diffusion sets the size of every covariance that the filter reports. Both estimates are by
quasi-maximum likelihood, for d states and with S and Q taken at κ = 1:

    constant, over all N steps    κ² = Σ zᵀ·S⁻¹·z / (N·d)
    dynamic, at each step         κ² = zᵀ·(H·Q·Hᵀ)⁻¹·z / d

The constant one is the paper's, and is that of Tronarp, Kersting, Särkkä and Hennig (2019). The
dynamic one, and the error estimate that follows from it, are those of Schober, Särkkä and Hennig
(2019), as extended by Bosch, Hennig and Tronarp (2021).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import (
    largest,
    materialise,
    matvec,
    solve_lower,
    unrolled_reduce,
)
from pnup_ppl.solvers.common.method import Tolerance
from pnup_ppl.solvers.filter.predict import for_each_state, noise_scales
from pnup_ppl.solvers.filter.process import Transition
from pnup_ppl.solvers.filter.triangular import triangularise
from pnup_ppl.solvers.filter.update import scaled_jacobian

FLOOR_IN_ROUNDINGS = 0.01
"""The smallest dynamic κ, as a share of the rounding error of y.

At κ = 0, an exact fit would make S singular. The share is by judgement: it is small enough that the
floor adds nothing visible to a variance.
"""

ABSOLUTE_FLOOR_EXPONENT = 0.25
"""Where y is zero too, κ is still tiny**0.25, with tiny the smallest normal float. By judgement,
its square may use half of the range of exponents, which leaves the rest to what it multiplies."""


class LocalCalibration(NamedTuple):
    """What the residual of a single step says about the diffusion and the error."""

    diffusion_root: Float[Array, "s b n"]
    """κ for each state."""
    error_ratio: Float[Array, "n"]
    """The step's estimated error over the tolerance, as a root mean square over the states."""


class ConstantDiffusion(NamedTuple):
    """One diffusion for all states and times: κ² = Σ zᵀ·S⁻¹·z / (N·d).

    The means do not depend on it, so the filter runs with κ = 1 and is scaled afterwards.
    """

    unit: Float[Array, ""]
    """The unit of time in which the filter's diffusion is one."""

    def diffusion_root(
        self, order: int, h: Float[Array, "#n"], local: LocalCalibration | None
    ) -> Float[Array, "#s #b #n"]:
        """Return the κ to take a step with. In units of the step h, it is (h / unit)^(q + 1/2)."""
        ratio = h / self.unit
        return (ratio**order * jnp.sqrt(ratio))[None, None]

    def variance_factor(
        self, chi_square: Float[Array, "n"], num_residuals: Int[Array, "#n"]
    ) -> Float[Array, "n"]:
        """Return what scales the covariances after the solve, given Σ zᵀ·S⁻¹·z and N·d."""
        return chi_square / jnp.maximum(num_residuals, 1)

    def diffusion(self, order: int, variance_factor: Float[Array, "n"]) -> Float[Array, "n"] | None:
        """Return κ² in the user's unit of time."""
        return variance_factor / self.unit ** (2 * order + 1)


class DynamicDiffusion(NamedTuple):
    """A diffusion for each step, from `calibrate_locally`. Nothing is left to scale afterwards.

    It is not smoothed over steps. An overstated diffusion leaves a covariance that later residuals
    are blamed on, and the filter then corrects errors that it never made.
    """

    def diffusion_root(
        self, order: int, h: Float[Array, "#n"], local: LocalCalibration | None
    ) -> Float[Array, "#s #b #n"]:
        assert local is not None
        return local.diffusion_root

    def variance_factor(
        self, chi_square: Float[Array, "n"], num_residuals: Int[Array, "#n"]
    ) -> Float[Array, "n"]:
        return jnp.ones_like(chi_square)

    def diffusion(self, order: int, variance_factor: Float[Array, "n"]) -> Float[Array, "n"] | None:
        return None


Calibration = ConstantDiffusion | DynamicDiffusion


def calibrate_locally(
    transition: Transition,
    predicted: Float[Array, "q+1 s b n"],
    slope: Float[Array, "s b n"],
    jacobian: Float[Array, "s s b n"],
    tolerance: Tolerance | None,
) -> LocalCalibration:
    """Return the diffusion that explains this step's residual, and the error that it implies.

    The step is taken to begin at the exact solution, so its noise alone must explain z. State i
    gets κᵢ = σ·wᵢ, where the weight wᵢ is its tolerance, or 1 if there is none. With Q at κ = w,

        σ² = zᵀ·(H·Q·Hᵀ)⁻¹·z / d.

    The weights keep the filter from depending on the states' units, and let stiff and badly scaled
    systems take long steps.

    The error is the standard deviation that this noise gives h·y'. That is about h·z where the
    field is not stiff. Where it is, H divides it by h·J, as a stiff state forgets its errors at
    once.
    """
    y = predicted[0]
    weights = jnp.ones_like(y) if tolerance is None else tolerance(y, slope, jacobian)
    floats = jnp.finfo(y.dtype)
    floor = FLOOR_IN_ROUNDINGS * floats.eps * largest(abs(y) / weights)
    floor += floats.tiny**ABSOLUTE_FLOOR_EXPONENT

    weights = _without_noise_at_rest(weights, is_at_rest(predicted, slope), jacobian)
    whitened = _whiten_locally(transition, weights, jacobian, slope - predicted[1])
    num_states = y.shape[0] * y.shape[1]
    mean_square = unrolled_reduce(jnp.add, whitened**2) / num_states
    sigma = jnp.sqrt(mean_square + jax.lax.stop_gradient(floor) ** 2)

    diffusion_root = sigma * weights
    slope_std = jnp.sqrt((transition.noise_root[1, :, 0] ** 2).sum(axis=0))
    return LocalCalibration(diffusion_root=diffusion_root, error_ratio=sigma * slope_std)


def is_at_rest(
    predicted: Float[Array, "q+1 s b n"], slope: Float[Array, "s b n"]
) -> Bool[Array, "s b n"]:
    """Tell which states have all their derivatives at exactly zero.

    Under a dynamic diffusion they get no noise of their own and no correction. Either would seed a
    population that is absent, and it might then grow. Or it would move a setting that an event has
    made, which f may test for equality.
    """
    return (predicted[1:] == 0).all(axis=0) & (slope == 0)


def _without_noise_at_rest(
    weights: Float[Array, "s b n"], at_rest: Bool[Array, "s b n"], jacobian: Float[Array, "s s b n"]
) -> Float[Array, "s b n"]:
    """Give a state at rest only the noise that flows in from the others.

    A trace of its own weight remains, because the filter divides by it. That trace is lost in the
    rounding of every state's weight, since it would otherwise drown a decayed tail that it feeds.
    """
    inflow = matvec(abs(jacobian), jnp.where(at_rest, 0, weights))
    eps = jnp.finfo(weights.dtype).eps
    least = -unrolled_reduce(jnp.maximum, -weights, axis=0)
    trace = eps * jnp.minimum(eps * weights, least)
    return materialise(jnp.where(at_rest, inflow + trace, weights))


def _whiten_locally(
    transition: Transition,
    diffusion_root: Float[Array, "#s #b #n"],
    jacobian: Float[Array, "s s b n"],
    residual: Float[Array, "s b n"],
) -> Float[Array, "s b n"]:
    """Return (H·Q·Hᵀ)^(−1/2)·z.

    Q^(1/2) is lower-triangular and H reads only y and y', so H·Q^(1/2) has just two block columns.
    """
    noise = transition.noise
    s = len(residual)
    scale = noise_scales(len(noise) - 1, diffusion_root)
    first = for_each_state(noise[1:2, :1], s) - noise[0, 0] * scaled_jacobian(jacobian, scale)
    second = for_each_state(noise[1:2, 1:2], s)
    root, _ = triangularise(second, first)
    return solve_lower(root, residual / scale[1])
