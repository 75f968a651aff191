"""The loop that solves a batch: block after block of nodes, and each node with its own steps.

In a round, every lane that is under way tries one step. A mask discards what the others compute, so
no node's solution depends on its neighbours. Nodes that have proved stiff wait for the others, and
then go on together.

The loop returns when its *fuel* of rounds is spent, so that Ctrl-C is noticed. All that it knows
lies in the workspace, and the next call goes on from there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from pnup_ppl.native import jets
from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import Kind, Value, is_finite, negation, smaller, where
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.choices import LEVELS, Choices, hold
from pnup_ppl.solvers.native_loop.control import Controller, Tolerance
from pnup_ppl.solvers.native_loop.events import EventSearch
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.filter.method import Filter, FilterOptions
from pnup_ppl.solvers.native_loop.filter.outputs import FilterOutputs
from pnup_ppl.solvers.native_loop.filter.regrowth import FilterRegrowth
from pnup_ppl.solvers.native_loop.filter.smoother import SmootherOutputs
from pnup_ppl.solvers.native_loop.firing import Firing
from pnup_ppl.solvers.native_loop.formulas import explicit_step, stiff_step
from pnup_ppl.solvers.native_loop.functions import Derivatives, Functions
from pnup_ppl.solvers.native_loop.jumps import Jumps
from pnup_ppl.solvers.native_loop.lanes import Lanes, first_that_holds, flag, whole
from pnup_ppl.solvers.native_loop.linear import LinearSystems, has_stiff_method
from pnup_ppl.solvers.native_loop.lookout import Lookout
from pnup_ppl.solvers.native_loop.measures import Measures
from pnup_ppl.solvers.native_loop.outputs import Outputs
from pnup_ppl.solvers.native_loop.passage import Passage
from pnup_ppl.solvers.native_loop.regrowth import Regrowth
from pnup_ppl.solvers.native_loop.resting import Resting
from pnup_ppl.solvers.native_loop.switches import SwitchSearch
from pnup_ppl.solvers.native_loop.way_back import WayBack
from pnup_ppl.system.ode import Ode


class Variant(NamedTuple):
    """What shapes the loop, beside the ODE."""

    direction: int
    """It is 0 if the times are traced."""
    has_jumps: bool
    is_measuring: bool = False
    filter: FilterOptions | None = None
    """Without these, the scout takes the steps."""
    width: int | None = None
    own_leaves: tuple[int, ...] = ()
    carried: frozenset[str] = frozenset()
    """See `Functions` for these two."""
    parts: jets.Parts = jets.NO_DERIVATIVES
    has_adjoints: bool = False
    tallies: bool = False
    """See `Passage.tallies`."""
    may_rest: bool = False


class Loop:
    """The buffer "job" holds the count of nodes, the fuel, and whether stiff steps are compiled."""

    num_started = Variable()
    is_loaded = Variable(Kind.TRUTH)
    """Whether a lane holds a node whose results have not been written."""
    is_done = Variable()
    needs_stiff_steps = Variable()

    def __init__(self, functions: Functions, variant: Variant) -> None:
        self.code, ode = functions.code, functions.ode
        held = hold(ode)
        has_switches = any(x.count for x in held.values())
        has_breaks = has_switches or variant.has_jumps or bool(ode.events)
        self.lanes = lanes = Lanes(
            functions, has_breaks=has_breaks, direction=variant.direction, carried=variant.carried
        )
        self._initial = functions.of_method(Ode.initial_value, derivatives=Derivatives())
        self._choices = choices = Choices(lanes, held)
        self._tolerance = Tolerance(lanes)
        self._controller = Controller(
            lanes,
            self._tolerance,
            has_switches=has_switches,
            filter_order=variant.filter and variant.filter.order,
        )
        self.field = field = Field(lanes, choices, self._tolerance)
        self._passage = passage = Passage(lanes, choices, field, tallies=variant.tallies)
        self.systems = LinearSystems(lanes, field, tells_rate=variant.may_rest)
        self._resting = Resting(lanes, self._tolerance, self.systems) if variant.may_rest else None
        self.filter = (
            Filter(lanes, field, self._tolerance, variant.filter) if variant.filter else None
        )
        errors = self.filter.errors if self.filter else None
        parts = lanes, self._tolerance, field
        self._regrowth = (
            FilterRegrowth(*parts, self.filter.covariance) if self.filter else Regrowth(*parts)
        )
        self._lookout = Lookout(lanes, choices, self._tolerance)
        self._switches = SwitchSearch(lanes, choices, field, passage) if has_switches else None
        self._jumps = Jumps(lanes, field, errors, passage) if variant.has_jumps else None
        self._events = self._firing = None
        if ode.events:
            self._events = EventSearch(lanes, choices)
            self._firing = Firing(lanes, choices, field, self._events, errors, passage)
        self._recorder: Outputs | Measures
        if variant.is_measuring:
            self._recorder = Measures(lanes, choices, self._events)
        elif self.filter:
            kind = SmootherOutputs if self.filter.smooths else FilterOutputs
            self._recorder = kind(lanes, passage, self.filter)
        else:
            self._recorder = Outputs(lanes, passage)
        self._way_back = None
        if variant.has_adjoints:
            assert isinstance(self._recorder, Outputs)
            systems = self.systems if has_stiff_method(ode) else None
            self._way_back = WayBack(lanes, choices, field, systems, passage, self._recorder)
        self._kept = self._way_back.kept if self._way_back else []

    def main(self) -> None:
        code, lanes, job = self.code, self.lanes, self.code.buffer("job")
        fuel = code.local(job.shared(1))
        if self.filter:
            self.filter.covariance.write_tables()
        with code.loop(lambda: fuel.value > 0):
            with code.when(lanes.is_active & lanes.at_break):
                code.call(self._restart)

            is_explicit = lanes.is_active & ~self._takes_stiff_steps
            are_stiff = code.any(lanes.is_active) & ~code.any(is_explicit)
            self.needs_stiff_steps = flag(are_stiff & (job.shared(2) < 1))
            goes_on = self.needs_stiff_steps < 1
            with code.when(where(are_stiff, lanes.is_active, is_explicit) & goes_on):
                self._attempt(are_stiff)
            if self._way_back:
                self._way_back.after_round()
                with code.when(
                    ~code.any(lanes.is_active) & self.is_loaded & self._way_back.goes_back
                ):
                    self._way_back.go_on(self._begin)

            with code.when(~code.any(lanes.is_active)):
                with code.when(self.is_loaded):
                    code.call(self._finish)
                self.is_done = flag(~code.any(self.num_started + code.places[0] < job.shared(0)))
                with code.when(self.is_done < 1):
                    code.call(self._start)
            fuel.value = where(goes_on & (self.is_done < 1), fuel.value - 1.0, 0.0)

    @property
    def _takes_stiff_steps(self) -> Value:
        """The Jacobian is that of one side's field, which is of no use to a sliding node."""
        sliding = self.field.sliding
        return self.lanes.is_stiff & (True if sliding is None else ~sliding.is_on)

    def _start(self) -> None:
        """Load the next nodes."""
        code, lanes, settings = self.code, self.lanes, self.lanes.settings
        count, node = whole(code.buffer("job").shared(0)), whole(self.num_started + code.places[0])
        self.num_started += code.places[1]
        self.is_loaded, lanes.node = node < count, smaller(node, count - 1)
        lanes.read_record("settings", settings)
        for name, array in lanes.functions.variables.items():
            lanes.read_row(name, array)
        code.call(lanes.functions.invariants.prepare)
        code.call(self._begin)
        if self._way_back:
            lanes.tape.start()
            with code.when(self.is_loaded & self._way_back.goes_back):
                self._way_back.start([self._jumps.y0] if self._jumps else [])

    def _begin(self) -> None:
        """Put them at a break at t0, so that the first restart initialises them."""
        code, lanes, settings = self.code, self.lanes, self.lanes.settings
        if self._way_back:
            lanes.tape.position = 0
        self._initial()
        lanes.y.assign(self._initial.results)
        with code.when(settings.is_y0_given > 0):
            lanes.read_row("y0", lanes.y)
        for array in (lanes.peak, lanes.slope, self.field.inflow):
            array.assign(0.0)
        lanes.t, lanes.num_steps, lanes.share = settings.t0, 0.0, 1.0
        lanes.at_break, lanes.is_stiff = True, settings.starts_stiff > 0
        is_valid = self.is_loaded & (settings.is_valid > 0)
        lanes.status = first_that_holds([(is_valid, Status.UNFINISHED)], float(Status.BAD_TIMES))
        parts = [self._tolerance, self._controller, self._regrowth, self.systems, self._recorder]
        parts += [self._passage] if self._passage.order else []
        parts += [self.field.sliding, self._switches, self._jumps, self._events, self._firing]
        for part in filter(None, [*parts, self._resting, self.filter]):
            part.start()  # type: ignore[attr-defined]

    def _restart(self) -> None:
        """Make the changes of a break, and begin the next segment afresh."""
        lanes, settings, firing = self.lanes, self.lanes.settings, self._firing
        lanes.at_break = False
        lanes.opening = lanes.t + (lanes.nudge(lanes.t) if lanes.has_breaks else 0.0)
        firings = None if firing is None else firing.firings
        self._passage.open()
        self._pass_break()
        self._passage.close(is_held=self._is_held)
        lanes.stop = (
            settings.end if self._jumps is None else smaller(self._jumps.time, settings.end)
        )
        lanes.set_point(lanes.opening)
        self.field()
        for i in self.code.range(lanes.d):  # The field need not be defined after the last time.
            slope = self.field.slopes[i]
            lanes.slope[i] = where(
                is_finite(slope) | (lanes.t < settings.end), slope, lanes.slope[i]
            )
        if self._way_back:
            self._way_back.record_restart()
        if self.filter:
            if firing is not None:
                self.filter.errors.return_to_break(lanes.slope, is_held=firing.is_held)
            self.filter.restart(self._controller.unit)
        self._tolerance.restart()

        were_due = False if self._jumps is None else self._jumps.were_due
        kept: Value = 0.0
        if self._switches is not None:
            kept = self._switches.next_step(self._controller.dt, self._controller.restart_time)
            has_fired = False if firing is None else firing.firings > firings
            kept = where(has_fired, 0.0, where(were_due, 0.0, kept))
        # A listed time may be the start of a smooth dose, of which the slope shows nothing.
        self._controller.restart(
            self._last_term, wary=self._lookout.is_needed and were_due, kept=kept
        )
        if self._switches is not None and not self.filter:
            self._controller.limit = self._switches.foresee(self._controller.dt)

        is_sound = lanes.all_finite(lanes.y)
        is_over = (lanes.t >= settings.end) | self._is_held
        cases = [
            (is_over & is_sound, Status.SOLVED),
            (False if firing is None else firing.piles_up, Status.PILED_UP),
            (is_sound & lanes.all_finite(lanes.slope), Status.UNFINISHED),
            (lanes.num_steps > 0, Status.NOT_FINITE),
        ]
        lanes.status = first_that_holds(cases, float(Status.BAD_START))

    @property
    def _is_held(self) -> Value:
        return False if self._firing is None else self._firing.is_held

    def _last_term(self, i: Value) -> Value:
        return (
            self.filter.last_term(i) if self.filter else self._controller.unit * self.lanes.slope[i]
        )

    def _pass_break(self) -> None:
        code, firing, switches = self.code, self._firing, self._switches
        measures = self._recorder if isinstance(self._recorder, Measures) else None
        if measures is not None and self.lanes.has_breaks:
            measures.before_break()
        if switches is not None and self._passage.moves:
            switches.pass_in_turn()
        if firing is not None:
            firing.at_crossings()
        if self._jumps is not None:
            with code.where(negation(self._is_held)):
                self._jumps.make(None if measures is None else measures.start_again)
        if switches is not None:
            switches.cross()
            code.call(switches.choose)
        if firing is not None and (self._jumps is not None or self._choices.held[LEVELS].count):
            firing.after_jumps()
            if switches is not None:
                code.call(switches.choose)
        if switches is not None:
            switches.begin_to_slide()
        if firing is not None:
            firing.renew_watch()

    def _attempt(self, are_stiff: Value) -> None:
        code, lanes, controller = self.code, self.lanes, self._controller
        controller.propose()
        if self.filter:
            code.call(self.filter.step)
        else:
            with code.when(~are_stiff):
                explicit_step(lanes, self.field, self._tolerance, self._kept)
            with code.when(are_stiff):
                code.call(self._stiff_step)
        if self._lookout.is_needed:
            with code.when(self._passes):
                self._lookout.look()
        is_taken_again = self._search()
        is_judged = negation(is_taken_again)
        if isinstance(self._recorder, Measures):
            with code.when(self._passes & is_judged):
                self._recorder.follow()

        accepted = self._passes
        with code.where(is_judged):
            controller.judge(accepted)
        with code.when(accepted & is_judged):
            if self._way_back:
                self._way_back.record_step(are_stiff)
            self._accept()
        controller.conclude()

    def _stiff_step(self) -> None:
        stiff_step(self.lanes, self.field, self._tolerance, self.systems, self._kept)

    @property
    def _passes(self) -> Value:
        return self.lanes.is_finite & (self.lanes.error <= 1)

    def _search(self) -> Value:
        """Look for switches and events. Tell whether the step must be taken again, up to one."""
        code, switches, events = self.code, self._switches, self._events
        searches: list[SwitchSearch | EventSearch | None] = [switches, events]
        for search in filter(None, searches):
            search.first = math.inf
            with code.when(self._passes):
                code.call(search.search)
        again: Value = False
        if events is not None:
            again = self._passes & (events.first < math.inf)
            with code.when(again):
                code.call(events.take_aim)
        if switches is not None:
            is_far = self._passes & switches.needs_another_attempt & negation(again)
            with code.where(is_far):
                self._controller.limit = switches.just_beyond
            again = is_far | again
        return again

    def _accept(self) -> None:
        lanes, switches = self.lanes, self._switches
        end, is_break = lanes.target, lanes.is_landing
        if switches is not None:
            end, is_break = switches.end_of_step, is_break | (switches.first <= 1)
            switches.cut_off()
        self._recorder.record(end, is_break)
        self._regrowth.add_step()
        self._tolerance.accept()
        if self.filter:
            self.filter.accept()
        if self._events is not None:
            self._events.keep_step()
        lanes.t, lanes.at_break = end, is_break
        lanes.num_steps += 1.0
        if not lanes.has_breaks:  # Otherwise the restart at the last time says so.
            lanes.status = where(is_break, float(Status.SOLVED), lanes.status)
        if self._resting is not None:
            self._resting.after_step()

    def _finish(self) -> None:
        if self._way_back is None:
            self._write_results()
        else:
            assert isinstance(self._recorder, Outputs)
            with self.code.when(self._way_back.goes_back):
                self._way_back.finish(self._initial, [self._jumps.y0] if self._jumps else [])
            with self.code.when(~self._way_back.goes_back):
                after_steps = self._recorder.number
                self._write_results()
                self._way_back.close_tape(after_steps)
        self.is_loaded = False

    def _write_results(self) -> None:
        code, lanes = self.code, self.lanes
        self._controller.finish()
        self._regrowth.finish()
        if self.filter:
            self.filter.finish()
        self._recorder.finish(is_held=self._is_held)
        lanes.write_row("ends", [lanes.status, lanes.num_steps, lanes.t, flag(lanes.is_stiff)])
        with code.when(lanes.settings.wants_peaks > 0):
            lanes.write_row("peaks", lanes.peak)
            lanes.write_row("noise", self._tolerance.noise)
