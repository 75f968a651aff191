"""Compare two responses at the same values of their shared inputs."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core.errors import warn
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.precision import own_precision
from pnup_ppl.integration.store import FIRST_DRAWS
from pnup_ppl.questions.functional import Functional
from pnup_ppl.questions.quantities.estimates import solver_error
from pnup_ppl.questions.quantities.pairing import pair, unpaired
from pnup_ppl.questions.quantities.response import Evaluation, Mode, Response, Scores
from pnup_ppl.system.calling import check_signature

_COMPARISONS = (operator.lt, operator.le, operator.gt, operator.ge)
_ENTRY_BY_ENTRY = (operator.sub, operator.truediv, operator.add, operator.mul, *_COMPARISONS)
"""These need no tracing and no compilation."""


class Contrast(Response):
    def __init__(self, first: Response, second: Response, how: Callable[[Any, Any], Any]) -> None:
        check_signature(how, "how", ("a", "b"))
        self.name = "contrast"
        self._first, self._second, self._how = first, second, how
        self._pairing = None
        self.space = None
        if first.space is not None and second.space is not None:
            self._pairing = pair(first.space, second.space)
            self.space = self._pairing.space

        self._function = None
        self.form = first.form
        if how not in _ENTRY_BY_ENTRY or first.form != second.form:
            self._function = self._as_function()
            self.form = self._function.form.over_times(first.form.num_times)
        is_float = self._function is None or not self._function.is_stepped
        self._gives_numbers = is_float and how not in _COMPARISONS

    @property
    def is_heavy(self) -> bool:
        return self._first.is_heavy or self._second.is_heavy

    def can_grow_to(self, size: int) -> bool:
        return self._first.can_grow_to(size) and self._second.can_grow_to(size)

    def at(self, z: Scores, mode: Mode) -> Evaluation:
        assert self._pairing is not None
        first = self._first.at(self._pairing.for_first(z), mode)
        second = self._second.at(self._pairing.for_second(z), mode)
        strays = unpaired(first.inputs, second.inputs) if mode.is_judged else []
        if strays:
            warn(
                f"contrast: the two values of {', '.join(strays)} could not be paired by quantile, "
                "as happens with two different posteriors. The mean of a difference is right, but "
                "its spread is partly that of independent runs."
            )
        return self._compared(first, second)

    def run(self, start: int, stop: int, tightening: float) -> Evaluation:
        if self.space is not None:
            return super().run(start, stop, tightening)
        # Stored draws cannot be moved, so they must happen to be at the same points.
        first, second = (x.run(start, stop, 0) for x in (self._first, self._second))
        is_aligned = list(first.inputs) == list(second.inputs) and len(first.values) == len(
            second.values
        )
        if not is_aligned or unpaired(first.inputs, second.inputs):
            raise ValueError(
                "contrast: a loaded result has only its stored draws, and those of the two do not "
                "match. Propagate both with the same key and the same inputs in the same order, "
                "or contrast the originals."
            )
        return self._compared(first, second)

    def stored_error(self) -> Float[np.ndarray, "T k"]:
        """The two solves may err in opposite directions, however alike their values are."""
        sides = self._first, self._second
        first, second = (x.run(0, FIRST_DRAWS, 0) for x in sides)
        values = self.run(0, FIRST_DRAWS, 0).values
        moved = [
            draws._replace(values=draws.values + side.stored_error())
            for side, draws in zip(sides, (first, second), strict=True)
        ]
        of_first = solver_error(values, self._compared(moved[0], second).values)
        return of_first + solver_error(values, self._compared(first, moved[1]).values)

    def _compared(self, first: Evaluation, second: Evaluation) -> Evaluation:
        a, b = first.values, second.values
        with np.errstate(all="ignore"):
            if self._function is None:
                values = np.asarray(self._how(a, b), float)
            else:
                with own_precision(double=True):
                    flat = np.asarray(self._function(_side_by_side(a, b)), float)
                values = self.form.from_leaf_order(flat)
        is_alike = a.shape == b.shape == values.shape
        if self._gives_numbers:
            # A ratio to a time that never comes is no zero to be averaged in.
            lacks = [
                ~np.isfinite(x) if is_alike else ~np.isfinite(x).all((1, 2), keepdims=True)
                for x in (a, b)
            ]
            values = np.where((lacks[0] | lacks[1]) & np.isfinite(values), np.nan, values)
        failed = first.failed | second.failed
        values[failed] = np.nan
        is_difference = is_alike and self._how is operator.sub
        sizes = np.maximum(first.sizes, second.sizes) if is_difference else 0.0
        return Evaluation(_joined(first.inputs, second.inputs), values, failed, sizes)

    def _as_function(self) -> Functional:
        """Return `how` as a function of one flat row, which holds the values of both."""
        forms = self._first.form, self._second.form
        sizes = [int(np.prod(form.table_shape)) for form in forms]

        def of_row(row: Any) -> Any:
            parts = row[0, : sizes[0]], row[0, sizes[0] :]
            a, b = (
                form.unflatten(x.reshape(form.table_shape))
                for form, x in zip(forms, parts, strict=True)
            )
            return _applied(self._how, a, b)

        example = np.linspace(1, 2, sum(sizes))[None]
        layout = Layout(parts=(("y", (sum(sizes),)),), is_dict=False)
        try:
            with own_precision(double=True):
                return Functional(of_row, "how", layout, example)
        except (ValueError, TypeError, KeyError, IndexError) as error:
            shapes = [jax.tree.map(np.shape, x.unflatten(np.zeros(x.table_shape))) for x in forms]
            raise ValueError(
                f"how cannot compare values of the shapes {shapes[0]} and {shapes[1]}: {error}. "
                "Give both results the same outputs, or pass a how(a, b) that takes these."
            ) from error


def _applied(how: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """A function that cannot take two dicts gets each entry that both of them have."""
    if not (isinstance(a, Mapping) and isinstance(b, Mapping)):
        return how(a, b)
    try:
        return how(a, b)
    except (TypeError, AttributeError):
        shared = {key: _applied(how, a[key], b[key]) for key in a if key in b}
        if not shared:
            raise ValueError("they have no name in common") from None
        return shared


def _side_by_side(
    a: Float[np.ndarray, "n T k"], b: Float[np.ndarray, "n S j"]
) -> Float[np.ndarray, "n 1 T*k+S*j"]:
    return np.concatenate([x.reshape(len(x), 1, -1) for x in (a, b)], axis=2, dtype=float)


def _joined(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An input with other values in the second response gets a name of its own there."""
    inputs = dict(first)
    for name, values in second.items():
        is_other = name in first and not np.array_equal(first[name], values)
        inputs[f"{name}_b" if is_other else name] = values
    return inputs
