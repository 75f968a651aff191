"""Check the arguments of `path.observed`, and apply them to a path's mean and errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, as_real, is_traced, namespace
from pnup_ppl.model.observed import Observed
from pnup_ppl.model.plates import Shape
from pnup_ppl.model.request import Request
from pnup_ppl.solvers.common.solutions import Chain


class JointPath(NamedTuple):
    """The joint Gaussian of some quantities at all output times, for each subject."""

    mean: Float[Numeric, "subjects T p"]
    chain: Chain | None
    """The law of the errors about that mean. It is None if the solver reports no error."""


def read_observed(
    request: Request,
    path: JointPath,
    *,
    noise_std: Any,
    states: Any,
    matrix: Any,
    solver_scale: Any,
) -> Observed:
    """Return the distribution of the data. The keywords are the arguments of `Path.observed`."""
    layout = request.problem.layout
    path = _scale_errors(path, _read_solver_scale(solver_scale))
    xp = namespace(path, matrix)
    if states is not None and matrix is not None:
        raise ValueError("Give states or matrix, not both; leave out the matrix's other columns")

    if matrix is not None:
        matrices, shape_at_one_time = _read_matrix(matrix, request.batch, layout.size)
        path = _multiply(path, matrices)
    elif states is not None:
        columns = layout.positions_of(states, "states")
        shape_at_one_time = columns.shape
        path = _select(path, columns.ravel())
    elif layout.is_dict:
        shape_at_one_time = (layout.size,)
    else:
        _, shape_at_one_time = layout.parts[0]

    num_times = path.mean.shape[1]
    shape = (*request.batch, num_times, *shape_at_one_time)
    loc = path.mean.reshape(shape)
    wanted = _not_padded(request, path.mean.shape).reshape(shape)
    return Observed(
        loc=xp.asarray(loc),
        noise_std=_read_noise(noise_std, shape),
        chain=path.chain,
        wanted=wanted,
        batch_shape=request.batch,
    )


def _scale_errors(path: JointPath, scale: Float[Numeric, ""]) -> JointPath:
    if path.chain is None:
        return path
    return path._replace(chain=path.chain.scaled(scale))


def _multiply(path: JointPath, matrices: Float[Numeric, "subjects p d"]) -> JointPath:
    """Return the path of matrix·y, with each subject's own matrix."""
    mean = path.mean @ matrices.mT
    if path.chain is None:
        return JointPath(mean=mean, chain=None)
    return JointPath(mean=mean, chain=jax.vmap(Chain.through)(path.chain, matrices[:, None]))


def _select(path: JointPath, columns: Int[np.ndarray, "p"]) -> JointPath:
    """Return the path of some entries of the flat state."""
    mean = path.mean[..., columns]
    if path.chain is None:
        return JointPath(mean=mean, chain=None)
    return JointPath(mean=mean, chain=_chain_of_states(path.chain, columns))


def _chain_of_states(chain: Chain, columns: Int[np.ndarray, "p"]) -> Chain:
    """Return the chain of some states. A solver has one block for all states, or one for each."""
    _, _, blocks, states_per_block, _ = chain.readout.of_end.shape
    if blocks == 1:
        return chain.with_readout(lambda part: part[:, :, :, columns])
    has_repeats = len(set(columns.tolist())) < len(columns)
    if not has_repeats:
        return jax.tree.map(lambda array: array[:, :, columns], chain)
    # A state that is observed twice has the same error both times. Two copies of its block would
    # have independent errors, so the states are picked by a matrix instead.
    selection = jnp.eye(blocks * states_per_block, dtype=chain.readout.of_end.dtype)[columns]
    return jax.vmap(Chain.through, in_axes=(0, None))(chain, selection[None])


def _not_padded(request: Request, shape: Shape) -> Bool[Numeric, "subjects T p"]:
    """Return which observations belong to a time that the subject really has."""
    if request.padding is None:
        return np.broadcast_to(True, shape)
    return namespace(request.padding).broadcast_to(~request.padding[..., None], shape)


def _read_solver_scale(solver_scale: Any) -> Float[Numeric, ""]:
    scale = as_real(solver_scale, "solver_scale")
    rule = "solver_scale must be one finite number, zero or above"
    if scale.ndim:
        raise ValueError(f"{rule}; got shape {scale.shape}")
    if not is_traced(scale) and not 0 <= scale < np.inf:
        raise ValueError(f"{rule}; got {scale:g}")
    return scale


def _read_matrix(matrix: Any, batch: Shape, d: int) -> tuple[Float[Numeric, "subjects p d"], Shape]:
    """Return a matrix for each subject, and the shape of one time's data, which is (p,) or ()."""
    array = as_real(matrix, "matrix")
    leading_axes = array.shape[:-2]
    if array.shape[-1:] != (d,) or leading_axes not in ((), batch):
        for_each = f", or {(*batch, 'p', d)} with one for each subject" if batch else ""
        raise ValueError(
            f"matrix has shape {array.shape}; for {d} states and p observed quantities it needs "
            f"shape ({d},) or (p, {d}){for_each}"
        )
    is_vector = array.ndim == 1
    p = 1 if is_vector else array.shape[-2]
    matrices = namespace(array).broadcast_to(array, (*batch, p, d)).reshape(-1, p, d)
    shape_at_one_time = () if is_vector else (p,)
    return matrices, shape_at_one_time


def _read_noise(noise_std: Any, shape: Shape) -> Numeric:
    std = as_real(noise_std, "noise_std")
    if not is_traced(std) and ((std < 0).any() or not std.any()):
        raise ValueError(f"noise_std must be positive, got {np.nanmin(std):g}")
    try:
        return namespace(std).broadcast_to(std, shape)
    except ValueError:
        raise ValueError(
            f"noise_std has shape {std.shape}, which does not broadcast to the data's, {shape}. "
            "Axes align from the last, so a value for each time or subject may need [:, None]."
        ) from None
