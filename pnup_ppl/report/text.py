"""Short printed summaries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pnup_ppl.arrays import is_traced

if TYPE_CHECKING:
    from pnup_ppl.mixture.moments import Moments
    from pnup_ppl.mixture.result import Mixture

_MAX_LISTED = 6


def is_printable(result: Any, ts: Any) -> bool:
    """Tell whether a result holds the concrete numbers of a single call."""
    return not is_traced(result) and np.ndim(ts) == 1


def describe_mixture(result: Mixture, moments: Moments, recipe: str) -> str:
    """Say how the result was made, what may be wrong with it, and where it ends."""
    inputs = list(result.nodes) or ["nothing"]
    more = ", ..." if len(inputs) > _MAX_LISTED else ""
    lines = [
        f"Mixture over {_span(result.ts)}",
        f"uncertain: {', '.join(inputs[:_MAX_LISTED])}{more}",
        f"{recipe}: {_count(len(result.weights), 'node')}, {_count(result.num_steps, 'step')}",
    ]
    if result.quadrature_error is not None:
        verdict = "" if result.converged is None or result.converged else " (NOT converged)"
        lines.append(f"quadrature error: about {float(result.quadrature_error):.1g}{verdict}")
    if not result.success:
        lines.append("FAILED: call propagate outside jax.jit for the reason")
    if result.failed_weight > 0:
        lines.append(f"weight of failed nodes: {float(result.failed_weight):.3g}")
    if result.coarse_weight > 0:
        lines.append(f"weight of coarsely solved nodes: {float(result.coarse_weight):.3g}")
    mean, parametric, numerical = (np.asarray(x)[-1] for x in moments)
    columns = {
        "mean": mean,
        "std": np.sqrt(parametric + numerical),
        "numerical std": np.sqrt(numerical),
    }
    return "\n  ".join(lines + _last_values(result.ts, result.names, columns))


def describe_solution(
    ts: Any, names: Sequence[str], mean: Any, variance: Any, num_steps: int, success: bool
) -> str:
    """Say how one solve went and where it ends."""
    head = f"Solution over {_span(ts)}, {_count(num_steps, 'step')}{'' if success else ', FAILED'}"
    columns = {"mean": np.asarray(mean)[-1], "std": np.sqrt(np.asarray(variance)[-1])}
    return "\n  ".join([head, *_last_values(ts, names, columns)])


def _count(number: int, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def _span(ts: Any) -> str:
    ts = np.asarray(ts)
    return f"{_count(len(ts), 'time')} from {ts[0]:g} to {ts[-1]:g}"


def _last_values(ts: Any, names: Sequence[str], columns: dict[str, np.ndarray]) -> list[str]:
    corner, shown = f"at t = {np.asarray(ts)[-1]:g}", names[:_MAX_LISTED]
    width = max(map(len, [corner, *shown]))
    lines = [corner.ljust(width) + "".join(f"{title:>15}" for title in columns)]
    for i, name in enumerate(shown):
        lines.append(name.ljust(width) + "".join(f"{x[i]:>15.4g}" for x in columns.values()))
    if len(names) > len(shown):
        lines.append(f"... and {_count(len(names) - len(shown), 'more state')}")
    return lines
