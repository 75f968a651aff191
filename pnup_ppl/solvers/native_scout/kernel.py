"""The compiled loop of one model, and how a job runs it."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pnup_ppl.native.code import Code
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Workspace
from pnup_ppl.solvers.native_scout.functions import Functions
from pnup_ppl.solvers.native_scout.linear import FACTORISE, SOLVE
from pnup_ppl.solvers.native_scout.loop import Loop, Variant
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
        self.has_run = False

    def run(
        self, leaves: list[np.ndarray], tables: Mapping[str, np.ndarray], count: int
    ) -> Iterator[int]:
        """Solve so many nodes. It yields now and then how many of them have been started."""
        job = np.array([count, 0, 0], float)
        with contextlib.closing(Workspace(self.code)) as workspace:

            def read(variable: Any) -> float:
                return workspace[variable.cell(self._loop)][0, 0]

            def equip(*, with_stiff_steps: bool) -> None:
                with self._lock:
                    if with_stiff_steps and self._stiff_hooks is None:
                        self._stiff_hooks = self._loop.systems.compile()
                    job[2] = self._stiff_hooks is not None
                    hooks = self._stiff_hooks() if self._stiff_hooks else _NO_HOOKS
                    workspace.give({"job": job, **tables, **hooks, **self.functions.given(leaves)})

            equip(with_stiff_steps=False)
            while True:
                job[1], start = self._fuel, time.perf_counter()
                workspace.run(self._machine_code)
                if read(Loop.is_done):
                    break
                if read(Loop.needs_stiff_steps):
                    equip(with_stiff_steps=True)
                    self._fuel = _FIRST_FUEL
                else:
                    growth = _SECONDS_OF_A_CALL / max(time.perf_counter() - start, 1e-9)
                    self._fuel = job[1] * min(growth, _MOST_GROWTH)
                yield int(read(Loop.num_started))
        self.has_run = True


_NO_HOOKS: dict[str, Any] = dict.fromkeys((FACTORISE, SOLVE), np.zeros(0))
"""The loop calls neither until the job says that they are compiled."""
