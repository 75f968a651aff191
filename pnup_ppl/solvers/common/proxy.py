"""Follow a function of the solution through one step, by a polynomial that stands in for it.

The function is evaluated at seven Chebyshev points of the step. The polynomial through those values
is cheap to search, so its turning points cut the step into monotone pieces. A level that is crossed
and crossed back within the step then shows at a turning point, however brief the excursion. This is
the Chebyshev proxy method of Boyd (2013), "Finding the zeros of a univariate equation".

A linear function of the scout's interpolant has degree four, and is reproduced exactly. For any
other, the terms beyond that degree estimate the misfit, and the control of the steps bounds it.

A place within the step is given by its share θ. There are k functions for each of n nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, polynomial

from pnup_ppl.core.arrays import Tree
from pnup_ppl.solvers.common.linalg import computed_once, largest, total
from pnup_ppl.solvers.common.method import Attempt, Curve

DEGREE = 6
EXACT_DEGREE = 4
SHARES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2

# The polynomial is p(θ) = p(0) + θ·q(x), with x = 2θ − 1. The first term keeps the value at the
# start exact, which decides whether an event fires again. Powers of x lose fewer digits than of θ.
TO_QUOTIENT = np.linalg.inv(SHARES[1:, None] * polynomial.polyvander(2 * SHARES[1:] - 1, 5))
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * SHARES - 1, DEGREE))

MOST_ITERATIONS = 64
"""At worst the search for a root bisects, and a float64 has 53 bits."""
ROUNDINGS = 64
"""A misfit of so many roundings of the values is noise. By judgement."""
_WEIGHT_RANGE = (0.5, 1.5)


class Polynomial(NamedTuple):
    """A polynomial in x = 2θ − 1, with its coefficients from the lowest degree on."""

    coefficients: tuple[Float[Array, "k n"], ...]

    def at(self, share: Float[Array, "#k n"] | float) -> Float[Array, "k n"]:
        value = self.coefficients[-1]
        for coefficient in self.coefficients[-2::-1]:
            value = value * (2 * share - 1) + coefficient
        return value

    def derivative(self) -> Polynomial:
        """Return the derivative with respect to θ."""
        return Polynomial(tuple(2 * i * c for i, c in enumerate(self.coefficients) if i))


class Piece(NamedTuple):
    """A part of a step over which a function is monotone. It is empty once the step is done."""

    start: Float[Array, "k n"]
    end: Float[Array, "k n"]
    first: Float[Array, "k n"]
    last: Float[Array, "k n"]
    """These two are the values at its ends."""


class Proxy:
    """The polynomial through given values at `SHARES`. It lives inside a single trace."""

    def __init__(self, values: Sequence[Float[Array, "k n"]]) -> None:
        self.values = values
        self._rises = [value - values[0] for value in values[1:]]
        q = [computed_once(_weighted(row, self._rises)) for row in TO_QUOTIENT]
        self._quotient = Polynomial(tuple(q))
        # p′ = q + (x + 1)·dq/dx
        slope = [(i + 1) * total(q[i : i + 2]) for i in range(len(q))]
        self.slope = Polynomial(tuple(slope))

    def at(self, share: Float[Array, "#k n"] | float) -> Float[Array, "k n"]:
        return self.values[0] + share * self._quotient.at(share)

    def mean(self) -> Float[Array, "k n"]:
        """Return the integral over θ, by the Clenshaw–Curtis rule."""
        means = [1 / (1 - i**2) if i % 2 == 0 else 0 for i in range(DEGREE + 1)]
        return self.values[0] + _weighted((means @ TO_CHEBYSHEV)[1:], self._rises)

    def bounds(self) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
        """Return the least and the largest of the given values."""
        stacked = jnp.stack(self.values)
        return stacked.min(axis=0), stacked.max(axis=0)

    def misfit_over(self, allowed: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Return the estimated misfit over what is allowed. It falls as the fifth power of h."""
        rows = TO_CHEBYSHEV[EXACT_DEGREE + 1 :, 1:]
        misfit = total(abs(_weighted(row, self._rises)) for row in rows)
        floats = jnp.finfo(misfit.dtype)
        return misfit / (allowed + ROUNDINGS * floats.eps * abs(self.values[0]) + floats.tiny)

    def through_pieces(
        self, visit: Callable[[Tree, Piece], Tree], found: Tree, end: Float[Array, "n"] | float = 1
    ) -> Tree:
        """Update `found` by each monotone piece in turn, from θ = 0 to `end`."""
        slopes = [self.slope.at(share) for share in SHARES.tolist()]
        bend = self.slope.derivative()
        zero = jnp.zeros_like(slopes[0])

        class Walk(NamedTuple):
            start: Float[Array, "k n"]
            cell_end: Float[Array, "k n"]
            """All turning points before this share have been passed."""
            is_done: Bool[Array, "k n"]
            found: Tree

        def next_piece(walk: Walk) -> Walk:
            # Two neighbouring points bracket a turning point if their slopes differ in sign.
            cell = Piece(start=zero, end=zero + jnp.inf, first=zero, last=zero)
            for i in reversed(range(DEGREE)):
                start, stop = (jnp.full_like(zero, share) for share in SHARES[i : i + 2])
                turns = ((slopes[i] > 0) != (slopes[i + 1] > 0)) & (walk.cell_end < stop)
                candidate = Piece(start, stop, slopes[i], slopes[i + 1])
                cell = jax.tree.map(lambda a, b, at=turns: jnp.where(at, a, b), candidate, cell)
            has_turn = cell.end < jnp.inf
            turn = _root(self.slope.at, bend.at, cell, has_turn)
            stop = jnp.where(has_turn, turn, end)
            piece = Piece(walk.start, stop, self.at(walk.start), self.at(stop))
            return Walk(stop, cell.end, ~has_turn, visit(walk.found, piece))

        start = Walk(zero, zero, zero > 0, found)
        return jax.lax.while_loop(lambda walk: ~walk.is_done.all(), next_piece, start).found

    def crossing(
        self, piece: Piece, level: Float[Array, ""] | float, wanted: Bool[Array, "k n"]
    ) -> Float[Array, "k n"]:
        """Return the share at which a piece meets a level, where it does and that is `wanted`."""
        piece = piece._replace(first=piece.first - level, last=piece.last - level)
        return _root(lambda share: self.at(share) - level, self.slope.at, piece, wanted)


