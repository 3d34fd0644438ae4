"""A stack of planes on a DMDA: who owns which nodes, ghost values, and global numbers.

Arrays are indexed [plane, row, column, unknown]. Ranks own runs of planes or, if there is only one, runs of its rows.
Either way the split is along the slowest axis, so the global numbering is the same on any rank count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..distribution.slabs import Slabs, Window
from ..experiment.fan import Fan
from ..experiment.geometry import Array
from ..numerics.dissection import Index, factor_entries

INNER = (slice(1, -1),) * 3
"""The owned part of a ghosted array."""
OVERHEAD = 1 / 12
"""Beside its factor, a plane of any height costs about this part of the tallest, since its arrays are as large."""


def deal(costs: Array, ranks: int) -> Index:
    """The bounds of a run of items for each rank, such that the dearest run costs as little as it can.

    Every rank gets an item while items last. Those of the other ranks are numbered on past the last.
    """
    if len(costs) <= ranks:
        return np.arange(ranks + 1)
    total = np.concatenate([[0], np.cumsum(costs)])

    def filled_up_to(limit: float) -> Index:
        bounds = [0]
        for waiting in range(ranks - 1, -1, -1):
            stop = int(np.searchsorted(total, total[bounds[-1]] + limit, side="right")) - 1
            bounds.append(min(stop, len(costs) - waiting))
        return np.array(bounds)

    too_little, enough = int(costs.max()) - 1, int(total[-1])
    while enough - too_little > 1:
        limit = (too_little + enough) // 2
        if filled_up_to(limit)[-1] == len(costs):
            enough = limit
        else:
            too_little = limit
    return filled_up_to(enough)


def factor_sizes(fans: Sequence[Fan], block: int) -> Index:
    """The entries in the Cholesky factor of each plane of the fans."""
    return np.array([factor_entries(int(rows) + 1, fan.cells[0] + 1, block) for fan in fans for rows in fan.rows])


def deal_planes(fans: Sequence[Fan], block: int, ranks: int) -> Index:
    """The bounds of each rank's run of planes. A plane's work is about in proportion to its factor."""
    sizes = factor_sizes(fans, block)
    return deal(sizes + round(OVERHEAD * sizes.max()), ranks)


class Part(NamedTuple):
    """The nodes of one fan that a rank owns: these `rows` of these `planes`, which start at its owned plane `first`.

    The ranks of `comm` share the rows of one plane. Where a rank owns whole planes, it is alone in `comm`.
    """

    fan: Fan
    planes: slice
    rows: slice
    first: int
    comm: MPI.Comm

    @property
    def numbers(self) -> range:
        """Those of its planes in the fan."""
        return range(self.planes.start, self.planes.stop)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.numbers), self.rows.stop - self.rows.start, self.fan.cells[0] + 1

    def indices(self) -> tuple[Index, ...]:
        """The plane, row and column in the fan of each node, shaped to broadcast."""
        return np.ix_(np.array(self.numbers, int), np.arange(self.rows.start, self.rows.stop), np.arange(self.shape[2]))

    def of(self, owned: Array) -> Array:
        """A view of these nodes in an array of all the nodes that the rank owns."""
        planes, rows, columns = self.shape
        return owned[self.first : self.first + planes, :rows, :columns]


class Layout:
    """The planes of some fans, one fan after another, with `block` unknowns at a node.

    The DMDA is a box, and gives every rank a plane or a row. So some of its nodes lie past the end of their plane, or
    past the last plane. These take no part. `bounds` has the first plane of each rank, or its first row if `flat`.
    """

    def __init__(self, fans: Sequence[Fan], block: int, comm: MPI.Comm, bounds: Index | None = None) -> None:
        self.fans, self.block, self.comm = fans, block, comm
        self.starts = np.cumsum([0, *(len(fan.tilts) for fan in fans)])
        planes = int(self.starts[-1])
        rows = max(fan.cells[1] for fan in fans) + 1
        columns = max(fan.cells[0] for fan in fans) + 1
        self.size, self.flat = planes * rows * columns * block, planes == 1
        if bounds is None:
            bounds = deal(np.ones(rows, int), comm.size) if self.flat else deal_planes(fans, block, comm.size)
        self.bounds = bounds
        by_plane, by_row = ([1], np.diff(bounds)) if self.flat else (np.diff(bounds), [rows])
        self.shape = int(sum(by_plane)), int(sum(by_row)), columns
        self.da = PETSc.DMDA().create(
            sizes=self.shape[::-1],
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
        self.ghosted_shape = (*(n + 2 for n in self.owned), block)
        spare = np.full(self.shape[0] - planes, -1)
        self._last_row = np.concatenate([*(fan.rows for fan in fans), spare])
        self._last_column = np.concatenate([*(np.full(len(fan.rows), fan.cells[0]) for fan in fans), spare])
        self.parts = [self._part(fan, int(start)) for fan, start in zip(fans, self.starts, strict=False)]
        whole = (rows, columns, block) if self.flat else (planes, rows, columns, block)
        self.slabs = Slabs(whole, comm, bounds=bounds.clip(max=whole[0]))

    def _part(self, fan: Fan, start: int) -> Part:
        planes = np.clip([self.planes.start - start, self.planes.stop - start], 0, len(fan.tilts)).tolist()
        rows = np.clip([self.rows.start, self.rows.stop], 0, fan.cells[1] + 1).tolist()
        first = max(start - self.planes.start, 0)
        return Part(fan, slice(*planes), slice(*rows), first, self.comm if self.flat else MPI.COMM_SELF)

    def with_block(self, block: int) -> "Layout":
        """The same nodes on the same ranks, with another number of unknowns at each. The caller destroys it."""
        return Layout(self.fans, block, self.comm, self.bounds)

    def indices(self, ghosts: int = 0) -> tuple[Index, ...]:
        """Global plane, row and column of the owned nodes and so many ghosts, shaped to broadcast."""
        spans = (self.planes, self.rows, slice(0, self.shape[2]))
        return np.ix_(*(np.arange(span.start - ghosts, span.stop + ghosts) for span in spans))

    def number(self, plane: Index, row: Index, column: Index) -> NDArray[np.int32]:
        """The global number of each node, or -1 where there is none or it takes no part."""
        planes, rows, columns = self.shape
        nearest = np.clip(plane, 0, planes - 1)
        exists = (plane == nearest) & (row >= 0) & (row <= self._last_row[nearest])
        exists = exists & (column >= 0) & (column <= self._last_column[nearest])
        return np.where(exists, (plane * rows + row) * columns + column, -1).astype(PETSc.IntType)

    def vector(self, values: Array | float = 0.0) -> PETSc.Vec:
        """A new global vector, which the caller destroys."""
        vector = self.da.createGlobalVec()
        self.array(vector)[...] = values
        return vector

    def array(self, vector: PETSc.Vec, readonly: bool = False) -> Array:
        """A view of the owned values."""
        return vector.getArray(readonly).reshape(*self.owned, self.block)

    def slab(self, owned: Array) -> Array:
        """A view of this rank's part of `slabs`: its planes or rows, without those that only pad the DMDA."""
        return (owned[0] if self.flat else owned)[: self.slabs.local[0]]

    def whole_planes(self, owned: Array, start: int, stop: int) -> Array:
        """The planes from `start` to `stop`, whoever owns them. Collective, and each rank asks for its own."""
        if self.flat:
            return Window(self.slabs, 0, self.slabs.shape[0]).fetch(self.slab(owned))[None][start:stop]
        return Window(self.slabs, start, stop).fetch(self.slab(owned))

    def ghosted(self, owned: Array) -> Array:
        """A copy of the owned values with one layer of ghosts, which are zero outside the grid. Collective."""
        ghosted = np.zeros(self.ghosted_shape)
        whole, local = self._wrapped(np.ascontiguousarray(owned, float), ghosted)
        self.da.globalToLocal(whole, local)
        whole.destroy()
        local.destroy()
        return ghosted

    def collected(self, ghosted: Array) -> Array:
        """At the owned nodes, the sum of all ranks' ghosted contributions: the transpose of `ghosted`."""
        owned = np.zeros((*self.owned, self.block))
        whole, local = self._wrapped(owned, ghosted)
        self.da.localToGlobal(local, whole, PETSc.InsertMode.ADD_VALUES)
        whole.destroy()
        local.destroy()
        return owned

    def _wrapped(self, owned: Array, ghosted: Array) -> tuple[PETSc.Vec, PETSc.Vec]:
        """A global and a local vector that share the memory of these arrays."""
        sizes = owned.size, int(np.prod(self.shape)) * self.block
        whole = PETSc.Vec().createWithArray(owned.reshape(-1), sizes, self.block, self.comm)
        return whole, PETSc.Vec().createWithArray(ghosted.reshape(-1), bsize=self.block, comm=PETSc.COMM_SELF)

    def destroy(self) -> None:
        self.da.destroy()
