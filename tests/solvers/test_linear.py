"""The linear systems of a Rosenbrock step, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnup_ppl.native import jets
from pnup_ppl.native.code import Code
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Workspace
from pnup_ppl.solvers.native_loop import elimination
from pnup_ppl.solvers.native_loop.functions import Functions
from pnup_ppl.solvers.native_loop.jacobians import group_columns
from pnup_ppl.solvers.native_loop.linear import LinearSystems
from pnup_ppl.solvers.native_loop.loop import Loop, Variant
from tests.support import slow
from tests.system.test_sparsity import traced

pytestmark = pytest.mark.usefixtures("x64")


def test_a_band_takes_three_derivatives_and_no_fill():
    band = abs(np.subtract.outer(*[np.arange(200)] * 2)) <= 1
    assert group_columns(band).max() == 2
    assert len(elimination.plan_elimination(band).rows) == band.sum()


def solve_with(matrix, factors, sides, transposed=False):
    """Solve (I − factor·matrix)·x = side for each factor, with a field that has its pattern."""
    d = len(matrix)
    problem = traced(
        lambda y: [sum(x * y[j] for j, x in enumerate(row) if x) for row in matrix.tolist()], d
    )
    code = Code(4, parts=jets.columns(1), has_adjoints=True)
    functions = Functions(code, problem.ode)
    systems = Loop(functions, Variant(direction=1, has_jumps=False)).systems
    hooks, factor = systems.compile()(), code.scratch(1)

    def main():
        functions.invariants.prepare()
        systems.factorise(factor[0])
        (systems.solve_transposed if transposed else systems.solve)()

    machine_code, workspace, n = compile_text(code.module(main)), Workspace(code), len(factors)
    workspace.give(hooks | functions.given(jax.tree.leaves(problem.ode)))
    workspace[factor][0, 0, :n], workspace[systems.vector][0, :, :n] = factors, sides.T
    workspace.run(machine_code)
    is_sound = workspace[LinearSystems.is_sound.cell(systems)][0, 0, :n] > 0
    return workspace[systems.vector][0, :, :n].T, is_sound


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
    assert_allclose(solve_with(matrix.T, factors, sides, True)[0], truth[..., 0], rtol=1e-9)


def test_a_small_pivot_is_reported_although_the_matrix_is_regular():
    matrix, factors = np.array([[1.0, -3], [3, 1]]), [0.5, 1 - 1e-13, 1.0, 2.0]
    found, sound = solve_with(matrix, factors, np.ones((4, 2)))
    assert_array_equal(sound, [True, False, False, True])
    assert_allclose(found[3], np.linalg.solve(np.eye(2) - 2 * matrix, np.ones(2)))
