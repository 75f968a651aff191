"""What a rule may ask of the interpreter that calls it."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from pnup_ppl.native.lowering.data import Data
from pnup_ppl.native.refusal import Budget

Equation: TypeAlias = Any
Rule: TypeAlias = Callable[..., Any]
"""It takes the context, the equation and its operands, and returns an array or a list of them."""


class Context(abc.ABC):
    data: Data
    budget: Budget

    @abc.abstractmethod
    def call(self, closed: Any, arguments: Sequence[Any], wanted: Any = None) -> list[np.ndarray]:
        """Run a jaxpr that carries its constants. A tuple of truths may tell the wanted results."""

    @abc.abstractmethod
    def constant(self, value: Any, dtype: np.dtype) -> np.ndarray:
        """Return numbers that follow from the function's text, in the form that rules take."""

    @abc.abstractmethod
    def afresh(self) -> Context:
        """Return a context with the same data and a full budget, for work that is done later."""


def is_known(*arrays: np.ndarray) -> bool:
    return not any(array.dtype.hasobject for array in arrays)


def dtype_of(equation: Equation, operand: int = 0) -> np.dtype:
    return equation.invars[operand].aval.dtype


def result_of(equation: Equation) -> Any:
    """Return the shape and dtype of an equation's first result."""
    return equation.outvars[0].aval
