"""Run a function of one vector through the compiler and through JAX, to compare the two."""

import jax
import jax.numpy as jnp
import numpy as np

from pnup_ppl.native.code import Code
from pnup_ppl.native.derivatives import derivatives
from pnup_ppl.native.lowering import Lowering, evaluate
from tests.native.mapping import argument, mapped, module_of


def arguments(count):
    return np.fromiter((argument() for _ in range(count)), object, count)


def traced(function, size, dtype=float):
    return jax.make_jaxpr(function)(np.zeros(size, dtype))


def lowered(function, size, dtype=float):
    """Return the lowering, the arguments' nodes and a flat list of the results."""
    closed, lowering, x = traced(function, size, dtype), Lowering([]), arguments(size)
    results = lowering.run(closed.jaxpr, closed.consts, [x])
    return lowering, list(x), [value for array in results for value in array.flat]


def jacobian(results, x):
    """Return the dense Jacobian as a flat list, row by row."""
    rows = derivatives(results, {node: {i: 1.0} for i, node in enumerate(x)})
    return [row.get(i, 0.0) for row in rows for i in range(len(x))]


def text_of(function, size, code=None):
    """Return the LLVM text of the values and their Jacobian."""
    _, x, results = lowered(function, size)
    return module_of(code or Code(), x, [*results, *jacobian(results, x)])


def natively(function, rows, *, order=1, width=None):
    """Return the values for each row, and then the derivatives up to this order, all flattened."""
    lowering, x, results = lowered(function, rows.shape[1], rows.dtype)
    groups = [results]
    for _ in range(order):
        groups.append(jacobian(groups[-1], x))
    kernel = mapped(x, [value for group in groups for value in group], width=width)
    ends = np.cumsum([len(group) for group in groups])
    return np.split(kernel(rows, lowering.data([])), ends[:-1], axis=1)


def in_numpy(function, rows):
    """Return the values that `evaluate` gives for each row."""
    closed = traced(function, rows.shape[1], rows.dtype)
    results = [evaluate(closed.jaxpr, closed.consts, [row]) for row in rows]
    assert [(x.shape, x.dtype) for x in results[0]] == [
        (x.shape, x.dtype) for x in closed.out_avals
    ]
    return np.array([np.concatenate([x.ravel().astype(float) for x in row]) for row in results])


def in_jax(function, rows, *, order=1):
    """Return the same as `natively`. Rows go one by one, since `vmap` would rewrite the program."""

    def flat(x):
        leaves = jax.tree.leaves(function(x))
        return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

    functions = [flat]
    for _ in range(order):
        functions.append(jax.jacfwd(functions[-1]))
    compiled = jax.jit(lambda x: [f(x).ravel() for f in functions])
    return [np.array(group) for group in zip(*map(compiled, rows), strict=True)]


def assert_agrees(function, rows, *, order=1, rtol=1e-12, atol=1e-14):
    """Check the compiled values and derivatives, and the values of `evaluate`, against JAX.

    JAX's Jacobian is dense, so one infinite slope times a tangent of zero puts NaN in entries that
    are zero by structure. A derivative is therefore compared only where JAX's is not NaN, and
    where the value is not NaN either.
    """
    values, *slopes = natively(function, rows, order=order)
    expected, *expected_slopes = in_jax(function, rows, order=order)
    np.testing.assert_allclose(values, expected, rtol, atol, err_msg="the compiled values")
    np.testing.assert_allclose(in_numpy(function, rows), expected, rtol, atol, err_msg="evaluate")
    for ours, theirs in zip(slopes, expected_slopes, strict=True):
        has_value = np.repeat(~np.isnan(expected), theirs.shape[1] // expected.shape[1], axis=1)
        ours = np.where(has_value & ~np.isnan(theirs), ours, theirs)
        np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg="the derivatives")
