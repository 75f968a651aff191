"""Turn `f`, `y0` and `params` into an ODE over flat vectors and its uncertain inputs.

Each of the user's functions is traced into a `Program`. In place of `params`, a program takes the
flat vector of one node's uncertain values, and the list of constants.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import as_real, float_type, is_key, is_traced, key_bits
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.program import Program
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.parameters.template import KeyPath, Template, is_distribution, map_leaves
from pnup_ppl.system import inspection
from pnup_ppl.system.calling import call, check_signature, holds_distribution
from pnup_ppl.system.indices import check_indices, instants_within
from pnup_ppl.system.jumps import Jump, all_times, total_change
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.times import Times
from pnup_ppl.system.tracing import trace


def define_problem(
    f: Callable[..., Any],
    y0: Any,
    times: Times,
    params: Any,
    jumps: tuple[Jump, ...] = (),
    names: Iterable[str] | None = None,
    *,
    finite: bool = True,
) -> OdeProblem:
    """Check the user's problem and trace it. Nothing is compiled here.

    If `finite` is False, a y0 that is NaN or infinite is not refused, and the solve fails on it.
    """
    check_signature(f, "f", ("t", "y", "params"))
    arguments = _read_arguments(y0, params, finite)

    initial_program, layout = _trace_initial_value(arguments)
    if names is None and has_labels(y0):
        names = y0.index
    layout = layout.named(names)
    field_program = _trace_field(f, arguments, layout, times)

    times_program = None
    change_program = None
    if jumps:
        times_program = _trace_jump_times(jumps, arguments)
        if any(jump.change is not None for jump in jumps):
            (num_times,) = times_program.shape
            change_program = _trace_change(jumps, num_times, arguments, layout)

    ode = Ode(
        initial_program=initial_program,
        field_program=field_program,
        times_program=times_program,
        change_program=change_program,
        initial_constants=arguments.y0.constants,
        constants=arguments.params.constants,
        size=layout.size,
        dtype=arguments.dtype,
        has_roots=inspection.has_roots(field_program),
        has_switches=inspection.has_switches(field_program),
    )
    return OdeProblem(ode=ode, times=times, inputs=arguments.inputs, layout=layout)


def has_labels(value: Any) -> bool:
    """Tell whether `value` is a pandas Series indexed by names, without importing pandas."""
    is_series = hasattr(value, "to_dict") and getattr(value, "ndim", None) == 1
    if not is_series or not hasattr(value, "index"):
        return False
    return all(isinstance(label, str) for label in value.index)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Arguments:
    """The user's `params` and `y0`, with their priors and constants taken out."""

    params: Template
    key_kinds: dict[KeyPath, Any]
    """The generator of each typed random key in `params`. The template holds the key's bits."""
    y0: Template
    """It is empty if `y0` is a function."""
    y0_function: Callable[[Any], Any] | None
    inputs: Inputs
    """The priors of `params`, followed by those of `y0`."""
    dtype: np.dtype

    def params_at(self, node: Float[Array, "m"], constants: list[Array]) -> Any:
        """Return `params` as the user's functions receive it, with a value for each prior."""

        def as_given(path: KeyPath, leaf: Any) -> Any:
            kind = self.key_kinds.get(path)
            return leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)

        params = self.params.fill(constants, self.inputs.as_arguments(node))
        return map_leaves(as_given, params) if self.key_kinds else params

    def y0_at(
        self, node: Float[Array, "m"], constants: list[Array], initial_constants: list[Array]
    ) -> Any:
        """Return the initial state in the form that the user gave it."""
        if self.y0_function is not None:
            return call(self.y0_function, "y0(params)", params=self.params_at(node, constants))
        values = self.inputs.as_arguments(node)
        return self.y0.fill(initial_constants, values[len(self.params.priors) :])

    def example_node(self) -> Float[np.ndarray, "m"]:
        """Return a node to trace with. Only its shape and type matter."""
        return np.zeros(self.inputs.size, self.dtype)


def _read_arguments(y0: Any, params: Any, finite: bool) -> _Arguments:
    y0_is_function = callable(y0) and not is_distribution(y0)
    if y0_is_function:
        check_signature(y0, "y0", ("params",))
        y0_template = Template(None, "y0")
    else:
        y0_template = Template(_read_initial(y0, "y0", finite), "y0")

    if has_labels(params):
        params = params.to_dict()
    params, key_kinds = _keys_as_bits(params)
    names_in_y0 = [prior.name for prior in y0_template.priors]
    params_template = Template(params, "params", taken=names_in_y0)
    return _Arguments(
        params=params_template,
        key_kinds=key_kinds,
        y0=y0_template,
        y0_function=y0 if y0_is_function else None,
        inputs=Inputs(priors=(*params_template.priors, *y0_template.priors)),
        dtype=float_type(),
    )


