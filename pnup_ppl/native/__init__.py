"""A compiler for small scalar programs. It knows nothing of ODEs, and llvmlite enters only here.

    a JAX function ── lowering ──> graph of scalar operations ── Code ──> LLVM ──> machine code

Every number in the machine code is a vector with one *lane* for each of several problems.

Read the files in this order.

    graph.py          the operations
    lowering/         from a jaxpr to a graph; `refusal.py` says how it declines
    functions.py      exp, log and their kin, built in `elementary.py`, `special.py`, `series.py`
    derivatives.py    sparse forward differentiation
    jets.py           numbers that carry their derivatives through a whole program
    reverse.py        reverse differentiation
    invariants.py     the parts of a graph that need computing only once
    code.py           loops and branches for all lanes at once, over the memory in `arrays.py`
    emitter.py        their text for LLVM, from the rows of `instructions.py`
    packing.py        vectors for the calls of `exp` and its kin, in code that has one lane
    pausing.py        how that code waits for Python
    machine.py        from the text to machine code
    workspace.py      the memory on which it runs
    custom_call.py    how XLA runs it instead, by the layout in `call_frame.py`
"""
