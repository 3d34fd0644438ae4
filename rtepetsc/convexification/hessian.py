"""The matrix of the functional's second derivatives: assembled, or applied without storing it."""

from abc import ABC, abstractmethod
from types import SimpleNamespace
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..numerics.options import defaults
from .functional import Functional
from .image import Diagonals
from .options import PREFIX
from .planes import Plane
from .sparse import compressed, csr_arrays, distributed, own_rows
from .stencils import Kind, Stencils, diagonal_of
from .unknowns import OneView


class Factors(Protocol):
    """A preconditioner that is made from the same stencils as the matrix."""

    def factor(self, plane: Plane, stencil: Array) -> None: ...

    def take_image(self, matrix: Diagonals) -> None: ...


class Hessian(ABC):
    """`matrix` stays the same object from one x to the next."""

    matrix: PETSc.Mat

    def __init__(self, functional: Functional, upper_only: bool = True) -> None:
        self.functional, self.stencils = functional, Stencils(functional, upper_only)
        self.one_view = isinstance(functional.unknowns, OneView)
        self._priors: Diagonals = {}
        self._added: list[PETSc.Mat] = []

    def assemble(self, x: PETSc.Vec, kind: Kind, factors: Factors | None = None) -> None:
        """Brings the matrix, and any factors, up to date at x. Of the added terms the factors get only the diagonal."""
        functional, image = self.functional, self.functional.image
        nodes, cells = functional.split(x)
        if image:
            self._priors = image.mass() if kind == "sobolev" else image.hessian(cells, exact=kind == "newton")
        self._forget_added()
        self._added = [] if kind == "sobolev" else functional.added_jacobians(x)
        added = self._added_diagonal(x) if factors and self._added else {}
        on_nodes = next(iter(added.values()), None)  # the first part of x lies on the planes
        self._begin(nodes)
        for plane, stencil in self.stencils.of_planes(nodes, kind, self._priors if self.one_view else {}):
            self._store(plane, stencil)
            if factors:
                own = stencil[self.stencils.reach]
                if on_nodes is not None:
                    diagonal = diagonal_of(own[1:-1, 1:-1])
                    diagonal[..., : on_nodes.shape[-1]] += on_nodes[plane.sites.index, : len(diagonal)]
                factors.factor(plane, own)
        if factors and not self.one_view:
            on_cells = added["image"][..., 0] if added else 0.0
            factors.take_image(self._priors | {(0, 0, 0): self._priors[0, 0, 0] + on_cells})
        self._finish()

    def _added_diagonal(self, x: PETSc.Vec) -> dict[str, Array]:
        """The diagonal of the added terms' J^T J, by the parts of x."""
        diagonal = x.duplicate()
        diagonal.zeroEntries()
        for jacobian in self._added:
            squares = distributed(own_rows(jacobian) ** 2, x.getLocalSize(), self.functional.comm)
            ones = squares.createVecLeft()
            ones.set(1.0)
            squares.multTransposeAdd(ones, diagonal, diagonal)
            ones.destroy()
            squares.destroy()
        parts = {name: part.copy() for name, part in self.functional.unknowns.arrays(diagonal).items()}
        diagonal.destroy()
        return parts

    @abstractmethod
    def _begin(self, nodes: Array) -> None:
        """Called before the first plane, with the ghosted nodes."""

    @abstractmethod
    def _store(self, plane: Plane, stencil: Array) -> None:
        """Called with each owned plane's stencil."""

    @abstractmethod
    def _finish(self) -> None:
        """Called after the last plane."""

    def _forget_added(self) -> None:
        while self._added:
            self._added.pop().destroy()

    def destroy(self) -> None:
        self._forget_added()
        self.matrix.destroy()


