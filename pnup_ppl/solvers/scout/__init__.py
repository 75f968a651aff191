"""The scout: a solver without a covariance, for the many solves that need none.

It has two methods. Every node starts with the explicit one, which watches for stiffness. A node
that proves stiff goes on with the Rosenbrock method.

This folder defines both, and runs them inside a JAX transformation. There they use the filter's
loop, `common/loop.py`, and its control of the steps. `native_loop/` runs them in a plain call.

Read the files in this order.

    method.py        the scout within that loop, and the test for stiffness
    formula.py       what a step takes and gives, and `equations.py` what it asks of the ODE
    runge_kutta.py   the explicit step
    rosenbrock.py    the step for stiff problems
    linear.py        that step's Jacobian and linear systems, using their sparsity
    elimination.py   the plan of a sparse LU decomposition
    dense_output.py  the solution at the output times within a step
    kernel.py        the functions that are compiled

References:
    Curtis, Powell and Reid (1974). On the estimation of sparse Jacobian matrices.
    Hairer, Nørsett and Wanner (1993). Solving ordinary differential equations I, second edition.
    Hairer and Wanner (2002). Solving ordinary differential equations II, second revised edition.
    Markowitz (1957). The elimination form of the inverse and its application to linear programming.
    Tsitouras (2011). Runge–Kutta pairs of order 5(4) satisfying only the first column simplifying
        assumption.
"""
