"""The data and the empty medium, as coefficients of the basis at a rank's nodes, and starts made from them."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..experiment.fan import Fan, Slices
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from ..transport.paper.radiance import batches, log_radiance
from ..views.view import LineView
from .basis import Basis
from .layout import Layout
from .series import Expansion


def background(medium: Medium, layout: Layout, expansion: Expansion, measured: Array) -> tuple[Array, Array]:
    """For the medium without absorber: W at the owned nodes, and ln u (nodes, alpha) at those that are `measured`."""
    fan, flat = layout.fan[layout.planes], layout.shape[0] == 1
    across = int(np.ceil((80 if flat else 32) / fan.cells[0]))
    cuts = across, max(medium.sublayers(fan.cells[1]), round(across * fan.cells[0] / fan.cells[1]))
    modes = np.zeros((*layout.owned, expansion.psi.shape[1])) + np.log(medium.inflow) * expansion.projection.sum(axis=0)
    values, numbers = np.full((measured.sum(), len(expansion.alpha)), np.log(medium.inflow)), measured.cumsum() - 1
    for batch in [] if medium.scattering.absent else batches(len(fan.tilts)):
        levels = log_radiance(medium, fan[batch], 0.0, expansion.alpha, cuts, layout.comm if flat else MPI.COMM_SELF)
        for level, (w, _) in enumerate(levels):
            if layout.rows.start <= level < layout.rows.stop:
                at = batch, level - layout.rows.start
                modes[at] = w.T @ expansion.projection
                values[numbers.reshape(measured.shape)[at][measured[at]]] = w.T[measured[at]]
    return modes, values


def rim(fan: Fan, plane: int) -> NDArray[np.bool_]:
    """Which nodes (rows, columns) of a plane lie on the top or the sides of the prism."""
    row, column = np.ogrid[: fan.cells[1] + 1, : fan.cells[0] + 1]
    face = isinstance(fan, Slices) and plane in (0, len(fan.tilts) - 1)
    on = face | (column == 0) | (column == fan.cells[0]) | (row == fan.rows[plane])
    return on & (row > 0) & (row <= fan.rows[plane])


def node_points(fan: Fan, plane: int) -> Array:
    return fan.points(fan.grid.edges[0], fan.grid.edges[-1][:, None], fan.tilts[plane])


class Boundary:
    """`measured` marks the owned nodes of the top and sides. `values` holds W - `anchor` there and on the bottom.

    `anchor` is the empty medium's W, or zero if the functional does without it. `grams` has, for each plane, those of
    Expansion at its measured nodes, and `whole` marks the nodes where nothing is absent.
    """

    def __init__(self, view: LineView, layout: Layout, basis: Basis, relative: bool) -> None:
        self.medium, self.layout, self.basis = view.medium, layout, basis
        medium = view.medium
        fan, planes = layout.fan, range(layout.planes.start, layout.planes.stop)
        expansion, inflow = Expansion(basis, view.sources), np.log(medium.inflow)
        self.constant = expansion.projection.sum(axis=0)
        self.measured = np.array([rim(fan, plane)[layout.rows] for plane in planes])
        self.points = np.array([node_points(fan, plane)[layout.rows] for plane in planes])[self.measured]
        self.values = np.zeros((*layout.owned, basis.modes))
        self.anchor, self._open = self.values.copy(), inflow
        self._entry = 0.0 if relative else inflow
        if relative:
            self.anchor, empty = background(medium, layout, expansion, self.measured)
            self._open = 0.0 if view.relative else inflow - empty
        elif layout.rows.start == 0:
            self.values[:, 0] = inflow * self.constant
        self._expansion = expansion

    def fill(self, values: Array, weights: Array) -> None:
        """Takes in the view's readings at `points`. Where a ray enters, its radiance is known without one."""
        expansion = self._expansion
        values, known = expansion.padded(values) + self._open, expansion.padded(weights > 0)
        entering = self.medium.entering(self.points, expansion.alpha) & ~known
        values[entering], known = self._entry, known | entering
        self.values[self.measured] = expansion.coefficients(values, known)
        self.grams = np.split(expansion.grams(known), self.measured.sum(axis=(1, 2)).cumsum()[:-1])
        self.whole = self.measured.copy()
        self.whole[self.measured] = known.all(axis=1)

    def signal(self) -> float:
        """The typical size of `values` on the top where they are large, as a change in ln u. Collective."""
        plane, row, _ = self.layout.indices()
        top = self.measured & (row == self.layout.fan.rows[plane])
        squares = (self.values[top] ** 2).sum(axis=-1) / (2 * self.medium.d)
        fourth, second = self.layout.comm.allreduce(np.array([squares @ squares, squares.sum()]))
        return float(np.sqrt(fourth / max(second, 1e-300)))

    def interpolant(self, paper: bool = False) -> Array:
        """The transfinite interpolant of `values` within each plane, or the paper's start (6.8).

        That is the mean of the linear interpolants across and up. It misses the boundary values, so they are put back.
        """
        layout, values = self.layout, self.values
        plane, row, column = layout.indices()
        rows = layout.fan.rows[plane]
        ends = np.stack([(values * (row == end)[..., None]).sum(axis=1, keepdims=True) for end in (0, rows)])
        if layout.shape[0] == 1:
            layout.comm.Allreduce(MPI.IN_PLACE, ends)
        s, t = (column / column.max())[..., None], (row / rows)[..., None]

        def across(field: Array) -> Array:
            return (1 - s) * field[:, :, :1] + s * field[:, :, -1:]

        up = (1 - t) * ends[0] + t * ends[1]
        blend = (across(values) + up) / 2 if paper else across(values) + up - across(up)
        return np.where((self.measured | (row == 0) | (row > rows))[..., None], values, blend)