class Samples(NamedTuple):
    values: list[Float[Array, "k n"]]
    leeway: Float[Array, "k n"]
    """How far the function moves if the state errs by the tolerance."""


def sample(
    function: Callable[[Float[Array, "n"], Float[Array, "d n"]], Float[Array, "k n"]],
    attempt: Attempt,
    curve: Curve,
    rtol: Float[Array, ""] | float,
) -> Samples:
    """Evaluate function(t, y) at `SHARES` of a step."""

    def at(share: Float[Array, ""], spread: Float[Array, ""]) -> Float[Array, "k n"]:
        share = share + jnp.zeros_like(attempt.h)
        y = curve(share)
        y = y * (1 + spread * rtol * unequal_weights(y))
        return function(attempt.inside(attempt.t + share * attempt.h), y)

    shares = jnp.asarray([*SHARES, 1], attempt.h.dtype)
    is_perturbed = (jnp.arange(len(shares)) == len(SHARES)).astype(shares.dtype)
    *values, perturbed = jnp.unstack(computed_once(jax.vmap(at)(shares, is_perturbed)))
    return Samples(values, leeway=jnp.fmax(abs(perturbed - values[-1]), 0))


def unequal_weights(y: Float[Array, "d n"]) -> Float[np.ndarray, "d 1"]:
    """Return factors of about ±1 for a change of the states, which no difference will cancel."""
    rng = np.random.default_rng(0)
    signs = np.resize([1, -1], len(y))
    return (signs * rng.uniform(*_WEIGHT_RANGE, len(y))).astype(y.dtype)[:, None]


def as_error_ratio(
    misfit: Float[Array, "k n"], h: Float[Array, "n"], shortest: Float[Array, "#n"]
) -> Float[Array, "n"]:
    """Return the worst misfit, but let a step below `shortest` pass, as one must at a kink."""
    return jnp.fmin(largest(misfit), (h / shortest) ** (EXACT_DEGREE + 1))


def _root(
    function: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    piece: Piece,
    wanted: Bool[Array, "k n"],
) -> Float[Array, "k n"]:
    """Find a zero in a piece by Newton's method, and bisect where that would leave the piece."""
    is_rising = piece.last > piece.first
    # The error after a step of Newton's method is about the square of that step.
    close = float(jnp.finfo(piece.first.dtype).eps) ** 0.7

    class Search(NamedTuple):
        low: Array
        high: Array
        guess: Array
        is_open: Array
        iterations: Array

    def improve(search: Search) -> Search:
        guess = search.guess
        value = function(guess)
        is_beyond = (value > 0) == is_rising
        low = jnp.where(is_beyond, search.low, guess)
        high = jnp.where(is_beyond, guess, search.high)
        newton = guess - value / derivative(guess)
        better = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        is_open = search.is_open & (abs(better - guess) > close * guess)
        better = jnp.where(search.is_open, better, guess)
        return Search(low, high, better, is_open, search.iterations + 1)

    def is_unfinished(search: Search) -> Bool[Array, ""]:
        return search.is_open.any() & (search.iterations < MOST_ITERATIONS)

    secant = piece.start + (piece.end - piece.start) * piece.first / (piece.first - piece.last)
    start = Search(piece.start, piece.end, jnp.where(wanted, secant, 0), wanted, jnp.zeros((), int))
    return jax.lax.while_loop(is_unfinished, improve, start).guess


def _weighted(weights: Float[np.ndarray, "i"], arrays: Sequence[Array]) -> Array:
    return total(weight * x for weight, x in zip(weights.tolist(), arrays, strict=True))
