"""The EK1 step for a batch of nodes on a fixed grid: predict, linearise, update."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from pnup_ppl.solvers.grid import Grid
from pnup_ppl.solvers.health import Health
from pnup_ppl.solvers.interface import Ode
from pnup_ppl.solvers.linalg import combine
from pnup_ppl.solvers.taylor import initial_derivatives
from pnup_ppl.solvers.update import Factors, correct, factorise
from pnup_ppl.solvers.wiener import IntegratedWiener, Transition


class State(NamedTuple):
    """The filter at a grid point, for unit diffusion and with time measured in `Grid.unit`."""

    mean: Float[Array, "q+1 d n"]
    root: Float[Array, "q+1 d r n"]
    misfit: Float[Array, "n"]
    """Σ zᵀS⁻¹z over the steps taken."""
    health: Health


class Step(NamedTuple):
    """The by-products of a step, which smoothing and sampling need."""

    transition: Transition
    jacobian: Float[Array, "d d n"]
    factors: Factors
    whitened: Float[Array, "d n"]


class Marginals(NamedTuple):
    """The solution at the output times, for unit diffusion."""

    mean: Float[Array, "T d n"]
    covariance: Float[Array, "T d d n"]
    deviation: Float[Array, "T d n"] | None
    """A random trajectory minus the mean."""


class Stepper:
    """One ODE, one grid and the inputs of n nodes. It lives inside a single trace."""

    def __init__(
        self, process: IntegratedWiener, ode: Ode, grid: Grid, inputs: Float[Array, "n m"]
    ) -> None:
        self.process, self.grid = process, grid
        self._ode, self._inputs = ode, inputs.T
        self._regular = process.transition(grid.step)
        self._last = process.transition(grid.last_step)

    def start(self) -> State:
        """Return the exact initial derivatives, with zero covariance."""
        t0, unit = self.grid.t0, self.grid.unit

        def derivatives(inputs: Array) -> Array:
            return initial_derivatives(
                lambda elapsed, y: self._field(t0 + unit * elapsed, y, inputs),
                jnp.zeros_like(t0),
                self._ode.initial_value(inputs),
                self.process.order,
            )

        mean = jax.vmap(derivatives, -1, -1)(self._inputs)
        size, d, nodes = mean.shape
        root = jnp.zeros((size, d, self.process.order * d, nodes), mean.dtype)
        return State(mean, root, jnp.zeros(nodes, mean.dtype), Health.start(t0, mean[0]))

    def advance(self, state: State, k: Int[Array, ""], *, backward: bool) -> tuple[State, Step]:
        """Step from grid point k to k + 1."""
        t, transition = self.grid.time(k + 1), self._transition(k)
        predicted = combine(transition.matrix, state.mean)
        slope, jacobian = self._linearise(t, predicted[0])
        factors = factorise(transition, state.root, jacobian, backward=backward)
        mean, whitened = correct(predicted, slope, jacobian, transition, factors)

        misfit = state.misfit + (whitened**2).sum(axis=0)
        defect = self.grid.step * (self._slopes(t, mean[0]) - mean[1])
        health = state.health.record(t, mean[0], defect, (factors.root[0] ** 2).sum(axis=1))
        step = Step(transition, jacobian, factors, whitened)
        return State(mean, factors.root, misfit, health), step

    def _transition(self, k: Array) -> Transition:
        def choose(last: Array, regular: Array) -> Array:
            return jnp.where(k + 1 == self.grid.num_steps, last, regular)

        return jax.tree.map(choose, self._last, self._regular)._replace(noise=self._regular.noise)

    def _field(self, t: Array, y: Array, inputs: Array) -> Array:
        return self.grid.unit * self._ode.field(t, y, inputs)

    def _slopes(self, t: Array, y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return jax.vmap(self._field, (None, -1, -1), -1)(t, y, self._inputs)

    def _linearise(
        self, t: Array, y: Float[Array, "d n"]
    ) -> tuple[Float[Array, "d n"], Float[Array, "d d n"]]:
        def along(direction: Array) -> tuple[Array, Array]:
            tangent = jnp.broadcast_to(direction[:, None], y.shape)
            return jax.jvp(lambda y: self._slopes(t, y), (y,), (tangent,))

        return jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(y), dtype=y.dtype))


def normals(keys: Key[Array, "n"], k: Int[Array, ""], shape: tuple[int, ...]) -> Array:
    """Return the k-th array of standard normals of each node, whichever chunk it falls in."""
    return jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, k), shape), 0, -1)(keys)
