"""Turn the arrays of an ODE that depend on outside values into inputs, which differ by node.

In `propagate`, the priors mark what differs from node to node. In a NumPyro model nothing marks it:
a subject's or a site's value is an ordinary array by the time that it reaches the ODE.

So the ODE is built inside a trace of those values. An `Ode` is a pytree, and the trace shows which
of its leaves depend on them. Those leaves are laid side by side as the inputs of a new ODE, and the
others become its constants. It thus does not matter how a value reaches the ODE: through `params`
or `y0`, a `Jump`, or a variable that `f` closes over.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, is_traced, namespace
from pnup_ppl.core.program import Program
from pnup_ppl.system.jaxprs import evaluate
from pnup_ppl.system.ode import Call, Ode


class OdeWithInputs(NamedTuple):
    """An ODE, and the values of its inputs for each subject."""

    ode: Ode
    inputs: Float[Numeric, "subjects m"]


Builder = Callable[[Any], OdeWithInputs]
"""Makes an ODE out of a pytree of values. That ODE may have inputs of its own already."""


def vary(
    build: Builder, example: Any, *, is_typical: bool = False
) -> tuple[Ode, Callable[[Any], Array]]:
    """Return one ODE for all values like `example`, and the map from a value to its inputs.

    If the example `is_typical`, those of its arrays that are not traced never will be.
    """
    traced = _TracedBuilder(build, example, is_typical)
    return traced.general_ode(), traced.inputs_for


class _Leaf(NamedTuple):
    """One array in the pytree of the built ODE."""

    variable: Any
    """The variable that holds it in the builder's trace."""
    shape: tuple[int, ...]
    dtype: np.dtype
    varies: bool
    """Whether it depends on the builder's argument."""
    is_known: bool
    """Whether it depends on nothing that is traced."""


class _TracedBuilder:
    """A builder's trace, with the leaves of its ODE sorted into varying and constant ones.

    The general ODE's inputs are the built ODE's own inputs, followed by each varying leaf.
    """

    def __init__(self, build: Builder, example: Any, is_typical: bool) -> None:
        self._trace, built = jax.make_jaxpr(build, return_shape=True)(example)
        self._ode: Ode = built.ode  # Its leaves have a shape and a type, but no values.
        leaf_types, self._structure = jax.tree.flatten(built.ode)

        # The trace's results are the leaves of the ODE, and last its own inputs.
        jaxpr = self._trace.jaxpr
        *variables, self._own_inputs = jaxpr.outvars
        argument_marks = [frozenset({"value"}) for _ in jaxpr.invars]
        *leaf_marks, _ = compat.track_deps_jaxpr(jaxpr, argument_marks)
        given = zip(
            [*jaxpr.constvars, *jaxpr.invars],
            [*self._trace.consts, *jax.tree.leaves(example)],
            strict=True,
        )
        reached = {id(variable) for variable, x in given if is_traced(x) or not is_typical}
        for equation in jaxpr.eqns:
            if reached.intersection(map(id, equation.invars)):
                reached.update(map(id, equation.outvars))
        self._leaves = [
            _Leaf(
                variable,
                array.shape,
                array.dtype,
                varies=bool(marks),
                is_known=id(variable) not in reached,
            )
            for variable, array, marks in zip(variables, leaf_types, leaf_marks, strict=True)
        ]

        # Several programs may have closed over one value. Each input costs a gradient some time.
        self._varying = list({id(x.variable): x for x in self._leaves if x.varies}.values())
        constant_variables = [leaf.variable for leaf in self._leaves if not leaf.varies]
        self._constants = self._evaluate(constant_variables, example)
        self._input_sizes = [built.inputs.shape[1]]
        self._input_sizes += [math.prod(leaf.shape) for leaf in self._varying]

    def inputs_for(self, value: Any) -> Float[Array, "subjects k"]:
        """Return the inputs at which the general ODE is the one built from `value`."""
        variables = [self._own_inputs, *(leaf.variable for leaf in self._varying)]
        own_inputs, *varying = self._evaluate(variables, value)
        subjects = len(own_inputs)
        columns = [jnp.broadcast_to(array.ravel(), (subjects, array.size)) for array in varying]
        return jnp.concatenate([own_inputs, *columns], axis=1, dtype=self._ode.dtype)

    def general_ode(self) -> Ode:
        """Return the ODE whose inputs hold all that varies."""
        general = self._with_general_programs(lambda ode: ode)
        before = history = None
        if self._ode.before is not None:
            before = self._with_general_programs(lambda ode: ode.settling)
        if self._ode.history is not None:
            history = self._with_general_programs(lambda ode: ode.behind_steady_rows)
        are_known = np.repeat([False, *(x.is_known for x in self._varying)], self._input_sizes)
        known = (*general.known_inputs, *np.flatnonzero(are_known).tolist())
        return dataclasses.replace(
            general, before=before, history=history, constants=self._constants, known_inputs=known
        )

    def _with_general_programs(self, part_of: Callable[[Ode], Ode]) -> Ode:
        """Trace a part of the built ODE as functions of the general inputs and constants."""
        part = part_of(self._ode)
        example_inputs = np.zeros(sum(self._input_sizes) + part.num_covariates, self._ode.dtype)

        def general_program(call: Call) -> Program:
            def at_node(arguments: Sequence[Array], inputs: Array, constants: list[Array]) -> Array:
                own_inputs, *varying, covariates = jnp.split(inputs, np.cumsum(self._input_sizes))
                ode = part_of(self._rebuild(varying, constants))
                return call.method(ode, *arguments, jnp.append(own_inputs, covariates))

            return Program.of(at_node, call.examples, example_inputs, self._constants)

        programs: dict[str, Any] = {name: general_program(x) for name, x in part.calls().items()}
        return dataclasses.replace(part, **programs, initial_constants=[], constants=[])

    def _rebuild(self, varying: list[Array], constants: list[Array]) -> Ode:
        """Put the built ODE together from its varying leaves, which are flat, and its constants."""
        by_variable = {id(leaf.variable): x for leaf, x in zip(self._varying, varying, strict=True)}
        remaining_constants = iter(constants)
        arrays = []
        for leaf in self._leaves:
            if leaf.varies:
                arrays.append(by_variable[id(leaf.variable)].reshape(leaf.shape).astype(leaf.dtype))
            else:
                arrays.append(next(remaining_constants))
        return jax.tree.unflatten(self._structure, arrays)

    def _evaluate(self, variables: list[Any], value: Any) -> list[Numeric]:
        """Return what some variables of the trace hold if the builder is given `value`."""
        arguments = [jnp.asarray(leaf) for leaf in jax.tree.leaves(value)]
        results = evaluate(variables, self._trace.jaxpr, self._trace.consts, arguments)
        return [
            namespace(result).asarray(result, variable.aval.dtype)
            for result, variable in zip(results, variables, strict=True)
        ]
