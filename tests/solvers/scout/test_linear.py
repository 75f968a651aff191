"""The Jacobian's pattern, and the linear systems that are built on it, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.scout import elimination
from pnup_ppl.solvers.scout.linear import LinearSystems, group_columns
from pnup_ppl.system.definition import define_problem
from pnup_ppl.system.sparsity import jacobian_pattern
from pnup_ppl.system.times import read_times
from tests.support import TS, slow

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.unoptimised]

MIXING = np.arange(1.0, 10).reshape(3, 3)


def traced(f, d):
    return define_problem(lambda t, y, p: f(y), np.ones(d), read_times(TS, None, ()), None)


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


def test_a_band_takes_three_derivatives_and_no_fill():
    band = abs(np.subtract.outer(*[np.arange(200)] * 2)) <= 1
    assert group_columns(band).max() == 2
    assert len(elimination.plan_elimination(band).rows) == band.sum()


def solve_with(matrix, factors, sides):
    """Solve (I − factor·matrix)·x = side for each factor, with a field that has its pattern."""
    d = len(matrix)
    problem = traced(
        lambda y: [sum(x * y[j] for j, x in enumerate(row) if x) for row in matrix.tolist()], d
    )

    @jax.jit
    def solve(factors, sides):
        dynamics = Dynamics(problem.ode, problem.times, jnp.zeros((len(factors), 0)))
        found = LinearSystems(problem.ode).factorise(
            lambda y: dynamics.slopes(factors, y), dynamics.y0, factors
        )
        return found.solve(sides.T).T, found.sound

    return solve(np.array(factors), sides)


@pytest.mark.parametrize(
    ("seed", "longest_plan"), [(0, 10**5), (1, 10**5), (2, 0), *(slow(x, 10**5) for x in (3, 4, 5))]
)
def test_random_sparse_systems_match_numpy(seed, longest_plan, monkeypatch):
    monkeypatch.setattr(elimination, "_MAX_OPERATIONS", longest_plan)
    rng = np.random.default_rng(seed)
    d, factors = rng.integers(4, 12), [0.01, 0.3, 1e4]
    matrix = rng.uniform(size=(d, d)) * (rng.uniform(size=(d, d)) < 0.3)
    matrix -= np.diag(matrix.sum(axis=0) + rng.uniform(size=d))
    sides = rng.normal(size=(3, d))
    found, sound = solve_with(matrix, factors, sides)
    truth = np.linalg.solve(np.eye(d) - np.multiply.outer(factors, matrix), sides[..., None])
    assert np.all(sound)
    assert_allclose(found, truth[..., 0], rtol=1e-9)


def test_a_small_pivot_is_reported_although_the_matrix_is_regular():
    matrix, factors = np.array([[1.0, -3], [3, 1]]), [0.5, 1 - 1e-13, 1.0, 2.0]
    found, sound = solve_with(matrix, factors, np.ones((4, 2)))
    assert_array_equal(sound, [True, False, False, True])
    assert_allclose(found[3], np.linalg.solve(np.eye(2) - 2 * matrix, np.ones(2)))
