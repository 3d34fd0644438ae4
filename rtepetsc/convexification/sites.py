"""The collocation points, or sites, of one plane, and the paper's system at them."""

import numpy as np

from ..errors import require
from ..experiment.fields import evaluate
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from .layout import Part
from .recipe import Recipe
from .schemes import Offset, Scheme
from .system import Angles, System


class Sites:
    """The sites that belong to a rank's nodes in one plane of a fan. `x` has their coordinates in the rig.

    Each stands for the share `volume` of the prism, and `index` is the plane's among those that the rank owns. Arrays
    of nodes are ghosted.
    """

    def __init__(self, medium: Medium, part: Part, plane: int, scheme: Scheme, angles: Angles, recipe: Recipe) -> None:
        fan, self.scheme, self.angles, self.medium = part.fan, scheme, angles, medium
        rows = np.arange(max(part.rows.start, scheme.margin), min(part.rows.stop, fan.rows[plane]))
        if scheme.couples_planes and plane in (0, len(fan.tilts) - 1):
            rows = rows[:0]
        columns = np.arange(scheme.margin, fan.cells[0])
        self.shape, self.volume = (len(rows), len(columns)), fan.volumes[plane]
        self.index = part.first + plane - part.planes.start
        self.corner = (self.index + 1, max(scheme.margin - part.rows.start, 0) + 1, columns[0] + 1)
        hx, *_, hy = fan.grid.spacing
        x1, y = fan.grid.edges[0][columns] + scheme.shift * hx, fan.grid.edges[-1][rows, None] + scheme.shift * hy
        self.x = fan.points(x1, y, fan.tilts[plane]).reshape(-1, medium.domain.dim)
        self.up = fan.points(0.0, hy, fan.tilts[plane]) - fan.points(0.0, 0.0, fan.tilts[plane])
        self.across = hx * np.eye(medium.domain.dim)[0]
        self.mu_s = self._mean_scattering()
        self.depth, self.modes = medium.domain.depth, angles.psi.shape[1]
        self.ceiling = recipe.ceiling / self.depth
        self.carleman = self._carleman_weight(recipe)
        self._reference: Array | float = 0.0

    def _mean_scattering(self) -> Array:
        """mu_s, averaged in the plane over a cell about each site."""
        shifts = [(i * self.across + k * self.up) / 4 for i in (-1, 1) for k in (-1, 1)]
        return np.mean([evaluate(self.medium.scattering.mu_s, self.x + shift) for shift in shifts], axis=0)

    def _carleman_weight(self, recipe: Recipe) -> Array:
        """The factor exp(2 lambda y) of (4.7), scaled to 1 on the top, or the user's."""
        if recipe.weight is None:
            return np.exp(2 * recipe.carleman * (self.x[:, -1] - self.medium.domain.y[1]) / self.depth)
        weight = np.asarray(recipe.weight(self.x), float)
        wanted = self.x.shape[:1]
        require(weight.shape in ((), wanted), f"weight must give one value for each point, not shape {weight.shape}")
        require(np.isfinite(weight).all() and (weight > 0).all(), "weight must be positive and finite in the prism")
        return np.broadcast_to(weight, wanted)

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

    def jet(self, nodes: Array) -> Array:
        """The value and the slopes (1 + axes, sites, modes) of the modes at the nodes."""
        return np.tensordot(self.scheme.jet, self.around(nodes[..., : self.modes]), axes=1)

    def system(self) -> System:
        return System(self.angles, self.medium.scattering, self.x, self.mu_s, self.scheme.axes, self.ceiling)

    def outputs(self, system: System, jet: Array) -> Array:
        """(R, mu_a) with shape (sites, modes + 1): the residual (3.26), and the attenuation (3.48) less mu_s."""
        outputs = system.outputs(jet)
        outputs[:, -1] -= self.mu_s
        return outputs - self._reference

    def calibrate(self, anchor: Array) -> None:
        """From now on, takes the outputs relative to those of the anchor, where they should vanish."""
        self._reference = self.outputs(self.system(), self.jet(anchor))
