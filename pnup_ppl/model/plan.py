"""Turn one ODE site of a model into a task like the one that `propagate` integrates."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric, float_type, is_traced
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.program import Program
from pnup_ppl.execution.outline import with_captured_in_order
from pnup_ppl.model import evidence
from pnup_ppl.model.origins import find_origins, list_sources
from pnup_ppl.model.posterior import Posterior
from pnup_ppl.model.runs import Model
from pnup_ppl.model.site_inputs import read_site_inputs
from pnup_ppl.model.task import ModelTask
from pnup_ppl.parameters.inputs import split_columns
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.times import Stated, Times
from pnup_ppl.system.varying import OdeWithInputs, vary


class Plan:
    """One ODE site of a model, and the latent sites that it depends on."""

    def __init__(self, model: Model, site: str | None, posterior: Posterior) -> None:
        self._origins = find_origins(model, site, posterior)

    @property
    def from_posterior(self) -> list[str]:
        """The sites that the ODE depends on and that the posterior supplies."""
        return self._origins.from_posterior

    def layout(self) -> Layout:
        """Return the form of the result. A state that is no dict is named after the site."""
        request = self._origins.request
        layout = dataclasses.replace(request.problem.layout, batch=request.batch)
        if layout.is_dict:
            return layout
        _, shape = layout.parts[0]
        return dataclasses.replace(layout, parts=((self._origins.name, shape),))

    def task(self, seed: Numeric, on_failure: str) -> ModelTask:
        """Trace the model into one ODE, and a map from the sites' values to that ODE's inputs."""
        origins = self._origins
        times, stated = self._times()
        site_inputs = read_site_inputs(origins)

        def build(site_values: Float[Array, "m"]) -> OdeWithInputs:
            run = origins.run(split_columns(site_inputs.columns, site_values))
            request = run.requests[origins.number]
            # The order of the leaves becomes that of the inputs, which a Dask worker must find too.
            ode = with_captured_in_order(request.problem.ode)
            return OdeWithInputs(ode=ode, inputs=request.inputs)

        example = np.zeros(site_inputs.size, float_type())
        ode, inputs_for = vary(build, example)
        calendar = origins.request.problem.calendar
        if calendar is not None and not origins.request.problem.times.shared:
            calendar = calendar.of_all_subjects(times.direction)
        problem = OdeProblem(
            ode=ode,
            times=times,
            inputs=site_inputs,
            layout=self.layout(),
            state=origins.request.problem.state,
            calendar=calendar,
            stated=stated,
        )
        return ModelTask(
            problem=problem,
            seed=seed,
            solver=origins.request.solver,
            on_failure=on_failure,
            ode_inputs=Program.of(inputs_for, example),
        )

    def warn_of_ignored_evidence(self, *, forecast: bool) -> None:
        """Name the data, factors and draws that bear on a site which is taken from its prior."""
        evidence.warn_of_ignored_evidence(self._origins, forecast=forecast)

    def _times(self) -> tuple[Times, Stated | None]:
        """Return the output times. If the subjects have their own, these are the times of all."""
        origins = self._origins
        sources = origins.graph.of_times[origins.number]
        if sources:
            raise ValueError(
                f"The times of {origins.name!r} depend on {list_sources(sources)}, but "
                "a result needs fixed ones. For an uncertain delay, keep ts and t0 fixed and use a "
                "pnup.Jump whose time is read from params."
            )
        times, stated = origins.request.problem.times, origins.request.problem.stated
        if times.shared:
            return times, stated
        if is_traced(times) or times.t0.min() != times.t0.max():
            raise ValueError(
                f"The subjects of {origins.name!r} have their own times, so the result is given at "
                "all of them. That needs known times and one initial time; pass a common t0."
            )
        times = times._replace(t0=times.t0[0])
        if stated is None:
            return times._replace(ts=np.unique(times.ts)), None
        if not np.ptp(stated.ts, axis=1).any():
            return times._replace(ts=times.ts.max(axis=1)), stated._replace(ts=stated.ts[:, 0])
        # A time comes twice if one subject is sampled before a dose there, and another is not.
        given, placed = np.unique([stated.ts.ravel(), times.ts.ravel()], axis=1)
        return times._replace(ts=np.maximum.accumulate(placed)), stated._replace(ts=given)
