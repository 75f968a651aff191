"""Notice a state that has fallen below its tolerance, and that the ODE then amplifies.

With v for the small states alone, they multiply by their own doing at the rate vᵀ·J·v / vᵀ·v. A
difference of the field gives J·v, so no Jacobian is needed. That rate says little over a long step,
so it counts only as far as v has in fact grown. `adaptive_steps.py` gives the limit.
"""

from __future__ import annotations

from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import equal, larger, library, smaller, where
from pnup_ppl.solvers.common.adaptive_steps import MAX_LOG_REGROWTH
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.control import Tolerance
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.lanes import Lanes


class Regrowth:
    log_growth = Variable()
    """Once it is over the limit, it stays."""

    def __init__(self, lanes: Lanes, tolerance: Tolerance, field: Field) -> None:
        self._lanes, self.code = lanes, lanes.code
        self._tolerance, self._field = tolerance, field
        self._weights, self._slopes = (self.code.scratch(lanes.d) for _ in range(2))

    def start(self) -> None:
        self.log_growth = 0.0

    def add_step(self) -> None:
        is_open = self.log_growth <= MAX_LOG_REGROWTH
        with self.code.when(is_open & (self._tolerance.has_small_states | (self.log_growth > 0))):
            self.code.call(self._add_step)

    def finish(self) -> None:
        lanes = self._lanes
        with self.code.where(equal(lanes.status, Status.SOLVED.value)):
            has_regrown = self.log_growth > MAX_LOG_REGROWTH
            lanes.status = where(has_regrown, float(Status.REGROWN), lanes.status)

    def _add_step(self) -> None:
        code, lanes, tolerance, weights = self.code, self._lanes, self._tolerance, self._weights
        before, after = code.local(0.0), code.local(0.0)
        for i in code.range(lanes.d, unrolled=1):
            # Beside a state that has fallen, one that is still rising may be as inaccurate.
            limit = tolerance.small_size(i)
            weights[i] = weight = where(abs(lanes.y[i]) < limit, 1.0 / limit, 0.0)
            old, new = weight * lanes.y[i], weight * lanes.new_y[i]
            before.value += old * old
            after.value += new * new

        # Most small states just go on falling, and need no evaluation of the field.
        with code.when((after.value > before.value) | (self.log_growth > 0)):
            y, slopes = lanes.functions.y, self._field.slopes
            lanes.set_share(1.0)
            y.assign(lanes.new_y)
            self._field()
            for i in code.range(lanes.d, unrolled=1):
                self._slopes[i] = slopes[i]
                y[i] = lanes.new_y[i] * where(weights[i] > 0, 2.0, 1.0)
            self._field()
            rate = code.local(0.0)
            for i in code.range(lanes.d, unrolled=1):
                response = weights[i] * (slopes[i] - self._slopes[i])
                rate.value += weights[i] * lanes.new_y[i] * response
            own = lanes.h * rate.value / after.value
            grown = 0.5 * library("log", after.value / before.value)
            self.log_growth = larger(self.log_growth + smaller(grown, own), 0.0)
