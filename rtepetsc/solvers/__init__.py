"""PETSc: the distributed grid, assembly, the preconditioner and the optimisers."""
