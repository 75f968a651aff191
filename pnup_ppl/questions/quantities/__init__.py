"""The distribution of something that is computed from a whole trajectory.

Every input is a function of standard normal *scores*, so every quantity is one too. That function
is a `Response`, and all that a quantity can tell follows from it. Read the folder in this order.

    response.py      what a response provides
    measures.py      peaks, integrals and crossings of the continuous solution
    catalogue.py     those that a result has taken, and those that a file holds
    derived.py       a user's function of the trajectory
    contrasts.py     two responses at the same scores, whose inputs `pairing.py` matches
    estimates.py     the draws of a response, and its moments and quantiles
    indices.py       its Sobol indices
    exceedance.py    the probability that it passes a level
    rare_events.py   the same where no draw does, by `subset_simulation.py` and `importance.py`

Values have the axes (n, T, k), as trajectories do. T is 1 unless the quantity runs over time.
"""
