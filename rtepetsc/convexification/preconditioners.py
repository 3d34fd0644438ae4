"""Preconditioners, of PETSc's type python, from the exact Cholesky factors of single planes.

No ray leaves its plane, so only the image links one plane to another. The factors need no communication, and the
iterations do not depend on the number of ranks.
"""

from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..numerics.cholesky import PlaneFactor
from ..numerics.compiled import kernel
from ..numerics.dissection import UPPER, factor_entries
from ..runtime.timing import Clock
from .functional import Functional
from .image import Diagonals
from .layout import Layout
from .options import PREFIX
from .planes import Plane
from .sparse import compressed, distributed
from .stencils import diagonal_of
from .unknowns import SeveralViews

IMAGE_RTOL, IMAGE_ITERATIONS = 3e-2, 2000
"""Those of conjugate gradients on the image that several views share."""
CORNERS = [0, 1, 3, 4]
"""The steps of UPPER from a site's own node to the four corners of its cell."""


class PlaneFactors:
    """The factors of this rank's planes, with so many unknowns at a node. They share one array."""

    def __init__(self, functional: Functional, block: int, clock: Clock) -> None:
        self.block, self.clock, fans = block, clock, functional.layout.fans
        self.shapes = {
            plane.sites.index: (int(fans[plane.view].rows[plane.number]) + 1, fans[plane.view].cells[0] + 1)
            for plane in functional.planes
        }
        self._factors: dict[int, PlaneFactor] = {}

    def _allocate(self) -> None:
        sizes = [factor_entries(*shape, self.block) for shape in self.shapes.values()]
        parts = np.split(np.empty(sum(sizes), np.float32), np.cumsum(sizes)[:-1])
        for (index, shape), values in zip(self.shapes.items(), parts, strict=True):
            self._factors[index] = PlaneFactor(*shape, self.block, values)

    def factor(self, index: int, stencil: Array) -> None:
        """Factors a plane from its ghosted stencil, with a shift if the matrix is singular to rounding."""
        with self.clock("factorisation"):
            if not self._factors:
                self._allocate()
            (rows, columns), block = self.shapes[index], self.block
            stencil = stencil[1 : rows + 1, 1 : columns + 1, :block, : len(UPPER), :block]
            for shift in 10.0 ** np.arange(-12, 1):
                if self._factors[index].factor(stencil):
                    return
                stencil = stencil.copy()
                diagonal = diagonal_of(stencil)
                diagonal += shift * diagonal.max(axis=(0, 1))
            self._factors[index].values[:] = np.nan

    def solve(self, index: int, plane: Array) -> None:
        """Overwrites the nodes (rows, columns, block) of a plane with the solution."""
        rows, columns = self.shapes[index]
        values = np.ascontiguousarray(plane[:rows, :columns])
        self._factors[index].solve(values.reshape(-1))
        plane[:rows, :columns] = values

    def release(self) -> None:
        self._factors.clear()


class Planes:
    """For one view: block Jacobi, where a block is the modes and the image of a plane.

    It leaves out only the prior between planes. In 2-D it is exact, and each rank factors the one plane.
    """

    def __init__(self, functional: Functional, clock: Clock) -> None:
        self.layout, self.clock = functional.layout, clock
        self.shared = self.layout.flat and self.layout.comm.size > 1
        self.factors = PlaneFactors(functional, self.layout.block, clock)

    def factor(self, plane: Plane, stencil: Array) -> None:
        self.factors.factor(plane.sites.index, _summed(self.layout, stencil, ghosts=1) if self.shared else stencil)

    def take_image(self, matrix: Diagonals) -> None:
        """The stencils of one view hold the image's matrix already."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        values = self.layout.array(y)
        with self.clock("triangular solves"):
            for index in self.factors.shapes:
                whole = _summed(self.layout, values[index], ghosts=0) if self.shared else values[index]
                self.factors.solve(index, whole)
                if self.shared:
                    values[index] = whole[self.layout.rows]

    def release(self) -> None:
        self.factors.release()


def _summed(layout: Layout, part: Array, ghosts: int) -> Array:
    """The whole of the one plane, from each rank's rows."""
    whole = np.zeros((layout.shape[1] + 2 * ghosts, *part.shape[1:]))
    whole[layout.rows.start : layout.rows.stop + 2 * ghosts] = part
    layout.comm.Allreduce(MPI.IN_PLACE, whole)
    return whole


