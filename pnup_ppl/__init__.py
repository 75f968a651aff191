"""Propagate NumPyro priors through an ODE, with the solver's own uncertainty included."""

import importlib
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
    from pnup_ppl.readers.petab.fit import PetabFit
    from pnup_ppl.readers.petab.problem import PetabProblem, read_petab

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
    "PetabFit",
    "PetabProblem",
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
    "read_petab",
    "read_sbml",
    "shared",
    "solve",
]


_READERS_OF_TABLES = {
    "Doses": "doses.reader",
    "read_doses": "doses.reader",
    "PetabFit": "petab.fit",
    "PetabProblem": "petab.problem",
    "read_petab": "petab.problem",
}
"""These need pandas, whose import other programs need not wait for."""


def __getattr__(name: str) -> Any:
    if name not in _READERS_OF_TABLES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"pnup_ppl.readers.{_READERS_OF_TABLES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
