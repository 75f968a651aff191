"""The adaptive EK1 as a step of the native loop. `solvers/filter/` defines and explains the method.

    method.py        the step: predict, linearise, calibrate, update
    start.py         the derivatives from which it starts after a break
    covariance.py    what a step needs of a covariance, and the dense one of `EK1`
    blocks.py        that of `SparseEK1`, with one block for each state
    triangular.py    the orthogonal triangularisation that both use
    saddle_point.py  the sparse linear system of the latter
    regrowth.py      the doubt about a state that grows back from below its tolerance
    outputs.py       the mean and the covariance at the output times
    smoother.py      or else what the smoother needs there

The loops over states are not unrolled, so the time to compile does not grow with the system.
"""
