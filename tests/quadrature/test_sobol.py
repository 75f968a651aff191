"""Runs of Sobol points are SciPy's, whichever were asked for before."""

import numpy as np
from numpy.testing import assert_array_equal
from scipy import special, stats

from pnup_ppl.quadrature.sobol import sobol_run


def test_a_run_is_that_part_of_the_seeds_sequence():
    for seed, stream in [([0, 0], 1), ([0, 1], 1), ([0, 0], 2)]:
        corners = stats.qmc.Sobol(3, rng=np.random.default_rng([stream, *seed])).random(256)
        truth = special.ndtri(corners + 0.5**31)
        for start, stop in [(128, 256), (0, 100), (64, 128), (128, 256)]:
            run = sobol_run(start, stop, 3, np.array(seed, np.uint32), stream)
            assert_array_equal(run, truth[start:stop])
