"""A dosing table, as one entry of `jumps`: boluses, infusions, resets and steady states.

A `Jump` can give a bolus, and nothing else that a table asks for. An infusion is a constant that
the solver adds to `f` between two listed times. A replacement puts a stored state in the place of
the present one, or adds it: either y0, or a steady state that `solvers/settling/` has found. A
covariate that changes is a function of the time, which the user's functions find in `params`.

All doses are entries of a few arrays, so the compiled program does not grow with their number.

    table.py          the rows of all subjects, as the reader leaves them
    sample_times.py   output times that know which doses at their own time they precede
    placing.py        where the rows and the outputs that share a time lie for the solver
    expansion.py      from the rows to every single dose of one solve
    curves.py         from the rows to functions of the time
    regimen.py        the record that those two fill
    modifiers.py      lag, bioavailability, rate and duration, which may depend on the parameters
    delivery.py       NONMEM's rules for when a dose arrives, and how much of it
    course.py         one subject's jumps, infusions and steady states, at given parameters
"""
