"""A result with a closed form: y = y0·exp(−k·t), with one time repeated."""

import numpyro.distributions as dist

import pnup_ppl as pnup
from tests.support import FINE, decay

TS = [0, 0.5, 1, 1, 2]
PARAMS = {"k": dist.Gamma(25, 25)}


def propagate(y0=(1, 2), **options):
    return pnup.propagate(decay, y0, TS, PARAMS, **{"solver": FINE} | options)
