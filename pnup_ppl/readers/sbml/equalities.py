"""Rewrite a relation so that it changes where a continuous formula crosses zero.

Periodic triggers are not written so. In rem(t, 8) = 3 the left side also leaps across 3, and in
t/8 = ⌊t/8⌋ or cos(t) = 1 the sides meet without crossing. But if the gap between the sides is
a + b·⌊w⌋, then the relation is one between ⌊w⌋ and m = −a/b. A zigzag that crosses zero at each
whole number tells when w and m are whole, and when they lie between the same two whole numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from pnup_ppl.readers.sbml.formulas import NUMBER, SYMBOL, Formula, Formulas, Term

_DEEPEST = 12
"""A term is sought so many sums and products deep. By judgement: triggers have two or three."""
_ROUNDINGS = ("floor", "ceiling", "rem", "quotient")


class _Found(NamedTuple):
    term: Term
    replaced_by: Callable[[Formula], Formula]
    """It gives the whole formula with another in that term's place."""
    slope: Formula
    """The whole formula is linear in that term, with this factor."""


class Equalities(NamedTuple):
    formulas: Formulas
    rules: Mapping[str, Formula]
    flows: Callable[[Formula], bool]
    """It tells whether a formula changes continuously with the time or a state."""
    reads_state: Callable[[Formula], bool]

    def rewritten(self, relation: str, left: Formula, right: Formula) -> Formula | None:
        """Return the same condition with one such term less, or None if it has none."""
        if (touching := self._touching(relation, left, right)) is not None:
            return touching
        apply, zero = self.formulas.apply, self.formulas.number(0)
        gap = apply("minus", left, right)
        found = self._leaping_term(gap, _DEEPEST) if self.flows(gap) else None
        if found is None:
            return None
        name, operands = found.term.operator, found.term.operands
        # The solver locates a leap in time by itself, and that is all that an inequality needs.
        if relation != "eq" and not any(
            map(self._rounds_state, operands if name == "piecewise" else [gap])
        ):
            return None
        if name in ("floor", "ceiling"):
            return self._of_rounding(relation, found)
        if name != "piecewise":  # These two round towards zero.
            ratio = apply("divide", *operands)
            up, down = apply("ceiling", ratio), apply("floor", ratio)
            if name == "rem":
                up, down = (
                    apply("minus", operands[0], apply("times", operands[1], x)) for x in (up, down)
                )
            operands = (up, apply("lt", ratio, zero), down)
        pieces = [
            x if i % 2 else apply(relation, found.replaced_by(x), zero)
            for i, x in enumerate(operands)
        ]
        return apply("piecewise", *pieces, *[zero] * (1 - len(pieces) % 2))

    def _rounds_state(self, formula: Formula) -> bool:
        found = self._leaping_term(formula, _DEEPEST)
        return found is not None and any(map(self.reads_state, found.term.operands))

    def _of_rounding(self, relation: str, found: _Found) -> Formula:
        """The gap is slope·(⌊w⌋ − m), also for a ceiling, since ⌈w⌉ = −⌊−w⌋."""
        apply, zero = self.formulas.apply, self.formulas.number(0)
        (w,), slope = found.term.operands, found.slope
        if found.term.operator == "ceiling":
            w, slope = apply("minus", w), apply("minus", slope)
        m = apply("divide", found.replaced_by(zero), apply("minus", slope))
        is_near = apply("lt", w, apply("plus", m, self.formulas.number(1)))
        of_w, of_m = apply("zigzag", w), apply("zigzag", m)
        is_equal = apply("and", apply("eq", of_m, zero), apply("leq", m, w), is_near)
        if relation == "eq":
            return is_equal
        both_above = apply("and", apply("lt", zero, of_w), apply("lt", zero, of_m))
        both_below = apply("and", apply("lt", of_w, zero), apply("lt", of_m, zero))
        is_less = apply(
            "or", apply("lt", w, m), apply("and", is_near, apply("or", both_above, both_below))
        )
        is_more = apply("not", apply("or", is_less, is_equal))
        is_negative = apply("piecewise", is_less, apply("lt", zero, slope), is_more)
        return is_negative if relation == "lt" else apply("or", is_negative, is_equal)

    def _touching(self, relation: str, left: Formula, right: Formula) -> Formula | None:
        """A sine or cosine comes back to its extreme after each whole turn."""
        apply, number = self.formulas.apply, self.formulas.number
        for wave, bound, extreme in ((left, right, -1.0), (right, left, 1.0)):
            term, limit = self._term(wave), self._term(bound)
            value = self._number(limit)
            touches = abs(value) == 1 if relation == "eq" else (relation, value) == ("leq", extreme)
            if touches and term.operator in ("sin", "cos") and self.flows(wave):
                peak = math.acos(value) if term.operator == "cos" else math.asin(value)
                phase = apply("minus", term.operands[0], number(peak))
                return apply(
                    "eq", apply("zigzag", apply("divide", phase, number(math.tau))), number(0)
                )
        return None

    def _leaping_term(self, formula: Formula, depth: int) -> _Found | None:
        term = self._term(formula)
        if not depth:
            return None
        if term.operator == "piecewise" or (
            term.operator in _ROUNDINGS and any(map(self.flows, term.operands))
        ):
            return _Found(term, lambda other: other, self.formulas.number(1))
        linear = {"plus": None, "minus": None, "times": None, "divide": 1}
        for i, operand in enumerate(term.operands[: linear.get(term.operator, 0)]):
            if found := self._leaping_term(operand, depth - 1):
                return self._within(term, i, found)
        return None

    def _within(self, outer: Term, place: int, found: _Found) -> _Found:
        def with_operand(operand: Formula) -> Formula:
            before, after = outer.operands[:place], outer.operands[place + 1 :]
            return self.formulas.apply(outer.operator, *before, operand, *after)

        slope = with_operand(found.slope) if outer.operator in ("times", "divide") else found.slope
        if outer.operator == "minus" and place == len(outer.operands) - 1:
            slope = self.formulas.apply("minus", slope)
        return _Found(found.term, lambda other: with_operand(found.replaced_by(other)), slope)

    def _term(self, formula: Formula) -> Term:
        term = self.formulas[formula]
        while term.operator == SYMBOL and term.text in self.rules:
            term = self.formulas[self.rules[term.text]]
        return term

    def _number(self, term: Term) -> float:
        is_negated = term.operator == "minus" and len(term.operands) == 1
        inner = self._term(term.operands[0]) if is_negated else term
        return (-1) ** is_negated * float(inner.text) if inner.operator == NUMBER else math.nan
