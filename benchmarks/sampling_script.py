"""The script that a user would write instead: SciPy's Sobol points, diffrax and NumPy."""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from pnup_ppl.problems import Problem

CHUNK_SIZE = 256
"""Under `vmap` all points take the steps of the slowest, so short chunks on threads are quicker."""
ATOL_PER_RTOL = 1e-3
"""This is the ratio of SciPy's default tolerances."""
MAX_STEPS = 2**16
"""No problem here comes near it. diffrax's default is too few for the reference solutions."""
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Priors:
    """The uncertain inputs of a problem, as the m columns of a table of points."""

    def __init__(self, problem: Problem) -> None:
        given = (None if _is_function(problem.y0) else problem.y0, problem.params)
        self._leaves, self._structure = jax.tree.flatten(given, is_leaf=_is_prior)
        self._problem = problem
        priors = [leaf for leaf in self._leaves if _is_prior(leaf)]
        self._sizes = [math.prod(prior.shape()) for prior in priors]
        self._distributions = [_in_scipy(prior) for prior in priors]

    def sobol(self, n: int, seed: int = 0) -> np.ndarray:
        return self._quantiles(stats.qmc.Sobol(sum(self._sizes), rng=seed).random(n))

    def random(self, n: int) -> np.ndarray:
        return self._quantiles(np.random.default_rng(0).random((n, sum(self._sizes))))

    def arguments(self, point: jax.Array) -> tuple[jax.Array, Any]:
        """Return y0 and params at one point."""
        parts = iter(jnp.split(point, np.cumsum(self._sizes)[:-1]))
        leaves = [next(parts).reshape(x.shape()) if _is_prior(x) else x for x in self._leaves]
        y0, params = jax.tree.unflatten(self._structure, leaves)
        if _is_function(self._problem.y0):
            y0 = self._problem.y0(params)
        return jnp.ravel(jnp.asarray(y0, float)), params

    def _quantiles(self, uniforms: np.ndarray) -> np.ndarray:
        parts = np.split(uniforms, np.cumsum(self._sizes)[:-1], axis=1)
        return np.hstack([x.ppf(u) for x, u in zip(self._distributions, parts, strict=True)])


class Script:
    """Tsit5 at many points. `breaks` are the times at which the field is known to jump."""

    def __init__(self, problem: Problem, breaks: np.ndarray | None = None) -> None:
        self.priors = Priors(problem)
        self._problem = problem
        self._breaks = breaks
        self._pool = ThreadPoolExecutor(CORES)
        self.at_once = jax.jit(jax.vmap(self.solve_one, (0, None)))
        """The plain form, (points, rtol) ↦ solutions, as one `jit` and `vmap`."""

    def in_chunks(self, points: np.ndarray, rtol: float, size: int = CHUNK_SIZE) -> np.ndarray:
        """The tuned form, with chunks on a thread for each core."""
        chunks = np.resize(points, (math.ceil(len(points) / size), size, points.shape[1]))
        parts = self._pool.map(lambda chunk: np.asarray(self.at_once(chunk, rtol)), chunks)
        return np.concatenate(list(parts))[: len(points)]

    def solve_one(self, point: jax.Array, rtol: float, atol: Any = None) -> jax.Array:
        f, _, ts, _ = self._problem
        y0, params = self.priors.arguments(point)
        controller = diffrax.PIDController(rtol, ATOL_PER_RTOL * rtol if atol is None else atol)
        if self._breaks is not None:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=self._breaks)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.asarray(f(t, y, p))),
            diffrax.Tsit5(),
            t0=ts[0],
            t1=ts[-1],
            dt0=None,
            y0=y0,
            args=params,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=MAX_STEPS,
            throw=False,
        ).ys


def _is_prior(value: Any) -> bool:
    return isinstance(value, dist.Distribution)


def _is_function(y0: Any) -> bool:
    return callable(y0) and not _is_prior(y0)


def _in_scipy(prior: Any) -> Any:
    def flat(name: str) -> np.ndarray:
        return np.broadcast_to(getattr(prior, name), prior.shape()).ravel()

    match prior:
        case dist.Normal():
            return stats.norm(flat("loc"), flat("scale"))
        case dist.LogNormal():
            return stats.lognorm(flat("scale"), scale=np.exp(flat("loc")))
        case dist.Uniform():
            return stats.uniform(flat("low"), flat("high") - flat("low"))
        case dist.Gamma():
            return stats.gamma(flat("concentration"), scale=1 / flat("rate"))
        case dist.Beta():
            return stats.beta(flat("concentration1"), flat("concentration0"))
    raise TypeError(f"The script has no quantiles for a {type(prior).__name__} prior")
