"""Find the state that a system settles to before t0, for a `y0` that is a `SteadyState`.

A root finder would be quicker, but it cannot tell which equilibrium the system reaches, and a
conserved total leaves it a whole family of roots. So the scout follows the system from its start.
The state that it finds is appended to the node's inputs, and any solver goes on from there.

The steady states of a dosing regimen are found in the same way, and appended after that. They enter
the solve at their own times, as jumps, and their history is the period before that time.

Read the files in this order.

    settle.py        what a solver calls
    system.py        what the searches need of the system before t0
    totals.py        the states that nothing reads, which may grow for ever
    equilibrium.py   ever longer stretches, until nothing moves
    slow_modes.py    a last look for what moves too slowly to show in a slope
    periodic.py      period after period, with leaps over those that can be foreseen
    implicit.py      the derivative, by the implicit function theorem
"""
