"""How each operation that is not smooth is computed from a choice that is held fixed."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from pnup_ppl.core import compat
from pnup_ppl.system.jaxprs import bodies_of, evaluate, is_real

_MOST_RIVALS = 16
"""The largest of more entries stays live, since each entry adds a comparison to a chain."""
_IN_DIVISION = set(
    """
    add and broadcast_in_dim convert_element_type div eq jit lt ne rem round select_n sign sub
    """.split()  # noqa: SIM905
)
"""JAX's floored division uses no other primitives. A user's function of the same name would."""

Cell = Callable[[Array], tuple[Any, Any]]
"""It gives the bounds of the level between which a choice is right."""


class Switches(NamedTuple):
    """The choices that were used. Each is right while its level is between its two bounds.

    A level that rises through its upper bound adds one to the choice, and one that falls through
    its lower bound subtracts one. A level is NaN if its switch has no say at present.
    """

    choices: Float[Array, "k"]
    levels: Float[Array, "k"]
    lows: Float[Array, "k"]
    highs: Float[Array, "k"]

    @classmethod
    def idle(cls, choices: Float[Array, "k"]) -> Switches:
        """Return the record of switches that were not reached."""
        return cls(choices, *(jnp.full_like(choices, x) for x in (jnp.nan, -jnp.inf, jnp.inf)))


class Chooser:
    """Hands out the given choices in the program's order, and records what became of them."""

    def __init__(self, choices: Float[Array, "k"], bands: Float[Array, "k"] | None) -> None:
        self.choices = choices
        self.bands = bands
        self.records: list[Switches] = []
        self._taken = 0

    def take(self, count: int) -> tuple[Array, Array | None]:
        """Return the next choices and their bands. The caller must add a record for them."""
        rows = slice(self._taken, self._taken + count)
        self._taken += count
        return self.choices[rows], None if self.bands is None else self.bands[rows]

    def choose(self, level: Array, live: Callable[[], Array], cell: Cell) -> Array:
        """Return a choice for each entry of a level. Only bands make it compute the live ones."""
        choice, band = self.take(level.size)
        choice = choice.reshape(level.shape)
        if band is not None:
            band = band.reshape(level.shape)
            low, high = cell(choice)
            stays = (band > 0) & (low - band <= level) & (level <= high + band)
            anew = live().astype(choice.dtype)
            anew = jnp.where(jnp.isfinite(anew), anew, 0)
            choice = jnp.where(stays | (band == jnp.inf), choice, anew)
        columns = (jnp.asarray(x, choice.dtype) for x in (choice, level, *cell(choice)))
        self.records.append(Switches(*(jnp.broadcast_to(x, level.shape).ravel() for x in columns)))
        return choice

    def exceeds(self, a: Any, b: Any, *, or_equals: bool = False) -> Array:
        """Return the held truth of a > b."""
        return self.choose(a - b, lambda: a >= b if or_equals else a > b, _half_line) > 0

    def switches(self) -> Switches:
        """Return all records as one."""
        records = self.records or [Switches.idle(self.choices)]
        return Switches(*map(jnp.concatenate, zip(*records, strict=True)))


class Rule(NamedTuple):
    """`hold(chooser, equation, *operands)` returns the equation's result, or a list of several."""

    hold: Callable[..., Any]
    per_entry: int = 1
    """The number of switches for each entry of the result."""
    is_kink: bool = False
    """Whether the result is continuous."""
    is_flat: bool = False
    """Whether the result is constant between switches."""


def rule_for(equation: JaxprEqn) -> Rule | None:
    """Return the rule for an equation, if it chooses by a real operand."""
    name = equation.primitive.name
    if name == "jit":
        return _rule_for_call(equation)
    rule = _RULES.get(name)
    if rule is None or not is_real(equation.invars[0]):
        return None
    if name == "convert_element_type":
        return rule if jnp.issubdtype(equation.params["new_dtype"], jnp.integer) else None
    if "axes" in equation.params:
        rivals = math.prod(_shape(equation.invars[0])[axis] for axis in equation.params["axes"])
        return rule._replace(per_entry=rivals - 1) if 1 < rivals <= _MOST_RIVALS else None
    return rule


