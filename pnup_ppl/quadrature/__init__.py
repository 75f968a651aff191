"""Nodes and weights for independent standard variables. Nothing here knows of an ODE.

A quadrature rule replaces an expectation with a weighted sum, E[g(X)] ≈ Σᵢ wᵢ g(xᵢ).

Terms:
    standard variable: A scalar random variable without a location or a scale, such as N(0, 1) or
        Gamma(a, 1). `pnup_ppl.parameters` writes every prior as a function of independent ones.
    node: One point xᵢ, with a coordinate for each standard variable.
    rule: A way to choose the nodes and their weights wᵢ.
    normal score: The number z at which the standard normal distribution function Φ equals a given
        probability. Quantiles are asked for by z, because Φ(z) rounds to one in the upper tail.
    host: Ordinary Python, as opposed to the code that JAX traces and compiles.

Read the modules in this order:
    1. `gauss_nodes` turns a family of orthonormal polynomials into a Gauss rule in one variable.
    2. `variables` has the standard variables, and the classical polynomials of four of them.
    3. `constructed` has the variables whose polynomials must be computed. `interpolation`
       speeds up the quantiles of both kinds.
    4. `rules` combines variables into the public rules. `smolyak` serves its sparse grid, and
       `sobol` its quasi-random points.
    5. `host` lets all this NumPy code run inside `jit`, `grad` and `vmap`.
    6. `build` is the entry point, which checks a rule's size and returns its nodes.

A constant that is "chosen by judgement" has no derivation and no recorded measurement behind it.
"""
