"""The weighted residual at a rank's sites in one plane, with its derivatives by the unknowns at the nodes."""

import numpy as np
from numpy.typing import NDArray

from ..experiment.fields import evaluate
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from .blocks import by_nodes
from .layout import Layout
from .recipe import Recipe
from .schemes import Offset, Scheme
from .system import Angles, System


class Sites:
    """The sites that belong to the owned nodes of a plane. Each stands for the share `volume` of the prism.

    Arrays of nodes are ghosted. Half the squared residual is the sites' part of the functional.
    """

    def __init__(
        self, medium: Medium, layout: Layout, scheme: Scheme, angles: Angles, recipe: Recipe, plane: int, volume: float
    ) -> None:
        fan, self.scheme, self.angles, self.medium = layout.fan, scheme, angles, medium
        rows = np.arange(max(layout.rows.start, scheme.margin), min(layout.rows.stop, fan.rows[plane]))
        if scheme.couples_planes and plane in (0, len(fan.tilts) - 1):
            rows = rows[:0]
        columns = np.arange(scheme.margin, fan.cells[0])
        self.shape, self.volume = (len(rows), len(columns)), volume
        self.corner = (plane - layout.planes.start + 1, max(scheme.margin - layout.rows.start, 0) + 1, columns[0] + 1)
        hx, *_, hy = fan.grid.spacing
        x1, y = fan.grid.edges[0][columns] + scheme.shift * hx, fan.grid.edges[-1][rows, None] + scheme.shift * hy
        self.x = fan.points(x1, y, fan.tilts[plane]).reshape(-1, medium.domain.dim)
        self.mu_s = self._mean_scattering(hx, hy, fan.tilts[plane] if not scheme.margin else 0.0)
        depth, self.modes = medium.domain.depth, recipe.modes
        self.ceiling = recipe.ceiling / depth
        self.carleman = np.sqrt(2 * volume) * np.exp(recipe.carleman * (self.x[:, -1:] - medium.domain.y[1]) / depth)
        self.units = depth * np.sqrt([2 * medium.d] * recipe.modes + [recipe.tie])[: recipe.block]
        self.reference: Array = np.eye(1, self.modes + 1, self.modes) * self.mu_s[:, None]

    def _mean_scattering(self, hx: float, hy: float, tilt: float) -> Array:
        """mu_s, averaged in the plane over a cell about each site."""
        across, up = np.zeros((2, self.x.shape[1]))
        across[0], up[1], up[-1] = hx / 4, tilt * hy / 4, hy / 4
        shifts = (across + up, across - up, up - across, -across - up)
        return np.mean([evaluate(self.medium.scattering.mu_s, self.x + shift) for shift in shifts], axis=0)

    def at(self, nodes: Array, offset: Offset = (0, 0, 0)) -> Array:
        """A view (rows, columns, ...) of the nodes at an offset from each site's own."""
        return self.within(nodes[self.corner[0] + offset[0]], offset)

    def within(self, plane: Array, offset: Offset) -> Array:
        """As `at`, given the ghosted plane that the offset leads to."""
        k, i = self.corner[1] + offset[1], self.corner[2] + offset[2]
        return plane[k : k + self.shape[0], i : i + self.shape[1]]

    def around(self, nodes: Array) -> Array:
        """The values (offsets, sites, ...) at the nodes round each site."""
        stack = np.stack([self.at(nodes, offset) for offset in self.scheme.offsets])
        return stack.reshape(len(stack), len(self.x), *nodes.shape[3:])

    def spread(self, values: Array, nodes: Array) -> None:
        """Adds values (offsets, sites, n) to the first n unknowns of the nodes: the transpose of `around`."""
        for offset, part in zip(self.scheme.offsets, values, strict=True):
            self.at(nodes, offset)[..., : part.shape[-1]] += part.reshape(*self.shape, part.shape[-1])

    def calibrate(self, anchor: Array) -> None:
        """From now on, takes (R, a) relative to their values at the anchor."""
        self.reference = self.reference + State(self, anchor, np.zeros_like(anchor)).outputs


class State:
    """The sites at given unknowns (V, m), where W = anchor + V."""

    def __init__(self, sites: Sites, nodes: Array, anchor: Array) -> None:
        self.sites, self._nodes, modes = sites, nodes, sites.modes
        self.system = System(
            sites.angles, sites.medium.scattering, sites.x, sites.mu_s, sites.scheme.axes, sites.ceiling
        )
        self.values = sites.around(nodes[..., :modes])
        self.jet = np.tensordot(sites.scheme.jet, self.values + sites.around(anchor[..., :modes]), axes=1)
        self.outputs = self.system.outputs(self.jet) - sites.reference
        self.weights = sites.carleman * sites.units
        self._tied = len(sites.units) > modes

    @property
    def residual(self) -> Array:
        """(sites, block): R and, if there is an image, its difference from (3.48)."""
        residual = self.outputs[:, : self.weights.shape[1]].copy()
        if self._tied:
            residual[:, -1] -= self.sites.at(self._nodes)[..., -1].ravel() / self.sites.medium.domain.depth
        return self.weights * residual

    def _factors(self, residual: Array) -> Array:
        return np.pad(self.weights * residual, ((0, 0), (0, not self._tied)))

    def pull_back(self, residual: Array) -> Array:
        """The transpose of the Jacobian times the residual, with shape (offsets, sites, block)."""
        factors, sites = self._factors(residual), self.sites
        result = np.zeros((len(self.values), *residual.shape))
        result[..., : sites.modes] = np.tensordot(sites.scheme.jet.T, self.system.gradient(self.jet, factors), axes=1)
        if self._tied:
            result[0, :, -1] = -factors[:, -1] / sites.medium.domain.depth
        return result

    def jacobian(self, free: NDArray[np.bool_]) -> Array:
        """The residual's derivatives (sites, block, offsets, block) by the unknowns that are `free`."""
        sites, by_jet = self.sites, self.system.jacobian(self.jet)
        return by_nodes(by_jet, sites.scheme.jet, self.weights, -1 / sites.medium.domain.depth, sites.around(free))

    def curvature(self) -> Array:
        """What Newton's matrix has beyond Gauss-Newton's, by the value of W at the site: (sites, N, N)."""
        return self.system.curvature(self.jet, self._factors(self.residual))
