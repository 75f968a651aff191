"""How the default rule finds the moments. `integration/search.py` calls it.

rule.py        `Adaptive`, and the choice between grids and samples
solves.py      the budget, and the `Estimate` that every refinement gives in its `error_norm.py`
grids.py       which grids are tried, and for how long
products.py    products of Gauss rules: `product_grid.py`, with a `polynomial.py` in the
               functions of its `axes.py`. `even_grids.py` takes over for many periods
sampling.py    Sobol points, plain or moved to where they gain most. Each such `sample.py` has
               its `sums.py`
far_tails.py   what lies beyond the reach of either
tails.py       the errors that matter where a state has decayed, which `rough_tails.py` mends
"""
