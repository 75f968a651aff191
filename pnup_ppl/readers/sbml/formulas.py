"""All formulas of a model, as one table of terms in which equal terms are stored once.

A formula is the number of its last term. The table is plain data, so it can be sent to a Dask
worker, and nothing from a file ever becomes Python code.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping
from typing import Any, NamedTuple, NewType, TypeVar

from pnup_ppl.readers.sbml import operators

Formula = NewType("Formula", int)

Result = TypeVar("Result")
Recursion = Generator[Any, Any, Result]
"""A recursive function that writes `yield function(...)` in place of each call. See `recurse`."""

NUMBER = "number"
SYMBOL = "symbol"
TIME = "<time>"
"""The symbol for time. No id of SBML can equal it."""


class Term(NamedTuple):
    operator: str
    """`NUMBER`, `SYMBOL`, or a name that `operators.apply` knows."""
    operands: tuple[Formula, ...] = ()
    text: str = ""
    """A symbol's name or a number's digits. As a float, NaN would not equal itself."""


class Formulas:
    def __init__(self) -> None:
        self._terms: list[Term] = []
        self._numbers: dict[Term, Formula] = {}

    def __getitem__(self, formula: Formula) -> Term:
        return self._terms[formula]

    def number(self, value: float) -> Formula:
        return self._added(Term(NUMBER, text=repr(float(value))))

    def symbol(self, name: str) -> Formula:
        return self._added(Term(SYMBOL, text=name))

    def apply(self, operator: str, *operands: Formula) -> Formula:
        return self._added(Term(operator, operands))

    def terms_in(
        self, roots: Iterable[Formula], definitions: Mapping[str, Formula] | None = None
    ) -> list[Formula]:
        """Return these formulas and all their parts. A defined symbol is followed."""
        found = list(dict.fromkeys(roots))
        seen = set(found)
        for formula in found:  # The list grows as the walk goes on.
            term = self._terms[formula]
            within = term.operands
            if definitions and term.operator == SYMBOL and term.text in definitions:
                within = (definitions[term.text],)
            found += dict.fromkeys(x for x in within if x not in seen)
            seen.update(within)
        return found

    def symbols_in(
        self, roots: Iterable[Formula], definitions: Mapping[str, Formula] | None = None
    ) -> list[str]:
        terms = map(self._terms.__getitem__, self.terms_in(roots, definitions))
        return [term.text for term in terms if term.operator == SYMBOL]

    def substituted(self, formula: Formula, replacements: Mapping[str, Formula]) -> Formula:
        """Return a formula with others in the place of some of its symbols."""
        new: dict[Formula, Formula] = {}
        for part in sorted(self.terms_in([formula])):  # A term is added after its operands.
            term = self._terms[part]
            new[part] = self._added(term._replace(operands=tuple(new[x] for x in term.operands)))
            if term.operator == SYMBOL:
                new[part] = replacements.get(term.text, part)
        return new[formula]

    def _added(self, term: Term) -> Formula:
        if term not in self._numbers:
            self._numbers[term] = Formula(len(self._terms))
            self._terms.append(term)
        return self._numbers[term]


class Evaluation:
    """The values of formulas at one instant. Each term is computed once, and only if it is needed.

    A symbol is looked up among the `known` values, then among the `definitions`, and at last by
    `otherwise`. What follows from numbers alone is computed by NumPy, and so stays out of a trace.
    """

    def __init__(
        self,
        formulas: Formulas,
        known: Mapping[str, Any],
        definitions: Mapping[str, Formula],
        otherwise: Callable[[str], Any],
    ) -> None:
        self._formulas = formulas
        self._known = known
        self._definitions = definitions
        self._otherwise = otherwise
        self._values: dict[Formula, Any] = {}
        self._open: list[str] = []
        """The symbols whose definitions are being evaluated, each for the one before."""

    def number(self, formula: Formula) -> Any:
        return operators.as_number(recurse(self._value(formula)))

    def truth(self, formula: Formula) -> Any:
        return operators.as_truth(recurse(self._value(formula)))

    def symbol(self, name: str) -> Any:
        return operators.as_number(recurse(self._symbol(name)))

    def _value(self, formula: Formula) -> Recursion[Any]:
        if formula in self._values:
            return self._values[formula]
        term = self._formulas[formula]
        if term.operator == NUMBER:
            value = float(term.text)
        elif term.operator == SYMBOL:
            value = yield self._symbol(term.text)
        else:
            operands = []
            for operand in term.operands:
                operands.append((yield self._value(operand)))
            value = operators.apply(term.operator, *operands)
        self._values[formula] = value
        return value

    def _symbol(self, name: str) -> Recursion[Any]:
        if name in self._known:
            return self._known[name]
        if name not in self._definitions:
            return self._otherwise(name)
        if name in self._open:
            circle = " → ".join([*self._open[self._open.index(name) :], name])
            raise ValueError(f"The model defines values by each other, {circle}; break the circle")
        self._open.append(name)
        value = yield self._value(self._definitions[name])
        self._open.pop()
        return value


def recurse(call: Recursion[Result]) -> Result:
    """Run a recursion on a list. A long sum or chain of rules is deeper than Python's stack."""
    stack = [call]
    result: Any = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as stop:
            stack.pop()
            result = stop.value
    return result
