"""A compiler for small scalar programs. It knows nothing of ODEs, and llvmlite enters only here.

    a JAX function ── lowering ──> graph of scalar operations ── Code ──> LLVM ──> machine code

Every number in the machine code is a vector with one *lane* for each of several problems.
"""
