"""A PetscSF between the entries of an array that each rank holds, and those that it works on."""

from functools import cache, cached_property
from itertools import compress
from math import prod
from typing import cast
from weakref import ref

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..numerics.compiled import kernel

_FORESTS = MPI.Comm.Create_keyval()


@cache
def _unit(nbytes: int) -> MPI.Datatype:
    return MPI.BYTE.Create_contiguous(nbytes).Commit()


class Scatter:
    """Rank r holds the entries from `bounds[r]` to `bounds[r + 1]`, and this rank works on the `wanted`, which ascend.

    An entry is all of an array past its first axis, in any type. Every method is collective.
    """

    def __init__(self, bounds: Array, wanted: Array, comm: MPI.Comm) -> None:
        first, stop = bounds[comm.rank : comm.rank + 2]
        self._held, self._count = int(stop - first), len(wanted)
        self._local = slice(*np.searchsorted(wanted, [first, stop]))
        roots = wanted[self._local] - first
        run = len(roots) and roots[-1] - roots[0] == len(roots) - 1
        self._local_roots = slice(roots[0], roots[-1] + 1) if run else roots  # a slice needs no copy
        self._forest: PETSc.SF = None
        if comm.size > 1:
            free_unused(comm)  # they keep their buffers
            leaves = np.delete(np.arange(len(wanted), dtype=PETSc.IntType), self._local)
            owners = np.searchsorted(bounds, wanted[leaves], side="right") - 1
            roots = np.column_stack([owners, wanted[leaves] - bounds[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(self._held, leaves, roots)
            _forests(comm).append((ref(self), self._forest))

    def fetch(self, own: Array) -> Array:
        """The wanted entries, given those that this rank holds."""
        own, values = np.ascontiguousarray(own), np.empty((self._count, *own.shape[1:]), own.dtype)
        nbytes = own.itemsize * prod(own.shape[1:])
        if self._forest and nbytes:
            self._forest.bcastBegin(_unit(nbytes), own, values, MPI.REPLACE)
            self._forest.bcastEnd(_unit(nbytes), own, values, MPI.REPLACE)
        if isinstance(self._local_roots, slice):
            values[self._local] = own[self._local_roots]
        else:
            np.take(own, self._local_roots, axis=0, out=values[self._local], mode="clip")
        return values

    def add(self, values: Array, sums: Array | None = None) -> Array:
        """The transpose of `fetch`: for each entry that this rank holds, the sum of all ranks' values, plus `sums`.

        PETSc cannot add in single precision, so it gathers the values, and they are added here in the ranks' order.
        """
        shape, length = (self._held, *values.shape[1:]), prod(values.shape[1:])
        values = np.ascontiguousarray(values).reshape(self._count, length)
        sums = np.zeros((self._held, length), values.dtype) if sums is None else sums.reshape(self._held, length)
        sums[self._local_roots] += values[self._local]
        if self._forest and length:
            received = np.empty((len(self._shared_roots), length), values.dtype)
            self._forest.gatherBegin(_unit(length * values.itemsize), values, received)
            self._forest.gatherEnd(_unit(length * values.itemsize), values, received)
            _add_rows(sums, self._shared_roots, received)
        return sums.reshape(shape)

    @cached_property
    def _shared_roots(self) -> Array:
        """Each of this rank's entries, once for every other rank that wants it."""
        return np.repeat(np.arange(self._held), self._forest.computeDegree())


@kernel
def _add_rows(sums: Array, rows: Array, values: Array) -> None:
    for index, row in enumerate(rows):
        for column in range(values.shape[1]):
            sums[row, column] += values[index, column]


def _forests(comm: MPI.Comm) -> list[tuple[ref[Scatter], PETSc.SF]]:
    """Each forest on the communicator with its owner, in the order of their making."""
    if comm.Get_attr(_FORESTS) is None:
        comm.Set_attr(_FORESTS, [])
    return cast(list, comm.Get_attr(_FORESTS))


def free_unused(comm: MPI.Comm) -> None:
    """Destroys the forests that no rank uses any longer. Python drops them at different times on each. Collective."""
    forests = _forests(comm)
    used = np.array([owner() is not None for owner, _ in forests], dtype=bool)
    comm.Allreduce(MPI.IN_PLACE, used, MPI.LOR)
    for _, forest in compress(forests, ~used):
        forest.destroy()
    forests[:] = compress(forests, used)
