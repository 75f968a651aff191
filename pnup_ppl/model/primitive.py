"""`ode`: a solve inside a NumPyro model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpyro
from numpyro.primitives import Messenger

from pnup_ppl.core import compat
from pnup_ppl.core.precision import working_precision
from pnup_ppl.model.outcome import reject_if_failed, warn_if_bad
from pnup_ppl.model.path import Path
from pnup_ppl.model.request import Request, read_request
from pnup_ppl.solvers.base import Solver


class Interceptor(Messenger):
    """A handler that sees each call of `ode`, and may answer it without a solve."""

    def intercept(self, request: Request) -> Path | None:
        """Return the path for this call, or None to have it solved."""
        raise NotImplementedError


def ode(
    name: str,
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    params: Any = None,
    *,
    outputs: Callable[..., Any] | None = None,
    jumps: Any = None,
    solver: Solver | None = None,
    t0: Any = None,
) -> Path:
    """Solve y' = f(t, y, params) in a NumPyro model, and record the mean as a deterministic site.

    The arguments after `name` are those of `solve`. Inside a plate, or if `ts` has a row for each
    subject, all subjects are solved as one batch. `f` then describes one subject, and an array in
    `params` or `y0` that starts with the plates' axes has a value for each. `shared` and
    `per_subject` say otherwise, or settle a doubt. NaN pads a row of `ts`.

    Without a `solver`, the mean comes from the scout, which has no covariance. The filter then runs
    only if the model reads the path's `std`, `covariance` or `observed`.

    A failed solve does not raise. Its mean is NaN, and a sampler rejects the proposal.
    """
    if not isinstance(name, str):
        raise TypeError(
            f"name must be a string, as in pnup.ode('y', f, y0, ts), got {type(name).__name__}"
        )
    solutions = None
    with working_precision():
        request = read_request(f, y0, ts, params, solver, t0, outputs=outputs, jumps=jumps)
        path = _intercepted(request)
        if path is None:
            solutions = request.solve_for_mean()
            path = Path._from_solutions(request, solutions, name)
    path = path._in_jax()

    # `log_likelihood` offers the site the path of the fit, which is no path for other data.
    numpyro.deterministic(name, path._recorded)
    if solutions is None:
        return path
    warn_if_bad(solutions, f" in {name!r}")
    return path._without_nan() if reject_if_failed(solutions, f"{name}_failed") else path


def _intercepted(request: Request) -> Path | None:
    """Return the innermost interceptor's answer, or None if the ODE is to be solved."""
    interceptors = compat.active_handlers(Interceptor)
    if not interceptors:
        return None
    return interceptors[-1].intercept(request)
