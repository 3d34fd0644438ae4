"""The Carleman-weighted functional of all views: its terms, gradient, residual and Jacobian."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..experiment.geometry import Array
from . import terms
from .boundary import Boundary
from .layout import INNER
from .planes import Plane
from .recipe import Recipe
from .sparse import compressed, distributed, own_rows, stacked, times
from .unknowns import Unknowns


class AddedTerm(NamedTuple):
    """A user's term: half the square of a distributed residual of x."""

    name: str
    residual: Callable[[PETSc.Vec], PETSc.Vec]
    jacobian: Callable[[PETSc.Vec], PETSc.Mat]


class Functional:
    """J of the unknowns x. It is the sum of the planes' terms, the image's, and the `added` ones.

    `boundaries` and `recipes` have an entry for each view. `anchor` is the known part of W at the ghosted nodes. Every
    method is collective, and what is held takes its prescribed value, whatever x says.
    """

    def __init__(
        self, unknowns: Unknowns, planes: Sequence[Plane], boundaries: Sequence[Boundary], recipes: Sequence[Recipe]
    ) -> None:
        self.unknowns, self.planes, self.boundaries, self.recipes = unknowns, planes, boundaries, recipes
        self.layout, self.image, self.comm = unknowns.layout, unknowns.image, unknowns.comm
        self.added: list[AddedTerm] = []
        anchor, prescribed = np.zeros((2, *unknowns.free_nodes.shape))
        for boundary in boundaries:
            boundary.part.of(anchor)[..., : boundary.basis.modes] = boundary.take_anchor()
            boundary.part.of(prescribed)[..., : boundary.basis.modes] = boundary.values()
        self.anchor = self.layout.ghosted(anchor)
        self._held = np.nonzero(prescribed * ~unknowns.free_nodes)
        self._prescribed = prescribed[self._held]
        for plane in planes if recipes[0].background else ():
            plane.sites.calibrate(self.anchor)

    @property
    def names(self) -> list[str]:
        """Those of the terms, in the order in which a rank holds their residuals."""
        image = [term.name for term in self.image.terms] if self.image else []
        views = ["equation", *["coupling"] * bool(image), "boundary", "smoothing"]
        return [*views, *image, *(term.name for term in self.added)]

    def start(self, paper: bool = False) -> PETSc.Vec:
        """A new vector that interpolates the boundary values, with an empty image."""
        x = self.unknowns.dm.createGlobalVec()
        modes, *_ = self.unknowns.arrays(x).values()
        for boundary in self.boundaries:
            boundary.part.of(modes)[..., : boundary.basis.modes] = boundary.interpolant(boundary.values(), paper)
        return x

    def split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        """The values at the ghosted nodes of the planes, and at the owned cells of the image."""
        nodes, cells = self.unknowns.split(x)
        nodes[self._held] = self._prescribed
        return self.layout.ghosted(nodes), cells

    def linearised(self, nodes: Array) -> Iterator[tuple[Plane, terms.Linearised]]:
        """Each owned plane that has sites, with its system terms at these nodes."""
        for plane in self.planes:
            if len(plane.sites.x):
                yield plane, terms.Linearised(plane.sites, plane.system_terms, nodes, self.anchor)

    def _linear_terms(self) -> Iterator[terms.LinearTerm]:
        return (term for plane in self.planes for term in plane.linear_terms)

    def evaluate(self, x: PETSc.Vec, gradient: PETSc.Vec) -> dict[str, float]:
        """Returns each term of J(x), and sets the gradient of their sum."""
        (nodes, cells), values = self.split(x), dict.fromkeys(self.names, 0.0)
        by_nodes = np.zeros(nodes.shape)
        for _, system in self.linearised(nodes):
            residual = system.residual()
            system.add_transposed(residual, by_nodes)
            squares = np.einsum("nr,nr->r", residual, residual)
            for each in system.terms:
                values[each.name] += squares[each.rows].sum() / 2
        for term in self._linear_terms():
            residual = term.apply(nodes) - term.target
            term.add_transposed(residual, by_nodes)
            values[term.name] += np.vdot(residual, residual) / 2
        del nodes
        priors, by_cells = self.image.evaluate(cells) if self.image else ({}, cells)
        self.unknowns.join(self.layout.collected(by_nodes), by_cells, gradient)
        for added in self.added:
            vector = added.residual(x)
            added.jacobian(x).multTransposeAdd(vector, gradient, gradient)
            gradient.getArray()[...] *= self.unknowns.free
            values[added.name] = np.sum(vector.getArray(True) ** 2) / 2
        totals = self.comm.allreduce(np.array([*(values | priors).values()]))
        return dict(zip(values, totals.tolist(), strict=True))

    def residuals(self, x: PETSc.Vec) -> dict[str, Array]:
        """This rank's entries of each term's residual."""
        (nodes, cells), parts = self.split(x), defaultdict(list)
        for _, system in self.linearised(nodes):
            residual = system.residual()
            for each in system.terms:
                parts[each.name].append(residual[:, each.rows])
        for term in self._linear_terms():
            parts[term.name].append(term.apply(nodes) - term.target)
        for name, residual in self.image.residuals(cells).items() if self.image else ():
            parts[name].append(residual)
        for added in self.added:
            parts[added.name].append(added.residual(x).getArray(True).copy())
        return {name: np.concatenate([np.zeros(0), *(part.ravel() for part in parts[name])]) for name in self.names}

    def jacobians(self, x: PETSc.Vec) -> Iterator[tuple[str, sp.csr_array]]:
        """This rank's rows of each term's Jacobian by x, in the order of `residuals`."""
        (nodes, cells), layout, free = self.split(x), self.layout, self.unknowns.free
        to_nodes, to_cells = (distributed(rows, len(free), self.comm) for rows in self.unknowns.rows_by_x())
        numbers = layout.number(*layout.indices(ghosts=1))[..., None] * layout.block + np.arange(layout.block)
        width, parts = to_nodes.getSize()[0], defaultdict(list)
        for _, system in self.linearised(nodes):
            for name, entries in system.entries(numbers).items():
                parts[name].append(compressed(entries, width))
        for term in self._linear_terms():
            parts[term.name].append(compressed(term.entries(numbers), width))
        for name in self.names[: self.names.index("smoothing") + 1]:
            yield name, times(stacked(parts.pop(name, ()), width), to_nodes)
        for name, entries in self.image.entries(cells) if self.image else ():
            yield name, times(compressed(entries, to_cells.getSize()[0]), to_cells)
        to_nodes.destroy()
        to_cells.destroy()
        for added, matrix in zip(self.added, self.added_jacobians(x), strict=True):
            yield added.name, own_rows(matrix)
            matrix.destroy()

    def added_jacobians(self, x: PETSc.Vec) -> list[PETSc.Mat]:
        """New copies of the added terms' Jacobians, without the columns of what is held."""
        matrices = [added.jacobian(x).convert("aij", PETSc.Mat()) for added in self.added]
        for matrix in matrices:
            free = x.duplicate()
            free.setArray(self.unknowns.free.astype(float))
            matrix.diagonalScale(None, free)
            free.destroy()
        return matrices

    def gauss_newton_product(self, nodes: Array, change: Array) -> Array:
        """The Gauss-Newton matrix of the planes' terms at ghosted `nodes`, times a change of the owned ones."""
        change, product = self.layout.ghosted(change), np.zeros(nodes.shape)
        for _, system in self.linearised(nodes):
            system.add_transposed(system.tangent(change), product)
        for term in self._linear_terms():
            term.add_transposed(term.apply(change), product)
        del change
        return self.layout.collected(product)

    def sobolev(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """Returns the squared H1 norm of V, and sets the gradient of half of it by the free unknowns."""
        nodes, cells = self.split(x)
        total, by_nodes = 0.0, np.zeros(nodes.shape)
        for plane in self.planes:
            norm = terms.sobolev(plane.sites)
            differences = norm.apply(nodes)
            total += float(np.vdot(differences, differences))
            norm.add_transposed(differences, by_nodes)
        self.unknowns.join(self.layout.collected(by_nodes), 0 * cells, gradient)
        return self.comm.allreduce(total)

    def at_sites(self, nodes: Array, values: Callable[[terms.Linearised], Array], count: int) -> Array:
        """So many values of the system terms at each site, in an array over the owned nodes of the sites."""
        result = np.zeros((*nodes.shape[:3], count))
        for plane, system in self.linearised(nodes):
            plane.sites.at(result)[...] = values(system).reshape(*plane.sites.shape, count)
        return result[INNER]

    def destroy(self) -> None:
        self.unknowns.destroy()
        if self.image:
            self.image.layout.destroy()
        self.layout.destroy()