def _rule_for_call(equation: JaxprEqn) -> Rule | None:
    """Recognise the functions of `jax.numpy` that make one choice by many comparisons."""
    name = equation.params["name"]
    if name == "searchsorted" and len(equation.invars) == 2 and len(equation.outvars) == 1:
        knots, x, result = map(_shape, [*equation.invars, *equation.outvars])
        # `vmap` may have moved an axis, which the shapes show only if all lengths differ.
        fits = len(knots) == 1 and knots[0] > 0 and x == result and len(set(x)) == len(x)
        return SEARCH if fits and not is_real(equation.outvars[0]) else None
    if name in _DIVISIONS and len(equation.outvars) == len(_DIVISIONS[name]):
        inner = bodies_of(equation)[0].jaxpr.eqns
        names = [e.primitive.name for e in inner]
        if names.count("rem") == 1 and {"rem", "ne", "and"} <= set(names) <= _IN_DIVISION:
            (found,) = inner[names.index("rem")].outvars
            if is_real(found) and all(_shape(x) == _shape(found) for x in equation.outvars):
                return Rule(_floored_division, is_flat=name == "floor_divide")
    return None


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _half_line(choice: Array) -> tuple[Array, Array]:
    return jnp.where(choice > 0, 0.0, -jnp.inf), jnp.where(choice > 0, jnp.inf, 0.0)


def _above(choice: Array) -> tuple[Array, Array]:
    return choice, choice + 1


def _below(choice: Array) -> tuple[Array, Array]:
    return choice - 1, choice


def _around(choice: Array) -> tuple[Array, Array]:
    return choice - 0.5, choice + 0.5


def _away_from_zero(choice: Array) -> tuple[Array, Array]:
    return jnp.where(choice > 0, choice, choice - 1), jnp.where(choice < 0, choice, choice + 1)


def _wins(chooser: Chooser, a: Array, b: Array, largest: bool) -> Array:
    """Tell whether a displaces b as the extreme. As in JAX, the first NaN beats everything."""
    is_beyond = chooser.exceeds(a, b) if largest else chooser.exceeds(b, a)
    return (is_beyond | (a != a)) & (b == b)


def _extreme(chooser: Chooser, _: JaxprEqn, a: Array, b: Array, *, largest: bool) -> Array:
    return jnp.where(_wins(chooser, a, b, largest), a, b)


def _clamp(chooser: Chooser, equation: JaxprEqn, low: Array, x: Array, high: Array) -> Array:
    raised = _extreme(chooser, equation, x, low, largest=True)
    return _extreme(chooser, equation, raised, high, largest=False)


def _reduce(chooser: Chooser, equation: JaxprEqn, x: Array, *, largest: bool) -> Array:
    """Return the extreme along some axes, or its index if the equation asks for that."""
    axes = tuple(equation.params["axes"])
    shape = _shape(equation.outvars[0])
    best, *rivals = jnp.moveaxis(x, axes, tuple(range(len(axes)))).reshape(-1, *shape)
    index = jnp.zeros(shape, equation.params.get("index_dtype", int))
    for i, rival in enumerate(rivals, start=1):
        wins = _wins(chooser, rival, best, largest)
        best, index = jnp.where(wins, rival, best), jnp.where(wins, i, index)
    return best if is_real(equation.outvars[0]) else index


def _abs(chooser: Chooser, _: JaxprEqn, x: Array) -> Array:
    return jnp.where(chooser.exceeds(x, 0, or_equals=True), x, -x)


def _sign(chooser: Chooser, _: JaxprEqn, x: Array) -> Array:
    """Make two comparisons, so that a level that rests at zero has the sign zero."""
    sign = chooser.exceeds(x, 0).astype(x.dtype) - chooser.exceeds(0, x).astype(x.dtype)
    return jnp.where(x != x, x, sign)


def _whole(chooser: Chooser, level: Array, live: Callable[[], Array], cell: Cell) -> Array:
    """Return the whole number that stands for a level. One that is not finite stands for itself."""
    is_finite = jnp.isfinite(level)
    choice = chooser.choose(jnp.where(is_finite, level, jnp.nan), live, cell)
    return jnp.where(is_finite, choice.astype(level.dtype), level)


def _round(chooser: Chooser, equation: JaxprEqn, x: Array, *, cell: Cell) -> Array:
    return _whole(chooser, x, lambda: equation.primitive.bind(x, **equation.params), cell)


