"""The compiled loop of one model, and how Python or XLA runs it."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pnup_ppl.native.code import Code
from pnup_ppl.native.custom_call import call_in_xla
from pnup_ppl.native.machine import MachineCode, compile_text
from pnup_ppl.native.workspace import Pause, Workspace
from pnup_ppl.solvers.native_loop.functions import Functions
from pnup_ppl.solvers.native_loop.linear import has_stiff_method
from pnup_ppl.solvers.native_loop.loop import Loop, Variant
from pnup_ppl.solvers.native_loop.tape import TapeSize
from pnup_ppl.system.ode import Ode

_SECONDS_OF_A_CALL = 0.02
"""The fuel is set so that a call takes about this long. A stiff step may cost ten explicit ones,
and Ctrl-C is still prompt."""
_FIRST_FUEL = 16
_MOST_GROWTH = 16


class Kernel:
    def __init__(self, ode: Ode, variant: Variant) -> None:
        self.code = Code(variant.width, parts=variant.parts, has_adjoints=variant.has_adjoints)
        self.functions = Functions(self.code, ode, variant.own_leaves, variant.carried)
        self._loop = Loop(self.functions, variant)
        self._machine_code = compile_text(self.code.module(self._loop.main))
        self._stiff_hooks: Callable[[], dict[str, Any]] | None = None
        self._lock = threading.Lock()
        self._fuel = float(_FIRST_FUEL)
        self.seconds_per_node = math.inf
        """In the latest job. It decides how jobs are shared out, and changes no number."""

    def run(
        self, leaves: list[np.ndarray], tables: Mapping[str, np.ndarray], count: int
    ) -> Iterator[int]:
        """Solve so many nodes. It yields now and then how many of them are finished."""
        for event in self.events(lambda: self.functions.given(leaves), tables, count):
            if isinstance(event, Pause):
                event.workspace.serve(event)
            else:
                yield event

    def events(
        self, given: Callable[[], dict[str, Any]], tables: Mapping[str, np.ndarray], count: int
    ) -> Iterator[int | Pause]:
        """Do the same, but leave the pauses to the caller. `given` gives the data and services."""
        job = np.array([count, 0, 0], float)
        workspace = Workspace(self.code, count)
        tables = {
            name: np.empty(size) for name, size in self._room(tables, workspace.num_lanes)
        } | dict(tables)

        def read(variable: Any) -> np.ndarray:
            return workspace[variable.cell(self._loop)]

        def equip(*, with_stiff_steps: bool) -> MachineCode:
            if with_stiff_steps:
                self.compile_stiff_steps()
            with self._lock:
                job[2] = self._stiff_hooks is not None
                hooks = self._stiff_hooks() if self._stiff_hooks else {}
                hooks |= self._loop.filter.covariance.services() if self._loop.filter else {}
                unused = dict.fromkeys(self.code.directory, np.zeros(0))
                workspace.give(unused | {"job": job, **tables, **hooks, **given()})
                return self._machine_code

        machine_code, begun = equip(with_stiff_steps=False), time.perf_counter()
        while True:
            job[1], start = self._fuel, time.perf_counter()
            yield from workspace.pauses(machine_code)
            if read(Loop.is_done).all():
                break
            if read(Loop.needs_stiff_steps).any():
                machine_code = equip(with_stiff_steps=True)
                self._fuel = _FIRST_FUEL
            else:
                growth = _SECONDS_OF_A_CALL / max(time.perf_counter() - start, 1e-9)
                self._fuel = job[1] * min(growth, _MOST_GROWTH)
            yield int(read(Loop.num_started).min()) - workspace.num_lanes
        self.seconds_per_node = (time.perf_counter() - begun) / max(count, self.code.width)

    @property
    def needs_python(self) -> bool:
        """Whether it may pause for anything but a function that XLA computes."""
        return not {x.name for x in self.functions.call_outs}.issuperset(self.code.services)

    def run_in_xla(
        self,
        leaves: list[np.ndarray],
        tables: Mapping[str, Any],
        writes: Mapping[str, int],
        count: int,
    ) -> dict[str, Any]:
        """Solve in one custom call. The stiff steps cannot be compiled on the way then."""
        functions = self.functions
        with self._lock:
            hooks, shared = (
                self._stiff_hooks() if self._stiff_hooks else {},
                functions.shared_among(leaves),
            )
            return call_in_xla(
                self.code,
                self._machine_code,
                hooks,
                {x.name: x.service_in_xla(shared) for x in functions.call_outs},
                reads={
                    "job": [count, math.inf, 1],
                    "data": functions.lowering.data(leaves),
                    **tables,
                },
                writes={**writes, **dict(self._room(tables, min(count, self.code.width)))},
            )

    def compile_stiff_steps(self) -> None:
        """Do so unless it has been done, or the kernel has no use for them."""
        with self._lock:
            if self._stiff_hooks or self._loop.filter or not has_stiff_method(self.functions.ode):
                return
            systems = self._loop.systems
            could_pause, hooks = systems.may_pause, systems.compile()
            if systems.may_pause and not could_pause:
                self._machine_code = compile_text(self.code.module(self._loop.main))
            self._stiff_hooks = hooks

    def _room(self, tables: Mapping[str, Any], lanes: int) -> Iterator[tuple[str, int]]:
        """Yield the size of each buffer that a call needs for itself."""
        if "cotangents" in tables:
            size = TapeSize(*map(int, tables["tape size"]))
            yield "checkpoints", self._loop.lanes.tape.room_for_checkpoints(size, lanes)
