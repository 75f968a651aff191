"""Evaluate thousands of small formulas in a few operations of XLA.

XLA compiles for some milliseconds for each operation, and a problem may have a hundred observables
with dozens of terms. But most are a weighted sum of states, or a simple function of a few such
sums. So all sums are formed at once from one vector, the *pool*, and then the formulas that have
the same *form* are evaluated together.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.readers.sbml import operators
from pnup_ppl.readers.sbml.formulas import (
    NUMBER,
    SYMBOL,
    Evaluation,
    Formula,
    Formulas,
    Recursion,
    recurse,
)
from pnup_ppl.system.finite_slopes import evaluate_safely

Leaf = int | float
"""A place in the pool, or a number."""

_FIXED_OPERAND = {"power": 1, "root": 0, "log": 0}
"""A number there is part of the form, since a square is cheaper and smoother than a power."""


class _Sum(NamedTuple):
    constant: float
    weights: dict[str, float]

    def times(self, factor: float) -> _Sum:
        return _Sum(factor * self.constant, {x: factor * w for x, w in self.weights.items()})


class Batch:
    def __init__(self, formulas: Formulas, definitions: Mapping[str, Formula]) -> None:
        self._formulas, self._definitions = formulas, definitions
        self._sums: dict[Formula, _Sum | None] = {}
        self._forms = Formulas()
        self._split: dict[Formula, tuple[Formula, list[_Sum]]] = {}
        self._members: dict[Formula, dict[int, range]] = collections.defaultdict(dict)
        """For each form, the formulas that have it, and the numbers of their sums."""
        self._constants: list[float] = []
        self._terms: list[tuple[int, int, float]] = []
        """The number of a sum, a place in the pool, and its weight."""
        self._size = 0

    def append(self, formula: Formula, leaf_of: Callable[[str], Leaf]) -> None:
        if formula not in self._split:
            self._split[formula] = self._form_of(formula)
        (form, sums), first = self._split[formula], len(self._constants)
        for number, (constant, weights) in enumerate(sums, start=first):
            for name, weight in weights.items():
                leaf = leaf_of(name)
                if isinstance(leaf, float):
                    constant += weight * leaf
                else:
                    self._terms.append((number, leaf, weight))
            self._constants.append(constant)
        self._members[form][self._size] = range(first, len(self._constants))
        self._size += 1

    def __call__(self, pool: Float[Array, "p"]) -> Float[Array, "n"]:
        """Return the values of the formulas, in the order in which they were appended."""
        tables = [np.array(list(x.values())).T for x in self._members.values()]
        order = np.concatenate([table.ravel() for table in tables])
        sums = jnp.asarray(np.array(self._constants)[order], pool.dtype)
        if self._terms:
            numbers, places, weights = map(np.array, zip(*self._terms, strict=True))
            terms = weights.astype(pool.dtype) * pool.at[places].get(mode="promise_in_bounds")
            targets = np.argsort(order)[numbers]
            sums = sums.at[targets].add(terms, mode="promise_in_bounds")

        sizes = [table.shape[1] for table in tables for _ in table]
        columns, results = iter(jax.lax.split(sums, sizes)), []
        for form, table in zip(self._members, tables, strict=True):
            own = [next(columns) for _ in table]
            closed = jax.make_jaxpr(functools.partial(self._evaluate, form))(*own)
            results.append(evaluate_safely(closed, *own))
        if len(results) == 1:
            return results[0]
        order = np.argsort([number for members in self._members.values() for number in members])
        return jnp.concatenate(results).at[order].get(mode="promise_in_bounds", unique_indices=True)

    def _evaluate(self, form: Formula, *columns: Array) -> Array:
        known = {str(number): column for number, column in enumerate(columns)}
        value = Evaluation(self._forms, known, {}, known.__getitem__).number(form)
        return jnp.broadcast_to(value, columns[0].shape)

    def _form_of(self, formula: Formula) -> tuple[Formula, list[_Sum]]:
        """Write out the definitions, and put a numbered symbol in the place of each sum."""
        sums: list[_Sum] = []
        done: dict[Formula, Formula] = {}

        def form(formula: Formula) -> Recursion[Formula]:
            if formula in done:
                return done[formula]
            term, whole = self._formulas[formula], (yield self._as_sum(formula))
            if whole is not None:
                done[formula] = self._forms.symbol(str(len(sums)))
                sums.append(whole)
            elif term.operator == SYMBOL:
                done[formula] = yield form(self._definitions[term.text])
            else:
                operands = []
                for place, operand in enumerate(term.operands):
                    part = self._sums[operand]
                    if part and not part.weights and _FIXED_OPERAND.get(term.operator) == place:
                        operands.append(self._forms.number(part.constant))
                    else:
                        operands.append((yield form(operand)))
                done[formula] = self._forms.apply(term.operator, *operands)
            return done[formula]

        return recurse(form(formula)), sums

    def _as_sum(self, formula: Formula) -> Recursion[_Sum | None]:
        if formula in self._sums:
            return self._sums[formula]
        term, parts = self._formulas[formula], []
        for operand in term.operands:
            parts.append((yield self._as_sum(operand)))
        found: _Sum | None
        if term.operator == NUMBER:
            found = _Sum(float(term.text), {})
        elif term.operator != SYMBOL:
            found = None if None in parts else _combined(term.operator, parts)
        elif term.text in self._definitions:
            found = yield self._as_sum(self._definitions[term.text])
        else:
            found = _Sum(0.0, {term.text: 1.0})
        self._sums[formula] = found
        return found


def _combined(operator: str, parts: list[_Sum]) -> _Sum | None:
    """Return the result of an operation on sums, if that is a sum too."""
    moving = [part for part in parts if part.weights]
    if not moving:
        return _Sum(float(operators.apply(operator, *(part.constant for part in parts))), {})
    if operator == "times" and len(moving) == 1:
        return moving[0].times(math.prod(part.constant for part in parts if not part.weights))
    if operator == "divide" and not parts[1].weights and parts[1].constant:
        return parts[0].times(1 / parts[1].constant)
    if operator not in ("plus", "minus"):
        return None
    if operator == "minus":
        parts = [*parts[:-1], parts[-1].times(-1.0)]
    weights: dict[str, float] = collections.defaultdict(float)
    for part in parts:
        for name, weight in part.weights.items():
            weights[name] += weight
    return _Sum(sum(part.constant for part in parts), dict(weights))


def places_of(names: Sequence[str]) -> dict[str, int]:
    return {name: place for place, name in enumerate(names)}
