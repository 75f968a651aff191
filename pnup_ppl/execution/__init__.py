"""Running one function over many nodes. Nothing here knows what the function computes.

Terms:
    node: One set of input values, and so one solve. Nodes do not depend on each other.
    kernel: The compiled function that solves a batch of nodes.
    chunk: The nodes of one call to the kernel.
    plain call: A call outside `jit`, `grad` and `vmap`. Only such a call can use threads, several
        devices, a cluster or a progress bar.

Read the modules in this order:
    1. `options` checks what the user has asked for.
    2. `chunks` splits the nodes into chunks, and `threads` runs those on all cores. Meanwhile
       `blas` holds back the threads of the linear algebra library, and `progress` counts solves.
       `exiting` keeps Python from exiting under a thread that still compiles.
    3. `cluster` sends work to a Dask cluster, whose workers then go through step 2.

The other four modules stand alone, and serve the kernels themselves. `compiling` gives XLA its
options, and `fusing` has it compile a step as one function. `forward_mode` gives a loop of unknown
length a gradient, and `linear_map` lets such a loop bring its own reverse pass.

A constant that is "chosen by judgement" has no derivation and no recorded measurement behind it.
"""
