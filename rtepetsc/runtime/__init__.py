"""Finding, starting and checking PETSc, MPI and BLAS."""
