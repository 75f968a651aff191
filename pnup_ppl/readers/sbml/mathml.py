"""Turn libsbml's trees of MathML into `Formulas`, with the function calls written out.

libsbml has a converter for those calls, but it copies a function's body for each of them without
any limit, and twenty functions that each call the last one twice make a million copies.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import libsbml

from pnup_ppl.readers.sbml import limits, operators
from pnup_ppl.readers.sbml.equations import rate_name
from pnup_ppl.readers.sbml.formulas import (
    NUMBER,
    SYMBOL,
    TIME,
    Formula,
    Formulas,
    Recursion,
    recurse,
)
from pnup_ppl.readers.sbml.scope import unsupported

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # Level 3 fixes this value, which is that of 2006.
}
_PREFIXES = ("AST_", "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_")
_OPERATORS = {
    getattr(libsbml, prefix + name.upper()): name
    for name in (*operators.NAMES, "gt", "geq", "neq")
    for prefix in _PREFIXES
    if hasattr(libsbml, prefix + name.upper())
}
"""MathML's name for each of libsbml's types of node."""
_MIRRORED = {"gt": "lt", "geq": "leq"}
_DEFAULT_FIRST_OPERAND = {"log": 10.0, "root": 2.0}


class MathReader:
    def __init__(self, functions: Iterable[Any], name: str, formulas: Formulas) -> None:
        self._name = name
        self._formulas = formulas
        self._functions = {x.getId(): x for x in functions}
        self._num_terms = 0

    def read(self, node: Any, local: Mapping[str, Formula] | None = None) -> Formula:
        """Return a tree's formula. The `local` names hide those of the model."""
        return recurse(self._read(node, local or {}))

    def _read(self, node: Any, local: Mapping[str, Formula]) -> Recursion[Formula]:
        self._count_term()
        formulas, kind = self._formulas, node.getType()
        if kind in _CONSTANTS:
            return formulas.number(_CONSTANTS[kind])
        if node.isNumber():
            return formulas.number(_value_of(node))
        if kind == libsbml.AST_NAME_TIME:
            return formulas.symbol(TIME)
        if kind == libsbml.AST_NAME:
            name = node.getName()
            return local[name] if name in local else formulas.symbol(name)

        operands = []
        for i in range(node.getNumChildren()):
            operands.append((yield self._read(node.getChild(i), local)))
        if kind == libsbml.AST_FUNCTION:
            return (yield self._call(node.getName(), operands))
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return self._rate_of(operands)
        if kind == libsbml.AST_FUNCTION_DELAY:
            remedy = "replace it by a chain of compartments"
            raise unsupported(self._name, "a delay in a formula (the csymbol delay)", remedy)
        if kind not in _OPERATORS:
            remedy = "write it with the functions of core SBML"
            raise unsupported(self._name, f"the function {node.getName()!r}", remedy)
        return self._operation(_OPERATORS[kind], operands)

    def _call(self, name: str, arguments: list[Formula]) -> Recursion[Formula]:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"{self._name} calls {name!r}; add a function definition for it")
        if len(arguments) != function.getNumArguments():
            raise ValueError(
                f"{self._name} calls {name!r} with {len(arguments)} arguments; give it "
                f"{function.getNumArguments()}"
            )
        local = {function.getArgument(i).getName(): x for i, x in enumerate(arguments)}
        return (yield self._read(function.getBody(), local))

    def _rate_of(self, operands: list[Formula]) -> Formula:
        terms = [self._formulas[operand] for operand in operands]
        if len(terms) == 1 and terms[0].operator == SYMBOL:
            return self._formulas.symbol(rate_name(terms[0].text))
        if len(terms) == 1 and terms[0].operator == NUMBER:
            return self._formulas.number(0)
        raise ValueError(f"{self._name} takes rateOf of a formula; give it a single id")

    def _operation(self, name: str, operands: list[Formula]) -> Formula:
        apply = self._formulas.apply
        if name in _DEFAULT_FIRST_OPERAND and len(operands) == 1:
            operands = [self._formulas.number(_DEFAULT_FIRST_OPERAND[name]), *operands]
        if name == "neq":
            return apply("not", apply("eq", *operands))
        if name in _MIRRORED:
            name, operands = _MIRRORED[name], operands[::-1]
        if name in operators.RELATIONS and len(operands) != 2:
            return apply("and", *(apply(name, *pair) for pair in itertools.pairwise(operands)))
        return apply(name, *operands)

    def _count_term(self) -> None:
        self._num_terms += 1
        if self._num_terms > limits.MOST_TERMS:
            raise _too_many_terms(self._name)


def _value_of(node: Any) -> float:
    """libsbml multiplies a mantissa by a power of ten, which can miss the number by a rounding."""
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        return float(f"{digits}e{int(exponent or 0) + node.getExponent()}")
    return node.getValue()


def check_functions(model: Any, name: str) -> None:
    """Refuse functions that cannot be written out, before libsbml's validation tries to."""
    functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
    functions = {key: x for key, x in functions.items() if x.getBody() is not None}
    sizes: dict[str, int | None] = {}
    """The number of terms in each function, or None while they are being counted."""

    def size_of(node: Any, function: str, arguments: set[str]) -> Recursion[int]:
        if node.getType() == libsbml.AST_NAME and node.getName() not in arguments:
            raise ValueError(
                f"{name} has a function {function!r} that reads {node.getName()!r}; pass that to "
                "it as an argument"
            )
        size = 1
        for i in range(node.getNumChildren()):
            size += yield size_of(node.getChild(i), function, arguments)
        if node.getType() == libsbml.AST_FUNCTION and node.getName() in functions:
            size += yield size_of_function(node.getName())
        return size

    def size_of_function(function: str) -> Recursion[int]:
        if function not in sizes:
            sizes[function] = None
            element = functions[function]
            arguments = {element.getArgument(i).getName() for i in range(element.getNumArguments())}
            sizes[function] = yield size_of(element.getBody(), function, arguments)
        size = sizes[function]
        if size is None:
            raise ValueError(f"{name} has a function {function!r} that calls itself; rewrite it")
        if size > limits.MOST_TERMS:
            raise _too_many_terms(name)
        return size

    for function in functions:
        recurse(size_of_function(function))


def _too_many_terms(name: str) -> ValueError:
    return ValueError(
        f"{name} goes beyond the limit of {limits.MOST_TERMS:,} terms in its formulas, with the "
        "function calls written out; reduce it"
    )
