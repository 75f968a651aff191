"""The compiled loop of one model, and how a job runs it."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pnup_ppl.native.code import Code
from pnup_ppl.native.machine import MachineCode, compile_text
from pnup_ppl.native.workspace import Workspace
from pnup_ppl.solvers.native_loop.functions import Functions
from pnup_ppl.solvers.native_loop.linear import FACTORISE, SOLVE
from pnup_ppl.solvers.native_loop.loop import Loop, Variant
from pnup_ppl.system.ode import Ode

_SECONDS_OF_A_CALL = 0.02
"""The fuel is set so that a call takes about this long. A stiff step may cost ten explicit ones,
and Ctrl-C is still prompt."""
_FIRST_FUEL = 16
_MOST_GROWTH = 16


class Kernel:
    def __init__(self, ode: Ode, variant: Variant) -> None:
        self.code = Code()
        self.functions = Functions(self.code, ode)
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
        job = np.array([count, 0, 0], float)
        workspace = Workspace(self.code, count)

        def read(variable: Any) -> np.ndarray:
            return workspace[variable.cell(self._loop)]

        def equip(*, with_stiff_steps: bool) -> MachineCode:
            with self._lock:
                if with_stiff_steps and self._stiff_hooks is None:
                    self._compile_stiff_steps()
                job[2] = self._stiff_hooks is not None
                hooks = self._stiff_hooks() if self._stiff_hooks else _NO_HOOKS
                hooks = hooks | (
                    self._loop.filter.covariance.services() if self._loop.filter else {}
                )
                workspace.give({"job": job, **tables, **hooks, **self.functions.given(leaves)})
                return self._machine_code

        machine_code, begun = equip(with_stiff_steps=False), time.perf_counter()
        while True:
            job[1], start = self._fuel, time.perf_counter()
            workspace.run(machine_code)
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

    def _compile_stiff_steps(self) -> None:
        systems = self._loop.systems
        could_pause, hooks = systems.may_pause, systems.compile()
        if systems.may_pause and not could_pause:
            self._machine_code = compile_text(self.code.module(self._loop.main))
        self._stiff_hooks = hooks


_NO_HOOKS: dict[str, Any] = dict.fromkeys((FACTORISE, SOLVE), np.zeros(0))
"""The loop calls neither until the job says that they are compiled."""
