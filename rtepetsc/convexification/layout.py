"""The DMDA of a fan: who owns which nodes, ghost values, and global numbers.

Arrays are indexed [plane, row, column, unknown]. Ranks own runs of planes or, in 2-D, runs of rows. Either way the
split is along the slowest axis, so the global numbering is the same on any rank count.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..experiment.fan import Fan
from ..experiment.geometry import Array

INNER = (slice(1, -1),) * 3
"""The owned part of a ghosted array."""


def useful_ranks(fan: Fan, size: int) -> int:
    """How many of `size` ranks can be given nodes."""
    return min(size, len(fan.tilts) if len(fan.tilts) > 1 else fan.cells[1] // 2)


class Layout:
    """Nodes with `block` unknowns each. Those past the end of a short plane exist, but take no part."""

    def __init__(self, fan: Fan, block: int, comm: MPI.Comm) -> None:
        self.fan, self.block, self.comm = fan, block, comm
        self.shape = planes, rows, columns = len(fan.tilts), fan.cells[1] + 1, fan.cells[0] + 1
        by_plane = np.diff(fan.split(comm.size)) if planes > 1 else [1]
        by_row = [rows] if planes > 1 else np.diff(np.arange(comm.size + 1) * rows // comm.size)
        self.da = PETSc.DMDA().create(
            sizes=(columns, rows, planes),
            dof=block,
            proc_sizes=(1, len(by_row), len(by_plane)),
            ownership_ranges=([columns], list(by_row), list(by_plane)),
            boundary_type=(PETSc.DM.BoundaryType.GHOSTED,) * 3,
            stencil_type=PETSc.DMDA.StencilType.BOX,
            stencil_width=1,
            comm=comm,
        )
        _, self.rows, self.planes = (slice(*span) for span in self.da.getRanges())
        self.owned = (self.planes.stop - self.planes.start, self.rows.stop - self.rows.start, columns)
        self._local = self.da.createLocalVec()
        self._ghosted = (*(n + 2 for n in self.owned), block)

    def indices(self, ghosts: int = 0) -> tuple[NDArray[np.int64], ...]:
        """Global plane, row and column of the owned nodes and so many ghosts, shaped to broadcast."""
        spans = (self.planes, self.rows, slice(0, self.shape[2]))
        return np.ix_(*(np.arange(span.start - ghosts, span.stop + ghosts) for span in spans))

    def number(self, plane: NDArray[np.int64], row: NDArray[np.int64], column: NDArray[np.int64]) -> NDArray[np.int32]:
        """The global number of each node, or -1 where there is none or it takes no part."""
        planes, rows, columns = self.shape
        exists = (plane >= 0) & (plane < planes) & (column >= 0) & (column < columns) & (row >= 0)
        exists = exists & (row <= self.fan.rows[np.clip(plane, 0, planes - 1)])
        return np.where(exists, (plane * rows + row) * columns + column, -1).astype(PETSc.IntType)

    def vector(self, values: Array | float = 0.0) -> PETSc.Vec:
        """A new global vector, which the caller destroys."""
        vector = self.da.createGlobalVec()
        self.array(vector)[...] = values
        return vector

    def array(self, vector: PETSc.Vec, readonly: bool = False) -> Array:
        """A view of the owned values."""
        return vector.getArray(readonly).reshape(*self.owned, self.block)

    def ghosted(self, vector: PETSc.Vec) -> Array:
        """A copy of the owned values with one layer of ghosts, which are zero outside the grid."""
        self._local.zeroEntries()
        self.da.globalToLocal(vector, self._local)
        return self._local.getArray(True).reshape(self._ghosted).copy()

    def collect(self, ghosted: Array, vector: PETSc.Vec) -> None:
        """Sets the vector to the sum of all ranks' ghosted contributions."""
        self._local.getArray()[:] = ghosted.ravel()
        vector.zeroEntries()
        self.da.localToGlobal(self._local, vector, PETSc.InsertMode.ADD_VALUES)

    def destroy(self) -> None:
        self._local.destroy()
        self.da.destroy()
