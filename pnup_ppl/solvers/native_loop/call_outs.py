"""Leave a function, and its derivatives, to XLA. The loop pauses while XLA serves all lanes."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from pnup_ppl.core import compat
from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.custom_call import XlaService
from pnup_ppl.native.graph import where
from pnup_ppl.native.jets import Part, Parts
from pnup_ppl.native.workspace import Service, Workspace
from pnup_ppl.system.finite_slopes import evaluate_safely


class CallOut:
    """The function takes the ODE's shared leaves, and then one argument for each array it reads.

    An idle lane holds any numbers, on which a callback or a loop might fail. So it is given those
    of a busy one.
    """

    def __init__(
        self, code: Code, name: str, closed: ClosedJaxpr, reads: Sequence[Array], results: Array
    ) -> None:
        self.code, self.name = code, name
        self._reads, self._results, self._mask = reads, results, code.scratch(1)
        types = closed.in_avals[-len(reads) :]
        ends = np.cumsum([len(x) for x in reads])[:-1]

        def of_node(shared: list[Any], packed: Any) -> Any:
            parts = zip(jnp.split(packed, ends), types, strict=True)
            arguments = [x.reshape(type_.shape).astype(type_.dtype) for x, type_ in parts]
            (result,) = compat.eval_jaxpr(closed.jaxpr, closed.consts, *shared, *arguments)
            return jnp.ravel(result).astype(packed.dtype)

        self._of_lanes = jax.vmap(of_node, in_axes=(None, 1), out_axes=1)
        self.num_arguments, self.num_results = sum(map(len, reads)), len(results)
        self.of_copies = jax.jit(jax.vmap(self._of_lanes, in_axes=(None, 0)))

    def __call__(self) -> None:
        self._mask[0] = where(self.code.mask, 1.0, 0.0)
        self.code.pause(self.name)

    def service(self, shared: list[Any]) -> Service:
        def serve(workspace: Workspace, is_waiting: np.ndarray) -> None:
            with jax.enable_x64(True):
                results = self.of_copies(shared, self.arguments(workspace, is_waiting))
            self.store(workspace, is_waiting, np.asarray(results))

        return serve

    def arguments(self, workspace: Workspace, is_waiting: np.ndarray) -> np.ndarray:
        packed = np.concatenate([workspace[x] for x in self._reads], 1)
        is_idle = (workspace[self._mask][:, 0] == 0) | ~is_waiting[:, None]
        if is_idle.any():
            by_lane = packed.swapaxes(1, 2)
            by_lane[is_idle] = by_lane[divmod(is_idle.argmin(), self.code.width)]
        return packed

    def store(self, workspace: Workspace, is_waiting: np.ndarray, results: np.ndarray) -> None:
        copies = slice(None) if is_waiting.all() else is_waiting
        workspace[self._results][copies] = results[copies]

    def service_in_xla(self, shared: list[Any]) -> XlaService:
        def compute(workspace: Any) -> Any:
            packed = jnp.concatenate([workspace[x.start : x.start + len(x)] for x in self._reads])
            if self.code.width > 1:
                is_busy = workspace[self._mask.start] > 0
                packed = jnp.where(is_busy, packed, packed[:, is_busy.argmax(), None])
            return self._of_lanes(shared, packed)

        return XlaService(compute, self._results)


def of_jets(closed: ClosedJaxpr, places: Sequence[int], parts: Parts) -> ClosedJaxpr:
    """Return the function of jets. Those at the `places` add their further parts as arguments."""
    count = len(closed.in_avals)

    def expanded(*arguments: Any) -> Any:
        given = {(): [arguments[i] for i in places]} | {
            part: list(arguments[count + i :: len(parts) - 1]) for i, part in enumerate(parts[1:])
        }

        def coefficient(part: Part, jets: dict[Part, list[Any]]) -> Any:
            if not part:
                return _evaluate(closed, arguments[:count], places, jets[()])
            *earlier, last = part
            within = {x: jets[x] for x in jets if set(x) <= set(earlier)}
            tangents = {x: jets[(*x, last)] for x in within}
            of_jets = functools.partial(coefficient, tuple(earlier))
            return jax.jvp(of_jets, (within,), (tangents,))[1]

        return jnp.concatenate([jnp.ravel(coefficient(part, given)) for part in parts])

    further = [closed.in_avals[i] for i in places for _ in parts[1:]]
    return jax.make_jaxpr(expanded)(*closed.in_avals, *further)


def pulled_back(closed: ClosedJaxpr, places: Sequence[int]) -> ClosedJaxpr:
    """Return the cotangents at the `places`, given that of the result as a last argument."""

    def cotangents(*arguments: Any) -> Any:
        function = functools.partial(_evaluate, closed, arguments[:-1], places)
        _, pull_back = jax.vjp(function, [arguments[i] for i in places])
        return jnp.concatenate([x.ravel() for x in pull_back(arguments[-1])[0]])

    return jax.make_jaxpr(cotangents)(*closed.in_avals, *closed.out_avals)


def _evaluate(
    closed: ClosedJaxpr, arguments: Sequence[Any], places: Sequence[int], values: Sequence[Any]
) -> Any:
    replaced = dict(zip(places, values, strict=True))
    return evaluate_safely(closed, *(replaced.get(i, x) for i, x in enumerate(arguments)))
