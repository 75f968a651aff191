"""Build a rule's nodes, in a plain call or inside a JAX transformation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from pnup_ppl import checks
from pnup_ppl.arrays import Numeric, float_type, is_traced
from pnup_ppl.quadrature.rules import Nodes, Rule
from pnup_ppl.quadrature.variables import Variable


def as_seed(key: Any) -> UInt32[Numeric, "k"]:
    """Return the bits of a JAX random key of either style, or of an integer seed."""
    if key is None or isinstance(key, int | np.integer):
        seed = 0 if key is None else checks.integer(key, "key", 0, 2**64 - 1)
        return np.array(divmod(seed, 2**32), np.uint32)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim != 1:
        raise TypeError(f"key must be a single jax.random.key(...) or an integer, got {key!r}")
    return key if is_traced(key) else np.array(key)


def generator(seed: UInt32[Numeric, "k"], stream: int) -> np.random.Generator:
    """Return one of the independent random streams of a seed."""
    return np.random.default_rng([stream, *np.asarray(seed).tolist()])


def count_nodes(rule: Rule, m: int) -> int:
    """Return the number of nodes for m inputs, refusing more than the limit."""
    if not isinstance(rule, Rule):
        raise TypeError(
            "rule must be an instance such as pnup.Gauss(5), pnup.SphericalCubature() or "
            f"pnup.MonteCarlo(1000), got {rule!r}"
        )
    count = rule.count(m) if m else 1
    if count > checks.MAX_NODES:
        shown = f"{count:,}" if count < 10**18 else f"about 1e{math.log10(count):.0f}"
        raise ValueError(
            f"rule: {rule} on {m} uncertain inputs needs {shown} nodes, over the limit of "
            f"{checks.MAX_NODES:,}; use QuasiMonteCarlo(4096), MonteCarlo(10_000) or "
            f"SphericalCubature(), which needs {2 * m}"
        )
    return count


def build_nodes(
    rule: Rule, variables: Sequence[Variable], seed: UInt32[Numeric, "k"], stream: int
) -> Nodes:
    """Return the rule's nodes. With no variables there is one node, of weight one.

    Rules run on the host. A traced seed or shape parameter reaches them through a callback.
    """
    dtype, m = float_type(), len(variables)
    count = rule.count(m) if m else 1

    def on_host(variables: Sequence[Variable], seed: Numeric) -> Nodes:
        if not m:
            return Nodes(np.empty((1, 0), dtype), np.ones(1, dtype))
        points, weights = rule.nodes(variables, generator(seed, stream))
        return Nodes(points.astype(dtype), weights.astype(dtype))

    if not is_traced(variables, seed):
        return on_host(variables, seed)

    @jax.custom_jvp
    def traced(variables: Sequence[Variable], seed: Numeric) -> Nodes:
        shapes = jax.ShapeDtypeStruct((count, m), dtype), jax.ShapeDtypeStruct((count,), dtype)
        return jax.pure_callback(on_host, Nodes(*shapes), variables, seed, vmap_method="sequential")

    @traced.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "propagate has no gradient with respect to the concentration of a Gamma or Beta "
            "prior; keep it constant, or use a LogNormal prior"
        )

    return traced(variables, seed)
