"""The derivative of a solution, for all of our solvers that choose their own steps.

JAX could differentiate a solver's loop by itself, but only in forward mode, and the control of the
steps would not see the derivative's error. So the derivative has a solve of its own, by the scout.

For a variable θ, the sensitivity S = ∂y/∂θ follows S′ = (∂f/∂y)·S + ∂f/∂θ. The derivative of one
step's formula, at a fixed step length, is that same formula for S (Hairer, Nørsett and Wanner,
1993, sections I.14 and II.6). Forward mode applies it to a column for each variable. Reverse mode
applies its transpose, from the last step to the first, which makes it a discrete adjoint. Unlike
the continuous adjoint, it never solves the ODE backward in time, where a decay would be unstable.

Read the files in this order.

    rule.py           what JAX calls, and the choice between the two modes
    variation.py      the variables, and the ODE at other values of them
    equations.py      the sensitivities as further columns of the state
    forward.py        their solve, and their tolerance
    crossing.py       what a jump or a switch does to them, also if its time moves
    coincidences.py   the same for several of those at one time
    reverse.py        the tape of steps, its checkpoints, and the way back

Each node is solved on its own, so n is 1 in the shapes of all but the first. There are k
directions, and with the state they make c = 1 + k columns.

References:
    Hairer, Nørsett and Wanner (1993). Solving ordinary differential equations I, second edition.
    Serban and Recuero (2019). Sensitivity analysis for hybrid systems and systems with memory.
"""
