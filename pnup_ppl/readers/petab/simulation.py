"""From the parameters to the simulation and the noise of every measurement, under `jit`.

One kernel solves two batches: the distinct pre-equilibrations, and then all experiments. A node's
inputs are the parameters that the equations read, a column for each value in which the runs differ,
and the state that it starts from. So a gradient pays nothing for a parameter of an observable.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from pnup_ppl.readers.petab.batched import Batch, Leaf, places_of
from pnup_ppl.readers.petab.protocol import Protocol
from pnup_ppl.readers.petab.tables import Measurement, Tables
from pnup_ppl.readers.sbml.dynamics import dynamics_of
from pnup_ppl.readers.sbml.equations import label
from pnup_ppl.readers.sbml.formulas import NUMBER, TIME, Formula
from pnup_ppl.readers.sbml.system import System
from pnup_ppl.solvers.native_loop.tables import Rest
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.jumps import read_jumps
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.timing import read_timing

_MOST_INPUTS = 2_000_000
"""By judgement. Each entry of that table costs some Python when it is traced."""


class Solved(NamedTuple):
    states: Float[Array, "n T d"]
    status: Int[Array, "runs"]
    time_reached: Float[Array, "runs"]


class Simulated(NamedTuple):
    """A simulation is NaN if a solve that it needs has failed."""

    simulation: Float[Array, "N"]
    noise: Float[Array, "N"]
    status: Int[Array, "runs"]
    time_reached: Float[Array, "runs"]


class Simulator:
    """A function of the values of the `free` parameters. All others have their nominal ones."""

    def __init__(self, tables: Tables, free: Sequence[str], solver: Scout) -> None:
        self._tables, self._solver, self._free = tables, solver, places_of(free)
        self._formulas = tables.equations.formulas
        self._columns: dict[str, Sequence[Formula]] = {}
        """For each input, a formula of the free parameters in each run."""
        self.experiments = places_of([*dict.fromkeys(x.experiment for x in tables.measurements)])
        self.protocol = Protocol(
            tables, [tables.experiments[key] for key in self.experiments], self._choose
        )
        runs = self.protocol.runs
        t0 = self._column([self._formulas.number(run.t0) for run in runs])
        self._columns |= {key: [self._formulas.symbol(key)] * len(runs) for key in free}
        self._overrides = {key: key for key in self._columns} | {self._formulas[t0].text: TIME}
        self._keys = self._keys_for(self.protocol.reads())
        if len(runs) * len(self._keys) > _MOST_INPUTS:
            raise ValueError(
                f"{tables.name} has {len(runs):,} experiments with {len(self._keys):,} values, "
                f"beyond the limit of {_MOST_INPUTS:,} in all; split its measurements up"
            )
        read = self._formulas.symbols_in(x for key in self._keys for x in self._columns[key])
        self.are_solved_for = np.isin(free, read)
        """Which of the free parameters the solves depend on."""

        self._times: list[list[float]] = [[] for _ in runs]
        for measurement in tables.measurements:
            self._times[self._run_of(measurement)].append(measurement.time)
        self._times = [sorted(set(times)) or [math.inf] for times in self._times]

    def __call__(self, values: Float[Array, "P"]) -> Simulated:
        states, *ends = self.solve(values)
        return Simulated(*self.observe(values, states), *ends)

    def solve(self, values: Float[Array, "P"]) -> Solved:
        """Return the states of the experiments, and how each run has ended."""
        runs, count, keys = self.protocol.runs, self.protocol.num_settling, self._keys
        problem = self._problem(keys)
        table, d = self._table(keys), problem.ode.size
        fixed, inputs = jax.lax.stop_gradient(values), table(values)
        # A reverse pass suits its steps to one direction, which moves each value by about its size.
        probe = jax.jvp(table, (fixed,), (_scattered(jnp.where(fixed == 0, 1, fixed)),))[1]
        if not count:
            return self._solve(problem, inputs, probe, range(len(runs)))

        # A single node would get scalar code, and so a second kernel beside the experiments'.
        first = [0, 0] if count == 1 and len(runs) > 2 else range(count)
        own, own_probe = (jnp.pad(x[np.array(first)], [(0, 0), (0, d)]) for x in (inputs, probe))
        steady, *before = self._solve(problem, own, own_probe, first)
        y0 = steady[np.array([run.follows or 0 for run in runs[count:]]), -1]
        inputs = jnp.hstack([inputs[count:], y0])
        # Only a parameter that is zero can move a steady state away from zero.
        sizes = jax.lax.stop_gradient(jnp.where((y0 == 0) & (fixed == 0).any(), 1, y0))
        probe = jnp.hstack([probe[count:], _scattered(sizes)])
        states, *after = self._solve(problem, inputs, probe, range(count, len(runs)))
        ends = (jnp.concatenate([x[:count], y]) for x, y in zip(before, after, strict=True))
        return Solved(states, *ends)

    def _choose(self, options: Sequence[Formula]) -> Formula:
        """What follows from the parameter table alone is an input. Other formulas get a number."""
        formulas, slopes = self._formulas, self._tables.equations.slopes
        inner = [
            option
            for option in dict.fromkeys(options)
            if any(
                x not in self._tables.parameters or x in slopes
                for x in formulas.symbols_in([option])
            )
        ]
        outer = self._column([formulas.number(0) if x in inner else x for x in options])
        if not inner:
            return outer
        which = self._column(
            [formulas.number(inner.index(x) if x in inner else -1) for x in options]
        )
        tests = [formulas.apply("eq", which, formulas.number(i)) for i in range(len(inner))]
        return formulas.apply(
            "piecewise", *(x for pair in zip(inner, tests, strict=True) for x in pair), outer
        )

    def _column(self, options: Sequence[Formula]) -> Formula:
        name = f"column {len(self._columns)}"
        self._columns[name] = options
        return self._formulas.symbol(name)

    def _keys_for(self, names: Collection[str]) -> list[str]:
        return sorted(key for key, name in self._overrides.items() if name in names or name == TIME)

    def _run_of(self, measurement: Measurement) -> int:
        return self.protocol.num_settling + self.experiments[measurement.experiment]

    def _parameter(self, name: str) -> Leaf:
        return self._free[name] if name in self._free else self._tables.parameters[name].nominal

    def _table(self, keys: Sequence[str]) -> Callable[[Array], Float[Array, "runs k"]]:
        """Return these columns as a function of the free parameters."""
        batch = Batch(self._formulas, {})
        for row in zip(*(self._columns[key] for key in keys), strict=True):
            for formula in row:
                batch.append(formula, self._parameter)
        return lambda values: batch(values).reshape(-1, len(keys))

    def _system(self, keys: Sequence[str]) -> System:
        overrides = {key: self._overrides[key] for key in keys}
        return System(equations=self.protocol.equations, overrides=overrides)

    def _problem(self, keys: list[str]) -> OdeProblem:
        """Trace the ODE of one node, whose inputs are the columns with these keys."""
        protocol, system = self.protocol, self._system(keys)
        f, y0, events = dynamics_of(system)
        jumps = [*protocol.jumps(system), *events]
        if any(math.inf in times for times in self._times[protocol.num_settling :]):
            jumps += protocol.last_switch(system)
        # A prior is how `define_problem` is told of an input, and the times are replaced below.
        timing = read_timing(np.zeros(1), 0.0, read_jumps(jumps))
        problem = define_problem(f, y0, timing, dict.fromkeys(keys, dist.Normal()))
        assert [prior.name for prior in problem.inputs.priors] == keys
        states = list(map(label, protocol.equations.slopes))
        assert [key for key, _ in problem.state.parts[: len(states)]] == states
        names = (self._formulas.symbols_in(self._columns[key]) for key in keys)
        known = tuple(i for i, read in enumerate(names) if self._free.keys().isdisjoint(read))
        ode = dataclasses.replace(
            problem.ode, known_inputs=known, starts_from_inputs=bool(protocol.num_settling)
        )
        return dataclasses.replace(problem, ode=ode)

    def _solve(
        self, problem: OdeProblem, inputs: Float[Array, "n m"], probe: Array, numbers: Sequence[int]
    ) -> Solved:
        """Return the states of these runs, and how each has ended. A state at rest comes last."""
        runs, count = [self.protocol.runs[i] for i in numbers], self.protocol.num_settling
        own = [self._times[i] for i in numbers]
        ts = np.empty((max(map(len, own)), len(runs)), problem.ode.dtype)
        for column, run, times in zip(ts.T, runs, own, strict=True):
            finite = [time for time in times if time < math.inf]
            column[:] = max([run.t0, *finite])
            column[: len(finite)] = finite
            if math.inf in times and column[-1] == run.t0:
                column[-1] += max(abs(run.t0), 1)  # A solve scales its first step by its span.
        t0 = np.array([run.t0 for run in runs], ts.dtype)
        rest = Rest(
            is_sought=np.array([math.inf in times for times in own]),
            holds_time=np.array(numbers) < count,
            has_settled=np.array([run.follows is not None for run in runs]),
        )
        solutions = self._solver.solve_to_rest(
            dataclasses.replace(problem, times=problem.times._replace(t0=t0, ts=ts)),
            inputs,
            rest if count or rest.is_sought.any() else None,
            probe,
        )
        states = jnp.where(solutions.failed[:, None, None], jnp.nan, solutions.mean)
        return Solved(states, jnp.asarray(solutions.status), jnp.asarray(solutions.time_reached))

    def observe(
        self, values: Float[Array, "P"], states: Float[Array, "n T d"]
    ) -> tuple[Float[Array, "N"], Float[Array, "N"]]:
        """Return the simulation and the noise of each measurement.

        The pool holds the parameters, the states, and then each experiment's constants.
        """
        equations, count = self.protocol.equations, self.protocol.num_settling
        batch, (n, num_times, d) = Batch(self._formulas, self._definitions()), states.shape
        positions = places_of(list(equations.slopes))  # What events add to the state comes last.
        constants: dict[str, int] = {}

        def leaf_of(measurement: Measurement, name: str) -> Leaf:
            placeholders = self._tables.observables[measurement.observable].placeholders
            experiment = self.experiments[measurement.experiment]
            if name in placeholders:
                override = measurement.overrides[placeholders.index(name)]
                return leaf_of(measurement, override) if isinstance(override, str) else override
            if name == TIME:
                return measurement.time
            if name in equations.slopes:
                times = self._times[count + experiment]
                row = bisect.bisect_left(times, measurement.time)
                row = row if measurement.time < math.inf else num_times - 1
                return len(values) + (experiment * num_times + row) * d + positions[name]
            if name in self._tables.parameters:
                return self._parameter(name)
            return (
                len(values)
                + states.size
                + n * constants.setdefault(name, len(constants))
                + experiment
            )

        for part in ("formula", "noise"):
            for measurement in self._tables.measurements:
                formula = getattr(self._tables.observables[measurement.observable], part)
                batch.append(formula, functools.partial(leaf_of, measurement))
        pool = [values, states.ravel(), self._constants(list(constants), values).ravel()]
        simulation, noise = jnp.split(batch(jnp.concatenate(pool)), 2)
        return simulation, noise

    def _definitions(self) -> dict[str, Formula]:
        """Return the rules, and the value of each constant that is a plain number in all runs."""
        equations = self.protocol.equations
        numbers = {
            name: formula
            for name, formula in equations.initial.items()
            if self._formulas[formula].operator == NUMBER
            and name not in equations.slopes
            and name not in self._free
        }
        return numbers | equations.rules

    def _constants(self, names: list[str], values: Float[Array, "P"]) -> Float[Array, "k n"]:
        """Return the values that these names have at the start of each experiment."""
        if not names:
            return jnp.zeros(0, values.dtype)
        starts = map(self._formulas.symbol, names)
        keys = self._keys_for(self._formulas.symbols_in(starts, self.protocol.equations.at_start))

        def at_start(row: Float[Array, "m"]) -> Float[Array, "k"]:
            start = self._system(keys).at_start(dict(zip(keys, jnp.unstack(row), strict=True)))
            return jnp.array(list(map(start.symbol, names)), values.dtype)

        table = self._table(keys)(values)[self.protocol.num_settling :]
        return jax.vmap(at_start, out_axes=1)(table)


def _scattered(sizes: Float[Array, "*n k"]) -> Float[Array, "*n k"]:
    """Give the sizes random signs and weights, so that no two effects cancel."""
    rng, count = np.random.default_rng(0), sizes.shape[-1]
    return sizes * (rng.choice([-1, 1], count) * rng.uniform(0.5, 1.5, count)).astype(sizes.dtype)
