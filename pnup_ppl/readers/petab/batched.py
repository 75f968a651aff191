"""Evaluate thousands of small formulas in a few operations of XLA.

XLA compiles for some milliseconds for each operation, and a problem may have a hundred observables.
But most differ only in what they read. So formulas of one form are evaluated together, on arrays
that are gathered from one vector, the *pool*.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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


class Batch:
    def __init__(self, formulas: Formulas, definitions: Mapping[str, Formula]) -> None:
        self._formulas, self._definitions = formulas, definitions
        self._forms = Formulas()
        self._known: dict[Formula, tuple[Formula, list[str | float]]] = {}
        self._members: dict[Formula, dict[int, list[Leaf]]] = collections.defaultdict(dict)
        self._size = 0

    def names_in(self, formula: Formula) -> list[str]:
        return [x for x in self._form_of(formula)[1] if isinstance(x, str)]

    def append(self, formula: Formula, leaf_of: Callable[[str], Leaf]) -> None:
        form, leaves = self._form_of(formula)
        self._members[form][self._size] = [leaf_of(x) if isinstance(x, str) else x for x in leaves]
        self._size += 1

    def __call__(self, pool: Float[Array, "p"]) -> Float[Array, "n"]:
        """Return the values of the formulas, in the order in which they were appended."""
        tables = [np.array(list(x.values()), object).T for x in self._members.values()]
        leaves = np.concatenate([table.ravel() for table in tables]).tolist()
        is_number = np.array([isinstance(x, float) for x in leaves])
        values = jnp.asarray(np.where(is_number, leaves, 0.0), pool.dtype)
        if not is_number.all():
            places = np.where(is_number, 0, leaves).astype(np.int32)
            values = jnp.where(is_number, values, pool.at[places].get(mode="promise_in_bounds"))

        sizes = [table.shape[1] for table in tables for _ in table]
        columns, results = iter(jax.lax.split(values, sizes)), []
        for form, table in zip(self._members, tables, strict=True):
            own = [next(columns) for _ in table]
            closed = jax.make_jaxpr(functools.partial(self._evaluate, form))(*own)
            results.append(evaluate_safely(closed, *own))
        order = np.argsort([number for members in self._members.values() for number in members])
        return jnp.concatenate(results).at[order].get(mode="promise_in_bounds", unique_indices=True)

    def _evaluate(self, form: Formula, *columns: Array) -> Array:
        known = {str(number): column for number, column in enumerate(columns)}
        value = Evaluation(self._forms, known, {}, known.__getitem__).number(form)
        return jnp.broadcast_to(value, columns[0].shape)

    def _form_of(self, formula: Formula) -> tuple[Formula, list[str | float]]:
        """Write out the definitions, and number the names and the numbers that are left."""
        leaves: list[str | float] = []
        done: dict[Formula, Formula] = {}

        def form(formula: Formula) -> Recursion[Formula]:
            term = self._formulas[formula]
            if formula in done:
                return done[formula]
            if term.operator == SYMBOL and term.text in self._definitions:
                done[formula] = yield form(self._definitions[term.text])
            elif term.operator in (SYMBOL, NUMBER):
                done[formula] = self._forms.symbol(str(len(leaves)))
                leaves.append(term.text if term.operator == SYMBOL else float(term.text))
            else:
                operands = []
                for place, operand in enumerate(term.operands):
                    inner = self._formulas[operand]
                    if inner.operator == NUMBER and _FIXED_OPERAND.get(term.operator) == place:
                        operands.append(self._forms.number(float(inner.text)))
                    else:
                        operands.append((yield form(operand)))
                done[formula] = self._forms.apply(term.operator, *operands)
            return done[formula]

        if formula not in self._known:
            self._known[formula] = recurse(form(formula)), leaves
        return self._known[formula]


def places_of(names: Sequence[str]) -> dict[str, int]:
    return {name: place for place, name in enumerate(names)}
