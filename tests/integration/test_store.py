import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pnup_ppl.integration.store import FIRST_DRAWS, Store


def test_each_doubling_is_filled_once_and_earlier_rows_stay():
    runs = []

    def fill(start, stop, out):
        runs.append((start, stop))
        kept = np.arange(start, stop)[np.arange(start, stop) % 3 > 0]
        out[: len(kept), 0] = kept
        return kept

    store = Store((1,), float, fill)
    first, _ = store.first(FIRST_DRAWS)
    results, numbers = store.first(16 * FIRST_DRAWS)
    assert [stop // FIRST_DRAWS for _, stop in runs] == [1, 2, 4, 8, 16]
    assert_array_equal(results[:, 0], numbers)
    assert_array_equal(numbers, [i for i in range(16 * FIRST_DRAWS) if i % 3])
    assert_array_equal(store.first(FIRST_DRAWS)[0], first)
    assert len(runs) == 5
    with pytest.raises(ValueError, match="read-only"):
        results[0] = 0