class Schur:
    """For several views: the factors eliminate the modes, and conjugate gradients solve for the image.

    Let the planes' matrix be [[A, B^T], [B, C]] on the modes and the sites' m, P the sampling, and D the priors'.
    The Schur complement is D + P^T (C - B A^-1 B^T) P. Each product with it takes one solve on every plane.
    `ksp`, whose prefix ends in image_, solves with it under a Jacobi preconditioner. `iterations` counts its steps.
    """

    def __init__(self, functional: Functional, clock: Clock) -> None:
        assert isinstance(functional.unknowns, SeveralViews)
        self.unknowns, self.image, self.clock = functional.unknowns, functional.unknowns.image, clock
        self.factors = PlaneFactors(functional, functional.layout.block - 1, clock)
        self._coupling: dict[int, Array] = {}
        self._at_sites = np.zeros(functional.layout.owned)
        self._priors = PETSc.Mat()
        self._right, self._step = (self.image.layout.vector() for _ in range(2))
        sizes = (self._step.getSizes(),) * 2
        self._complement = (
            PETSc.Mat().createPython(sizes, SimpleNamespace(mult=self._multiply), functional.comm).setUp()
        )
        self.ksp, self.iterations = PETSc.KSP().create(functional.comm), 0
        self.ksp.setOptionsPrefix(f"{PREFIX}image_")
        self.ksp.setType("cg")
        self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self.ksp.setTolerances(rtol=IMAGE_RTOL, max_it=IMAGE_ITERATIONS)
        self.ksp.getPC().setType("jacobi")
        self.ksp.setFromOptions()

    def factor(self, plane: Plane, stencil: Array) -> None:
        index = plane.sites.index
        rows, columns = self.factors.shapes[index]
        self.factors.factor(index, stencil)
        self._coupling[index] = np.ascontiguousarray(stencil[1:rows, 1:columns, -1][:, :, CORNERS, :-1])
        self._at_sites[index, :rows] = stencil[1:-1, 1:-1, -1, 0, -1]

    def take_image(self, matrix: Diagonals) -> None:
        """Takes the priors' matrix. The modes follow most of a change in m, so C counts for little on the diagonal."""
        cells, held = self.image.layout, ~self.image.free
        following = 4 * self.factors.block
        diagonal = matrix[0, 0, 0] + held
        guess = diagonal + self.unknowns.gathered(self._at_sites) / following
        self._priors.destroy()
        self._priors, approximate = (
            distributed(compressed(rows, self._step.getSize()), held.size, cells.comm)
            for rows in (self.image.rows_of(matrix | {(0, 0, 0): each}) for each in (diagonal, guess))
        )
        self.ksp.setOperators(self._complement, approximate)
        approximate.destroy()

    def _multiply(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        at_sites = self.unknowns.sampled(x.getArray(True))
        product = self._at_sites * at_sites
        with self.clock("triangular solves"):
            for index, coupling in self._coupling.items():
                modes = np.zeros((*self.factors.shapes[index], self.factors.block))
                _add_to_corners(coupling, at_sites[index], modes)
                self.factors.solve(index, modes)
                _take_from_corners(coupling, modes, product[index])
        product = self.unknowns.gathered(product)
        self._priors.mult(x, y)
        y.getArray()[...] += product.reshape(-1)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        (given, _), (modes, cells) = (self.unknowns.arrays(each, each is x).values() for each in (x, y))
        at_sites = np.zeros(self._at_sites.shape)
        with self.clock("triangular solves"):
            for index, coupling in self._coupling.items():
                self.factors.solve(index, modes[index])
                _take_from_corners(coupling, modes[index], at_sites[index])
        self._right.setArray((cells[..., 0] + self.unknowns.gathered(at_sites)).reshape(-1))
        self.ksp.solve(self._right, self._step)
        self.iterations += self.ksp.getIterationNumber()
        cells[...] = self.image.layout.array(self._step, readonly=True)
        modes[...], at_sites = given, -self.unknowns.sampled(cells)
        with self.clock("triangular solves"):
            for index, coupling in self._coupling.items():
                _add_to_corners(coupling, at_sites[index], modes[index])
                self.factors.solve(index, modes[index])

    def release(self) -> None:
        self.factors.release()
        self._coupling.clear()

    def free(self) -> None:
        """Destroys its PETSc objects. PETSc would itself call a method named destroy."""
        for each in self.ksp, self._complement, self._priors, self._right, self._step:
            each.destroy()


@kernel
def _add_to_corners(coupling: Array, at_sites: Array, modes: Array) -> None:
    """modes += B^T at_sites, where `coupling` holds B as (rows, columns, corners, modes)."""
    for k, i in np.ndindex(coupling.shape[:2]):
        for corner in range(4):
            for mode in range(coupling.shape[3]):
                modes[k + corner // 2, i + corner % 2, mode] += coupling[k, i, corner, mode] * at_sites[k, i]


@kernel
def _take_from_corners(coupling: Array, modes: Array, at_sites: Array) -> None:
    """at_sites -= B modes."""
    for k, i in np.ndindex(coupling.shape[:2]):
        total = 0.0
        for corner in range(4):
            for mode in range(coupling.shape[3]):
                total += coupling[k, i, corner, mode] * modes[k + corner // 2, i + corner % 2, mode]
        at_sites[k, i] -= total
