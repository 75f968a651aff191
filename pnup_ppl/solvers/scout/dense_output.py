"""The solution at the output times, from a polynomial over each step. Outputs never move a step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import computed_once, with_row
from pnup_ppl.solvers.common.method import share_of_step


class Interpolant(NamedTuple):
    """The solution over the step from t to t + h, at the share θ of that step.

        y(θ) = y + θ·(c₀ + (1 − θ)·(c₁ + θ·(c₂ + (1 − θ)·c₃)))

    This is the form of Hairer, Nørsett and Wanner (1993, section II.6). With c₀ for the step's
    change, it meets both ends of the step whatever the other terms are.
    """

    t: Float[Array, "n"]
    h: Float[Array, "n"]
    y: Float[Array, "d *k n"]
    terms: tuple[Float[Array, "d *k n"], ...]

    def at(self, time: Float[Array, "n"]) -> Float[Array, "d *k n"]:
        return self.at_share(share_of_step(time - self.t, self.h))

    def at_share(self, share: Float[Array, "n"]) -> Float[Array, "d *k n"]:
        value: Array | float = 0.0
        for degree, term in reversed(list(enumerate(self.terms))):
            value = (1 - share if degree % 2 else share) * (term + value)
        return self.y + value

    def derivative(self) -> Interpolant:
        """Return y′ in the same form. For a stiff state, it is far more accurate than f(y)."""
        c0, c1, c2, c3 = (term / self.h for term in self.terms)
        return self._replace(y=c0 + c1, terms=(-2 * c1 - c2, 3 * c2 + 2 * c3, -4 * c3))


class Outputs(NamedTuple):
    """Some curves, such as the solution, at each node's output times, as far as it has come."""

    rows: tuple[Float[Array, "n*T d *k"], ...]
    """One index for the node and the time makes a faster scatter than two."""
    current: Int[Array, "n"]
    """The output that each node writes next."""
    time: Float[Array, "n"]
    """The time of that output."""

    @classmethod
    def empty(cls, ts: Float[Array, "T *n"], examples: Sequence[Float[Array, "d *k n"]]) -> Outputs:
        nodes = examples[0].shape[-1]
        first = jnp.zeros(nodes, int)
        rows = tuple(jnp.zeros((nodes * len(ts), *x.shape[:-1]), x.dtype) for x in examples)
        return cls(rows=rows, current=first, time=_time_of(first, ts))

    def fill(
        self, ts: Float[Array, "T *n"], curves: Sequence[Interpolant], until: Float[Array, "n"]
    ) -> Outputs:
        """Write the outputs that lie before `until`, which is never beyond the last one.

        All nodes write at once. What a node writes without being due, it overwrites later.
        """
        first_rows = len(ts) * np.arange(len(until))

        def any_due(outputs: Outputs) -> Bool[Array, ""]:
            return (outputs.time < until).any()

        def write_one(outputs: Outputs) -> Outputs:
            values = [computed_once(curve.at(outputs.time)) for curve in curves]
            rows = tuple(
                _with_rows(array, outputs.current + first_rows, jnp.moveaxis(value, -1, 0))
                for array, value in zip(outputs.rows, values, strict=True)
            )
            following = outputs.current + (outputs.time < until)
            return Outputs(rows=rows, current=following, time=_time_of(following, ts))

        return jax.lax.while_loop(any_due, write_one, self)

    def finish(self, last: Sequence[Float[Array, "d *k n"]]) -> list[Float[Array, "n T d *k"]]:
        """Return all outputs. Those that no step has passed lie at the end of the last one."""
        finished = []
        for rows, value in zip(self.rows, last, strict=True):
            by_node = rows.reshape(len(self.current), -1, *rows.shape[1:])
            passed = self.current[:, None] > np.arange(by_node.shape[1])
            passed = jnp.expand_dims(passed, tuple(range(2, by_node.ndim)))
            finished.append(jnp.where(passed, by_node, jnp.moveaxis(value, -1, 0)[:, None]))
        return finished


def _with_rows(array: Array, places: Int[Array, "n"], rows: Array) -> Array:
    if len(rows) == 1:  # Unlike a scatter, this can be fused; see `execution.fusing`.
        return with_row(array, places[0], rows[0])
    return array.at[places].set(
        rows,
        indices_are_sorted=True,
        unique_indices=True,
        mode="promise_in_bounds",
        wrap_negative_indices=False,
    )


def _time_of(output: Int[Array, "n"], ts: Float[Array, "T *n"]) -> Float[Array, "n"]:
    if ts.ndim > 1:
        ts, output = ts.ravel(), output * len(output) + np.arange(len(output))
    return ts.at[output].get(mode="promise_in_bounds", wrap_negative_indices=False)
