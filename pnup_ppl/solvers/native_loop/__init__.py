"""The scout and the adaptive EK1 in machine code. Each SIMD lane solves a node.

The classes here do not solve anything. Their methods run once, and write the instructions of a
kernel; see `native/code.py`. A model gets only the parts that it needs.

The scout has two methods. Every node starts with the explicit one, which watches for stiffness, and
a node that proves stiff goes on with the Rosenbrock method. Its derivatives come from the same
code, whose arrays then carry jets; see `native/jets.py`.

Read the files in this order.

    tables.py        all that a kernel is told of a batch
    solving.py       a plain call, with its jobs on the threads
    traced.py        a call inside a transformation, through `primitive.py` and `by_callback.py`
    kernel.py        the compiled loop of one model, and how Python or XLA runs it
    loop.py          the loop itself
    lanes.py         what all its parts know of each node
    functions.py     the user's functions, lowered or else left to `call_outs.py`
    field.py         the slope as the steps see it
    formulas.py      the two steps, with the weights of `runge_kutta.py` and `rosenbrock.py`
    linear.py        the linear systems of the latter, from `jacobians.py` and `elimination.py`
    filter/          the filter's step, which may take their place
    control.py       the tolerance, and the length of the steps
    columns.py       the tolerance of the derivatives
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
    passage.py       what a break does to the derivatives, with lags from `crossings.py`
    resting.py       the end of a solve that goes on until it is at rest
    outputs.py       the solution at the output times
    measures.py      or else its extremes, its integral and its crossings
    way_back.py      the reverse pass, along the records of `tape.py`
    at_nodes.py      a function of the solution at many nodes and times
    cache.py         the kernels that are kept

References:

    Curtis, Powell and Reid (1974). On the estimation of sparse Jacobian matrices.
    Hairer, Nørsett and Wanner (1993). Solving ordinary differential equations I, second edition.
    Hairer and Wanner (2002). Solving ordinary differential equations II, second revised edition.
    Markowitz (1957). The elimination form of the inverse and its application to linear programming.
    Serban and Recuero (2019). Sensitivity analysis for hybrid systems and systems with memory.
    Tsitouras (2011). Runge–Kutta pairs of order 5(4) satisfying only the first column simplifying
        assumption.
"""
