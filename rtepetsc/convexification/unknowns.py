"""The vector x of the unknowns, and how it gives the values at the nodes of the planes and the cells of the image.

At a node of a plane the terms see the modes V and, last in the block, the image m at the node's site. Values that are
not `free` are held: x has entries for them, but nothing depends on those.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..experiment.pose import Pose
from .image import Image
from .layout import Layout
from .sampling import site_means
from .sites import Sites
from .sparse import compressed, distributed, own_rows, stacked, times
from .terms import Entries


class Unknowns(ABC):
    """`layouts` are those of the parts of x, by name. Arrays of nodes and of cells hold the owned ones."""

    dm: PETSc.DM
    layouts: dict[str, Layout]

    def __init__(self, layout: Layout, free: Array, image: Image | None) -> None:
        self.layout, self.free_nodes, self.image, self.comm = layout, free, image, layout.comm

    @property
    @abstractmethod
    def free(self) -> Array:
        """Which of this rank's entries of x are not held."""

    @abstractmethod
    def split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        """The nodes and the cells that x stands for, with zero for those that are held. Collective."""

    @abstractmethod
    def join(self, nodes: Array, cells: Array, x: PETSc.Vec) -> None:
        """Sets x to the transpose of `split`, applied to these. Collective."""

    @abstractmethod
    def rows_by_x(self) -> tuple[sp.csr_array, sp.csr_array]:
        """This rank's rows of the two matrices that `split` applies. Collective."""

    def arrays(self, x: PETSc.Vec, readonly: bool = False) -> dict[str, Array]:
        """Views of the owned parts of x, by the names of `layouts`."""
        values, arrays = x.getArray(readonly), {}
        for name, layout in self.layouts.items():
            count = int(np.prod(layout.owned)) * layout.block
            arrays[name], values = values[:count].reshape(*layout.owned, layout.block), values[count:]
        return arrays

    def _picking(self, places: Array, wanted: Array) -> sp.csr_array:
        """Rows that pick this rank's entries of x at these places, where they are `wanted`. Collective."""
        sizes = self.comm.allgather(len(self.free))
        columns = np.where(wanted, places + sum(sizes[: self.comm.rank]), -1)[..., None]
        return compressed(Entries(columns, np.ones(columns.shape)), sum(sizes))

    def destroy(self) -> None:  # noqa: B027
        """Frees the PETSc objects that it made."""


class OneView(Unknowns):
    """The image lives on the view's planes, at the sites, so that x is the array of nodes and its DM is a DMDA."""

    def __init__(self, layout: Layout, free: Array, image: Image | None) -> None:
        super().__init__(layout, free, image)
        self.dm, self.layouts = layout.da, {"unknowns": layout}

    @property
    def free(self) -> Array:
        return self.free_nodes.reshape(-1)

    def split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        nodes = self.layout.array(x, readonly=True) * self.free_nodes
        return nodes, nodes[..., -1].copy()

    def join(self, nodes: Array, cells: Array, x: PETSc.Vec) -> None:
        values = self.layout.array(x)
        values[...] = nodes
        if self.image:
            values[..., -1] += cells
        values *= self.free_nodes

    def rows_by_x(self) -> tuple[sp.csr_array, sp.csr_array]:
        places = np.arange(self.free_nodes.size).reshape(self.free_nodes.shape)
        return self._picking(places, self.free_nodes), self._picking(places[..., -1], self.free_nodes[..., -1])


class SeveralViews(Unknowns):
    """x holds the modes of all views and one image on the object's grid. Its DM is a composite of their two DMDAs.

    `sampling` takes the image's cells to the sites, with a row for each node.
    """

    image: Image

    def __init__(self, layout: Layout, free: Array, image: Image, planes: Sequence[tuple[Sites, Pose]]) -> None:
        super().__init__(layout, free, image)
        modes = layout.with_block(layout.block - 1)
        self.layouts = {"modes": modes, "image": image.layout}
        self.dm = PETSc.DMComposite().create(layout.comm)
        for name, part in self.layouts.items():
            part.da.setOptionsPrefix(f"{name}_")  # which names the fields for -pc_type fieldsplit
            self.dm.addDM(part.da)
        self.dm.setUp()
        self.sampling = self._sampling(planes)
        self._cells, self._sites = self.sampling.createVecs()

    def _sampling(self, planes: Sequence[tuple[Sites, Pose]]) -> PETSc.Mat:
        """A view's m is mu_a times the depth of its own prism, and the image's that of the object's."""
        layout, cells = self.layout, self.image.layout
        width, count = int(np.prod(cells.shape)), int(np.prod(layout.owned))
        numbers = np.pad(np.arange(count).reshape(layout.owned), 1)
        nodes = np.concatenate([np.zeros(0, int), *(sites.at(numbers).ravel() for sites, _ in planes)])
        means = (compressed(site_means(s, pose, cells), width) * (s.depth / self.image.depth) for s, pose in planes)
        to_nodes = sp.csr_array((np.ones(len(nodes)), (nodes, np.arange(len(nodes)))), shape=(count, len(nodes)))
        matrix = distributed((to_nodes @ stacked(means, width)).sorted_indices(), self.image.free.size, layout.comm)
        free = cells.vector(self.image.free[..., None])
        matrix.diagonalScale(None, free)
        free.destroy()
        return matrix

    @property
    def free(self) -> Array:
        return np.concatenate([self.free_nodes[..., :-1].reshape(-1), self.image.free.reshape(-1)])

    def sampled(self, cells: Array) -> Array:
        """The image at each node's site. Collective."""
        self._cells.setArray(cells.reshape(-1))
        self.sampling.mult(self._cells, self._sites)
        return self._sites.getArray(True).reshape(self.layout.owned).copy()

    def gathered(self, at_sites: Array) -> Array:
        """The transpose of `sampled`. Collective."""
        self._sites.setArray(at_sites.reshape(-1))
        self.sampling.multTranspose(self._sites, self._cells)
        return self._cells.getArray(True).reshape(self.image.free.shape).copy()

    def split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        parts = self.arrays(x, readonly=True)
        cells = parts["image"][..., 0] * self.image.free
        return np.concatenate([parts["modes"], self.sampled(cells)[..., None]], axis=-1) * self.free_nodes, cells

    def join(self, nodes: Array, cells: Array, x: PETSc.Vec) -> None:
        parts = self.arrays(x)
        parts["modes"][...] = nodes[..., :-1] * self.free_nodes[..., :-1]
        parts["image"][..., 0] = (cells + self.gathered(nodes[..., -1])) * self.image.free

    def rows_by_x(self) -> tuple[sp.csr_array, sp.csr_array]:
        free, block = self.free_nodes, self.layout.block
        count = free.size // block
        to_modes = self._picking(np.arange(count * (block - 1)), free[..., :-1].reshape(-1))
        to_cells = self._picking(count * (block - 1) + np.arange(self.image.free.size), self.image.free.reshape(-1))
        picking = distributed(to_cells, len(self.free), self.comm)
        to_sites = times(own_rows(self.sampling), picking)
        picking.destroy()
        modes_first = np.arange(count * block)
        order = np.column_stack([modes_first[:-count].reshape(count, -1), modes_first[-count:]])
        return stacked([to_modes, to_sites], to_modes.shape[1])[order.ravel()], to_cells

    def destroy(self) -> None:
        for each in self._cells, self._sites, self.sampling, self.dm, self.layouts["modes"]:
            each.destroy()
