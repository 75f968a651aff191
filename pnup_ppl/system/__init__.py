"""Turn the user's `f`, `y0`, `ts`, `params` and jumps into a checked problem for a solver.

Nothing is compiled here. The user's functions are traced anew on every call, so the time that this
folder takes is added to every call. Read it in this order:

1. `problem` is the record that comes out. Its main parts are in `ode` and `times`.
2. `definition` builds that record, and `calling` explains the errors in the user's functions.
   `tracing` keeps their traces up to date, and true to a 32-bit program.
3. `jumps`, `events` and `steady_state` hold what the user declares beside `f`, and `changes` reads
   what the first two add to the state. `dates` reads times that are given as dates, and `calendar`
   turns them into days. `dosing/` holds a whole regimen of doses, which is one entry of `jumps`.
   `actions` names what can happen at the time of a jump.
4. `inspection` reads from a traced field where it is not smooth, `pulses` where it can have a
   narrow pulse, and `branches` whether it jumps with the state. `indices` finds its indices that
   are out of bounds. They walk through JAX's equations with the helpers in `jaxprs` and
   `dependence`.
5. `varying` serves NumPyro models, where the values that differ from node to node are not marked
   as priors and must be found in the trace.

For the solvers, `sparsity` reads the pattern of the Jacobian off the traced field, and `node_last`
evaluates that field at many nodes at once.
"""
