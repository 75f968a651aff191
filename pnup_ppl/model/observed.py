"""`path.observed`: noisy data of a path, as a NumPyro distribution."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, as_real, float_type, is_traced, namespace
from pnup_ppl.core.precision import working_precision
from pnup_ppl.execution.chunks import map_in_turn
from pnup_ppl.model import fenrir, observed_shapes
from pnup_ppl.model.plates import Shape
from pnup_ppl.solvers.common.solutions import Chain

_AXES_OF_A_DATA_SET = 4
"""One data set has axes for the subjects, the times, the blocks and the quantities in a block."""


class Observed(dist.Distribution):
    """A Gaussian over all times of a path, with the solver's covariance plus that of the noise.

    Make one with `path.observed`. If the solve failed, its density is zero and its draws are NaN.

    It does the work of `expand`, `mask` and `to_event` itself. NumPyro's wrappers would broadcast
    the density of a whole path over any axis that the data lacks; see `observed_shapes`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("loc", "noise_std", "_chain", "_wanted", "_masks")
    pytree_aux_fields = ("_path_shape", "_mask_event_dims")

    _traces: Sequence[Mapping[str, Any]] = ()
    """NumPyro's records of the run of the model that made it. They are no part of the pytree."""

    def __init__(
        self,
        loc: Float[Numeric, "*batch T *shape"],
        noise_std: Float[Numeric, "*batch T *shape"],
        chain: Chain | None,
        wanted: Bool[Numeric, "*batch T *shape"],
        batch_shape: tuple[int, ...],
    ) -> None:
        self.loc = loc
        self.noise_std = noise_std
        self._chain = chain  # It is None if the solver reports no error.
        self._wanted = wanted  # It is False where a subject's times were padded.
        self._path_shape: Shape = loc.shape[len(batch_shape) :]
        # Which axes a mask refers to is known only once all plates and the data have been seen.
        self._masks: tuple[Numeric, ...] = ()
        self._mask_event_dims: tuple[int, ...] = ()
        self._traces = [handler.trace for handler in compat.active_handlers(numpyro.handlers.trace)]
        super().__init__(batch_shape=batch_shape, event_shape=self._path_shape)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        of_solver = 0 if self._chain is None else jax.vmap(fenrir.variances)(self._chain)
        of_noise = self._in_blocks(jnp.asarray(self.noise_std) ** 2)
        return jnp.broadcast_to((of_noise + of_solver).reshape(self.loc.shape), self.shape())

    def shape(self, sample_shape: tuple[int, ...] = ()) -> Shape:
        """Return the shape of a draw, or raise if a finished site would count its data twice.

        The check is here because NumPyro compares this shape with the data's before it calls
        `log_prob`, and its own error would blame a guide.
        """
        observed_shapes.refuse_repeats_at_sites(self, self._traces)
        return super().shape(sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Return the joint density of the values that are neither NaN nor masked."""
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        with working_precision():
            value = as_real(value, "The observed data")
            shape = observed_shapes.data_shape(value.shape, self.shape())
            data = self._in_blocks(value)
            counted = self._in_blocks(self._unmasked(shape))
            densities = _log_densities(
                self._chain,
                loc=self._in_blocks(self.loc),
                noise_std=self._in_blocks(self.noise_std),
                wanted=self._in_blocks(self._wanted),
                data=data,
                missing=_missing(data, counted),
            )
            if self._masks:  # A path that is wholly masked adds nothing, even if its solve failed.
                densities = jnp.where(counted.any(axis=(-3, -2, -1)), densities, 0)
            densities = densities.reshape(shape[: len(shape) - len(self._path_shape)])
            if self.event_shape != self._path_shape:
                densities = densities.sum(range(len(shape) - self.event_dim, densities.ndim))
        return densities.astype(float_type())

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws, which are NaN where a subject's times were padded."""
        noise_key, solver_key = jax.random.split(key)
        shape = self.shape(sample_shape)
        draws = self.mean + self.noise_std * jax.random.normal(noise_key, shape)
        if self._chain is not None:
            subject_keys = jax.random.split(solver_key, math.prod(self._subjects))
            draw_for_subjects = jax.vmap(fenrir.draw_errors, in_axes=(0, 0, None), out_axes=1)
            errors = draw_for_subjects(self._chain, subject_keys, draws.size // self.loc.size)
            draws += errors.reshape(shape)
        return jnp.where(self._wanted, draws, np.nan)

    def expand(self, batch_shape: Sequence[int]) -> Observed:
        """Return the distribution of several data sets. The data must then hold each of them."""
        batch_shape = tuple(batch_shape)
        if batch_shape == self.batch_shape:
            return self
        # NumPyro's own wrapper checks the shape, and broadcasts it with the present one.
        expanded = self._with_shapes(super().expand(batch_shape).batch_shape, self.event_shape)
        shape = expanded.shape()[-self.loc.ndim :]
        if shape != self.loc.shape:  # An axis of length 1 among the subjects' has grown.
            numbers = np.arange(math.prod(self._subjects)).reshape(self._subjects)
            rows = np.broadcast_to(numbers, shape[: numbers.ndim]).ravel()
            expanded._chain = jax.tree.map(lambda array: array[rows], self._chain)
            expanded.loc, expanded.noise_std, expanded._wanted = (
                namespace(array).broadcast_to(array, shape)
                for array in (self.loc, self.noise_std, self._wanted)
            )
        return expanded

    def mask(self, mask: Any) -> dist.Distribution:
        """Leave out the subjects, or the single observations, at which `mask` is false."""
        if isinstance(mask, bool):
            return super().mask(mask)
        observed_shapes.refuse_obs_mask_within_events(self.event_dim)
        masked = copy.copy(self)
        masked._masks = (*self._masks, namespace(mask).asarray(mask).astype(bool))
        masked._mask_event_dims = (*self._mask_event_dims, self.event_dim)
        return masked

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Observed:
        """Join the last axes of the batch to the event. By default, all are joined."""
        joined = super().to_event(reinterpreted_batch_ndims)
        return self._with_shapes(joined.batch_shape, joined.event_shape)

    @property
    def _subjects(self) -> Shape:
        """The shape of the paths that were solved. Repeated data sets may add axes before it."""
        return self.loc.shape[: self.loc.ndim - len(self._path_shape)]

    def _with_shapes(self, batch_shape: Shape, event_shape: Shape) -> Observed:
        reshaped = copy.copy(self)
        dist.Distribution.__init__(reshaped, batch_shape, event_shape)
        return reshaped

    def _unmasked(self, shape: Shape) -> Bool[Numeric, "..."]:
        """Return which entries of data of this shape pass all masks."""
        xp = namespace(self._masks)
        passed = xp.ones(shape, bool)
        for mask, event_dim in zip(self._masks, self._mask_event_dims, strict=True):
            passed &= observed_shapes.align_mask(xp.asarray(mask), shape, self.shape(), event_dim)
        return passed

    def _in_blocks(self, array: Numeric) -> Float[Numeric, "*sets subjects T b p"]:
        """Group the observed quantities as the chain does. Several data sets share a first axis."""
        subjects = math.prod(self._subjects)
        num_times = self._path_shape[0]
        blocks = 1 if self._chain is None else self._chain.shares_step.shape[2]
        per_block = math.prod(self._path_shape[1:]) // blocks
        data_sets = array.reshape(-1, subjects, num_times, blocks, per_block)
        if array.size == self.loc.size:
            return data_sets.squeeze(0)
        return data_sets


def _missing(
    data: Float[Numeric, "*sets subjects T b p"], counted: Bool[Numeric, "*sets subjects T b p"]
) -> Bool[Numeric, "..."]:
    """Return where the data is NaN or not counted, as one mask if all data sets have the same.

    The filter's covariances depend on the mask but not on the values. With a single mask, they are
    computed once for all data sets.
    """
    missing = namespace(data).isnan(data) | ~counted
    if missing.ndim == _AXES_OF_A_DATA_SET or is_traced(missing) or len(missing) == 0:
        return missing
    if (missing == missing[0]).all():
        return missing[0]
    return missing


@jax.jit
def _log_densities(
    chain: Chain | None,
    loc: Float[Array, "subjects T b p"],
    noise_std: Float[Array, "subjects T b p"],
    wanted: Bool[Array, "subjects T b p"],
    data: Float[Array, "*sets subjects T b p"],
    missing: Bool[Array, "*masks subjects T b p"],
) -> Float[Array, "*sets subjects"]:
    """Return the log density of each subject in each data set."""

    def of_data_set(data: Array, missing: Array) -> Float[Array, "subjects"]:
        present = wanted & ~missing
        rows = (chain, loc, noise_std, present, data)
        if chain is None:
            return jax.vmap(_log_density_of_subject)(*rows)
        return map_in_turn(lambda row: _log_density_of_subject(*row), rows)

    if data.ndim == _AXES_OF_A_DATA_SET:
        return of_data_set(data, missing)
    mask_axis = None if missing.ndim == _AXES_OF_A_DATA_SET else 0
    return jax.vmap(of_data_set, in_axes=(0, mask_axis))(data, missing)


def _log_density_of_subject(
    chain: Chain | None,
    loc: Float[Array, "T b p"],
    noise_std: Float[Array, "T b p"],
    present: Bool[Array, "T b p"],
    data: Float[Array, "T b p"],
) -> Float[Array, ""]:
    """Return the log density, which is −∞ if the solve failed or the noise is invalid."""
    solved = ~jnp.isnan(loc).any()
    # The NaN of a failed solve is replaced before it is used. If only the result were masked, the
    # NaN would still reach the gradient of the other terms.
    chain, loc = jax.tree.map(
        lambda array: jnp.where(solved, array, jnp.zeros_like(array)), (chain, loc)
    )
    noise_std = jnp.where(solved & present, noise_std, 1)
    density = fenrir.log_density(chain, data - loc, noise_std**2, present)
    is_valid = solved & (noise_std >= 0).all() & ~jnp.isnan(density)
    return jnp.where(is_valid, density, -jnp.inf)
