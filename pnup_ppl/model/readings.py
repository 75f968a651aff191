"""Decide which arrays in `params` and `y0` have a value for each subject.

An array that starts with the plates' axes usually has. But a rate for each of three states looks
the same in a plate of three. So the user's functions are also tried with such an array whole.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import numpy as np
import numpyro

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.model.plates import Shape, by_subject
from pnup_ppl.parameters.template import KeyPath, map_leaves
from pnup_ppl.system.problem import OdeProblem

_MOST_TRIALS = 64
"""So many other readings are tried if the usual one fails. By judgement: that takes a second."""


@dataclasses.dataclass(frozen=True, eq=False)
class Marked:
    value: Any
    is_per_subject: bool


def shared(x: Any) -> Any:
    """In `params` or `y0` under a plate, say that every subject gets the whole of `x`."""
    return Marked(x, is_per_subject=False)


def per_subject(x: Any) -> Any:
    """In `params` or `y0` under a plate, say that `x` starts with the plates' axes."""
    return Marked(x, is_per_subject=True)


class Readings:
    """The arrays of a dict of arguments that may differ by subject, by their paths."""

    def __init__(self, arguments: dict[str, Any], batch: Shape) -> None:
        self._batch = batch
        self.rows: dict[KeyPath, Numeric] = {}
        """Each has a first axis for the subjects."""
        self._open: dict[KeyPath, Any] = {}
        """Those of which nothing has shown yet how they are meant."""
        self._in_plate = list(_values_sampled_in_plates())
        self.arguments = map_leaves(self._read, arguments)

    def for_subject(self, own: dict[KeyPath, Any]) -> dict[str, Any]:
        """Return the arguments with these values in the places of the whole arrays."""
        return map_leaves(lambda path, leaf: own.get(path, leaf), self.arguments)

    def first_rows(self, whole: Collection[KeyPath]) -> dict[KeyPath, Any]:
        return {path: rows[0] for path, rows in self.rows.items() if path not in whole}

    def only_other(self, define: Callable[..., OdeProblem]) -> Collection[KeyPath] | None:
        """Return the fewest arrays that make the functions work if they are left whole."""
        sizes = range(1, len(self._open) + 1)
        choices = itertools.chain(*(itertools.combinations(self._open, size) for size in sizes))
        trials = [*itertools.islice(choices, _MOST_TRIALS), tuple(self._open)]
        for _, of_size in itertools.groupby(dict.fromkeys(filter(None, trials)), len):
            valid = [whole for whole in of_size if self._forms(define, self.first_rows(whole))]
            if len(valid) > 1:
                raise self._unclear(set(valid[0]) ^ set(valid[1]))
            if valid:
                return valid[0]
        return None

    def refuse_rivals(
        self, define: Callable[..., OdeProblem], whole: Collection[KeyPath], problem: OdeProblem
    ) -> None:
        """Refuse an array that could as well be shared. A result of another shape is no rival.

        The number of jumps shows nowhere, so an array that could list their times is a rival.
        """
        others = tuple(path for path in self._open if path not in whole)
        shapes, num_jumps = _forms_of(problem)
        for rivals in dict.fromkeys([*((path,) for path in others), others] if others else []):
            forms = self._forms(define, self.first_rows([*whole, *rivals]))
            is_list = any(_may_list_times(self._open[path]) for path in rivals)
            if forms is None or forms[0] != shapes or (forms[1] != num_jumps and not is_list):
                continue
            is_unread = self._forms(
                define, self.first_rows(whole) | dict.fromkeys(rivals, object())
            )
            if not is_unread:
                raise self._unclear(rivals)

    def _read(self, path: KeyPath, leaf: Any) -> Any:
        is_marked = isinstance(leaf, Marked)
        if is_marked and isinstance(leaf.value, dict):
            parts = {key: Marked(x, leaf.is_per_subject) for key, x in leaf.value.items()}
            return map_leaves(self._read, parts, path)
        value = leaf.value if is_marked else leaf
        # A class such as np.float64 has the attribute `__array__` too, but it is no array.
        is_array = hasattr(value, "__array__") and not isinstance(value, type)
        if not (self._batch and (leaf.is_per_subject if is_marked else is_array)):
            return value
        array = namespace(value).asarray(value)
        rows = by_subject(array, self._batch)
        if rows is not None:
            self.rows[path] = rows
            is_shown = is_marked or any(value is x for x in self._in_plate)
            if not is_shown and math.prod(self._batch) > 1:
                self._open[path] = value
        elif is_marked:
            raise ValueError(
                f"{_name(path)} is marked as per_subject, but has shape {np.shape(value)}; its "
                f"shape must start with that of the plates, {self._batch}"
            )
        return array if is_marked else value

    def _forms(
        self, define: Callable[..., OdeProblem], own: dict[KeyPath, Any]
    ) -> tuple[Any, Shape] | None:
        """Return what the problem looks like with these values, or None if the functions fail."""
        try:
            return _forms_of(define(**self.for_subject(own)))
        except Exception:
            return None

    def _unclear(self, paths: Collection[KeyPath]) -> ValueError:
        names = " and ".join(sorted(map(_name, paths)))
        return ValueError(
            f"{names} may hold a value for each subject of the plates, which have shape "
            f"{self._batch}, or an array that all subjects share, and the model works either way. "
            "Write pnup.per_subject(x) for the first, or pnup.shared(x) for the second."
        )


def _forms_of(problem: OdeProblem) -> tuple[Any, Shape]:
    times = problem.ode.times_program
    return (problem.state, problem.layout), () if times is None else times.shape


def _may_list_times(array: Any) -> bool:
    """A schedule increases. What JAX has computed is mostly a lag, and may increase by chance."""
    return not isinstance(array, jax.Array) and bool((np.diff(array, axis=0) > 0).all())


def _values_sampled_in_plates() -> Iterator[Any]:
    """Inference always traces a model, and the trace tells in which plates each site stands."""
    plates = {plate.name for plate in compat.active_handlers(numpyro.plate)}
    for handler in compat.active_handlers(numpyro.handlers.trace):
        for site in handler.trace.values():
            frames = {frame.name for frame in site.get("cond_indep_stack", ())}
            if site["type"] == "sample" and frames & plates:
                yield site["value"]


def _name(path: KeyPath) -> str:
    return f"{path[0].key}{jax.tree_util.keystr(path[1:])}"
