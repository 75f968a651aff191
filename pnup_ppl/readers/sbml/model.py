"""`read_sbml`, and the model that it returns."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path as FilePath
from typing import Any, NamedTuple

from pnup_ppl.api.mixture import Mixture
from pnup_ppl.api.propagation import propagate
from pnup_ppl.api.solution import Solution, solve
from pnup_ppl.core import checks
from pnup_ppl.core.errors import SolverError
from pnup_ppl.model.path import Path
from pnup_ppl.model.primitive import ode
from pnup_ppl.readers.sbml import ids, text, ties
from pnup_ppl.readers.sbml.delays import Delays
from pnup_ppl.readers.sbml.dynamics import MAX_PENDING, dynamics_of
from pnup_ppl.readers.sbml.equations import Equations
from pnup_ppl.readers.sbml.outputs import Outputs, default_outputs, ids_of, read_outputs
from pnup_ppl.readers.sbml.system import System
from pnup_ppl.system.dates import is_date, read_dates
from pnup_ppl.system.events import Event
from pnup_ppl.system.jumps import read_jumps, table_among

_MOST_PENDING = 128
"""By judgement: the code that moves the slots grows with their square."""


def read_sbml(path: str | os.PathLike[str], *, max_pending: int = MAX_PENDING) -> SbmlModel:
    """Read a model of SBML level 1, 2 or 3. This needs the extra `sbml`.

    Args:
        path: The file. A string that starts with "<" is taken as the XML itself.
        max_pending: How often one event may be triggered while it waits out its delay. Each time
            costs a state, and one more for each value that it stores.

    Raises:
        ValueError: The file is invalid or too large, or it uses a part of SBML that is not
            supported, such as an algebraic rule. The message names that part.
    """
    try:
        import libsbml  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "read_sbml needs python-libsbml; install it with pip install 'pnup_ppl[sbml]'"
        ) from error
    from pnup_ppl.readers.sbml.loading import load

    max_pending = checks.integer(max_pending, "max_pending", 1, _MOST_PENDING)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of an SBML file, got {type(path).__name__}")
    if isinstance(path, str) and path.lstrip("\ufeff \t\r\n").startswith("<"):
        return SbmlModel(load(text.read_text(path)), max_pending)
    return SbmlModel(load(text.read_file(FilePath(path).expanduser())), max_pending)


class SbmlArguments(NamedTuple):
    """A model as the arguments of the same names in `propagate`, `solve` and `ode`."""

    f: Callable[..., Any]
    y0: Callable[..., Any]
    params: dict[str, Any]
    outputs: Callable[..., Any]
    jumps: list[Event]


class SbmlModel:
    """An SBML model, from `read_sbml`.

    In each method, `params` is a dict that overrides the file's values by id, with numbers or
    priors. For a species, its id replaces the value as `species` shows it, and "[id]" sets its
    concentration. Initial assignments follow the new values, unless their own id is overridden.

    `outputs` lists ids. That of a species gives its amount, and "[id]" its concentration. The
    default is each species as the formulas mean it, and whatever a rate rule or an event changes.
    An entry may also be a formula of such ids, as text. A dict gives each output a name, and may
    hold functions too, which get a mapping from those ids and "time" to their values.

    Other options are passed on. `t0` is 0 by default, since that is when an SBML model starts.
    """

    def __init__(self, equations: Equations, max_pending: int) -> None:
        self._equations = equations
        self._delays = Delays(equations, max_pending)
        system = System(equations=equations, allows_unset=True)
        start = system.at_start({})
        parameters = [x for x in equations.parameters if x not in equations.ruled]
        self._params = {symbol: start.symbol(symbol) for symbol in parameters}
        self._species = {symbol: start.symbol(x.stated) for symbol, x in equations.species.items()}

        # This refuses rules that form a circle.
        now = system.at(0.0, system.initial_state({}), {})
        for name in equations.rules:
            now.symbol(name)

    @property
    def params(self) -> dict[str, float]:
        """The initial value of each parameter, compartment and stoichiometry that can be set.

        A local parameter is called reaction_parameter. A value that the file leaves out is NaN.
        """
        return dict(self._params)

    @property
    def species(self) -> dict[str, float]:
        """Each species' initial value, as the amount or the concentration that the file states."""
        return dict(self._species)

    @property
    def reactions(self) -> list[str]:
        """The ids of the reactions. As outputs, they give the rates."""
        return list(self._equations.reactions)

    def propagate(
        self,
        ts: Any,
        params: Mapping[str, Any] | None = None,
        *,
        outputs: Any = None,
        **options: Any,
    ) -> Mixture:
        """Return the distribution of the outputs, as `pnup.propagate` does."""
        ties.warn_of_race(self._equations)
        with self._explaining_failures():
            return propagate(**self._call(ts, params, outputs, options))

    def solve(
        self,
        ts: Any,
        params: Mapping[str, Any] | None = None,
        *,
        outputs: Any = None,
        **options: Any,
    ) -> Solution:
        """Solve with nothing uncertain, as `pnup.solve` does."""
        with self._explaining_failures():
            return solve(**self._call(ts, params, outputs, options))

    def ode(
        self,
        name: str,
        ts: Any,
        params: Mapping[str, Any] | None = None,
        *,
        outputs: Any = None,
        **options: Any,
    ) -> Path:
        """Solve inside a NumPyro model, as `pnup.ode` does."""
        return ode(name, **self._call(ts, params, outputs, options))

    def arguments(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        outputs: Any = None,
        t0: Any = 0.0,
        covariates: Iterable[str] = (),
    ) -> SbmlArguments:
        """Return the model as plain arguments, for instance to start it from a `SteadyState`.

        `t0` is the time at which the initial assignments are made. `covariates` are the ids whose
        values a dosing table is to give.
        """
        values, overrides = ids.read_params(params, self._equations)
        overrides |= ids.read_params(dict.fromkeys(covariates, 0.0), self._equations)[1]
        system = System(equations=self._equations, overrides=overrides, start_time=t0)
        shown = ids_of(self._equations)
        chosen = read_outputs(
            default_outputs(self._equations) if outputs is None else outputs, shown, self._equations
        )
        f, y0, jumps = dynamics_of(system, self._delays.max_pending)
        return SbmlArguments(f, y0, values, Outputs(system, chosen, shown), jumps)

    def __repr__(self) -> str:
        equations = self._equations
        return (
            f"SbmlModel({equations.name!r}, species={len(self._species)}, "
            f"params={len(self._params)}, reactions={len(equations.reactions)}, "
            f"events={len(equations.events)})"
        )

    def _call(self, ts: Any, params: Any, outputs: Any, options: dict[str, Any]) -> dict[str, Any]:
        """Return all arguments of a call. With dates, the model's time is the days since `t0`."""
        t0 = options.get("t0")
        if t0 is None and read_dates(ts, "ts") is None:
            t0 = 0.0
        start_time = 0.0 if t0 is None or is_date(t0) else t0
        given = read_jumps(options.get("jumps"))
        table = table_among((*given, *getattr(options.get("solver"), "jumps", ())))
        covariates = [x for x in (table.covariates if table else ()) if x in self._params]
        arguments = self.arguments(params, outputs=outputs, t0=start_time, covariates=covariates)
        jumps = [*given, *arguments.jumps]
        return options | arguments._asdict() | {"ts": ts, "t0": t0, "jumps": jumps}

    @contextlib.contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except SolverError as error:
            if self._equations.events:
                error.add_note(
                    "The state is also made NaN if the model's events set each other off without "
                    "end at one instant."
                )
            if self._delays.events:
                error.add_note(
                    f"And so it is if a delay is negative, or if an event waits over "
                    f"{self._delays.max_pending} times at once; raise read_sbml's max_pending."
                )
            raise
