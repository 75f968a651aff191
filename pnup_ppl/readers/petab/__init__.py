"""PEtab problems: an SBML model, with tables of its experiments, data and parameters.

Read the files in this order. Only the first group needs the `petab` package.

    loading.py       the YAML file, and through `sheets.py` the rows of the tables
    version1.py      what those rows mean, also in `version2.py`, with formulas from `maths.py`
    consistency.py   whether their ids agree with the model

    tables.py        the problem as plain data, with `priors.py`
    protocol.py      its experiments as one ODE
    simulation.py    all of them solved as a batch, and observed through `batched.py`
    likelihood.py    that simulation with the `noise.py` of the measurements
    sites.py         the priors for NumPyro

    objective.py     what a fit minimises
    multistart.py    the local fits
    fit.py           their result, with `laplace.py` and `plots.py`

    scenario.py      the experiment that a forecast asks for
    forecast.py      that experiment as a `Mixture`
    problem.py       what users hold
"""
