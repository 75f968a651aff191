"""Apply a user's function to many trajectories."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, is_traced, namespace
from pnup_ppl.core.form import Form
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.precision import inside_transformation, is_double, user_is_double
from pnup_ppl.core.program import Program
from pnup_ppl.parameters.template import map_leaves
from pnup_ppl.questions.draws.source import Draws, Source
from pnup_ppl.system.indices import check_indices
from pnup_ppl.system.tracing import run, trace

_BLOCK = 4096
"""The trajectories in one call. It equals the first number of draws, so one shape is compiled."""
_BLOCK_FLOATS = 2**24
"""A call takes fewer if they would hold more numbers than this, which is 128 MiB."""


class Functional:
    """A function of one trajectory, written with JAX or NumPy, whose result is any pytree.

    If it reads `params` too, the draw's inputs travel as further columns of the trajectory. So all
    that handles trajectories can handle it; see `with_inputs`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        layout: Layout,
        example: Float[Numeric, "T d"],
        params_at: Callable[[Float[Numeric, "m"]], Any] | None = None,
    ) -> None:
        self.reads_params = params_at is not None
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of one trajectory, such as lambda y: y.max(); got "
                f"{function!r}"
            )
        self.name = name
        self._x64 = is_double()
        """The mode in which the function runs when it is not traced."""
        try:
            self._call, result = _adapt(function, layout, example, params_at)
        except Exception:
            if user_is_double() == self._x64:
                raise
            self._x64 = user_is_double()
            with jax.enable_x64(self._x64):
                self._call, result = _adapt(function, layout, example, params_at)
        leaves = jax.tree.leaves(result)
        kinds = {(x if is_traced(x) else np.asarray(x)).dtype.kind for x in leaves}
        if not leaves or not kinds <= set("biuf"):
            raise TypeError(f"{name} must return real numbers or booleans, got {result!r}")
        self.is_stepped = kinds != {"f"}
        """Whether a result is a boolean or an integer, and so has no useful gradient."""
        self.form = Form.of(result)
        self.program: Program | None = None
        """The function of one flat trajectory, if JAX can trace it."""
        self._traced_shape = example.shape
        self._block = min(_BLOCK, max(_BLOCK_FLOATS // example.size, 1))
        try:
            program = trace(self._flat_result, example)
        except Exception:  # It is written with NumPy, which checks its own indices.
            return
        check_indices(program, name)
        self.program = program.with_numbers_as_data()

    @classmethod
    def of_draws(
        cls, function: Callable[..., Any], name: str, layout: Layout, draws: Draws, source: Source
    ) -> Functional:
        """Return a user's function of y, or of y and params. The first draw is its example."""
        if not _requires_two_arguments(function):
            return cls(function, name, layout, draws.trajectories[0])
        example = _joined(draws.trajectories[:1], draws.values[:1])[0]
        return cls(function, name, layout, example, source.params_at)

    def with_inputs(
        self, trajectories: Float[Numeric, "*P n T d"], values: Float[Numeric, "n m"]
    ) -> Float[Numeric, "*P n T d+m"]:
        """Return what the function is called with, for some draws."""
        return _joined(trajectories, values) if self.reads_params else trajectories

    def at(self, draws: Draws) -> Float[Numeric, "n k"]:
        """Return the flattened results for some draws."""
        if not self.reads_params or is_traced(draws):
            return self(self.with_inputs(draws.trajectories, draws.values))
        starts = range(0, len(draws.values), self._block)
        blocks = (Draws(*(x[start : start + self._block] for x in draws)) for start in starts)
        results = [self(self.with_inputs(x.trajectories, x.values)) for x in blocks]
        return namespace(results).concatenate(results)

    def __call__(self, trajectories: Float[Numeric, "n T d"]) -> Float[Numeric, "n k"]:
        """Return the flattened results."""
        if is_traced(trajectories):
            return jax.vmap(self.program or self._flat_result)(trajectories)
        if self.program is not None and trajectories.shape[1:] == self._traced_shape:
            # A function that JAX can trace may still hold a callback that it cannot vectorise.
            with contextlib.suppress(Exception):
                if inside_transformation():
                    return jax.vmap(self.program)(trajectories)
                return self.program.map(trajectories, self._block)
        # The function is written with NumPy or Python's `if`, or is being tried at other times.
        rows = (jax.tree.leaves(self._call(y)) for y in trajectories)
        with jax.enable_x64(self._x64):
            return np.array([np.concatenate(list(map(np.ravel, row))) for row in rows], float)

    def _flat_result(self, y: Float[Numeric, "T d"]) -> Float[jax.Array, "k"]:
        leaves = jax.tree.leaves(self._call(y))
        return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in leaves])

    def unflatten(self, flat: Float[Numeric, "k"]) -> Any:
        """Give flat numbers the form of the function's result."""
        return self.form.unflatten(flat[None])


def _adapt(
    function: Callable[..., Any],
    layout: Layout,
    example: Float[Numeric, "T d"],
    params_at: Callable[..., Any] | None,
) -> tuple[Callable[..., Any], Any]:
    """Return the function as one of a flat trajectory, and its result for the example.

    It is given the first of these that it takes: the form of the state, the flat array, or a dict
    by name. Each is tried with NumPy arrays first, since those raise on an index out of bounds.
    """

    def by_name(y: Numeric) -> dict[str, Numeric]:
        return dict(zip(layout.names, y.T, strict=True))

    def call_with(form: Callable[..., Any], kind: Callable[..., Any], y: Numeric) -> Any:
        y = y if is_traced(y) else kind(y)
        if params_at is None:
            return run(function, form(y))
        return run(function, form(y[:, : layout.size]), params_at(y[0, layout.size :]))

    errors = []
    for form in (layout.unflatten, lambda y: y, by_name):
        for kind in (np.array, jnp.asarray):
            call = functools.partial(call_with, form, kind)
            try:
                with compat.checking_indices():
                    return call, call(example)
            except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
                errors.append(error)
                if isinstance(error, IndexError) and "out of bounds" in str(error):
                    break  # JAX would take the nearest entry instead
    errors[0].add_note(
        f"The function gets one trajectory, with its {len(example):,} times first and then its "
        f"{layout.size:,} states, as in y[:, 0] or y[{layout.names[0]!r}]."
    )
    if params_at is not None:
        shapes = map_leaves(lambda _, x: np.shape(x), params_at(example[0, layout.size :]))
        errors[0].add_note(f"Its second argument has this form, with these shapes: {shapes}")
    raise errors[0]


def _requires_two_arguments(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
    by_position = (x for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD))
    return sum(x.default is x.empty for x in by_position) == 2


def _joined(
    trajectories: Float[Numeric, "*P n T d"], values: Float[Numeric, "n m"]
) -> Float[Numeric, "*P n T d+m"]:
    xp = namespace(trajectories, values)
    repeated = xp.broadcast_to(values[:, None], (*trajectories.shape[:-1], values.shape[1]))
    return xp.concatenate([trajectories, repeated], axis=-1)
