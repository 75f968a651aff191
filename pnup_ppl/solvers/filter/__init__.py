"""The ODE filter: a Kalman filter that conditions a smooth prior on the ODE, step by step.

This is the solver of Yao, Tronarp and Bosch (2025), section 2. For y' = f(t, y), the filter tracks
x = (y, y', ..., y^(q)) as a Gaussian N(m, P). It starts from the exact derivatives with P = 0. Over
a step, the prior moves x to N(A·x, κ²·Q), where A is the paper's Φ. Each step then does this:

    predict     m⁻ = A·m                      P⁻ = A·P·Aᵀ + κ²·Q
    linearise   z = f(t, E₀·m⁻) − E₁·m⁻       H = E₁ − J·E₀
    update      S = H·P⁻·Hᵀ                   K = P⁻·Hᵀ·S⁻¹
                m = m⁻ + K·z                  P = P⁻ − K·S·Kᵀ

E₀ and E₁ pick y and y' out of x, and J is the Jacobian of f, its diagonal, or zero. The diffusion
κ² is calibrated from the residuals z. A smoother can then condition each time on the later steps.

The code differs from these formulas in two ways, both for the sake of rounding. It holds a square
root of P and never P itself. And it measures time in the current step h, so that derivative k is
stored as hᵏ·y^(k). The axis letters in the shapes are explained in `pnup_ppl.solvers`.

Read the files in this order.

One step
    belief.py           the Gaussian that the filter carries
    process.py          what a prior provides; `wiener.py` and `reverting.py` hold the priors
    stepper.py          `Stepper.step`, which calls the next four in turn
    predict.py          m⁻ and P⁻
    linearisation.py    J
    calibration.py      κ², and the estimate of a step's error
    update.py           m and P, through the factorisation in `triangular.py`

Many steps
    fixed_steps.py      steps along the grid of `grid.py`
    shared_grid.py      the simple and fast loop, in which all nodes take the same steps
    method.py           the filter within the general loop of `common/loop.py`, in which each node
                        has its own time; `common/adaptive_steps.py` chooses its adaptive steps

The output times
    slots.py            where a step that holds an output is stored
    filtering.py        the solution given the steps before each time
    smoothing.py        the solution given all steps
    joint.py            the smoother's errors at all times jointly, for a likelihood

`kernel.py` puts the parts together, and is the function that is compiled.

References:
    Bosch, Hennig and Tronarp (2021). Calibrated adaptive probabilistic ODE solvers.
    Bosch, Hennig and Tronarp (2023). Probabilistic exponential integrators.
    Hairer and Wanner (2002). Solving ordinary differential equations II, second revised edition.
    Krämer (2025). Adaptive probabilistic ODE solvers without adaptive memory requirements.
    Krämer, Bosch, Schmidt and Hennig (2022). Probabilistic ODE solutions in millions of dimensions.
    Krämer and Hennig (2020). Stable implementation of probabilistic ODE solvers.
    Schober, Särkkä and Hennig (2019). A probabilistic model for the numerical solution of initial
        value problems.
    Tronarp, Bosch and Hennig (2022). Fenrir: physics-enhanced regression for initial value
        problems.
    Tronarp, Kersting, Särkkä and Hennig (2019). Probabilistic solutions to ordinary differential
        equations as nonlinear Bayesian filtering: a new perspective.
    Tronarp, Särkkä and Hennig (2021). Bayesian ODE solvers: the maximum a posteriori estimate.
    Yao, Tronarp and Bosch (2025). Propagating model uncertainty through filtering-based
        probabilistic numerical ODE solvers.
"""
