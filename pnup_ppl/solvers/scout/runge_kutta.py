"""The explicit step: the Runge–Kutta pair of orders 5 and 4 by Tsitouras (2011).

    kᵢ = f(t + cᵢ·h, y + h·Σⱼ aᵢⱼ·kⱼ)

The last of its seven stages lies at the new y, and is also the first stage of the next step.
"""

from __future__ import annotations

from collections.abc import Sequence

from jaxtyping import Array, Float

from pnup_ppl.solvers.common.linalg import computed_once, total
from pnup_ppl.solvers.common.method import Attempt
from pnup_ppl.solvers.scout.equations import Equations
from pnup_ppl.solvers.scout.formula import Formula, Gaps, Step

# fmt: off
STAGE_WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
     -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
     2.324710524099774),
)
"""The aᵢⱼ of the stages after the first. Each row sums to its cᵢ."""
ERROR_WEIGHTS = (
    0.001780011052225777, 0.0008164344596567469, -0.007880878010261995, 0.1447110071732629,
    -0.5823571654525552, 0.45808210592918697, -1 / 66,
)
"""The weights of the solution of order 5, less those of the one of order 4."""
QUARTIC_WEIGHTS = (
    -1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902, 47.37952196281928,
    -34.87065786149661, 2.5,
)
"""The weights of θ⁴ in the paper's interpolant. The values and slopes at both ends fix the rest."""
# fmt: on


def _step(
    equations: Equations, start: Float[Array, "d c"], slope: Float[Array, "d c"], attempt: Attempt
) -> Step:
    h, margin = attempt.h, attempt.margin[:, 0]
    points = [start]
    slopes = [slope]
    for weights in STAGE_WEIGHTS:
        time = attempt.inside(attempt.t + min(sum(weights), 1) * h)
        points.append(computed_once(start + h * _weighted(weights, slopes)))
        slopes.append(computed_once(equations.slopes(time, points[-1], margin)))

    change = points[-1] - start
    quadratic = h * slopes[0] - change
    cubic = change - h * slopes[-1] - quadratic
    return Step(
        y=points[-1],
        slope=slopes[-1],
        terms=(change, quadratic, cubic, h * _weighted(QUARTIC_WEIGHTS, slopes)),
        errors=(h * _weighted(ERROR_WEIGHTS, slopes),),
        gaps=Gaps(in_slope=h * (slopes[-1] - slopes[-2]), in_y=points[-1] - points[-2]),
    )


def _weighted(weights: Sequence[float], slopes: list[Float[Array, "d c"]]) -> Float[Array, "d c"]:
    return total(weight * slope for weight, slope in zip(weights, slopes, strict=True))


RUNGE_KUTTA = Formula(step=_step, error_order=5)
