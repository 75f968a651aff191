"""The scout and the adaptive EK1 in machine code, for plain calls. Each SIMD lane solves a node.

The classes here do not solve anything. Their methods run once, and write the instructions of a
kernel; see `native/code.py`. A model gets only the parts that it needs.

Read the files in this order.

    solving.py       what a solver calls: the tables of a batch, and its jobs on the threads
    kernel.py        the compiled loop of one model, and how a job runs it
    loop.py          the loop itself
    lanes.py         what all its parts know of each node
    functions.py     the user's functions, lowered or called out
    field.py         the slope as the steps see it
    formulas.py      the Runge–Kutta step and the Rosenbrock step
    linear.py        the linear systems of the latter, with a matrix from `jacobians.py`
    filter/          the filter's step, which may take their place
    control.py       the tolerance, and the length of the steps
    regrowth.py      the doubt about a state that grows back from below its tolerance
    lookout.py       smooth pulses between the ends of a step
    proxy.py         a polynomial that follows a function through a step
    choices.py       the comparisons in the user's functions, held fixed during a step
    switches.py      where those choices change
    sliding.py       a state that rests on such a threshold
    events.py        where an event fires
    firing.py        what it does there
    errors.py        what a break does to a filter's errors
    schedule.py      the jumps and doses of each node as a table
    jumps.py         the walk through that table
    outputs.py       the solution at the output times
    measures.py      or else its extremes, its integral and its crossings
    at_nodes.py      a function of the solution at many nodes and times
    cache.py         the kernels that are kept
"""
