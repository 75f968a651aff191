"""Which sites an ODE depends on, read from the flow of data in one trace of the model.

The model is traced as a function of its sources: the latent values, the path of each ODE, and the
random seed. Its results are whatever each site and each ODE reads. NumPyro's tracking of provenance
then tells which sources flow into which result.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pnup_ppl.core import compat
from pnup_ppl.model.path import PLACEHOLDER
from pnup_ppl.model.request import Request
from pnup_ppl.model.runs import Model, Run, Site, prior_of

Source = str | int
"""A latent site by its name, a call of `ode` by its number, or `SEED`."""

SEED = "other random draws"
"""The model's random key. A site in a `scan` or behind `block` draws from it."""


class Graph(NamedTuple):
    """What each site and each ODE reads directly."""

    parents: dict[Source, frozenset[Source]]
    of_times: list[frozenset[Source]]
    """For each ODE, what its ts and t0 read."""

    def ancestors(self, source: Source, stop_at: Collection[str] = ()) -> set[Source]:
        """Return all that `source` depends on, without looking behind the sites in `stop_at`."""
        found: set[Source] = set()
        waiting = list(self.parents[source])
        while waiting:
            parent = waiting.pop()
            if parent in found:
                continue
            found.add(parent)
            if parent not in stop_at:
                waiting.extend(self.parents.get(parent, ()))
        return found


class _Reads(NamedTuple):
    """The results of the trace. Each entry is a pytree that depends on all that one reader does."""

    by_reader: list[Any]
    """There is an entry for each site, and then one for each ODE."""
    by_times: list[Any]
    """There is an entry for the times of each ODE."""


def trace_dependence(model: Model, first_run: Run, substituted: Mapping[str, Any]) -> Graph:
    """Return the model's graph.

    Args:
        model: The model to trace.
        first_run: An earlier run of it, which gives the latent sites and their shapes.
        substituted: Further sites that count as sources, although they are not among those, each
            with an example of the value that it is given.
    """
    names = [*first_run.latents, *substituted]
    num_odes = len(first_run.requests)
    readers: list[Source] = []  # A trace can return only arrays, so it leaves their names here.

    def run_model(site_values: list[Any], path_values: list[Any], seed: Any) -> _Reads:
        value_of = dict(zip(names, site_values, strict=True))
        run = model.with_values({name: value_of[name] for name in substituted}).run(
            site_value=lambda site: value_of[site["name"]],
            path_value=lambda number: path_values[number],
            seed=seed,
        )
        reads = _read_by_sites(run, first_run.latents)
        for number, request in enumerate(run.requests):
            reads[number] = _read_by_ode(request)
        readers.extend(reads)
        return _Reads(
            by_reader=list(reads.values()),
            by_times=[request.problem.times for request in run.requests],
        )

    example_sites = [first_run.sites[name]["value"] for name in first_run.latents]
    example_sites += substituted.values()
    example_paths = [PLACEHOLDER] * num_odes
    make_trace = jax.make_jaxpr(run_model, return_shape=True)
    try:
        trace, shapes = make_trace(example_sites, example_paths, np.uint32(0))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "model uses a latent value in Python's `if`, in NumPy or as a size, so JAX cannot "
            "trace it; write it with jax.numpy, as NUTS needs it too"
        ) from error

    # Each argument is marked with its source, and each result collects the marks that reach it.
    sources: list[Source] = [*names, *range(num_odes), SEED]
    flat_marks = compat.track_deps_jaxpr(trace.jaxpr, [frozenset({source}) for source in sources])
    marks: _Reads = jax.tree.unflatten(jax.tree.structure(shapes), flat_marks)
    parents = [_all_marks(tree) for tree in marks.by_reader]
    return Graph(
        parents=dict(zip(readers, parents, strict=True)),
        of_times=[_all_marks(tree) for tree in marks.by_times],
    )


def _all_marks(tree: Any) -> frozenset[Source]:
    return frozenset().union(*jax.tree.leaves(tree))


def _read_by_sites(run: Run, latents: list[str]) -> dict[Source, Any]:
    """Return what each observed, latent and deterministic site reads."""
    reads: dict[Source, Any] = {}
    for name, site in run.sites.items():
        if site["type"] == "deterministic":
            reads[name] = _tracers(site["value"])
        elif site["type"] == "sample" and site["is_observed"]:
            reads[name] = _read_by_observation(site)
        elif site["type"] == "sample" and name in latents:
            reads[name] = _read_by_prior(prior_of(site))
    return reads


def _read_by_ode(request: Request) -> list[Any]:
    """Evaluate the ODE's functions, so that a parameter which they never read does not count."""
    ode = request.problem.ode
    systems = [ode] if ode.before is None else [ode, ode.settling]
    # Only the flow of data matters, so any arguments of the right shapes serve.
    reads = [
        call.method(system, *call.examples, request.inputs[0])
        for system in systems
        for call in system.calls().values()
    ]
    return [*reads, request.problem.times]


def _read_by_prior(prior: Any) -> list[Any]:
    """Return values that depend on all that the distribution does.

    Its leaves miss a value that it closes over, so a draw or a density is added. A distribution may
    lack either method, or have one that is written with NumPy and fails in a trace.
    """
    parameters = _tracers(prior)
    with contextlib.suppress(Exception):
        return [*parameters, prior.sample(jax.random.key(0))]
    with contextlib.suppress(Exception):
        return [*parameters, prior.log_prob(jnp.ones(prior.shape()))]
    return parameters


def _read_by_observation(site: Site) -> Any:
    try:
        return site["fn"].log_prob(site["value"])
    except Exception:
        # In a forecast, the data may no longer fit the times. It is not used, so that is no error.
        leaves = jax.tree.leaves((site["fn"], site["value"]))
        return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]


def _tracers(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, compat.Tracer)]
