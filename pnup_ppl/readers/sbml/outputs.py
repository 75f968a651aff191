"""What a result is to show of a model: ids, formulas of them as text, or functions of them."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from pnup_ppl.readers.sbml import ids, limits
from pnup_ppl.readers.sbml.equations import Equations, amount_name, concentration_name, label
from pnup_ppl.readers.sbml.formulas import TIME, Evaluation, Formula
from pnup_ppl.readers.sbml.system import State, System
from pnup_ppl.system.calling import check_signature

Output = Formula | Callable[[Mapping[str, Any]], Any]

_NAME = re.compile(r"\[\w+\]|(?<![\w.])[^\W\d]\w*\b(?!\s*\()")
"""An id, perhaps in brackets. It is neither a function nor the exponent of a number."""


def ids_of(equations: Equations) -> dict[str, str]:
    """Return the name that each id stands for in an output."""
    shown = {"time": TIME}
    for symbol in equations.species:
        concentration = concentration_name(symbol)
        shown |= {symbol: amount_name(symbol), concentration: concentration}
    return shown | {symbol: symbol for symbol in (*equations.parameters, *equations.reactions)}


def default_outputs(equations: Equations) -> list[str]:
    """Return the species as the formulas mean them, and whatever else is a state."""
    species = [label(x.meant) for x in equations.species.values()]
    others = [symbol for symbol in equations.parameters if symbol in equations.slopes]
    return species + others or list(equations.parameters)


def read_outputs(outputs: Any, shown: Mapping[str, str], equations: Equations) -> dict[Any, Output]:
    """A function that stands alone has the key None, and gives all the outputs."""
    if callable(outputs):
        return {None: _read(outputs, shown, equations)}
    if isinstance(outputs, str):
        outputs = [outputs]
    if not isinstance(outputs, Iterable):
        raise TypeError(
            "outputs must be a list of ids or formulas, a dict of them by name, or a function; got "
            f"{type(outputs).__name__}"
        )
    pairs = list(outputs.items()) if isinstance(outputs, Mapping) else [(x, x) for x in outputs]
    if not pairs:
        raise ValueError(f"outputs is empty; list some of the ids in {equations.name}")
    for key, _ in pairs:
        if callable(key):
            raise TypeError("outputs lists a function; name it in a dict, as {'total': function}")
        if not isinstance(key, str):
            raise ids.unknown(key, "outputs", shown, equations.name)
    return {str(key): _read(output, shown, equations) for key, output in pairs}


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The function `outputs` that the solvers are given."""

    system: System
    chosen: Mapping[Any, Output]
    shown: Mapping[str, str]

    def __call__(self, t: Any, y: State, params: Mapping[str, Any]) -> Any:
        now = self.system.at(t, y, params)
        by_id = _Values(now, self.shown, self.system.equations.name)
        values = {key: x(by_id) if callable(x) else now.number(x) for key, x in self.chosen.items()}
        return values.get(None, values)


@dataclasses.dataclass(frozen=True)
class _Values(Mapping[str, Any]):
    now: Evaluation
    shown: Mapping[str, str]
    file: str

    def __getitem__(self, key: str) -> Any:
        if key not in self.shown:
            raise ids.unknown(key, "outputs", self.shown, self.file)
        return self.now.symbol(self.shown[key])

    def __contains__(self, key: object) -> bool:
        return key in self.shown

    def __iter__(self) -> Iterator[str]:
        return iter(self.shown)

    def __len__(self) -> int:
        return len(self.shown)


def _read(output: Any, shown: Mapping[str, str], equations: Equations) -> Output:
    if callable(output):
        check_signature(output, "outputs", ("values",))
        return output
    if not isinstance(output, str):
        raise TypeError(f"outputs holds {output!r}; give an id, a formula as text, or a function")
    if output in shown:
        return equations.formulas.symbol(shown[output])
    return _parsed(output, shown, equations)


def _parsed(text: str, shown: Mapping[str, str], equations: Equations) -> Formula:
    """libsbml parses the text, after each id has made way for a name that it cannot mistake.

    It has no brackets, and would read an id such as Pi, for phosphate, as the constant.
    """
    import libsbml

    from pnup_ppl.readers.sbml.mathml import MathReader

    if len(text) > 10 * limits.MOST_DEPTH or sum(map(text.count, "(+-*/^!")) > limits.MOST_DEPTH:
        raise ValueError("outputs holds a formula that is too long; write it as a function")
    local: dict[str, Formula] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[0] not in shown:
            if match[0] == "pi":
                return match[0]
            raise ids.unknown(match[0], "outputs", shown, equations.name)
        local[name := f"x{len(local)}"] = equations.formulas.symbol(shown[match[0]])
        return f" {name} "

    settings = libsbml.L3ParserSettings()
    settings.setParseUnits(False)
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_ERROR)
    tree = libsbml.parseL3FormulaWithSettings(_NAME.sub(stand_in, text), settings)
    if tree is None:
        raise ValueError(
            f"outputs holds {text!r}, which is no formula of SBML; write powers as a^b, and "
            "logarithms as ln(a) or log10(a)"
        )
    return MathReader([], f"The output {text!r}", equations.formulas).read(tree, local)
