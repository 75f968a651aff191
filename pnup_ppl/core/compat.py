"""Every name of JAX, XLA or NumPyro that we use although it is not public.

A new version of those libraries may move any of these without notice. They all enter here, so that
one file needs mending. `tests/core/test_compat.py` checks that each still does what we assume, and
that no other module reaches for one.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
from jax._src import config as _jax_config
from jax._src.dtypes import canonicalize_value
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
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


def register_linear_rules(
    primitive: Primitive,
    *,
    lower_to: Callable[..., Any],
    batch: Callable[..., Any],
    differentiate: Callable[..., Any],
    transpose: Callable[..., Any],
) -> None:
    """Do the same for a linear primitive with several results, and teach JAX its transpose."""
    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = differentiate
    ad.primitive_transposes[primitive] = transpose
    mlir.register_lowering(primitive, mlir.lower_fun(lower_to, multiple_results=True))


def register_native_rules(
    primitive: Primitive,
    *,
    on_cpu: Callable[..., Any],
    elsewhere: Callable[..., Any],
    batch: Callable[..., Any],
    differentiate: Callable[..., Any],
) -> None:
    """Do the same for a primitive with several results, which works in 64 bits in either mode."""

    def lower(function: Callable[..., Any], context: Any, *operands: Any, **options: Any) -> Any:
        with jax.enable_x64(True):
            return mlir.lower_fun(function, multiple_results=True)(context, *operands, **options)

    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = differentiate
    for platform, function in (("cpu", on_cpu), (None, elsewhere)):
        mlir.register_lowering(
            primitive, functools.partial(lower, function), platform, cacheable=False
        )


def register_cast(primitive: Primitive) -> None:
    """Teach JAX a primitive that only changes its operand's type, from option `old` to `new`."""

    def transpose(cotangent: Any, operand: Any, *, old: Any, new: Any) -> list[Any]:
        return [primitive.bind(cotangent, old=new, new=old)]

    ad.deflinear2(primitive, transpose)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda context, operand, **options: [operand])


def varying_axes(aval: Any) -> frozenset[Any]:
    """Return the axes of a `shard_map` along which the values of a type differ."""
    return aval.manual_axis_type.varying if isinstance(aval, ShapedArray) else frozenset()


def varying_along(aval: Any, axes: frozenset[Any]) -> Any:
    """Return the same type with other such axes."""
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def on_mesh_of(aval: Any, array: jax.ShapeDtypeStruct) -> ShapedArray:
    """Return the type of an array that lives on the same devices as another type's."""
    sharding = aval.sharding.update(spec=jax.sharding.PartitionSpec())
    return ShapedArray(array.shape, array.dtype, sharding=sharding)


def traced_jvp_rule(equation: Any, zeros: Sequence[bool] | None = None) -> tuple[ClosedJaxpr, Any]:
    """Return the rule of a `custom_jvp_call`, and which of its results' tangents are zero.

    `zeros` says the same of the arguments, and by default none is. JAX keeps this trace, and uses
    it when it differentiates the equation.
    """
    if zeros is None:
        zeros = [False] * (len(equation.invars) - equation.params["num_consts"])
    jaxpr, captured, zero_results = equation.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
    return ClosedJaxpr(jaxpr, captured), zero_results


def jvp_rule_option(
    equation: Any, trace_rule: Callable[[Sequence[bool]], tuple[ClosedJaxpr, Any]]
) -> dict[str, Any]:
    """Return the option that gives the equation another rule, in the form of `traced_jvp_rule`."""

    @functools.cache
    def rule(*zeros: bool) -> tuple[Jaxpr, Any, Any]:
        closed, zero_results = trace_rule(zeros)
        return closed.jaxpr, closed.consts, zero_results

    debug_info = equation.params["jvp_jaxpr_fun"].debug_info
    return {"jvp_jaxpr_fun": linear_util.wrap_init(rule, debug_info=debug_info)}


def written_jvp_rule(equation: Any) -> Callable[..., Any] | None:
    """Return the Python function behind the rule of a `custom_jvp_call`, if it can be found."""
    found = equation.params["jvp_jaxpr_fun"].f
    try:
        for name in ("fn", "jvp"):  # JAX wraps it in two closures.
            found = found.__closure__[found.__code__.co_freevars.index(name)].cell_contents
        return found.f
    except (AttributeError, TypeError, ValueError):
        return None


def source_of(jaxpr: Jaxpr) -> str:
    """Return the function that a jaxpr is the trace of, as "name at file:line"."""
    return jaxpr.debug_info.func_src_info


def holds_its_types(equation: Any) -> bool:
    """Tell whether an equation is one of JAX's high-level ones, which fix their operands' types."""
    return "hi_primitive" in equation.primitive.name


def expansion(equation: Any) -> ClosedJaxpr | None:
    """Return a high-level equation in plain operations, unless those would lose its derivative."""
    operation = equation.params["_prim"]
    is_plain = type(operation).__name__ in ("SearchSorted", "Nonzero", "Einsum")
    return _expansion(operation, tuple(x.aval for x in equation.invars)) if is_plain else None


@functools.lru_cache(maxsize=64)
def _expansion(operation: Any, avals: tuple[Any, ...]) -> ClosedJaxpr:
    def expand(*operands: Any) -> Any:
        return operation.expand(*jax.tree.unflatten(operation.in_tree, operands))

    return jax.make_jaxpr(expand)(*avals)


def is_held_in_other_mode(array: Any) -> bool:
    """Tell whether JAX would give a NumPy array the type that it has in the other of its modes.

    JAX converts such an array once, and reuses the result in both modes for as long as it lives.
    """
    return bool(canonicalize_value(array).dtype != jax.dtypes.canonicalize_dtype(array.dtype))


def is_double_globally() -> bool:
    """Tell whether a thread that has opened no context is in 64-bit mode."""
    return bool(jax.enable_x64.get_global())


def is_zero_tangent(tangent: Any) -> bool:
    """Tell whether JAX passed a symbolic zero to the derivative rule of a primitive."""
    return isinstance(tangent, ad.Zero)


def zero_tangent(value: Any) -> Any:
    """Return such a zero for a result of that rule."""
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def instantiate_zeros(tangent: Any) -> jax.Array:
    """Return a tangent as an array, also if it is a symbolic zero."""
    return ad.instantiate_zeros(tangent)


def is_undefined_primal(operand: Any) -> bool:
    """Tell whether a transpose is asked for the cotangent of this operand."""
    return ad.is_undefined_primal(operand)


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


def cache_context() -> Hashable:
    """Return those of this thread's settings under which JAX files what it compiles."""
    return _jax_config.trace_context()


def active_handlers(kind: type) -> list[Any]:
    """Return the NumPyro handlers of one kind that surround the caller, the outermost first."""
    return [handler for handler in _PYRO_STACK if isinstance(handler, kind)]


def is_in_control_flow(site: Mapping[str, Any]) -> bool:
    """Tell whether a traced site stands inside NumPyro's `scan` or `cond`."""
    return "_control_flow_done" in site


def as_asymmetric_laplace(prior: Any) -> Any:
    """Return the `AsymmetricLaplace` distribution that an `AsymmetricLaplaceQuantile` wraps."""
    return prior._ald
