"""Draws that grow in place keep their order and their earlier rows."""

import numpy as np
from numpy.testing import assert_array_equal
from pnup_ppl.questions.draws.growing import GrowingDraws


def test_dropped_draws_leave_no_gaps_also_beyond_the_reserved_room():
    solved = []

    def solve(start, stop, out):
        solved.append((start, stop))
        kept = np.arange(start, stop, dtype=float)[1::2]
        out[: len(kept)] = kept[:, None, None]
        return kept[:, None]

    store = GrowingDraws(1, (2, 3), np.dtype(float))
    early = store.first(8192, solve)
    for draws, size in [(store.first(n, solve), n) for n in (65536, 4096)] + [(early, 8192)]:
        assert_array_equal(draws.values[:, 0], np.arange(1, size, 2))
        assert_array_equal(draws.trajectories[:, 1, 2], np.arange(1, size, 2))
        assert not draws.trajectories.flags.writeable
    assert solved == [(0, 4096), (4096, 8192), (8192, 16384), (16384, 32768), (32768, 65536)]