class OnNodes(Hessian):
    """The matrix on the nodes of the planes, which is the whole matrix for one view with no added term.

    It holds the upper triangle in blocks, unless `storage` or the option -mat_type asks for baij or aij.
    """

    def __init__(self, functional: Functional, storage: str | None = None) -> None:
        layout = functional.layout
        self.matrix = self.on_nodes = matrix = PETSc.Mat().create(comm=layout.comm)
        matrix.setSizes(((int(np.prod(layout.owned)) * layout.block, None),) * 2, bsize=layout.block)
        matrix.setOptionsPrefix(PREFIX)
        matrix.setType(storage or "sbaij")
        if storage is None:
            matrix.setFromOptions()
        super().__init__(functional, upper_only="sbaij" in matrix.getType())
        # PETSc's unrolled kernel for blocks of 11 gives wrong products on several ranks (seen in 3.18 and 3.26).
        with defaults(mat_no_unroll=layout.block == 11), defaults(PREFIX, mat_no_unroll=layout.block == 11):
            self._preallocate()
        _declare_symmetric(matrix)

    def _columns(self, plane: Array, row: Array, column: Array) -> NDArray[np.int32]:
        """The numbers (nodes, steps) of the nodes that each node couples to, or -1."""
        number, steps = self.functional.layout.number, self.stencils.steps
        columns = np.stack([number(plane + p, row + k, column + i) for p, k, i in steps], axis=-1)
        return np.where(columns[..., :1] < 0, -1, columns).reshape(-1, len(steps))

    def _preallocate(self) -> None:
        layout = self.functional.layout
        columns = self._columns(*layout.indices())
        first = (layout.planes.start * layout.shape[1] + layout.rows.start) * layout.shape[2]
        near = ((columns >= first) & (columns < first + len(columns))).sum(axis=1)
        counts = near.clip(1), (columns >= 0).sum(axis=1) - near
        spread = layout.block if self.on_nodes.getType() in ("seqaij", "mpiaij") else 1
        self.on_nodes.setPreallocationNNZ([np.repeat(n * spread, spread).astype(PETSc.IntType) for n in counts])
        self._idle = (first + np.flatnonzero(columns[:, 0] < 0)).astype(PETSc.IntType)[:, None]

    def _begin(self, nodes: Array) -> None:
        if self.on_nodes.assembled:
            self.on_nodes.zeroEntries()

    def _store(self, plane: Plane, stencil: Array) -> None:
        layout, reach = self.functional.layout, self.stencils.reach
        planes = layout.planes.start + plane.sites.index + np.arange(-reach, reach + 1)[:, None, None]
        _, rows, across = layout.indices(ghosts=1)
        columns = self._columns(planes, rows[:, : stencil.shape[1]], across)
        self._insert(columns[:, :1].copy(), columns, stencil.reshape(len(columns), -1))

    def _finish(self) -> None:
        layout = self.functional.layout
        for idle in np.array_split(self._idle, layout.owned[0]):
            self._insert(idle, idle, np.tile(np.eye(layout.block).ravel(), (len(idle), 1)))
        self.on_nodes.assemble()

    def _insert(self, rows: NDArray[np.int32], columns: NDArray[np.int32], blocks: Array) -> None:
        if len(rows):
            self.on_nodes.setValuesBlockedRCV(rows, columns, blocks, PETSc.InsertMode.ADD_VALUES)


class OnUnknowns(OnNodes):
    """The matrix on x, as AIJ, for several views or added terms. It is a Galerkin product of that on the nodes."""

    def __init__(self, functional: Functional) -> None:
        super().__init__(functional, storage="aij")
        unknowns, comm = functional.unknowns, functional.comm
        free = unknowns.free
        self._to_nodes, self._to_cells = (distributed(rows, len(free), comm) for rows in unknowns.rows_by_x())
        first, width = self._to_nodes.getOwnershipRangeColumn()[0], self._to_nodes.getSize()[1]
        self._held = sp.diags_array(1.0 - free, offsets=first, shape=(len(free), width), format="csr")
        self.matrix = PETSc.Mat().create(comm=comm)
        self.matrix.setSizes(((len(free), width),) * 2)
        self.matrix.setOptionsPrefix(PREFIX)
        self.matrix.setType("aij")
        self.matrix.setUp()

    def _finish(self) -> None:
        super()._finish()
        image, comm = self.functional.image, self.functional.comm
        parts = [self.on_nodes.ptap(self._to_nodes), *(each.transposeMatMult(each) for each in self._added)]
        if image and not self.one_view:
            rows = compressed(image.rows_of(self._priors), self._to_cells.getSize()[0])
            on_cells = distributed(rows, rows.shape[0], comm)
            parts.append(on_cells.ptap(self._to_cells))
            on_cells.destroy()
        rows = sum(map(own_rows, parts), self._held)
        for part in parts:
            part.destroy()
        self.matrix.setPreallocationCSR(csr_arrays(rows))
        self.matrix.assemble()
        _declare_symmetric(self.matrix)

    def destroy(self) -> None:
        for matrix in self.on_nodes, self._to_nodes, self._to_cells:
            matrix.destroy()
        super().destroy()


class MatrixFree(Hessian):
    """The Gauss-Newton matrix as a product alone, which costs about as much as two evaluations of J."""

    def __init__(self, functional: Functional) -> None:
        super().__init__(functional)
        self._nodes = np.zeros(0)
        sizes = ((len(functional.unknowns.free), None),) * 2
        self.matrix = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=self._multiply), functional.comm)
        self.matrix.setUp()
        _declare_symmetric(self.matrix)

    def _begin(self, nodes: Array) -> None:
        self._nodes = nodes

    def _store(self, plane: Plane, stencil: Array) -> None:
        """The stencils serve only the factors."""

    def _finish(self) -> None:
        self.matrix.stateIncrease()

    def _multiply(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        functional, image, unknowns = self.functional, self.functional.image, self.functional.unknowns
        nodes, cells = unknowns.split(x)
        nodes = functional.gauss_newton_product(self._nodes, nodes)
        unknowns.join(nodes, image.product(self._priors, cells) if image else cells, y)
        np.copyto(y.getArray(), x.getArray(True), where=~unknowns.free)
        for jacobian in self._added:
            change = jacobian.createVecLeft()
            jacobian.mult(x, change)
            jacobian.multTransposeAdd(change, y, y)
            change.destroy()


def assembled(functional: Functional) -> Hessian:
    """A stored matrix, in the leanest form that the functional allows."""
    plain = isinstance(functional.unknowns, OneView) and not functional.added
    return OnNodes(functional) if plain else OnUnknowns(functional)


def _declare_symmetric(matrix: PETSc.Mat) -> None:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
