"""The NumPyro plugin: an ODE inside a model, its likelihood, and propagating a model.

For `ode`, which solves inside a model, read these in order:

1. `primitive` is `ode` itself, and `path` is what it returns. `outcome` handles a bad solve.
2. `request` checks and traces its arguments, and with `plates` and `readings` finds those that
   differ by subject.
3. `observed` is the distribution of noisy data, and `observed_arguments` says what is observed.
   `observed_shapes` fits data, plates and masks to it, and `fenrir` has its formulas.

For `propagate_model`, which integrates over a model's latent sites, read these in order:

1. `propagation` is `propagate_model` itself, and `plan` has its steps.
2. `runs` runs the model without solving, and `dependence` reads from that what depends on what.
3. `origins` decides whether each site comes from its prior or from the `posterior`, and `evidence`
   warns where that choice ignores data. `datasets` finds the draws in ArviZ data.
4. `site_inputs` makes those sites the uncertain inputs. `conditional` handles the priors that
   depend on earlier sites.
5. `task` solves for all subjects at each node.
"""
