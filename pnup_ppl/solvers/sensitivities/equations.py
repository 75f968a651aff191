"""The equations that the scout's formulas get in forward mode, and in reverse mode."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pnup_ppl.solvers.common.dynamics import Dynamics, zero_if_not_finite
from pnup_ppl.solvers.common.method import Passing
from pnup_ppl.solvers.scout.equations import Equations, Linearised
from pnup_ppl.solvers.scout.linear import LinearSystems
from pnup_ppl.solvers.sensitivities.crossing import Crossing
from pnup_ppl.solvers.sensitivities.variation import Values, Variation
from pnup_ppl.system.node_last import OverColumns

OfColumns = Callable[..., Float[Array, "d c"]]


class SensitivityEquations(Equations):
    """The first column is the state, and each other is its derivative along one direction."""

    def __init__(self, variation: Variation, directions: Values, k: int) -> None:
        """Each array of `directions` has a last axis of length k, and there are 1 + k columns."""
        super().__init__(variation.dynamics)
        self._variation = variation
        self._directions = directions
        self._crossing = Crossing(variation)
        y0 = self.dynamics.y0
        self._blank = jnp.zeros((len(y0), 1 + k), y0.dtype)
        self._slopes = self._with_derivatives(
            lambda varied, y, t, margin: varied.slopes_within_domain(t, y, margin), y0[0], y0
        )

    def start(self) -> Float[Array, "d c"]:
        return self._with_derivatives(lambda varied, y: varied.y0)(self._blank)

    def after_break(
        self,
        t: Float[Array, "n"],
        y: Float[Array, "d c"],
        passing: Passing,
        margin: Float[Array, "#d n"],
    ) -> Float[Array, "d c"]:
        state = y[:, :1]

        def state_after(varied: Dynamics, varied_y: Float[Array, "d n"]) -> Float[Array, "d n"]:
            return self._crossing.state_after(
                varied, varied_y, t=t, y=state, margin=margin, watch=passing.watch
            )

        return self._with_derivatives(state_after)(y)

    def slopes(
        self, t: Float[Array, "n"], y: Float[Array, "d c"], margin: Float[Array, "#d n"]
    ) -> Float[Array, "d c"]:
        return self._slopes(y, t, margin)

    def linearise(
        self,
        t: Float[Array, "n"],
        y: Float[Array, "d c"],
        margin: Float[Array, "#d n"],
        factor: Float[Array, "n"],
    ) -> Linearised:
        """The Jacobian of all columns has J in each diagonal block, so one factorisation serves.

        Its only other blocks say how the sensitivities' slopes change with the state. A Rosenbrock
        method loses its order without them, so they are eliminated by forward substitution.
        """
        of_state = super().linearise(t, y[:, :1], margin, factor)

        def change_of_slopes(function: Callable[[Array], Array], x: Array, dx: Array) -> Array:
            _, change = jax.jvp(function, (x,), (dx,))
            return zero_if_not_finite(change) if self.dynamics.ode.has_roots else change

        def solve(b: Float[Array, "d c"]) -> Float[Array, "d c"]:
            of_state_alone = _joined(of_state.solve(b[:, :1]), self._blank[:, 1:])
            coupling = change_of_slopes(lambda y: self.slopes(t, y, margin), y, of_state_alone)
            return of_state.solve(_joined(b[:, :1], b[:, 1:] + factor * coupling[:, 1:]))

        drift = None
        if of_state.drift is not None:
            drift = change_of_slopes(lambda t: self.slopes(t, y, margin), t, jnp.ones_like(t))
        return Linearised(solve=solve, is_sound=of_state.is_sound, drift=drift)

    def _with_derivatives(self, function: Callable[..., Array], *examples: Array) -> OfColumns:
        """Turn function(dynamics, state, *others) into a function of (columns, *others)."""
        variation = self._variation

        def along(shared: Sequence[Array], column: Array, direction: Values) -> tuple[Array, Array]:
            state, *others = shared

            def varied(values: Values, state: Array) -> Array:
                return function(variation.dynamics_at(values), state, *others)

            return jax.jvp(varied, (variation.values, state), (direction, column))

        examples = (self._blank[:, :1], *examples)
        evaluate = OverColumns(along, examples, self._blank[:, None, 1:], self._directions)

        def of_columns(columns: Float[Array, "d c"], *others: Array) -> Float[Array, "d c"]:
            value, derivatives = evaluate((columns[:, :1], *others), columns[:, None, 1:])
            return _joined(value[..., 0], derivatives[:, 0])

        return of_columns


class TransposableEquations(Equations):
    """The state's own equations, in the form in which reverse mode transposes a step."""

    def __init__(self, varied: Dynamics, own: Dynamics) -> None:
        """Both have the same values, but only the first is being differentiated."""
        super().__init__(varied)
        self._own = own

    def linearise(
        self,
        t: Float[Array, "n"],
        y: Float[Array, "d n"],
        margin: Float[Array, "#d n"],
        factor: Float[Array, "n"],
    ) -> Linearised:
        """Differentiate a solve through its equation, so that the factorisation stays out of it.

        To transpose a sparse factorisation entry by entry costs the square of their number.
        """
        dynamics = self.dynamics
        field = functools.partial(dynamics.slopes, t)
        point = dynamics.within_domain(t, y, margin)
        own_field = functools.partial(self._own.slopes, t)
        factors = LinearSystems(self._own.ode).factorise(
            own_field, jax.lax.stop_gradient(point), factor
        )

        def solve(b: Float[Array, "d n"]) -> Float[Array, "d n"]:
            return jax.lax.custom_linear_solve(
                lambda x: x - factor * jax.jvp(field, (point,), (x,))[1],
                b,
                solve=lambda _, b: factors.solve(b),
                transpose_solve=lambda _, b: factors.solve_transposed(b),
            )

        return Linearised(solve=solve, is_sound=True, drift=dynamics.drift(t, point))


def _joined(state: Float[Array, "d 1"], others: Float[Array, "d k"]) -> Float[Array, "d c"]:
    return jnp.concatenate([state, others], axis=1)
