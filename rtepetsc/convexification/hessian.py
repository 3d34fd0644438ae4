"""Second derivatives of the functional, assembled plane by plane into a symmetric block matrix."""

from collections.abc import Callable
from itertools import product
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..experiment.geometry import Array
from ..numerics.dissection import UPPER
from ..numerics.options import defaults
from .blocks import add_products
from .functional import Functional
from .priors import OFFSETS
from .sites import State

Kind = Literal["gauss-newton", "newton", "sobolev"]
"""Which matrix: J^T J with the penalties, the exact Hessian, or the Gram matrix of the H1 inner product."""


class Hessian:
    """`matrix` holds the upper triangle in blocks. The option -mat_type baij or aij stores all of it.

    A plane's part is first summed in a stencil, an array [plane, row, column, unknown, step, unknown] over the
    ghosted nodes of that plane and, if the scheme reaches them, of the planes next to it.
    """

    def __init__(self, functional: Functional) -> None:
        self.functional, layout = functional, functional.layout
        self.matrix = matrix = PETSc.Mat().create(comm=layout.comm)
        matrix.setSizes(((int(np.prod(layout.owned)) * layout.block, None),) * 2, bsize=layout.block)
        matrix.setType("sbaij")
        matrix.setFromOptions()
        self._steps = self._choose_steps(upper_only="sbaij" in matrix.getType())
        self._reach = int(functional.scheme.couples_planes)
        self._pairs = np.array(
            [
                (i, j, self._reach + here[0], *here[1:], self._steps[step])
                for (i, here), (j, there) in product(enumerate(functional.scheme.offsets), repeat=2)
                if (step := tuple(np.subtract(there, here))) in self._steps
            ]
        )
        # PETSc's unrolled kernel for blocks of 11 gives wrong products on several ranks (seen in 3.18 and 3.26).
        with defaults(mat_no_unroll=layout.block == 11):
            self._preallocate()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def _choose_steps(self, upper_only: bool) -> dict[tuple[int, ...], int]:
        functional = self.functional
        steps = [(0, k, i) for k, i in UPPER]
        steps += [tuple(np.subtract(*pair)) for pair in product(functional.scheme.offsets, repeat=2)]
        if functional.recipe.tie and functional.layout.shape[0] > 1:
            steps.append((1, 0, 0))
        steps += [(-p, -k, -i) for p, k, i in steps]
        kept = [step for step in dict.fromkeys(steps) if not upper_only or step >= (0, 0, 0)]
        return {step: index for index, step in enumerate(kept)}

    def _columns(self, plane: Array, row: Array, column: Array) -> NDArray[np.int32]:
        """The numbers (..., steps) of the nodes that each node couples to, or -1."""
        number = self.functional.layout.number
        columns = np.stack([number(plane + p, row + k, column + i) for p, k, i in self._steps], axis=-1)
        return np.where(columns[..., :1] < 0, -1, columns)

    def _preallocate(self) -> None:
        layout = self.functional.layout
        columns = self._columns(*layout.indices()).reshape(-1, len(self._steps))
        self._first = (layout.planes.start * layout.shape[1] + layout.rows.start) * layout.shape[2]
        near = ((columns >= self._first) & (columns < self._first + len(columns))).sum(axis=1)
        counts = near.clip(1), (columns >= 0).sum(axis=1) - near
        spread = layout.block if self.matrix.getType() in ("seqaij", "mpiaij") else 1
        self.matrix.setPreallocationNNZ([np.repeat(n * spread, spread).astype(PETSc.IntType) for n in counts])
        self._idle = (self._first + np.flatnonzero(columns[:, 0] < 0)).astype(PETSc.IntType)[:, None]

    def assemble(self, x: PETSc.Vec, kind: Kind, visit: Callable[[int, Array], None] | None = None) -> None:
        """Fills the matrix at x. `visit` is shown each owned plane's index and its stencil [row, column, ...]."""
        functional, layout = self.functional, self.functional.layout
        nodes, block = layout.ghosted(x), layout.block
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        stencil = np.empty((1 + 2 * self._reach, *nodes.shape[1:], len(self._steps), block))
        _, row, column = layout.indices(ghosts=1)
        for index, sites in enumerate(functional.sites):
            stencil[...] = 0
            if len(sites.x):
                self._add_sites(State(sites, nodes, functional.anchor), kind, stencil)
            self._add_nodes(nodes, index, kind, stencil[self._reach])
            if visit:
                visit(index, stencil[self._reach])
            plane = functional.planes[index] + np.arange(-self._reach, self._reach + 1)[:, None, None]
            columns = self._columns(plane, row, column).reshape(-1, len(self._steps))
            self._insert(columns[:, :1].copy(), columns, stencil.reshape(len(columns), -1))
        for idle in np.array_split(self._idle, len(functional.sites)):
            self._insert(idle, idle, np.tile(np.eye(block).ravel(), (len(idle), 1)))
        self.matrix.assemble()

    def _insert(self, rows: NDArray[np.int32], columns: NDArray[np.int32], blocks: Array) -> None:
        if len(rows):
            self.matrix.setValuesBlockedRCV(rows, columns, blocks, PETSc.InsertMode.ADD_VALUES)

    def _add_sites(self, state: State, kind: Kind, stencil: Array) -> None:
        functional, sites = self.functional, state.sites
        scheme, modes = sites.scheme, sites.modes
        free = sites.around(functional.free[..., :modes])
        form = sites.volume * (functional.gram if kind == "sobolev" else functional.roughness)
        jacobian = state.jacobian(functional.free & (kind != "sobolev"))
        pairs = self._pairs + np.array([0, 0, 0, *sites.corner[1:], 0])
        add_products(jacobian, form, free, pairs, sites.shape[1], stencil)
        if kind == "newton":
            value, curvature = scheme.jet[0], state.curvature()
            for i, j, plane, *_, step in self._pairs:
                target = sites.within(stencil[plane], scheme.offsets[i])[:, :, :modes, step, :modes]
                target += (value[i] * value[j] * (free[i] & free[j])[:, None] * curvature).reshape(target.shape)

    def _add_nodes(self, nodes: Array, index: int, kind: Kind, stencil: Array) -> None:
        """Adds the boundary misfit and the priors, and a unit diagonal for each unknown that is held."""
        functional = self.functional
        free, volume, modes = functional.free[index + 1], functional.sites[index].volume, functional.recipe.modes
        diagonal = stencil[1:-1, 1:-1, :, 0]
        np.einsum("kirr->kir", diagonal)[...] += ~free[1:-1, 1:-1]
        if kind == "sobolev":
            np.einsum("kirr->kir", diagonal)[..., modes:] += volume
            return
        diagonal[functional.boundary.measured[index], :modes, :modes] += volume * functional.springs[index]
        if not functional.recipe.tie:
            return
        image, free, entries = nodes[index + 1, :, :, -1], free[..., -1], stencil[:, :, -1, :, -1]
        planes, neighbours = functional.neighbours(nodes, index)
        prior = functional.priors[index]
        blocks, links = prior.hessian(image, neighbours, 1.0 if kind == "newton" else 0.8)
        (k, i), movable = np.divmod(prior.cells, image.shape[1]), free.ravel()[prior.cells]
        for (one, here), (other, there) in product(enumerate(OFFSETS), repeat=2):
            if (step := self._steps.get((0, *(there - here)))) is not None:
                entries[k[one], i[one], step] += volume * blocks[one, other] * (movable[one] & movable[other])
        inner = (slice(1, -1),) * 2
        entries[inner][..., 0] += 2 * volume * functional.recipe.wall * (functional.excess(image[inner]) != 0)
        for plane, link in zip(planes, links, strict=True):
            if (plane, 0, 0) in self._steps:
                both = (free & functional.free[index + 1 + plane, :, :, -1])[inner]
                entries[inner][..., self._steps[plane, 0, 0]] -= volume * link.reshape(both.shape) * both

    def destroy(self) -> None:
        self.matrix.destroy()
