"""Turn the formulas of the tables into terms. `petab` parses them with a grammar, and runs none."""

from __future__ import annotations

import collections
import re
from typing import Any

import sympy
from petab.v1.math import sympify_petab

from pnup_ppl.readers.petab.sheets import plain
from pnup_ppl.readers.sbml import operators
from pnup_ppl.readers.sbml.formulas import TIME, Formula, Formulas, Recursion, recurse

_MOST_CHARACTERS = 20_000
"""By judgement. The parser is written in Python, and would take long over more."""
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_HAS_CONDITION = re.compile(r"piecewise|[&|]|!(?!=)")
_CONSTANTS = ("inf", "true", "false")
_RENAMED = {
    "Add": "plus",
    "Mul": "times",
    "Pow": "power",
    "Equality": "eq",
    "StrictLessThan": "lt",
    "LessThan": "leq",
}
_MIRRORED = {"StrictGreaterThan": "lt", "GreaterThan": "leq"}
"""SymPy's classes that MathML has under another name. The rest differ by case, or by "arc"."""


class FormulaReader:
    def __init__(self, formulas: Formulas) -> None:
        self._formulas = formulas
        self._parsed: dict[str, Any] = {}

    def read(self, text: str) -> Formula:
        if _NUMBER.fullmatch(plain(text)):  # Most cells are numbers, and the parser is slow.
            return self._formulas.number(float(plain(text)))
        return recurse(self._term(self.parse(text)))

    def parse(self, text: str) -> Any:
        """Nothing is evaluated, since SymPy would work out 9^9^9^9 digit by digit."""
        if len(text) > _MOST_CHARACTERS:
            raise ValueError(
                f"a formula goes beyond the limit of {_MOST_CHARACTERS:,} characters; move it into "
                "the model, as an assignment rule"
            )
        if text not in self._parsed:
            parsed = sympify_petab(plain(text), evaluate=False)
            lost = _lost_in(text, parsed)
            if lost:
                raise ValueError(
                    f"the petab package leaves {min(lost)!r} out of {text!r}; write each condition "
                    "as a comparison, such as a + b != 0"
                )
            self._parsed[text] = parsed
        return self._parsed[text]

    def _term(self, node: Any) -> Recursion[Formula]:
        formulas, kind = self._formulas, type(node).__name__
        if node.is_Symbol:
            return formulas.symbol(TIME if node.name == "time" else node.name)
        if not node.args:
            return formulas.number(bool(node) if node in (sympy.true, sympy.false) else node)
        operands = []
        for part in [x for pair in node.args for x in pair] if node.is_Piecewise else node.args:
            operands.append((yield self._term(part)))
        return self._operation(kind, operands)

    def _operation(self, kind: str, operands: list[Formula]) -> Formula:
        apply, zero = self._formulas.apply, self._formulas.number(0)
        if kind in _MIRRORED:
            return apply(_MIRRORED[kind], *operands[::-1])
        if kind == "Unequality":
            return apply("not", apply("eq", *operands))
        if kind == "log":
            return apply("log", *operands[::-1]) if operands[1:] else apply("ln", *operands)
        if kind == "sign":
            return apply("minus", apply("lt", zero, *operands), apply("lt", *operands, zero))
        if kind == "ITE":
            return apply("piecewise", operands[1], operands[0], operands[2])
        for name in (_RENAMED.get(kind), kind.lower(), "arc" + kind[1:]):
            if name is not None and name in operators.NAMES:
                return apply(name, *operands)
        raise ValueError(f"the function {kind!r} is not supported; write it with PEtab's others")


def _lost_in(text: str, parsed: Any) -> list[str]:
    """The parser takes a condition such as a + b for true, and so drops a mention of its ids."""
    if not _HAS_CONDITION.search(text):
        return []
    written = collections.Counter(x for x in _NAME.findall(text) if x not in _CONSTANTS)
    kept = collections.Counter(x.name for x in sympy.preorder_traversal(parsed) if x.is_Symbol)
    return list(written - kept)
