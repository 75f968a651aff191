"""The plates around a call of `ode`, and how an array or a dosing table fits them."""

from __future__ import annotations

import math

import numpy as np
import numpyro

from pnup_ppl.core import compat
from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.system.dosing.table import DosingTable

Shape = tuple[int, ...]


def batch_shape(ts_shape: Shape) -> Shape:
    """Return the shape of the surrounding plates or, if there are none, that of the rows of ts."""
    sizes = {plate.dim: plate.subsample_size for plate in compat.active_handlers(numpyro.plate)}
    if not sizes:
        return ts_shape[:-1]
    # A plate's `dim` is negative and counts from the right. An axis without a plate has length 1.
    return tuple(sizes.get(dim, 1) for dim in range(min(sizes), 0))


def rows_of_table(table: DosingTable, batch: Shape) -> np.ndarray | None:
    """Return which subject of a dosing table each member of the plates is, unless it has one."""
    count = table.num_subjects
    if count == 1:
        return None
    if not batch:
        table.require_one_subject()
    plates = compat.active_handlers(numpyro.plate)
    subsampled = [plate.dim for plate in plates if plate.subsample_size != plate.size]
    axes = [axis for axis in range(-len(batch), 0) if batch[axis] == count]
    if len(axes) != 1 or axes[0] in subsampled:
        raise ValueError(
            f"jumps: {table.origin}, but the batch has shape {batch}. Call pnup.ode inside "
            f"exactly one plate of size {count}, without a subsample, or choose among the subjects "
            "with read_doses(subject=...)."
        )
    return np.indices(batch)[axes[0]]


def by_subject(array: Numeric, batch: Shape) -> Numeric | None:
    """Return `array` with one leading axis for the subjects, or None if they all share it."""
    shape = np.shape(array)
    subjects = math.prod(batch)

    leading_axes = shape[: len(batch)]
    # Leading axes of length 1 broadcast to any plates, so they alone are no sign of subjects.
    has_subjects = math.prod(leading_axes) > 1 or leading_axes == batch
    if has_subjects and _broadcasts_to(leading_axes, batch):
        own_shape = shape[len(batch) :]
        spread = namespace(array).broadcast_to(array, batch + own_shape)
        return spread.reshape(subjects, *own_shape)

    # A plate's `dim` can leave axes of length 1 in the batch, and the user's array may lack them.
    plate_axes = tuple(size for size in batch if size > 1)
    if plate_axes and shape[: len(plate_axes)] == plate_axes:
        own_shape = shape[len(plate_axes) :]
        return array.reshape(subjects, *own_shape)
    return None


def _broadcasts_to(shape: Shape, batch: Shape) -> bool:
    aligned = zip(reversed(shape), reversed(batch), strict=False)
    return all(size in (1, full_size) for size, full_size in aligned)
