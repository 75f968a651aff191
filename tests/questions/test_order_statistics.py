"""The quantiles of a growing sample are NumPy's, however the windows fare."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pnup_ppl.questions.order_statistics import SampleQuantiles

LEVELS = {
    "tails": [0.025, 0.975],
    "unsorted": [0.9, 0.5, 0.1, 0.5],
    "beyond the draws": [1e-7, 1 - 1e-7],
    "many": np.arange(1, 200) / 200,
}


def awkward_columns(n):
    rng = np.random.default_rng(0)
    z = rng.standard_normal(n)
    columns = [
        z,
        1e9 + z,
        np.full(n, 0.1),
        np.maximum(z, 0),
        rng.choice([-1.0, 1.0], n),
        np.round(z, 1),
        rng.standard_cauchy(n),
        np.sort(z),  # The pilot sample then says nothing of the rest.
        -np.sort(z),
        np.where(np.arange(n) == n // 3, np.nan, z),
    ]
    return np.stack(columns, axis=1).reshape(n, 5, 2)


def assert_matches_numpy(sample, q, sizes):
    q = np.asarray(q)
    quantiles = SampleQuantiles(q)
    for size in sizes:
        draws = sample[:size]
        exact = draws.astype(float)
        parts = [np.quantile(x, q, axis=0, method="hazen") for x in np.array_split(exact, 4)]
        whole = np.quantile(exact, q, axis=0, method="hazen")
        summary = quantiles.of_parts(draws, 4)
        assert_allclose(summary.quantiles, parts, rtol=1e-10, atol=1e-12)
        assert_allclose(summary.std, (exact - exact[0]).std(axis=0), rtol=1e-10)
        assert_allclose(quantiles.of_whole(draws), whole, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize(
    "sizes", [(4096, 8192, 16384), (4001, 7950, 16001), (4, 5, 11)], ids=["all", "dropped", "few"]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_awkward_columns(levels, sizes, dtype):
    assert_matches_numpy(awkward_columns(sizes[-1]).astype(dtype), LEVELS[levels], sizes)


@pytest.mark.parametrize("levels", ["tails", "many"])
def test_a_sample_wide_enough_for_groups_and_threads(levels):
    sample = np.random.default_rng(0).lognormal(size=(4096, 100, 3))
    assert_matches_numpy(sample, LEVELS[levels], (2048, 4096))


def test_the_whole_needs_no_parts():
    found = SampleQuantiles(np.array([0.25, 0.5])).of_whole(np.arange(10.0)[::-1, None])
    assert_allclose(found, [[2.0], [4.5]])
