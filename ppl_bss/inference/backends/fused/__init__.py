"""The fused CPU back end: the whole time loop in native code, with particles innermost.

`codegen` writes a plan's program as one LLVM function on a tile of particles, one particle to a vector
lane. `loop`, in Numba and the same for every model, calls it on each tile and does the weighting, summaries
and resampling, in `chunks` that threads can share. `driver` passes the arrays, in a `workspace`.
`cache` keeps the machine code of both, and `routine` calls the loop's, so that only a machine's first run
needs Numba.
"""
