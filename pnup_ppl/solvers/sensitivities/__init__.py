"""The derivative of a solution, for all of our solvers that choose their own steps.

For a variable θ, the sensitivity S = ∂y/∂θ follows S′ = (∂f/∂y)·S + ∂f/∂θ. The scout solves for it
along with the state, in native code, and holds both to the tolerance. This folder tells JAX so.

Read the files in this order.

    rule.py            what JAX calls, and the choice between the two modes
    variation.py       the variables, and the derivatives of the kernel's tables
    forward.py         a column for each variable
    reverse.py         a run that leaves a tape, and one that goes back along it
    hidden_breaks.py   where a solver with fixed steps, or one of diffrax, needs this derivative too
"""
