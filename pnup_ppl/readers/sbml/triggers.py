"""Split the events' triggers into comparisons, whose changes a solver can locate.

A trigger is true or false, so it has no zero to search for. But it changes only where one of its
comparisons does. Each comparison that reads the time or a state is written as `left < right`, and
its truth becomes a symbol. A trigger is then a formula of those symbols and of constants.
"""

from __future__ import annotations

from typing import NamedTuple

from pnup_ppl.readers.sbml import operators
from pnup_ppl.readers.sbml.equalities import Equalities
from pnup_ppl.readers.sbml.equations import Equations
from pnup_ppl.readers.sbml.formulas import SYMBOL, TIME, Formula, Recursion, Term, recurse

_MOST_REWRITES = 16
"""One trigger's equalities are rewritten so often at most, since each rewrite can double them."""


class Comparison(NamedTuple):
    symbol: str
    """The name of its truth."""
    gap: Formula
    """The right side less the left one."""
    squared_size: Formula
    """The sum of the squares of the terms that cancel in the gap. It bounds the rounding error."""
    only_leaps: bool
    """Whether the gap is constant between its leaps, so that it passes zero without being zero."""


class Triggers(NamedTuple):
    conditions: tuple[Formula, ...]
    """Each event's trigger."""
    comparisons: tuple[Comparison, ...]
    depth: int
    """How deeply comparisons are nested within the sides of others."""


class _Rewritten(NamedTuple):
    formula: Formula
    moves: bool
    """Whether it reads the time or a state, other than through a comparison."""
    depth: int = 0
    flows: bool = False
    """Whether it does so other than through a rounding."""
    reads_state: bool = False


def split_triggers(equations: Equations) -> Triggers:
    """The rules must be known to hold no circle."""
    splitter = _Splitter(equations)
    triggers = [splitter.condition(event.trigger) for event in equations.events]
    return Triggers(
        conditions=tuple(trigger.formula for trigger in triggers),
        comparisons=tuple(splitter.comparisons.values()),
        depth=max((trigger.depth for trigger in triggers), default=0),
    )


class _Splitter:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._formulas = equations.formulas
        self._done: dict[Formula, _Rewritten] = {}
        self._sizes: dict[Formula, Formula] = {}
        self.comparisons: dict[Formula, Comparison] = {}
        self._equalities = Equalities(
            self._formulas,
            equations.rules,
            flows=lambda x: recurse(self._rewrite(x)).flows,
            reads_state=lambda x: recurse(self._rewrite(x)).reads_state,
        )
        self._rewrites_left = 0

    def condition(self, formula: Formula) -> _Rewritten:
        self._rewrites_left = _MOST_REWRITES
        return self._as_truth(recurse(self._rewrite(formula)))

    def _rewrite(self, formula: Formula) -> Recursion[_Rewritten]:
        if formula in self._done:
            return self._done[formula]
        term = self._formulas[formula]
        if term.operator == SYMBOL and term.text in self._equations.rules:
            result = yield self._rewrite(self._equations.rules[term.text])
        elif not term.operands:
            moves = term.operator == SYMBOL and (
                term.text == TIME or term.text in self._equations.slopes
            )
            result = _Rewritten(
                formula, moves, flows=moves, reads_state=moves and term.text != TIME
            )
        elif (smooth := self._smooth_form(term)) is not None:
            result = yield self._rewrite(smooth)
        else:
            operands = []
            for operand in term.operands:
                operands.append((yield self._rewrite(operand)))
            result = self._operation(term.operator, operands)
        self._done[formula] = result
        return result

    def _smooth_form(self, term: Term) -> Formula | None:
        if term.operator not in operators.RELATIONS or self._rewrites_left <= 0:
            return None
        self._rewrites_left -= 1
        smooth = self._equalities.rewritten(term.operator, *term.operands)
        self._rewrites_left += smooth is None
        return smooth

    def _operation(self, name: str, operands: list[_Rewritten]) -> _Rewritten:
        if name in operators.RELATIONS and any(operand.moves for operand in operands):
            left, right = operands
            if name == "lt":
                return self._less(left, right)
            if name == "leq":
                return self._joined("not", self._less(right, left))
            return self._joined("not", self._differ(left, right))
        if name in operators.LOGICAL:
            operands = list(map(self._as_truth, operands))
        if name == "piecewise":
            operands[1::2] = map(self._as_truth, operands[1::2])
        return self._joined(name, *operands)

    def _as_truth(self, value: _Rewritten) -> _Rewritten:
        """A number is true unless it is zero."""
        zero = _Rewritten(self._formulas.number(0), moves=False)
        return self._differ(value, zero) if value.moves else value

    def _differ(self, left: _Rewritten, right: _Rewritten) -> _Rewritten:
        return self._joined("or", self._less(left, right), self._less(right, left))

    def _less(self, left: _Rewritten, right: _Rewritten) -> _Rewritten:
        gap = self._formulas.apply("minus", right.formula, left.formula)
        if gap not in self.comparisons:
            symbol = f"comparison {len(self.comparisons)}"
            self.comparisons[gap] = Comparison(
                symbol, gap, recurse(self._squared_size(gap)), not (left.flows or right.flows)
            )
        truth = self._formulas.symbol(self.comparisons[gap].symbol)
        return _Rewritten(truth, moves=False, depth=1 + max(left.depth, right.depth))

    def _joined(self, name: str, *operands: _Rewritten) -> _Rewritten:
        return _Rewritten(
            formula=self._formulas.apply(name, *(operand.formula for operand in operands)),
            moves=any(operand.moves for operand in operands),
            depth=max(operand.depth for operand in operands),
            flows=name not in ("floor", "ceiling", "quotient") and any(x.flows for x in operands),
            reads_state=any(x.reads_state for x in operands),
        )

    def _squared_size(self, formula: Formula) -> Recursion[Formula]:
        """A remainder is a difference too, of the dividend and whole periods."""
        if formula not in self._sizes:
            term = self._formulas[formula]
            squares = []
            if term.operator in ("plus", "minus", "rem", "zigzag", "piecewise"):
                for operand in term.operands[:: 2 if term.operator == "piecewise" else 1]:
                    squares.append((yield self._squared_size(operand)))
            else:
                squares.append(self._formulas.apply("times", formula, formula))
            self._sizes[formula] = self._formulas.apply("plus", *squares)
        return self._sizes[formula]
