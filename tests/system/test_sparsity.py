"""The Jacobian's pattern, against the entries that JAX finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.sparsity import jacobian_pattern
from pnup_ppl.system.timing import read_timing
from tests.support import TS

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

MIXING = np.arange(1.0, 10).reshape(3, 3)


def traced(f, d):
    return define_problem(lambda t, y, p: f(y), np.ones(d), read_timing(TS, None, ()), None)


def entries_seen(f):
    """Return where the Jacobian is nonzero at any of many points."""
    points = np.random.default_rng(0).normal(size=(64, 6))
    return (jax.jit(jax.vmap(jax.jacfwd(f)))(points) != 0).any(axis=0)


EXACT = {
    "entries": lambda y: jnp.array(
        [y[1], y[0] * y[2], 1.0, jnp.exp(y[3]), y[-1] / y[0], y[5] ** 2]
    ),
    "unpacking": lambda y: (lambda a, b, c, d, e, f: jnp.stack([a * b, c, d, e, f, a]))(*y),
    "roll": lambda y: jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1),
    "pad": lambda y: jnp.diff(jnp.pad(y, 1), 2),
    "reverse": lambda y: y[::-1] * y[0],
    "transpose": lambda y: y.reshape(2, 3).T.ravel(),
    "split": lambda y: jnp.concatenate(jnp.split(y, 3)[::-1]),
    "sums": lambda y: (y.reshape(2, 3) * y.reshape(2, 3).sum(axis=0)).ravel(),
    "product": lambda y: jnp.concatenate([y[3:] * (MIXING @ y[:3]), y[3:] @ MIXING]),
    "matrices": lambda y: (y.reshape(2, 3) @ MIXING).ravel(),
    "where": lambda y: jnp.where(y[0] > 0, y, jnp.roll(y, 2)),
    "cond": lambda y: jax.lax.cond(y[0] > 0, lambda: y, lambda: y[::-1]),
    "custom derivative": lambda y: jax.nn.relu(y) + jax.nn.softplus(y[2]),
}
COVERED = {
    "gather": lambda y: y[np.array([3, 1, 1, 0, 5, 2])],
    "scatter": lambda y: y.at[2].add(y[4]),
    "cumsum": jnp.cumsum,
    "sort": jnp.sort,
    "loop": lambda y: jax.lax.fori_loop(0, 2, lambda i, x: jnp.roll(x, 1), y),
    "moving index": lambda y: y * y[jnp.argmax(y)],
}


@pytest.mark.parametrize("name", [*EXACT, *COVERED])
def test_the_pattern_misses_no_entry(name):
    f = (EXACT | COVERED)[name]
    pattern, seen = jacobian_pattern(traced(f, 6).ode.field_program), entries_seen(f)
    assert (pattern >= seen).all()
    if name in EXACT:
        assert_array_equal(pattern, seen)
