"""Run a kernel from a program of XLA through host callbacks, where a custom call is not possible.

A callback that waits for XLA can deadlock, since it holds one of XLA's few threads. So at each
function that is called out, the callback returns, and the program computes that function itself.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pnup_ppl.core.callbacks import call_back
from pnup_ppl.native.workspace import Pause, Workspace
from pnup_ppl.solvers.native_loop.call_outs import CallOut
from pnup_ppl.solvers.native_loop.kernel import Kernel


def starting_values(tables: Mapping[str, Any], writes: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Return the buffers that a kernel writes. One that is also a table starts as its copy."""
    return {
        name: np.array(tables[name], order="C") if name in tables else np.empty(size)
        for name, size in writes.items()
    }


class ByCallback:
    """One place in a program. Several devices may each have a run of it under way."""

    def __init__(
        self, kernel: Kernel, leaves: list[Any], writes: Mapping[str, int], count: int
    ) -> None:
        self._kernel, self._writes, self._count = kernel, writes, count
        functions = kernel.functions
        self._data, self._shared = functions.lowering.data(leaves), functions.shared_among(leaves)
        self._call_outs = [x for x in functions.call_outs if x.name in kernel.code.services]
        self._runs: dict[int, tuple[Iterator[Any], dict[str, np.ndarray], Any]] = {}
        self._numbers = itertools.count(1)

    def __call__(self, tables: Mapping[str, Any]) -> dict[str, Any]:
        """Return the buffers that the kernel writes. It needs 64-bit mode."""
        types = [jax.ShapeDtypeStruct((size,), float) for size in self._writes.values()]
        if not self._call_outs:
            return dict(zip(self._writes, call_back(self._run_through, types, tables), strict=True))

        code = self._kernel.code
        rows = max(max(x.num_arguments, x.num_results) for x in self._call_outs)
        exchanged = jnp.zeros((Workspace(code, self._count).copies, rows, code.width))

        def computing(call_out: CallOut) -> Any:
            def compute(arguments: Any) -> Any:
                results = call_out.of_copies(self._shared, arguments[:, : call_out.num_arguments])
                return jnp.pad(results, [(0, 0), (0, rows - call_out.num_results), (0, 0)])

            return compute

        def serve(state: list[Any]) -> list[Any]:
            run, request, arguments = jax.lax.cond(
                state[0] > 0,
                lambda: call_back(self._go_on, state, state[0], state[2]),
                lambda: call_back(self._start, state, tables, state[2]),
            )
            branches = [lambda x: x, *map(computing, self._call_outs)]
            return [run, request, jax.lax.switch(request, branches, arguments)]

        first = [jnp.zeros((), int), jnp.ones((), int), exchanged]
        run, _, _ = jax.lax.while_loop(lambda state: state[1] > 0, serve, first)
        return dict(zip(self._writes, call_back(self._results, types, run), strict=True))

    def _run_through(self, tables: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return self._results(self._start(tables, np.zeros(0))[0])

    def _start(self, tables: Mapping[str, np.ndarray], blank: np.ndarray) -> list[Any]:
        run, written = next(self._numbers), starting_values(tables, self._writes)
        events = self._kernel.events(
            lambda: {"data": self._data}, {**tables, **written}, self._count
        )
        self._runs[run] = events, written, None
        return self._go_on(run, blank)

    def _go_on(self, run: Any, answer: np.ndarray) -> list[Any]:
        """Return the run's number, that of the function that it needs next, and its arguments."""
        events, written, waiting = self._runs[int(run)]
        if waiting is not None:
            call_out, pause = waiting
            call_out.store(pause.workspace, pause.is_waiting, answer[:, : call_out.num_results])

        names = [x.name for x in self._call_outs]
        for pause in (event for event in events if isinstance(event, Pause)):
            if pause.service not in names:
                pause.workspace.serve(pause)
                continue
            number, arguments = names.index(pause.service), np.zeros_like(answer)
            call_out = self._call_outs[number]
            arguments[:, : call_out.num_arguments] = call_out.arguments(
                pause.workspace, pause.is_waiting
            )
            self._runs[int(run)] = events, written, (call_out, pause)
            return [run, number + 1, arguments]
        return [run, 0, answer]

    def _results(self, run: Any) -> list[np.ndarray]:
        return [x.ravel() for x in self._runs.pop(int(run))[1].values()]
