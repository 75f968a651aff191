"""Every name of JAX, XLA or NumPyro that we use although it is not public.

A new version of those libraries may move any of these without notice. They all enter here, so that
one file needs mending. `tests/core/test_compat.py` checks that each still does what we assume, and
that no other module reaches for one.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax._src import config as _jax_config
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, Literal, Primitive
from jax.interpreters import ad, batching, mlir
from numpyro.ops.provenance import track_deps_jaxpr
from numpyro.primitives import _PYRO_STACK

# `jax.core` is outside JAX's promise of a stable interface, and NumPyro does not document its
# tracking of the flow of data. We use these as they are.
__all__ = ["ShapedArray", "Tracer", "eval_context", "eval_jaxpr", "track_deps_jaxpr"]

NEEDS_SMALL_CALL_MARK = jax.__version_info__ < (0, 11)
"""Whether XLA compiles a small loop as one function only if it is marked as a small call."""
BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 11)
"""Whether XLA keeps an optimisation barrier until it has fused the operations on a CPU."""


def xla_options() -> dict[str, Any]:
    """Return the compiler options that suit a loop of many small operations on a CPU."""
    # XLA takes narrower vectors where the CPU has none this wide.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    # On the README's example, these passes took a sixth of the compilation and sped up nothing.
    options["xla_llvm_disable_expensive_passes"] = True
    if jax.__version_info__ < (0, 11):
        # The newer code generator of JAX 0.10 compiles more slowly than its older one, which a
        # fused step uses anyway. Later releases have dropped the option.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def mark_as_small_call(result: jax.Array) -> jax.Array:
    """Tell XLA to compile the jitted call that gave `result` into one function."""
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def register_rules(
    primitive: Primitive,
    *,
    lower_to: Callable[..., jax.Array],
    batch: Callable[..., Any],
    differentiate: Callable[..., Any],
) -> None:
    """Teach JAX to compile, `vmap` and `jvp` a primitive of our own with one result."""

    def lower(context: Any, *operands: Any, **options: Any) -> Any:
        return mlir.lower_fun(lower_to, multiple_results=False)(context, *operands)

    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = differentiate
    mlir.register_lowering(primitive, lower, cacheable=False)


def is_zero_tangent(tangent: Any) -> bool:
    """Tell whether JAX passed a symbolic zero to the derivative rule of a primitive."""
    return isinstance(tangent, ad.Zero)


def with_equations(jaxpr: Jaxpr, equations: Sequence[Any], results: Sequence[Any]) -> Jaxpr:
    """Return a jaxpr with the same arguments, but with other equations and results."""
    # JAX checks that the results' names, which it keeps for error messages, fit their number.
    debug_info = jaxpr.debug_info._replace(result_paths=None)
    return jaxpr.replace(outvars=results, eqns=equations, debug_info=debug_info)


def eval_equation(jaxpr: Jaxpr, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Evaluate one equation of a jaxpr, given a value for each of its operands."""
    given = zip(equation.invars, operands, strict=True)
    arguments = {variable: x for variable, x in given if not isinstance(variable, Literal)}
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = Jaxpr((), list(arguments), equation.outvars, [equation], equation.effects, debug_info)
    return eval_jaxpr(alone, (), *arguments.values())


def checking_indices() -> contextlib.AbstractContextManager[object]:
    """Return a context in which y[2] of two states raises, where JAX would quietly read y[1].

    The flag is public, but only this private handle sets it for one thread.
    """
    return getattr(_jax_config, "check_static_indices", contextlib.nullcontext)(True)


def thread_settings() -> list[tuple[Callable[[Any], Any], Any]]:
    """Return the settings that JAX keeps for each thread, with their values in this one.

    Calling a setting with a value gives a context in which another thread has that value too.
    """
    settings: list[Any] = [jax.enable_x64, jax.default_device, jax.log_compiles]
    return [(setting, setting.value) for setting in settings]


def active_handlers(kind: type) -> list[Any]:
    """Return the NumPyro handlers of one kind that surround the caller, the outermost first."""
    return [handler for handler in _PYRO_STACK if isinstance(handler, kind)]


def is_in_control_flow(site: Mapping[str, Any]) -> bool:
    """Tell whether a traced site stands inside NumPyro's `scan` or `cond`."""
    return "_control_flow_done" in site


def as_asymmetric_laplace(prior: Any) -> Any:
    """Return the `AsymmetricLaplace` distribution that an `AsymmetricLaplaceQuantile` wraps."""
    return prior._ald
