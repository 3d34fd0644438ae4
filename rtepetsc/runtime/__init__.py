"""Finding, starting and checking PETSc, MPI and BLAS; ranks, their failures, and the cache of compiled kernels."""

from . import hooks

hooks.cache_kernels()
hooks.end_ranks_together()