def _cast(chooser: Chooser, equation: JaxprEqn, x: Array) -> Array:
    whole = _whole(chooser, x, lambda: jnp.trunc(x), _away_from_zero)
    return equation.primitive.bind(whole, **equation.params)


def _divide(
    chooser: Chooser, x: Array, y: Array, remainder: Callable[..., Array], cell: Cell
) -> tuple[Array, Array]:
    """Return the whole quotient and the remainder."""

    def live() -> Array:
        return jnp.round((x - remainder(x, y)) / y)

    quotient = _whole(chooser, x / y, live, cell)
    rest = x - quotient * jnp.where(jnp.isinf(y), 0, y)
    if chooser.bands is not None:
        # The product above is rounded, and a later comparison must see what the user's would.
        rest = jnp.where(quotient == live(), remainder(x, y), rest)
    return quotient, rest


def _rem(chooser: Chooser, _: JaxprEqn, x: Array, y: Array) -> Array:
    return _divide(chooser, x, y, jnp.fmod, _away_from_zero)[1]


def _floored_division(chooser: Chooser, equation: JaxprEqn, *operands: Array) -> list[Array]:
    """Make one switch of `x % y`, whose own test of the sign would trip at each end of a period."""
    (body,) = bodies_of(equation)
    (rem,) = (e for e in body.jaxpr.eqns if e.primitive.name == "rem")
    # The operands of `rem` have been promoted and broadcast.
    x, y = map(jnp.asarray, evaluate(list(rem.invars), body.jaxpr, body.consts, operands))
    both = _divide(chooser, x, y, jnp.remainder, _above)
    return [both[i] for i in _DIVISIONS[equation.params["name"]]]


def _search(chooser: Chooser, equation: JaxprEqn, knots: Array, x: Array) -> Array:
    """Hold the place of x among the knots. Between two equal knots lies a cell of no width."""
    (body,) = bodies_of(equation)

    def cell(choice: Array) -> tuple[Array, Array]:
        place = choice.astype(int)
        low, high = (knots[jnp.clip(i, 0, len(knots) - 1)] for i in (place - 1, place))
        has_high = (place < len(knots)) & (high == high)  # NaN is sorted after everything.
        return jnp.where(place > 0, low, -jnp.inf), jnp.where(has_high, high, jnp.inf)

    def live() -> Array:
        return compat.eval_jaxpr(body.jaxpr, body.consts, knots, x)[0]

    # `jnp.digitize` searches its knots in both orders, and only the rising one means anything.
    level = jnp.where(knots[0] > knots[-1], jnp.nan, x)
    result: Any = equation.outvars[0]
    return chooser.choose(level, live, cell).astype(result.aval.dtype)


SEARCH = Rule(_search)
_DIVISIONS = {"floor_divide": (0,), "remainder": (1,), "divmod": (0, 1)}
"""Which of the quotient and the remainder each function returns."""
_RULES = {
    "gt": Rule(lambda chooser, _, a, b: chooser.exceeds(a, b)),
    "ge": Rule(lambda chooser, _, a, b: chooser.exceeds(a, b, or_equals=True)),
    "lt": Rule(lambda chooser, _, a, b: chooser.exceeds(b, a)),
    "le": Rule(lambda chooser, _, a, b: chooser.exceeds(b, a, or_equals=True)),
    "max": Rule(partial(_extreme, largest=True), is_kink=True),
    "min": Rule(partial(_extreme, largest=False), is_kink=True),
    "clamp": Rule(_clamp, per_entry=2, is_kink=True),
    "abs": Rule(_abs, is_kink=True),
    "reduce_max": Rule(partial(_reduce, largest=True), is_kink=True),
    "reduce_min": Rule(partial(_reduce, largest=False), is_kink=True),
    "argmax": Rule(partial(_reduce, largest=True)),
    "argmin": Rule(partial(_reduce, largest=False)),
    "sign": Rule(_sign, per_entry=2, is_flat=True),
    "floor": Rule(partial(_round, cell=_above), is_flat=True),
    "ceil": Rule(partial(_round, cell=_below), is_flat=True),
    "round": Rule(partial(_round, cell=_around), is_flat=True),
    "convert_element_type": Rule(_cast),
    "rem": Rule(_rem),
}
