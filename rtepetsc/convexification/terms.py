"""The terms of J that belong to a view, on one of its planes. priors.py has those of the image.

Lengths are in units of the prism's depth b - a, and the modes are scaled to the root mean square of ln u over the
sources. V is the unknown part of W, and m is mu_a times the depth. A term is half the square of its residual.
Arrays of nodes are ghosted, and blocks.py says what a stencil is.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..experiment.geometry import Array
from ..numerics.dissection import Index
from .blocks import add_form, add_products, by_nodes
from .boundary import Boundary
from .layout import INNER
from .recipe import Recipe
from .sites import Sites

FIRM = 1e3
"""Where exact boundary values are asked for and some readings are absent, the stiffness of the others."""


class Entries(NamedTuple):
    """A Jacobian by rows: both arrays have the residual's shape, and a last axis over the entries of a row."""

    columns: Index
    values: Array


class SystemTerm(NamedTuple):
    """The mean over the prism of the Carleman weight times |scale r|^2, where r is some `rows` of (R, mu_a - m)."""

    name: str
    rows: slice
    scale: float


def equation(sites: Sites) -> SystemTerm:
    """The paper's functional (4.7): exp(2 lambda (y - b)) |R(W)|^2, where R(W) = 0 is the system (3.26)."""
    return SystemTerm("equation", slice(0, sites.modes), sites.depth * np.sqrt(2 * sites.medium.d))


def coupling(sites: Sites, weight: float) -> SystemTerm:
    """exp(2 lambda (y - b)) weight (a(W) - mu_s - m)^2, which ties the image m to the attenuation (3.48)."""
    return SystemTerm("coupling", slice(sites.modes, sites.modes + 1), sites.depth * np.sqrt(weight))


class Linearised:
    """The system terms of a plane at given nodes. They are worked on together, since one evaluation serves both."""

    def __init__(self, sites: Sites, terms: Sequence[SystemTerm], nodes: Array, anchor: Array) -> None:
        self.sites, self.terms, self._nodes = sites, terms, nodes
        self.system, self.jet = sites.system(), sites.jet(nodes) + sites.jet(anchor)
        scales = np.concatenate([np.full(term.rows.stop - term.rows.start, term.scale) for term in terms])
        self._weights = np.sqrt(2 * sites.volume * sites.carleman)[:, None] * scales
        self._has_image = len(scales) > sites.modes

    def outputs(self) -> Array:
        return self.sites.outputs(self.system, self.jet)

    def residual(self) -> Array:
        """Of all the terms, with shape (sites, block)."""
        return self._weighted(self.outputs(), self._nodes)

    def tangent(self, change: Array) -> Array:
        """The derivative of the residual along a change of the nodes."""
        return self._weighted(self.system.tangent(self.jet, self.sites.jet(change)), change)

    def _weighted(self, outputs: Array, nodes: Array) -> Array:
        if not self._has_image:
            return self._weights * outputs[:, :-1]
        outputs[:, -1] -= self.sites.at(nodes)[..., -1].ravel() / self.sites.depth
        return self._weights * outputs

    def _factors(self, residual: Array) -> Array:
        """The derivative of half the squared residual by the outputs."""
        return self._weights * residual if self._has_image else np.pad(self._weights * residual, [(0, 0), (0, 1)])

    def add_transposed(self, residual: Array, nodes: Array) -> None:
        """Adds the transpose of the Jacobian times a residual to the nodes."""
        factors, sites = self._factors(residual), self.sites
        sites.spread(np.tensordot(sites.scheme.jet.T, self.system.gradient(self.jet, factors), axes=1), nodes)
        if self._has_image:
            sites.at(nodes)[..., -1] -= factors[:, -1].reshape(sites.shape) / sites.depth

    def _chain(self) -> tuple[Array, Array, Array, float]:
        """The factors of the Jacobian by the nodes, as `by_nodes` takes them."""
        return self.system.jacobian(self.jet), self.sites.scheme.jet, self._weights, -1 / self.sites.depth

    def entries(self, numbers: Index) -> dict[str, Entries]:
        """Each term's Jacobian, given the global number of each unknown at the nodes."""
        values = by_nodes(*self._chain())
        columns = self.sites.around(numbers).swapaxes(0, 1).reshape(len(values), 1, -1)
        columns = np.broadcast_to(columns, values.shape)
        return {term.name: Entries(columns[:, term.rows], values[:, term.rows]) for term in self.terms}

    def add_hessian(self, pairs: Index, stencil: Array, exact: bool) -> None:
        """Adds the Gauss-Newton matrix and, if `exact`, the curvature of the scattering term."""
        sites, modes = self.sites, self.sites.modes
        add_products(*self._chain(), pairs, sites.shape[1], stencil)
        if exact:
            value, curvature = sites.scheme.jet[0], self.system.curvature(self.jet, self._factors(self.residual()))
            for i, j, plane, *_, step in pairs:
                target = sites.within(stencil[plane], sites.scheme.offsets[i])[:, :, :modes, step, :modes]
                target += value[i] * value[j] * curvature.reshape(target.shape)


