"""The rule used when none is given, and a coarser one that estimates its error."""

from __future__ import annotations

from pnup_ppl.quadrature.rules import Gauss, QuasiMonteCarlo, Rule

TOLERANCE = 1e-2
"""The estimated scaled error above which the default rule warns."""

# Nodes per input by number of inputs. The two counts differ in parity: two even rules would both
# put half their weight on each side of a threshold near the median, and agree on a wrong answer.
_GAUSS_PAIRS = {1: (15, 12), 2: (15, 12), 3: (10, 7), 4: (6, 5), 5: (5, 4)}


def default_rules(m: int) -> tuple[Rule, ...]:
    """Return the rule for m inputs and, if there are any, the rule to check it against."""
    if not m:
        return (Gauss(1),)
    if m in _GAUSS_PAIRS:
        fine, coarse = _GAUSS_PAIRS[m]
        return Gauss(fine), Gauss(coarse)
    return QuasiMonteCarlo(4096), QuasiMonteCarlo(2048)
