"""Propagate NumPyro priors through an ODE, with the solver's own uncertainty included."""

from pnup_ppl.errors import AccuracyWarning, SolverError
from pnup_ppl.mixture.result import Mixture
from pnup_ppl.propagation import propagate
from pnup_ppl.quadrature.rules import Gauss, MonteCarlo, QuasiMonteCarlo, SphericalCubature
from pnup_ppl.solution import Solution, solve
from pnup_ppl.solvers.ek1 import EK1

__version__ = "0.1.0"

__all__ = [
    "EK1",
    "AccuracyWarning",
    "Gauss",
    "Mixture",
    "MonteCarlo",
    "QuasiMonteCarlo",
    "Solution",
    "SolverError",
    "SphericalCubature",
    "propagate",
    "solve",
]
