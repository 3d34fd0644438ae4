"""The data and the empty medium, as coefficients of the basis at a rank's nodes, and starts made from them."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..experiment.fan import Fan, Slices
from ..experiment.geometry import Array
from ..experiment.medium import Medium
from ..experiment.quadrature import trapezoid
from ..measurement.readings import Readings
from ..transport.radiance import batches, log_radiance
from .basis import Basis
from .layout import Layout


def background(medium: Medium, layout: Layout, sources: Array, projection: Array) -> Array:
    """W at the owned nodes for the medium without absorber."""
    fan, flat = layout.fan[layout.planes], layout.shape[0] == 1
    across = int(np.ceil((80 if flat else 32) / fan.cells[0]))
    cuts = across, max(medium.sublayers(fan.cells[1]), round(across * fan.cells[0] / fan.cells[1]))
    modes = np.zeros((*layout.owned, projection.shape[1]))
    for batch in batches(len(fan.tilts)):
        levels = log_radiance(medium, fan[batch], 0.0, sources, cuts, layout.comm if flat else MPI.COMM_SELF)
        for level, (w, _) in enumerate(levels):
            if layout.rows.start <= level < layout.rows.stop:
                modes[batch, level - layout.rows.start] = w.T @ projection
    return modes


def rim(fan: Fan, plane: int) -> NDArray[np.bool_]:
    """Which nodes (rows, columns) of a plane lie on the top or the sides of the prism."""
    row, column = np.ogrid[: fan.cells[1] + 1, : fan.cells[0] + 1]
    face = isinstance(fan, Slices) and plane in (0, len(fan.tilts) - 1)
    on = face | (column == 0) | (column == fan.cells[0]) | (row == fan.rows[plane])
    return on & (row > 0) & (row <= fan.rows[plane])


def node_points(fan: Fan, plane: int) -> Array:
    return fan.points(fan.grid.edges[0], fan.grid.edges[-1][:, None], fan.tilts[plane])


class Boundary:
    """`measured` marks the owned nodes that have data. `values` holds W - `anchor` there and on the bottom.

    `anchor` is the empty medium's W, or zero if the functional does without it.
    """

    def __init__(self, medium: Medium, layout: Layout, basis: Basis, readings: Readings, relative: bool) -> None:
        self.medium, self.layout, self.basis = medium, layout, basis
        fan, planes = layout.fan, range(layout.planes.start, layout.planes.stop)
        projection = basis.projection(*trapezoid(readings.sources))
        self.constant = projection.sum(axis=0)
        self.measured = np.array([rim(fan, plane)[layout.rows] for plane in planes])
        points = np.array([node_points(fan, plane)[layout.rows] for plane in planes])[self.measured]
        self.values = np.zeros((*layout.owned, basis.modes))
        self.anchor = background(medium, layout, readings.sources, projection) if relative else self.values.copy()
        if readings.log_reference is None:
            data = readings.interpolate(readings.log_radiance, points) @ projection - self.anchor[self.measured]
        else:
            data = readings.interpolate(readings.log_radiance - readings.log_reference, points) @ projection
        self.values[self.measured] = data
        if layout.rows.start == 0 and not relative:
            self.values[:, 0] = np.log(medium.inflow) * self.constant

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
