"""Keep the kernels of the latest models, so that a new call with other numbers builds nothing."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from pnup_ppl.core.arrays import as_jax_would
from pnup_ppl.execution.threads import on_threads
from pnup_ppl.solvers.native_loop.functions import Functions
from pnup_ppl.system.ode import Ode

MOST_KEPT = 64
"""By judgement: a model has up to five kernels, each of about a megabyte."""

_KEPT: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_LOCK = threading.Lock()


class _Built(Protocol):
    functions: Functions


Built = TypeVar("Built", bound=_Built)


def kernel_for(
    build: Callable[..., Built], ode: Ode, *options: Hashable
) -> tuple[Built, list[np.ndarray]]:
    """Return `build(ode, *options)` or an earlier one that fits, and the leaves that it runs on."""
    leaves, structure = jax.tree.flatten(without_tables(ode))
    leaves = list(map(as_jax_would, leaves))
    key = (build, options, structure, tuple((x.shape, x.dtype) for x in leaves))

    def find() -> Built | None:
        kernel = _KEPT.get(key)
        return kernel if kernel is not None and kernel.functions.lowering.fits(leaves) else None

    def find_or_build(_: None) -> Built:
        with _LOCK:
            kernel = _KEPT[key] = find() or build(jax.tree.unflatten(structure, leaves), *options)
            if len(_KEPT) > MOST_KEPT:
                _KEPT.popitem(last=False)
            return kernel

    kernel = find()
    if kernel is None:
        # LLVM cannot be interrupted, so another thread compiles while this one waits.
        (kernel,) = on_threads(find_or_build, [None], 1)
    with contextlib.suppress(KeyError):  # Another thread may have pushed it out.
        _KEPT.move_to_end(key)
    return kernel, leaves


def without_tables(ode: Ode) -> Ode:
    """Drop what reaches a kernel only as numbers, such as the times and amounts of the doses."""
    return dataclasses.replace(
        ode,
        times_program=None,
        action_program=None,
        change_program=None,
        period_program=None,
        infusion_program=None,
        cycle_program=None,
        before=None,
        history=None,
        adds_steady_states=False,
        starts_from_inputs=False,
        steady_kinds=(),
        known_inputs=(),
        has_steady_inputs=False,
    )
