"""The cache of arrays stays within its bytes."""

import numpy as np

from pnup_ppl.core.array_cache import ArrayCache


def test_the_least_recently_used_array_goes_and_a_huge_one_is_not_kept():
    cache = ArrayCache(most_bytes=20)
    computed = []
    for key, size in zip("abacxab", [10, 10, 10, 10, 21, 10, 10], strict=True):
        array = cache.get(key, lambda k=key, n=size: computed.append(k) or np.zeros(n, np.uint8))
        assert not array.flags.writeable
    assert "".join(computed) == "abcxb"
