"""Move a node off a point at which the model is 0/0.

A rate such as (v − 25) / (1 − exp((25 − v) / 10)) has a limit at v = 25 but no value, and so has
ka / (ka − ke) at ka = ke. Such points have probability zero. But a Gauss rule has nodes at the very
centre of a prior and on its diagonals, and gives them weight.
"""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.task import Task
from pnup_ppl.parameters.inputs import Inputs
from pnup_ppl.quadrature.variables import Continuous
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status

_SHIFT = 1e-6
"""A node moves by about this share of each prior's width.

By judgement: that is a thousandth of the default tol, and the cancellation next to a 0/0 then still
leaves ten digits.
"""
_MOST_CHANGE = 0.01
"""If twice the shift changes a solution by more than this share, the point is a pole.

By judgement: a simple pole halves its term, and a smooth solution moves by about the shift.
"""
_NODES_FOR_SIZE = 16
"""So many other nodes are solved again to tell the size of each state. By judgement."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""Its multiples give each variable a direction of its own, so that a node leaves every diagonal."""


def beside_singularities(
    task: Task,
    inputs: Inputs,
    points: Float[np.ndarray, "n k"],
    values: Float[np.ndarray, "n m"],
    solutions: NodeSolutions,
) -> tuple[Float[np.ndarray, "n m"], NodeSolutions]:
    """Replace the values and solutions of those nodes that met a NaN, but have none nearby.

    `points` are the nodes in the standard variables of `inputs`.
    """
    rows = _rows_with_nan(solutions)
    if not rows.size:
        return values, solutions
    shifts = _SHIFT * _directions(inputs, points[rows])
    if not shifts.any():
        return values, solutions
    near_values = np.asarray(inputs.values(points[rows] + shifts), values.dtype)
    near = task.solve(near_values)
    if near.failed.all():
        return values, solutions
    farther = task.solve(np.asarray(inputs.values(points[rows] + 2 * shifts), values.dtype))

    with np.errstate(invalid="ignore"):
        change = abs(farther.mean - near.mean).max(axis=1)
        has_limit = (change <= _MOST_CHANGE * _sizes(near, solutions)).all(axis=1)
    mended = has_limit & ~near.failed & ~farther.failed
    values = np.array(values)
    values[rows[mended]] = near_values[mended]
    return values, solutions.overwritten(rows[mended], jax.tree.map(lambda x: x[mended], near))


def values_beside_singularities(
    task: Task,
    inputs: Inputs,
    points: Float[np.ndarray, "n k"],
    values: Float[np.ndarray, "n m"],
    outcomes: NodeSolutions,
) -> Float[np.ndarray, "n m"]:
    """Move the same nodes of a rule whose solutions were not kept."""
    moved = np.array(values)
    with_nan = _rows_with_nan(outcomes)
    others = np.flatnonzero(~outcomes.failed)[:_NODES_FOR_SIZE]
    for block in task.blocks(with_nan) if with_nan.size else ():
        rows = np.concatenate([block, others])
        solutions = task.solve(values[rows])
        moved[rows], _ = beside_singularities(task, inputs, points[rows], values[rows], solutions)
    return moved


def _rows_with_nan(solutions: NodeSolutions) -> Int[np.ndarray, "k"]:
    return np.flatnonzero(np.isin(solutions.status, (Status.BAD_START, Status.NOT_FINITE)))


def _directions(inputs: Inputs, points: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """Point towards an inner quantile of each continuous variable, and so stay in its support."""
    directions = np.zeros(points.shape)
    for i, variable in enumerate(inputs.variables()):
        if isinstance(variable, Continuous):
            score = np.array([0.5 + (i + 1) * _GOLDEN_RATIO % 1])
            goal = variable.from_normal(score)
            directions[:, i] = goal - points[:, i]
    return directions


def _sizes(near: NodeSolutions, solutions: NodeSolutions) -> Float[np.ndarray, "n d"]:
    """Return each state's size. The other nodes give one to a state whose limit is zero."""
    others = abs(solutions.mean[~solutions.failed]).max(axis=1)
    typical = np.median(others, axis=0) if len(others) else 0
    return np.maximum(abs(near.mean).max(axis=1), typical)
