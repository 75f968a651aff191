"""The explicit step: the Runge–Kutta pair of orders 5 and 4 by Tsitouras (2011).

    kᵢ = f(t + cᵢ·h, y + h·Σⱼ aᵢⱼ·kⱼ)

The last of its seven stages lies at the new y, and is also the first stage of the next step.
"""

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
