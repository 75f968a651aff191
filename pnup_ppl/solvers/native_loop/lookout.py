"""Look between the ends of a step for a smooth pulse, by the rules of `common/lookout.py`."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from pnup_ppl.core.program import Program
from pnup_ppl.native.graph import larger, smaller, where
from pnup_ppl.solvers.common import lookout as rules
from pnup_ppl.solvers.native_loop.choices import Choices
from pnup_ppl.solvers.native_loop.control import Tolerance, rough_log2
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.system import pulses
from pnup_ppl.system.ode import Ode


class Lookout:
    def __init__(self, lanes: Lanes, choices: Choices, tolerance: Tolerance) -> None:
        self._lanes, self._code = lanes, lanes.code
        self._choices, self._tolerance = choices, tolerance
        watched = lanes.functions.ode.watched
        self._hides_time = any(map(pulses.hides_time, watched))
        self._phases = None
        if any(map(pulses.has_phases, watched)):
            self._phases = lanes.functions.of(self._phases_of_held, *choices.point)
        self.is_needed = self._hides_time or self._phases is not None

    def look(self) -> None:
        """Reject a step that is too long, as if it were inaccurate."""
        lanes, h, span = self._lanes, self._lanes.h, self._lanes.settings.span
        excess = self._code.local(h * rules.STEPS_IF_HIDDEN / span if self._hides_time else 0.0)
        if self._phases is not None:
            of_pulses, of_waves = self._sweeps()
            if self._num_pulses < len(self._phases.results):
                of_waves = smaller(of_waves, h * rules.MOST_STEPS_FOR_WAVES / span)
            excess.value = larger(larger(of_pulses, of_waves), excess.value)
        rounding = rules.SHORTEST_IN_ROUNDINGS * lanes.eps * abs(lanes.t)
        ratio = smaller(excess.value, h / (rules.SHORTEST_SHARE * span + rounding))
        square = ratio * ratio
        lanes.reject_unless(square * square * where(lanes.is_stiff, 1.0, ratio))

    def _sweeps(self) -> list[Any]:
        """Return the largest change of a pulse's phase and of a wave's, over the change allowed."""
        code, lanes, phases = self._code, self._lanes, self._phases
        assert phases is not None
        count = len(phases.results)
        found = [code.scratch(count) for _ in rules.SHARES]
        for share, kept in zip(rules.SHARES, found, strict=True):
            lanes.set_share(share)
            for i in code.each(phases.read_of(lanes.functions.y), lanes.d):
                # A change within the solver's own error is noise, which no shorter step would calm.
                change = lanes.terms[0][i]
                change = where(abs(change) > self._tolerance.margin(i), change, 0.0)
                lanes.functions.y.values[i] = lanes.y[i] + change * share
            phases()
            kept.assign(phases.results)

        sweeps = []
        for first, stop in ((0, self._num_pulses), (self._num_pulses, count)):
            largest = code.local(0.0)
            for i in code.range(stop - first):
                values = [kept[i + first] for kept in found]
                # A phase is NaN in a formula that the field does not use at this time.
                unless_nan = 0.0 * (values[0] + values[1] + values[2])
                if stop == self._num_pulses and not first:
                    values = [rough_log2(x) * math.log(2) for x in values]
                start, middle, end = values
                change = abs(middle - start) + abs(end - middle) + unless_nan
                largest.value = larger(change, largest.value)
            sweeps.append(largest.value * (1 / rules.MOST_PHASE_CHANGE))
        return sweeps

    def _phases_of_held(self, ode: Ode, t: Any, y: Any, choices: Any, inputs: Any) -> Any:
        """A phase that jumps at a switch, as one of `t % 24` does, goes on smoothly when held."""

        def phases(name: str) -> pulses.Phases:
            if not self._choices.held[name].count:
                return pulses.phases(ode.programs[name], t, y, inputs, ode.constants)
            function = self._choices.of(name)
            held = Program.of(lambda t, y: function(ode, t, y, choices, inputs), t, y)
            return pulses.phases(held, t, y)

        found = jax.tree.map(lambda *x: jnp.concatenate(x), *map(phases, self._choices.held))
        self._num_pulses = len(found.of_pulses)
        return jnp.concatenate(found)
