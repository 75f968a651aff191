"""Double a Sobol sequence. It suits many inputs, and responses with kinks or jumps."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pnup_ppl.adaptive.ledger import Estimate, Ledger
from pnup_ppl.mixture.moments import standard_errors, std_change
from pnup_ppl.quadrature.rules import SOBOL_BLOCKS
from pnup_ppl.quadrature.variables import Lot, reuse_factor

_FIRST_POINTS = 1024


def refine_sobol(ledger: Ledger) -> Iterator[Estimate]:
    variables = ledger.inputs.variables()
    method = "Monte Carlo" if any(isinstance(x, Lot) for x in variables) else "Sobol points"
    affordable = (1 << (ledger.sobol_count + ledger.left).bit_length()) // 2
    n, error = max(ledger.sobol_count, min(_FIRST_POINTS, affordable)), 0.0
    while n:
        _, rows = ledger.sobol(n)
        batch = ledger.batch(rows, np.full(n, 1 / n))
        moments, kept = ledger.moments(batch), batch.survivors()
        blocks = min(SOBOL_BLOCKS, len(kept.weights))
        spread = standard_errors(kept.weights, kept.paths, moments, blocks)
        # The blocks can agree by chance, but the error is hardly below one point's influence.
        farthest = abs(kept.paths.mean - moments.mean).max(axis=0)
        influence = np.maximum(farthest / n, std_change(farthest**2 / n, moments.std))
        found = ledger.yardstick(moments, batch)(np.maximum(spread, influence / 2))
        # The estimate is noisy itself, so do not believe a fall faster than 1/n.
        error = max(reuse_factor(variables, n) * float(found), error / 2)
        yield Estimate(rows, batch.weights, error if blocks > 1 else math.inf, method, n)
        n *= 2
