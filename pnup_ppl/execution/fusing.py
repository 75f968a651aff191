"""Have XLA compile a loop of many small operations into one function.

On a CPU, XLA dispatches each operation of a loop on its own. For a few nodes that costs several
times the arithmetic. From JAX 0.12 on it compiles a small loop as a whole, if the loop calls no
library. JAX 0.10 does so only if the loop carries a mark, and fails to compile a marked loop that
sorts, scatters, calls a library or has a large reduction.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Primitive, subjaxprs
from jax.interpreters import ad, batching, mlir

LARGE_REDUCTION = 4096
"""XLA hands a reduction over this many numbers to a library."""

_NEEDS_MARK = jax.__version_info__ < (0, 11)
# These stay fusible in a derivative in forward mode, and in a batch.
_FUSIBLE = frozenset(
    """
    abs add add_any and argmax argmin asin asinh atan atan2 broadcast_in_dim cbrt ceil clamp
    concatenate cond convert_element_type copy cos cosh custom_jvp_call div dynamic_slice eq erf
    erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt select_n sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while
    """.split()  # noqa: SIM905
)


def is_fusible(jaxpr: Jaxpr, largest_reduction: float = LARGE_REDUCTION) -> bool:
    def fits(equation: Any) -> bool:
        name = equation.primitive.name
        reduced = math.prod(equation.invars[0].aval.shape) if name.startswith("reduce") else 0
        return name in _FUSIBLE and reduced < largest_reduction

    inner = (is_fusible(x, largest_reduction) for x in subjaxprs(jaxpr))
    return all(map(fits, jaxpr.eqns)) and all(inner)


def fused(function: Callable[..., tuple[jax.Array, Any]], *arguments: Any) -> Any:
    """Return `function(*arguments)`, compiled as one if it can be.

    The first result carries the mark, so it must be an integer that is computed and then used.
    """
    if not _NEEDS_MARK or jax.default_backend() != "cpu":
        return function(*arguments)
    jitted = jax.jit(function)
    count, result = jitted(*arguments)
    if is_fusible(jitted.trace(*arguments).jaxpr.jaxpr):
        count = _MARK.bind(count)
    return count, result


def _lower_mark(context: Any, count: Any) -> Any:
    def mark(count: jax.Array) -> jax.Array:
        return set_xla_metadata(count, xla_cpu_small_call="true", inlineable="false")

    return mlir.lower_fun(mark, multiple_results=False)(context, count)


# The identity. It marks the call that gave its operand, unless a vmap has made that call large.
_MARK = Primitive("mark_as_small")
_MARK.def_impl(lambda count: count)
_MARK.def_abstract_eval(lambda count: count)
if _NEEDS_MARK:
    batching.primitive_batchers[_MARK] = lambda counts, axes: (counts[0], axes[0])
    ad.primitive_jvps[_MARK] = lambda counts, tangents: (_MARK.bind(counts[0]), tangents[0])
    mlir.register_lowering(_MARK, _lower_mark, cacheable=False)
