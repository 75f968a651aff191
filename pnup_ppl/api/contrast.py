"""`contrast`: compare two scenarios at the same values of what they share."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pnup_ppl.api.mixture import Mixture
from pnup_ppl.api.quantity import Quantity
from pnup_ppl.questions.quantities.contrasts import Contrast
from pnup_ppl.questions.quantities.derived import Trajectories
from pnup_ppl.questions.quantities.estimates import Estimate
from pnup_ppl.questions.quantities.response import Response
from pnup_ppl.report.timeline import Timeline

_ROUNDINGS = 4
_SHARE_OF_GAP = 1e-3
"""Times that came in float32 may differ by its roundings, up to this share of their least gap."""


def contrast(
    a: Mixture | Quantity, b: Mixture | Quantity, how: Callable[[Any, Any], Any] = operator.sub
) -> Quantity:
    """Return the distribution of `how(a, b)`, with inputs of the same name at the same values.

    If two inputs of one name have different priors, they stand at the same quantile. Any other
    inputs are independent.

    Args:
        a: A result of `propagate`, or a `Quantity`.
        b: Another of the same kind. Two results need the same output times.
        how: A function of one value of each, such as `operator.truediv`. For results, those are
            trajectories in the form of `mean`. If it cannot take two dicts, it is applied to each
            entry that both have.
    """
    are_alike = any(isinstance(a, kind) and isinstance(b, kind) for kind in (Mixture, Quantity))
    if not are_alike:
        raise TypeError(
            f"contrast needs two results or two quantities, got {type(a).__name__} and "
            f"{type(b).__name__}; take the same quantity of each, as in a.peak('I') and b.peak('I')"
        )
    (first, timeline), (second, other_timeline) = _read(a), _read(b)
    if timeline is not None and other_timeline is not None:
        _require_same_times(timeline, other_timeline)
    if isinstance(a, Mixture) and isinstance(b, Mixture):
        _require_same_names(a, b)
    response = Contrast(first, second, how)
    return Quantity(Estimate(response), None if response.form.num_times is None else timeline)


def _read(x: Mixture | Quantity) -> tuple[Response, Timeline | None]:
    if isinstance(x, Quantity):
        return x._estimate.response, x._timeline
    return Trajectories(x._mixture, x._source), Timeline.of(x._mixture)


def _require_same_times(a: Timeline, b: Timeline) -> None:
    if a.calendar is not None and b.calendar is not None:
        are_same = a.calendar.outputs.nanoseconds == b.calendar.outputs.nanoseconds
    else:
        are_same = a.ts.shape == b.ts.shape and _differ_by_rounding(a.ts, b.ts)
    if not are_same:
        raise ValueError(
            "contrast: a and b have different output times; propagate both with the same ts, or "
            "contrast a quantity of each, such as its peak"
        )


def _differ_by_rounding(a: np.ndarray, b: np.ndarray) -> bool:
    size, gaps = max(abs(a).max(), abs(b).max()), abs(np.diff(a))
    rounding = _ROUNDINGS * np.finfo(float).eps * size
    if any((ts == ts.astype(np.float32)).all() for ts in (a, b)):
        least_gap = gaps[gaps > 0].min() if gaps.any() else 1.0
        in_single = _ROUNDINGS * np.finfo(np.float32).eps * size
        rounding = max(rounding, min(in_single, _SHARE_OF_GAP * least_gap))
    return bool(abs(a - b).max() <= rounding)


def _require_same_names(a: Mixture, b: Mixture) -> None:
    """Two arrays are compared place by place, so their names must not say otherwise."""
    layouts = a._mixture.layout, b._mixture.layout
    if all(x.given_names and not x.is_dict for x in layouts) and a.names != b.names:
        raise ValueError(
            f"contrast: a has the states {list(a.names)} and b has {list(b.names)}; give both the "
            "same outputs, or contrast a quantity of each"
        )
