"""Helpers for code that runs on NumPy in a plain call and on JAX inside a transformation.

Outside the solver kernel a plain call uses NumPy alone: it compiles nothing, and its float64
results stay float64 in a program that never enabled 64-bit JAX.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from pnup_ppl.core import compat

Numeric: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""
Tree = TypeVar("Tree")


def static() -> Any:
    """Mark a dataclass field as part of the pytree's structure rather than a leaf."""
    return dataclasses.field(metadata={"static": True})


def namespace(*trees: Any) -> ModuleType:
    """Return `jax.numpy` if any leaf is a tracer or a typed key, and `numpy` otherwise."""
    leaves = jax.tree.leaves(trees)
    return jnp if any(isinstance(x, compat.Tracer) or is_key(x) for x in leaves) else np


def is_traced(*trees: Any) -> bool:
    """Tell whether any leaf has no concrete value yet."""
    return any(isinstance(leaf, compat.Tracer) for leaf in jax.tree.leaves(trees))


def without_derivatives(tree: Tree) -> Tree:
    """Stop the gradient of the traced leaves, and leave the others as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def as_jax_would(x: Any) -> np.ndarray:
    """Return a NumPy array of the type that JAX's present mode gives a concrete value."""
    array = np.asarray(x)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def is_key(x: Any) -> bool:
    """Tell whether something is a typed random key, as from `jax.random.key`, or its type."""
    is_array = isinstance(x, (jax.Array, compat.ShapedArray))
    return is_array and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def key_bits(key: jax.Array) -> Numeric:
    """Return the integers that a typed random key consists of."""
    return run_now(jax.random.key_data, key)


def is_single(result: Any) -> bool:
    """Tell whether a result holds the concrete numbers of one call, outside any `vmap`."""
    return not is_traced(result) and np.ndim(result.ts) == 1


def run_now(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a JAX function. Concrete arguments give NumPy results, even inside a trace."""
    if is_traced(arguments):
        return function(*arguments)
    with compat.eval_context():
        return jax.tree.map(np.asarray, function(*arguments))


def in_one_call(num_static: int) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """Compile a function as a whole if it gets JAX arrays, and leave NumPy arrays to NumPy.

    Under `grad` without `jit`, as when NumPyro looks for initial values, JAX would compile each
    operation and each of its derivatives on its own, at some 20 ms apiece.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        whole = jax.jit(function, static_argnums=range(num_static))

        @functools.wraps(function)
        def call(*arguments: Any) -> Tree:
            in_jax = any(isinstance(x, jax.Array) for x in jax.tree.leaves(arguments[num_static:]))
            return (whole if in_jax else function)(*arguments)

        return call

    return decorate


def trace_anew(function: Callable[..., Any], *examples: Any) -> ClosedJaxpr:
    """Return `jax.make_jaxpr(function)(*examples)`, but never out of JAX's cache.

    An error is raised only once the trace has ended. JAX never frees a trace that it left through
    an error, nor the form that it gave a NumPy array there, which the other mode cannot use.
    """
    errors = []

    def guarded(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            errors.append(error)
            return None

    closed = jax.make_jaxpr(guarded)(*examples)
    if errors:
        del closed
        raise errors.pop()
    return closed


def float_type() -> np.dtype:
    """Return the widest float that JAX allows at this moment."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_real(value: Any, name: str) -> Numeric:
    """Convert a user's numbers to the working float type, as a copy they cannot alter later."""
    try:
        array = namespace(value).asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name}: expected numbers in a regular array, got {value!r}") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name}: expected real numbers, got {array.dtype}; convert them to floats")
    return array.astype(float_type())


def given_epsilon(value: Any) -> float:
    """Return the precision that numbers came in: `jnp.linspace` gives float32 by default."""
    dtype = namespace(value).asarray(value).dtype
    return float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0


def safe_sqrt(variance: Numeric) -> Numeric:
    """Take a square root whose gradient at zero is zero rather than infinite. NaN stays NaN."""
    xp = namespace(variance)
    zero = variance == 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, variance)))


def diagonal(covariance: Numeric) -> Numeric:
    """Return the variances of a stack of covariance matrices."""
    return covariance.diagonal(axis1=-2, axis2=-1)


def make_read_only(*trees: Any) -> None:
    """Lock the NumPy leaves, so that a result cannot be changed through one of its members."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False


def nan_unless(success: Numeric, tree: Tree) -> Tree:
    """Blank out a failed result, so that a trace, which cannot raise, yields no wrong number."""
    return jax.tree.map(lambda x: namespace(success, x).where(success, x, np.nan), tree)


def finalise(result: Tree) -> Tree:
    """Lock a result's arrays, and turn its NumPy counts and flags into plain Python ones."""
    make_read_only(result)
    plain = {name: x.item() for name, x in vars(result).items() if isinstance(x, np.generic)}
    return dataclasses.replace(result, **plain)  # type: ignore[type-var]