def _keys_as_bits(params: Any) -> tuple[Any, dict[KeyPath, Any]]:
    """Replace each typed random key by its bits, which are an array like any other."""
    kinds = {}

    def replace(path: KeyPath, leaf: Any) -> Any:
        if not is_key(leaf):
            return leaf
        kinds[path] = jax.random.key_impl(leaf)
        return key_bits(leaf)

    with_bits = map_leaves(replace, params)
    return with_bits if kinds else params, kinds


def _read_initial(y0: Any, label: str, finite: bool) -> Any:
    """Turn everything but the distributions into float arrays."""
    if is_distribution(y0):
        return y0
    if isinstance(y0, Mapping):
        return {key: _read_initial(part, f"{label}[{key!r}]", finite) for key, part in y0.items()}
    if getattr(y0, "dtype", None) == np.dtype(object):  # Such an array may hold distributions.
        y0 = y0.tolist()
    if holds_distribution(y0):
        return _read_parts(y0, label, finite)
    value = as_real(y0, label)
    # A derivative costs time for each entry of a traced array, so known entries are kept apart.
    if isinstance(y0, list | tuple) and is_traced(y0) and not all(map(is_traced, y0)):
        return _read_parts(y0, label, finite=False)
    if finite and not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{label} must be finite numbers, got {y0!r}")
    return value


def _read_parts(y0: Iterable[Any], label: str, finite: bool) -> list[Any]:
    return [_read_initial(part, f"{label}[{i}]", finite) for i, part in enumerate(y0)]


def _trace_initial_value(arguments: _Arguments) -> tuple[Program, Layout]:
    """Return the program for the flat initial state, and the form that the user gave the state."""
    # If y0 is a function, the form of the state is first seen inside the trace.
    layouts: list[Layout] = []

    def initial_value(
        node: Float[Array, "m"], constants: list[Array], initial_constants: list[Array]
    ) -> Float[Array, "d"]:
        y0 = arguments.y0_at(node, constants, initial_constants)
        layout = Layout.of(y0)
        layouts.append(layout)
        return layout.flatten(y0, "y0")

    constants = arguments.params.constants
    initial_constants = arguments.y0.constants
    program = trace(initial_value, arguments.example_node(), constants, initial_constants)
    check_indices(program, "y0(params)", [*constants, *initial_constants])
    return program, layouts[0]


def _trace_field(
    f: Callable[..., Any], arguments: _Arguments, layout: Layout, times: Times
) -> Program:
    usage = "f(t, y, params)"

    def field(
        t: Float[Array, ""], y: Float[Array, "d"], node: Float[Array, "m"], constants: list[Array]
    ) -> Float[Array, "d"]:
        state = layout.unflatten(y)
        slope = call(f, usage, t, state, params=arguments.params_at(node, constants))
        return layout.flatten(slope, "f")

    t = np.zeros((), arguments.dtype)
    y = np.zeros(layout.size, arguments.dtype)
    constants = arguments.params.constants
    program = trace(field, t, y, arguments.example_node(), constants)
    check_indices(program, usage, constants, instants=instants_within(times))
    return program


def _trace_jump_times(jumps: tuple[Jump, ...], arguments: _Arguments) -> Program:
    def jump_times(node: Float[Array, "m"], constants: list[Array]) -> Float[Array, "J"]:
        return all_times(jumps, arguments.params_at(node, constants))

    constants = arguments.params.constants
    program = trace(jump_times, arguments.example_node(), constants)
    check_indices(program, "jumps: times(params)", constants)
    return program


def _trace_change(
    jumps: tuple[Jump, ...], num_times: int, arguments: _Arguments, layout: Layout
) -> Program:
    def change(
        due: Bool[Array, "J"], y: Float[Array, "d"], node: Float[Array, "m"], constants: list[Array]
    ) -> Float[Array, "d"]:
        return total_change(jumps, due, y, arguments.params_at(node, constants), layout)

    due = np.zeros(num_times, bool)
    y = np.zeros(layout.size, arguments.dtype)
    constants = arguments.params.constants
    program = trace(change, due, y, arguments.example_node(), constants)
    each_due_alone = np.eye(num_times, dtype=bool)
    check_indices(program, "jumps: change(t, y, params)", constants, instants=each_due_alone)
    return program
