"""Take the priors and the constants out of the user's `params` and `y0`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import as_real, float_type, is_key, is_traced, key_bits
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.parameters.template import KeyPath, Template, is_distribution, map_leaves
from pnup_ppl.system.calling import call, check_signature, holds_distribution
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.params_form import Constant, ParamsForm, Uncertain
from pnup_ppl.system.steady_state import SteadyState


def has_labels(value: Any) -> bool:
    """Tell whether `value` is a pandas Series indexed by names, without importing pandas."""
    is_series = hasattr(value, "to_dict") and getattr(value, "ndim", None) == 1
    if not is_series or not hasattr(value, "index"):
        return False
    return all(isinstance(label, str) for label in value.index)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arguments:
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
    before: SteadyState | None = None
    """If this is set, the arguments are those that hold while the system settles, before t0."""
    regimen: Regimen | None = None
    is_history: bool = False
    """If so, they hold behind a row with SS, whose covariates follow the inputs in a node."""

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self.regimen is None else self.regimen.covariate_names

    @property
    def follows_rows(self) -> bool:
        """Whether what a dosing table says of each time holds at that time."""
        return self.regimen is not None and self.before is None and not self.is_history

    def at_time(self, params: Any, t: Array) -> Any:
        """Return `params` with the covariates of that time, in the place of the first row's."""
        if not (self.follows_rows and self.regimen and self.regimen.covariates):
            return params
        return self._with_covariates(params, self.regimen.covariates.at(self.regimen.chosen, t))

    def params_at(self, node: Float[Array, "m"], constants: list[Array]) -> Any:
        """Return `params` as the user's functions receive it, with a value for each prior."""

        def as_given(path: KeyPath, leaf: Any) -> Any:
            kind = self.key_kinds.get(path)
            return leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)

        params = self.params.fill(constants, self.inputs.as_arguments(node))
        params = map_leaves(as_given, params) if self.key_kinds else params
        if self.regimen and self.regimen.covariates:
            first = self.regimen.covariates.first_values(self.regimen.chosen)
            params = self._with_covariates(
                params, node[self.inputs.size :] if self.is_history else first
            )
        return params if self.before is None else self.before.params_before(params)

    def params_form(self) -> ParamsForm:
        def with_key_kind(path: KeyPath, leaf: Any) -> Any:
            kind = self.key_kinds.get(path)
            return leaf if kind is None else Constant(leaf.number, kind)

        constants = map(Constant, range(len(self.params.constants)))
        priors = (Uncertain(prior.name, prior.integer) for prior in self.params.priors)
        tree = self.params.fill(constants, priors)
        return ParamsForm(map_leaves(with_key_kind, tree) if self.key_kinds else tree)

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
        return np.zeros(self.inputs.size + self.is_history * len(self.covariates), self.dtype)

    def _with_covariates(self, params: Any, values: Float[Array, "C"]) -> Any:
        return {**(params or {}), **dict(zip(self.covariates, jnp.unstack(values), strict=True))}


def read_arguments(y0: Any, params: Any, finite: bool, regimen: Regimen | None) -> Arguments:
    y0_is_function = callable(y0) and not is_distribution(y0)
    if y0_is_function:
        check_signature(y0, "y0", ("params",))
        y0_template = Template(None, "y0")
    else:
        y0_template = Template(_read_initial(y0, "y0", finite), "y0")

    if has_labels(params):
        params = params.to_dict()
    if regimen is not None and regimen.covariate_names:
        _check_room_for(regimen.covariate_names, params)
    params, key_kinds = _keys_as_bits(params)
    names_in_y0 = [prior.name for prior in y0_template.priors]
    params_template = Template(params, "params", taken=names_in_y0)
    return Arguments(
        params=params_template,
        key_kinds=key_kinds,
        y0=y0_template,
        y0_function=y0 if y0_is_function else None,
        inputs=Inputs(priors=(*params_template.priors, *y0_template.priors)),
        dtype=float_type(),
        regimen=regimen,
    )


def _check_room_for(covariates: tuple[str, ...], params: Any) -> None:
    if not isinstance(params, Mapping | None):
        raise TypeError(
            f"params must be a dict, so that it can hold the covariate {covariates[0]!r} of the "
            f"dosing table; got {type(params).__name__}"
        )
    for name in covariates:
        if name in (params or {}):
            raise ValueError(
                f"params has the key {name!r}, which the dosing table fills with its covariate; "
                "leave it out of one of the two"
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
