"""The data and the empty medium, as coefficients of the basis at a rank's nodes, and starts made from them."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..experiment.fan import Fan, Slices
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..transport.paper.radiance import batches, log_radiance
from ..views.view import LineView
from .basis import Basis
from .layout import Part
from .series import Expansion


def background(medium: Medium, part: Part, expansion: Expansion, measured: Array) -> tuple[Array, Array]:
    """For the medium without absorber: W at the owned nodes, and ln u (nodes, alpha) at those that are `measured`."""
    fan, flat = part.fan[part.planes], medium.domain.dim == 2
    across = int(np.ceil((80 if flat else 32) / fan.cells[0]))
    cuts = across, max(medium.sublayers(fan.cells[1]), round(across * fan.cells[0] / fan.cells[1]))
    modes = np.zeros((*part.shape, expansion.psi.shape[1])) + np.log(medium.inflow) * expansion.projection.sum(axis=0)
    values, numbers = np.full((measured.sum(), len(expansion.alpha)), np.log(medium.inflow)), measured.cumsum() - 1
    for batch in [] if medium.scattering.absent else batches(len(fan.tilts)):
        levels = log_radiance(medium, fan[batch], 0.0, expansion.alpha, cuts, part.comm)
        for level, (w, _) in enumerate(levels):
            if part.rows.start <= level < part.rows.stop:
                at = batch, level - part.rows.start
                modes[at] = w.T @ expansion.projection
                values[numbers.reshape(measured.shape)[at][measured[at]]] = w.T[measured[at]]
    return modes, values


def rim(fan: Fan, plane: int) -> NDArray[np.bool_]:
    """Which nodes (rows, columns) of a plane lie on the top or the sides of the prism."""
    row, column = np.ogrid[: fan.cells[1] + 1, : fan.cells[0] + 1]
    face = isinstance(fan, Slices) and plane in (0, len(fan.tilts) - 1)
    on = face | (column == 0) | (column == fan.cells[0]) | (row == fan.rows[plane])
    return on & (row > 0) & (row <= fan.rows[plane])


class Boundary:
    """The boundary values of one view, on this rank's `part` of its fan, which may be empty. Collective.

    `measured` marks the nodes of the top and sides, and `data` holds W less the anchor at them. The anchor is the empty
    medium's W if the functional is `relative` to it, and else zero. `grams` has those of Expansion at the measured
    nodes, and `whole` marks the nodes where no reading is absent.
    """

    def __init__(self, view: LineView, grid: Grid, part: Part, basis: Basis, relative: bool) -> None:
        """The readings are binned to suit `grid`, which is one of the rig."""
        self.medium, self.part, self.basis = view.medium, part, basis
        medium, fan = view.medium, part.fan
        expansion, inflow = Expansion(basis, view.sources), np.log(medium.inflow)
        self.constant = expansion.projection.sum(axis=0)
        self.measured = np.array([rim(fan, plane)[part.rows] for plane in part.numbers], bool).reshape(part.shape)
        plane, row, column = np.nonzero(self.measured)
        x1, y = fan.grid.edges[0][column], fan.grid.edges[-1][part.rows][row]
        points = fan.points(x1, y, fan.tilts[part.planes][plane])
        self._anchor: Array | float = 0.0
        self._entering, open_beam = 0.0 if relative else inflow, inflow
        if relative:
            self._anchor, empty = background(medium, part, expansion, self.measured)
            open_beam = 0.0 if view.relative else inflow - empty
        readings, weights = view.boundary(points, grid)
        readings, known = expansion.padded(readings) + open_beam, expansion.padded(weights > 0)
        # Where a ray enters, its radiance is known without a reading.
        entering = medium.entering(points, expansion.alpha) & ~known
        readings[entering] = self._entering
        known |= entering
        self.data, self.grams = expansion.coefficients(readings, known), expansion.grams(known)
        self.whole = self.measured.copy()
        self.whole[self.measured] = known.all(axis=1)
        self.signal = self._signal(row + part.rows.start == fan.rows[part.planes][plane], view.comm)

    def _signal(self, on_top: Array, comm: MPI.Comm) -> float:
        """The typical size of the data on the top where they are large, as a change in ln u."""
        squares = (self.data[on_top] ** 2).sum(axis=-1) / (2 * self.medium.d)
        fourth, second = comm.allreduce(np.array([squares @ squares, squares.sum()]))
        return float(np.sqrt(fourth / max(second, 1e-300)))

    def take_anchor(self) -> Array | float:
        """Hands over the anchor at the nodes of the part, and keeps no copy."""
        anchor, self._anchor = self._anchor, np.nan
        return anchor

    def values(self) -> Array:
        """W less the anchor on the whole boundary, the bottom included, and zero at the other nodes."""
        values = np.zeros((*self.part.shape, self.basis.modes))
        if self.part.rows.start == 0:
            values[:, 0] = self._entering * self.constant
        values[self.measured] = self.data
        return values

    def interpolant(self, values: Array, paper: bool = False) -> Array:
        """The transfinite interpolant of boundary values within each plane, or the paper's start (6.8).

        That is the mean of the linear interpolants across and up. It misses the boundary values, so they are put back.
        """
        plane, row, column = self.part.indices()
        rows = self.part.fan.rows[plane]
        ends = np.stack([(values * (row == end)[..., None]).sum(axis=1, keepdims=True) for end in (0, rows)])
        self.part.comm.Allreduce(MPI.IN_PLACE, ends)
        s, t = (column / column.max())[..., None], (row / rows)[..., None]

        def across(field: Array) -> Array:
            return (1 - s) * field[:, :, :1] + s * field[:, :, -1:]

        up = (1 - t) * ends[0] + t * ends[1]
        blend = (across(values) + up) / 2 if paper else across(values) + up - across(up)
        return np.where((self.measured | (row == 0) | (row > rows))[..., None], values, blend)
