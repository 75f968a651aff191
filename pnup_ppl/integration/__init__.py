"""From the nodes of a rule to the moments of the mixture, with the policy for failed nodes.

Start with `method.py`, which is the paper's method. It takes a `Task`, which can solve the ODE at
any inputs, and returns a `GaussianMixture`. The nodes come from `fixed_rule.py`, or from the
default rule, whose steps `search.py` lists. The formulas for the moments are in `moments.py`. A
rule that is too large to keep in memory goes through `streaming.py`, and leaves only the sums of
`moment_sums.py`.

The default rule and all later questions share the solves of one `ensemble.py`, which also has the
two loops that refine an answer: one doubles the points, and one tightens the scout.

In array shapes, n counts the nodes, m the uncertain inputs, T the output times and d the states.
"""
