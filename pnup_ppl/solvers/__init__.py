"""The ODE solvers. Each solves a batch of nodes, and knows nothing of how they were chosen.

A node is one value of the uncertain inputs. `filter_solvers.py` and `classical_solver.py` hold the
classes that users see, `scout_solver.py` the one that runs behind them, and `base.py` their shared
options. `ode_filter.py` chooses the code that runs a filter.

The scout and the adaptive `EK1` run in `native_loop/`. The filter is defined in `filter/`, which
runs its other variants in JAX, and `classical/` runs diffrax's solvers. All stand on `common/`.
`sensitivities/` gives the derivative of the scout's solutions, and so of an adaptive filter's.
`settling/` finds a steady state with the scout, and `measuring_scout.py` has it take peaks,
integrals and crossings. `scout_checks.py` holds a filter's solutions against the scout's.
`tallying_scout.py` counts the jumps whose times a variable moves.

Axes
----
The shapes in the type annotations use these letters:

    n   nodes
    m   uncertain inputs of one node
    d   states of the ODE
    T   output times
    J   declared jumps
    E   events
    q   derivatives that the filter models, which is its order
    b   independent blocks of states: one for `EK1`, and d for `EK0` and `DiagonalEK1`
    s   states in a block, so that s·b = d
    r   the rank of a block's covariance, q·s; in `triangular.py`, any number of rows

The letters i, j, k and c stand for any other size. As in jaxtyping, "#n" may also have length one,
and "*n" may be missing. Inside a compiled solve the node axis is last, so that XLA vectorises
across nodes. It is first in what a solver takes and returns.

Constants
---------
Each constant says where its value comes from. "By judgement" means that there is no derivation and
no recorded experiment behind the exact value. A test that is named beside such a constant covers
the situation that it is there for, but need not pin its value.

Speed
-----
Time any change to the operations of a step. XLA computes a cheap array anew wherever it is used, so
a rewrite that looks harmless can cost a factor of four. See `common.linalg.materialise`.
"""
