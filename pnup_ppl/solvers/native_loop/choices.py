"""The user's functions with their comparisons held fixed, so that every step is smooth.

The field holds all its choices. The levels of events and the measured outputs hold only those that
read the time alone, since no step integrates them. `system/switches` does the rewriting.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from pnup_ppl.solvers.native_loop.functions import Derivatives, Function, OfOde
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.switches import Held, Switches

FIELD, LEVELS, OUTPUTS = "field_program", "level_program", "output_program"
_METHODS = {FIELD: Ode.field, LEVELS: Ode.levels, OUTPUTS: Ode.outputs}


def hold(ode: Ode) -> dict[str, Held]:
    """Return the switches of each function that the solve watches."""
    names = [FIELD, LEVELS, OUTPUTS] if ode.watches_outputs else [FIELD, LEVELS]
    programs = {name: ode.programs[name] for name in names if name in ode.programs}
    return {name: Held(program, of_state=name == FIELD) for name, program in programs.items()}


class Choices:
    """The k switches of all those functions, one after another."""

    def __init__(self, lanes: Lanes, held: dict[str, Held]) -> None:
        self._lanes, self._code = lanes, lanes.code
        self._functions = functions = lanes.functions
        self.held = held
        ends = np.cumsum([0, *(x.count for x in held.values())]).tolist()
        self._rows = dict(
            zip(held, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self.count = k = ends[-1]
        self.values = functions.argument(k)
        self._code.state += range(self.values.start, self.values.start + k)
        """What the functions read. A store ignores the mask, so `values.masked()` changes them."""
        self.point = (functions.t, functions.y, self.values)
        if k:
            self.bands = functions.argument(k)
            """See `Held.evaluate`."""
            self._choose = functions.of(self._chosen, *self.point, self.bands)
            self.found = Switches(*(self._choose.results.part(i * k, k) for i in range(4)))  # type: ignore[arg-type]
            self._kept = self._code.scratch(k)

    def of(self, name: str) -> OfOde:
        """Return one of the functions, as function(ode, t, y, choices, inputs)."""

        def function(ode: Ode, t: Any, y: Any, choices: Any, inputs: Any) -> Any:
            if not self.held[name].count:
                return _METHODS[name](ode, t, y, inputs)
            return self._evaluate(name, ode, (t, y, inputs), choices, None)[0]

        return function

    def routine(self, name: str, derivatives: Derivatives | None = None) -> Function:
        if self.held[name].count:
            return self._functions.of(
                self.of(name), *self.point, has_effects=True, derivatives=derivatives
            )
        return self._functions.of_method(_METHODS[name], *self.point[:2], derivatives=derivatives)

    def levels(self, ode: Ode, t: Any, y: Any, choices: Any, inputs: Any) -> Any:
        return self._switches(ode, (t, y, inputs), choices, None).levels

    def distances(self, ode: Ode, t: Any, y: Any, choices: Any, inputs: Any) -> Any:
        """Return each level less its nearer bound. Bounds move too, if they are uncertain knots."""
        _, levels, lows, highs = self._switches(ode, (t, y, inputs), choices, None)
        return levels - jnp.where(abs(levels - lows) < abs(highs - levels), lows, highs)

    def choose(self) -> None:
        """Fill `found` at the functions' present arguments."""
        self._choose()

    def choose_freely(self) -> None:
        """Make all choices as the user's operations would."""
        if self.count:
            self.bands.assign(0.0)
            self.choose()
            self.values.masked().assign(self.found.choices)

    def mend(self, name: str, function: Function, again: Callable[[], None]) -> None:
        """Where a result is not finite, call `again` with free choices.

        A held formula is also used a little beyond its threshold, where it need not be defined, as
        in `where(y > 0, log(y), 0)`.
        """
        if self.held[name].count:
            with self._code.when(~self._lanes.all_finite(function.results)):
                self._kept.assign(self.values)
                self.choose_freely()
                again()
                self.values.assign(self._kept)

    def _chosen(self, ode: Ode, t: Any, y: Any, choices: Any, bands: Any, inputs: Any) -> Any:
        return jnp.concatenate(self._switches(ode, (t, y, inputs), choices, bands))

    def _switches(self, ode: Ode, point: tuple[Any, ...], choices: Any, bands: Any) -> Switches:
        names = [name for name, held in self.held.items() if held.count]
        records = [self._evaluate(name, ode, point, choices, bands)[1] for name in names]
        return Switches(*map(jnp.concatenate, zip(*records, strict=True)))

    def _evaluate(
        self, name: str, ode: Ode, point: tuple[Any, ...], choices: Any, bands: Any
    ) -> tuple[Any, Switches]:
        rows = self._rows[name]
        given = choices[rows], None if bands is None else bands[rows]
        return self.held[name].evaluate(ode.programs[name], (*point, ode.constants), *given)
