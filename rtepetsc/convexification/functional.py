"""The Carleman-weighted functional on a distributed fan: its value, gradient, residual and Jacobian."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..experiment.fan import Images
from ..experiment.fields import evaluate
from ..experiment.geometry import Array, Grid, lattice, midpoints
from ..experiment.medium import Medium
from ..experiment.quadrature import difference_derivative, gauss, spectral_derivative, trapezoid
from ..experiment.scattering import Scattering
from . import schemes
from .basis import Basis
from .boundary import Boundary
from .layout import INNER
from .priors import Neighbour, Prior
from .recipe import Recipe
from .sites import Sites, State
from .system import Angles, System

FIRM = 1e3
"""Where exact boundary values are asked for and some readings are absent, the stiffness of the others."""


def _angles(medium: Medium, basis: Basis, recipe: Recipe, grid: Grid) -> Angles:
    if recipe.quadrature == "trapezoid":
        count = max(round(2 * medium.d / grid.spacing[0]), recipe.modes) + 1
        rule = trapezoid(medium.centre + np.linspace(-medium.d, medium.d, count))
        return Angles(basis, rule, difference_derivative(rule[0]))
    rule = gauss(medium.d, recipe.modes + medium.kernel_nodes, centre=medium.centre)
    return Angles(basis, rule, spectral_derivative(rule[0]), basis.balance() if recipe.balanced else None)


class Functional:
    """J of the unknowns (V, m) at the nodes; Recipe gives the formula. Those where `free` is false never change."""

    def __init__(self, boundary: Boundary, recipe: Recipe) -> None:
        self.boundary, self.recipe = boundary, recipe
        self.medium, self.layout = medium, layout = boundary.medium, boundary.layout
        self.comm, fan, basis = layout.comm, layout.fan, boundary.basis
        self.scheme = getattr(schemes, recipe.scheme)(fan.grid.spacing)
        self.anchor = self._ghosted(self.boundary.anchor)[..., : recipe.modes]
        angles = _angles(medium, basis, recipe, fan.grid)
        volumes = fan.widths / (fan.widths @ fan.rows * fan.cells[0])
        self.planes = range(layout.planes.start, layout.planes.stop)
        self.sites = [Sites(medium, layout, self.scheme, angles, recipe, p, volumes[p]) for p in self.planes]
        if recipe.background:
            for sites in self.sites:
                sites.calibrate(self.anchor)
        self.free = self._ghosted(self._free()) > 0
        self._volumes, depth = volumes, medium.domain.depth
        shape, spacing = self.free.shape[1:3], fan.grid.spacing / depth
        self.priors = [Prior(shape, spacing, recipe.variation, recipe.image_smoothing) for _ in self.planes]
        self.bounds = recipe.lower * depth, recipe.upper * depth
        first, second = self.scheme.first * depth, self.scheme.second * depth**2 * np.sqrt(spacing[0] * spacing[-1])
        self.gram = first.T @ first + np.diag(self.scheme.jet[0])
        self.roughness = recipe.smoothing / medium.d * (first.T @ first + second.T @ second)
        self.springs = [self._springs(grams) / np.sqrt(spacing[0] * spacing[-1]) for grams in boundary.grams]

    def _ghosted(self, owned: Array) -> Array:
        """Owned values of the first few unknowns, as a ghosted array of all of them."""
        vector = self.layout.vector(np.pad(owned, [(0, 0)] * 3 + [(0, self.recipe.block - owned.shape[-1])]))
        ghosted = self.layout.ghosted(vector)
        vector.destroy()
        return ghosted

    def _free(self) -> Array:
        layout, recipe = self.layout, self.recipe
        plane, row, _ = layout.indices()
        free = np.zeros((*(n + 2 for n in layout.owned), recipe.block))
        held = self.boundary.whole & np.isinf(recipe.stiffness)
        free[INNER][..., : recipe.modes] = ((row > 0) & (row <= layout.fan.rows[plane]) & ~held)[..., None]
        for sites in self.sites if recipe.tie else []:
            clear = evaluate(recipe.clear or 0.0, sites.x).reshape(sites.shape)
            sites.at(free)[..., -1] = clear == 0
        return free[INNER]

    def _springs(self, grams: Array) -> Array:
        """The Hessians of the misfit at boundary nodes. A gain moves W along the constant function's modes."""
        recipe, constant = self.recipe, self.boundary.constant
        if np.isinf(recipe.stiffness):
            return FIRM * grams * (grams != np.eye(recipe.modes)).any(axis=(1, 2), keepdims=True) / self.medium.d
        flat = grams @ constant / np.sqrt(grams @ constant @ constant).clip(1e-300)[:, None]
        slack = recipe.stiffness - min(recipe.gain_stiffness, recipe.stiffness)
        return (recipe.stiffness * grams - slack * flat[:, :, None] * flat[:, None]) / self.medium.d

    def start(self, paper: bool = False) -> PETSc.Vec:
        """A new vector that interpolates the boundary values, with an empty image."""
        x = self.layout.vector()
        self.layout.array(x)[..., : self.recipe.modes] = self.boundary.interpolant(paper)
        return x

    def states(self, nodes: Array) -> Iterator[tuple[int, State]]:
        """The index among the owned planes, and the state, of each that has sites."""
        for index, sites in enumerate(self.sites):
            if len(sites.x):
                yield index, State(sites, nodes, self.anchor)

    def neighbours(self, nodes: Array, index: int) -> tuple[list[int], list[Neighbour]]:
        """The steps to the planes next to an owned one, and their images. A link weighs as its thinner plane does."""
        fan, plane = self.layout.fan, self.planes[index]
        steps = [step for step in (-1, 1) if 0 <= plane + step < len(fan.tilts)]
        y = fan.grid.edges[-1][self.layout.rows, None] + np.zeros(self.layout.shape[2])
        others = []
        for step in steps:
            here, there = (fan.points(0.0, y, fan.tilts[p])[..., 1] for p in (plane, plane + step))
            share = min(self._volumes[plane + step] / self._volumes[plane], 1.0)
            nearness = self.medium.domain.depth / abs(here - there)
            others.append(Neighbour(nodes[index + 1 + step, 1:-1, 1:-1, -1], nearness, share))
        return steps, others

    def excess(self, image: Array) -> Array:
        """How far the image lies beyond its bounds."""
        return image - image.clip(*self.bounds)

    def evaluate(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """Returns J(x), and sets the gradient."""
        nodes, modes = self.layout.ghosted(x), self.recipe.modes
        total, slope = 0.0, np.zeros_like(nodes)
        for _, state in self.states(nodes):
            residual = state.residual
            smooth = state.sites.volume * np.tensordot(self.roughness, state.values, axes=1)
            total += (np.vdot(residual, residual) + np.vdot(smooth, state.values)) / 2
            local = state.pull_back(residual)
            local[..., :modes] += smooth
            state.sites.spread(local, slope)
        for index, sites in enumerate(self.sites):
            measured = self.boundary.measured[index]
            misfit = nodes[INNER][index, measured, :modes] - self.boundary.values[index, measured]
            pull = sites.volume * np.einsum("nab,nb->na", self.springs[index], misfit)
            total += np.vdot(pull, misfit) / 2
            slope[INNER][index, measured, :modes] += pull
            if self.recipe.tie:
                image = nodes[index + 1, :, :, -1]
                within, between, push = self.priors[index].cost(image, self.neighbours(nodes, index)[1])
                excess = self.excess(image[1:-1, 1:-1])
                push[1:-1, 1:-1] += 2 * self.recipe.wall * excess
                total += sites.volume * (within + between / 2 + self.recipe.wall * np.vdot(excess, excess))
                slope[index + 1, :, :, -1] += sites.volume * push
        self.layout.collect(slope * self.free, gradient)
        return self.comm.allreduce(total)

    def sobolev(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """Returns the squared H1 norm of V, and sets the gradient of half of it by the free unknowns."""
        nodes = self.layout.ghosted(x)
        total, slope = 0.0, np.zeros_like(nodes)
        for sites in self.sites:
            values = sites.around(nodes[..., : self.recipe.modes])
            weighted = sites.volume * np.tensordot(self.gram, values, axes=1)
            total += np.vdot(weighted, values)
            sites.spread(weighted, slope)
        self.layout.collect(slope * self.free, gradient)
        return self.comm.allreduce(total)

    def residual(self, x: PETSc.Vec) -> PETSc.Vec:
        """A new vector of the weighted residual, each site's at its own node. Half its square is J less penalties."""
        nodes = self.layout.ghosted(x)
        values = np.zeros_like(nodes)
        for _, state in self.states(nodes):
            state.sites.at(values)[...] = state.residual.reshape(*state.sites.shape, -1)
        return self.layout.vector(values[INNER])

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        """A new sparse matrix of the residual's derivatives by the free unknowns."""
        layout, count = self.layout, len(self.scheme.offsets)
        matrix = PETSc.Mat().createBAIJ((x.getSizes(),) * 2, layout.block, nnz=(count, count), comm=self.comm)
        numbers = layout.number(*layout.indices(ghosts=1))
        for _, state in self.states(layout.ghosted(x)):
            columns = state.sites.around(numbers).T
            blocks = state.jacobian(self.free).reshape(len(columns), -1)
            matrix.setValuesBlockedRCV(columns[:, :1].copy(), columns.copy(), blocks)
        matrix.assemble()
        return matrix

    def least_singular_value(self) -> float:
        """The least singular value, relative to the largest, of the matrix that multiplies dW/dy in the residual.

        That is D_N of (3.28), with a further row for (3.48) if there is an image. The value is the least over a
        lattice of points, or zero if a determinant changes sign among them, since it then vanishes in between.
        """
        grid = self.layout.fan.grid
        x = lattice(Grid(grid.domain, (24, 4, 12) if grid.domain.dim == 3 else (48, 24)).edges)
        x, modes = x.reshape(-1, grid.domain.dim), self.recipe.modes
        angles = _angles(self.medium, self.boundary.basis, replace(self.recipe, balanced=False), grid)
        system = System(angles, Scattering(), x, np.zeros(len(x)), (0, -1))
        matrices = system.jacobian(np.zeros((3, len(x), modes)))[-1, :, : self.recipe.block]
        values = np.linalg.svd(matrices, compute_uv=False)
        signs = 0 if self.recipe.tie else np.linalg.slogdet(matrices)[0]
        return float((values[:, -1] / values[:, 0]).min()) if np.ptp(signs) == 0 else 0.0

    def absorption(self, x: PETSc.Vec) -> Array:
        """mu_a (planes, rows, columns) at the site of each owned node: the image if there is one, or else (3.48)."""
        nodes = self.layout.ghosted(x)
        if self.recipe.tie:
            return nodes[INNER][..., -1] / self.medium.domain.depth
        values = np.zeros(nodes.shape[:3])
        for _, state in self.states(nodes):
            state.sites.at(values)[...] = state.outputs[:, -1].reshape(state.sites.shape)
        return values[INNER]

    def images(self, x: PETSc.Vec) -> Images:
        """mu_a on the cells of the owned planes. In 2-D the first rank gets the one plane."""
        fan, values = self.layout.fan, self.absorption(x)
        if self.layout.shape[0] == 1:
            strips = self.comm.gather(values)
            if strips is None:
                return {}
            values = np.concatenate(strips, axis=1)
        planes = zip(self.planes, values, strict=True)
        if not self.scheme.margin:
            return {p: plane[: fan.rows[p], :-1].copy() for p, plane in planes}
        inner = {p: np.pad(plane[1:-1, 1:-1], 1, mode="edge") for p, plane in planes}
        cells = {p: midpoints(midpoints(plane).T).T for p, plane in inner.items()}
        return {p: plane for p, plane in cells.items() if len(fan.tilts) == 1 or 0 < p < len(fan.tilts) - 1}
