"""The store returns the right nodes from any rounds, and copies no more than it must."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pnup_ppl.integration.adaptive.solution_store import SolutionStore

from pnup_ppl.integration.moments import is_broadcast_zero
from pnup_ppl.solvers.common.solutions import NodeSolutions

MEANS = np.arange(60.0).reshape(10, 3, 2)


def read(rows, *, whole=False):
    store = SolutionStore()
    for means in np.split(MEANS, [4, 5]):
        zeros = np.zeros(len(means), int)
        variances = np.broadcast_to(0.0, means.shape)
        solutions = NodeSolutions(means, variances, None, None, zeros, zeros, zeros, None)
        store.add(means[:, 0], solutions)
    return store.batch(np.array(rows), np.ones(len(rows)), whole=whole)


@pytest.mark.parametrize("rows", [[4], [5, 6, 7], [2, 3, 4, 5], [9, 0, 4, 9, 1]])
def test_it_returns_the_rows_in_the_order_asked_for(rows):
    batch = read(rows)
    assert_array_equal(batch.solutions.mean, MEANS[rows])
    assert_array_equal(batch.values, MEANS[rows, 0])
    assert batch.solutions.variance.shape == MEANS[rows].shape
    assert is_broadcast_zero(batch.solutions.variance)


def test_only_a_whole_batch_of_consecutive_rows_is_a_copy():
    assert np.shares_memory(read([5, 6]).solutions.mean, MEANS)
    assert not np.shares_memory(read([5, 6], whole=True).solutions.mean, MEANS)
