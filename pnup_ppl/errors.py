"""The package's own exception and warning."""

from __future__ import annotations

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class SolverError(RuntimeError):
    """The ODE could not be solved for inputs that matter to the result."""


class AccuracyWarning(UserWarning):
    """A result was returned, but it may be less accurate than expected."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