class LinearTerm(ABC):
    """A term whose residual is A V - `target`."""

    name: str
    target: Array | float = 0.0

    @abstractmethod
    def apply(self, nodes: Array) -> Array:
        """A V."""

    @abstractmethod
    def add_transposed(self, residual: Array, nodes: Array) -> None:
        """Adds A^T times a residual to the nodes."""

    @abstractmethod
    def entries(self, numbers: Index) -> Entries:
        """A, given the global number of each unknown at the nodes."""

    @abstractmethod
    def add_hessian(self, pairs: Index, stencil: Array) -> None:
        """Adds A^T A to the stencil."""


class Differences(LinearTerm):
    """Half the mean over the prism of the squares of some `rows` of differences (rows, offsets) of each mode."""

    def __init__(self, name: str, sites: Sites, rows: Array) -> None:
        self.name, self.sites = name, sites
        self._rows = np.sqrt(sites.volume) * np.linalg.qr(rows, mode="r")  # as few rows as have the same squares

    def apply(self, nodes: Array) -> Array:
        return np.tensordot(self._rows, self.sites.around(nodes[..., : self.sites.modes]), axes=1)

    def add_transposed(self, residual: Array, nodes: Array) -> None:
        self.sites.spread(np.tensordot(self._rows.T, residual, axes=1), nodes)

    def entries(self, numbers: Index) -> Entries:
        columns = np.moveaxis(self.sites.around(numbers[..., : self.sites.modes]), 0, -1)
        return Entries(*np.broadcast_arrays(columns, self._rows[:, None, None]))

    def add_hessian(self, pairs: Index, stencil: Array) -> None:
        add_form(self._rows.T @ self._rows, self.sites.modes, pairs, *self.sites.shape, stencil)


def _cell_area(sites: Sites) -> float:
    return sites.across[0] * sites.up[-1] / sites.depth**2


def smoothing(sites: Sites, weight: float) -> Differences:
    """weight (|grad V|^2 + h^2 |D^2 V|^2). The paper has no such term, and keeps W in the ball (4.1) instead."""
    first = sites.scheme.first * sites.depth
    second = sites.scheme.second * sites.depth**2 * np.sqrt(_cell_area(sites))
    return Differences("smoothing", sites, np.sqrt(weight / sites.medium.d) * np.vstack([first, second]))


def sobolev(sites: Sites) -> Differences:
    """Half the squared H1 norm of V. It is no term of J, but the metric of gradient descent."""
    value = np.diag(np.sqrt(sites.scheme.jet[0]))
    return Differences("sobolev", sites, np.vstack([sites.scheme.first * sites.depth, value]))


class BoundaryMisfit(LinearTerm):
    """The mean over the top and sides of stiffness |V - data|^2. It relaxes the boundary condition (3.23).

    Absent readings have no weight.
    A detector's gain moves W along the modes of a constant, so that direction is softer.
    """

    name = "boundary"

    def __init__(self, sites: Sites, boundary: Boundary, recipe: Recipe) -> None:
        plane = sites.index - boundary.part.first
        first, count = boundary.measured[:plane].sum(), boundary.measured[plane].sum()
        self._nodes, self._modes = (sites.index, *np.nonzero(boundary.measured[plane])), recipe.modes
        stiffness = _stiffness(boundary.grams[first : first + count], boundary.constant, recipe)
        values, vectors = np.linalg.eigh(stiffness * sites.volume / (sites.medium.d * np.sqrt(_cell_area(sites))))
        self._roots = np.sqrt(values.clip(0))[:, :, None] * vectors.swapaxes(1, 2)
        self.target = np.einsum("nab,nb->na", self._roots, boundary.data[first : first + count])

    def apply(self, nodes: Array) -> Array:
        return np.einsum("nab,nb->na", self._roots, nodes[INNER][*self._nodes, : self._modes])

    def add_transposed(self, residual: Array, nodes: Array) -> None:
        nodes[INNER][*self._nodes, : self._modes] += np.einsum("nab,na->nb", self._roots, residual)

    def entries(self, numbers: Index) -> Entries:
        return Entries(*np.broadcast_arrays(numbers[INNER][*self._nodes, None, : self._modes], self._roots))

    def add_hessian(self, pairs: Index, stencil: Array) -> None:
        diagonal = stencil[len(stencil) // 2, 1:-1, 1:-1, : self._modes, 0, : self._modes]
        diagonal[self._nodes[1:]] += self._roots.swapaxes(1, 2) @ self._roots


def _stiffness(grams: Array, constant: Array, recipe: Recipe) -> Array:
    """The matrices (nodes, modes, modes) that weigh the misfit. A node that is held at exact values needs none."""
    if np.isinf(recipe.stiffness):
        return FIRM * grams * (grams != np.eye(recipe.modes)).any(axis=(1, 2), keepdims=True)
    gain = grams @ constant / np.sqrt(grams @ constant @ constant).clip(1e-300)[:, None]
    slack = recipe.stiffness - min(recipe.gain_stiffness, recipe.stiffness)
    return recipe.stiffness * grams - slack * gain[:, :, None] * gain[:, None]
