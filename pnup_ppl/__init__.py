"""Propagate NumPyro priors through an ODE, with the solver's own uncertainty included."""

from typing import TYPE_CHECKING, Any

from pnup_ppl.api.contrast import contrast
from pnup_ppl.api.mixture import Mixture, load
from pnup_ppl.api.propagation import propagate
from pnup_ppl.api.quantity import Quantity
from pnup_ppl.api.sensitivity import Sensitivity
from pnup_ppl.api.solution import Solution, solve
from pnup_ppl.core.errors import AccuracyWarning, SolverError
from pnup_ppl.integration.adaptive.rule import Adaptive
from pnup_ppl.model.observed import Observed
from pnup_ppl.model.path import Path
from pnup_ppl.model.primitive import ode
from pnup_ppl.model.propagation import propagate_model
from pnup_ppl.model.readings import per_subject, shared
from pnup_ppl.quadrature.rules import (
    Gauss,
    ImportanceGaussHermite,
    MonteCarlo,
    QuasiMonteCarlo,
    SparseGrid,
    SphericalCubature,
    Unscented,
)
from pnup_ppl.readers.sbml.model import SbmlModel, read_sbml
from pnup_ppl.solvers.classical_solver import Classical
from pnup_ppl.solvers.filter.reverting import IntegratedOrnsteinUhlenbeck, Matern
from pnup_ppl.solvers.filter.wiener import IntegratedWiener
from pnup_ppl.solvers.filter_solvers import EK0, EK1, DiagonalEK1, SparseEK1
from pnup_ppl.system.events import Event
from pnup_ppl.system.jumps import Jump
from pnup_ppl.system.steady_state import SteadyState

if TYPE_CHECKING:
    from pnup_ppl.readers.doses.reader import Doses, read_doses

__version__ = "0.1.0"

__all__ = [
    "EK0",
    "EK1",
    "AccuracyWarning",
    "Adaptive",
    "Classical",
    "DiagonalEK1",
    "Doses",
    "Event",
    "Gauss",
    "ImportanceGaussHermite",
    "IntegratedOrnsteinUhlenbeck",
    "IntegratedWiener",
    "Jump",
    "Matern",
    "Mixture",
    "MonteCarlo",
    "Observed",
    "Path",
    "Quantity",
    "QuasiMonteCarlo",
    "SbmlModel",
    "Sensitivity",
    "Solution",
    "SolverError",
    "SparseEK1",
    "SparseGrid",
    "SphericalCubature",
    "SteadyState",
    "Unscented",
    "contrast",
    "load",
    "ode",
    "per_subject",
    "propagate",
    "propagate_model",
    "read_doses",
    "read_sbml",
    "shared",
    "solve",
]


def __getattr__(name: str) -> Any:
    """The reader of tables needs pandas, whose import other programs need not wait for."""
    if name not in ("Doses", "read_doses"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pnup_ppl.readers.doses import reader

    return getattr(reader, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
