"""The NumPyro plugin: an ODE inside a model, its likelihood, and propagating a model."""
