"""Linear algebra for a batch of runs.

matrix     the `Matrix` interface that methods use, and its dense form
reduced    Newton's step on an active set, for any `Matrix`
sparse     the sparse forms of `Matrix`, and the choice of a solver for them
direct     sparse LU factors
iterative  Krylov methods, with multigrid if PyAMG is installed

The last three import SciPy, which is slow, so small dense problems never load them.
"""
