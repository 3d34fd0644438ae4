"""Finding, starting and checking PETSc, MPI and BLAS; ranks, their failures, and the cache of compiled kernels."""

from . import failure

failure.end_ranks_together()
