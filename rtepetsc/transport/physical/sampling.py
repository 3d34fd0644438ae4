"""Linear maps between images and the scattered light's coarse cells, and between frames and its few nodes."""

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

from ...distribution.slabs import field_box
from ...experiment.geometry import Array, Domain, Grid, lattice
from ...experiment.panel import Panel

NODES = 48
"""The most nodes along an axis of a panel in 3-D, and a quarter of the most in 2-D."""
PROBES = 33
"""The points along an axis of a panel at which its distance from the prism is measured."""


def _along_each_axis(matrices: list[Array], values: Array) -> Array:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


class Coarsening:
    """From an image to means over the cells of another grid, with axes (x1[, x2], y).

    `smooth` takes the means under hat functions, so that the transpose interpolates and leaves no blocks.
    """

    def __init__(self, fine: Grid, coarse: Grid, comm: MPI.Comm, smooth: bool) -> None:
        self._comm, self._matrices = comm, []
        for n, m, part in zip(fine.cells, coarse.cells, field_box(fine, comm), strict=True):
            x = (np.arange(n * m) + 0.5) / n - 0.5  # points that divide the cells of both grids, in coarse cells
            distance = abs(x.clip(0, m - 1) - np.arange(m)[:, None])
            weights = (1 - distance).clip(0) if smooth else distance < 0.5
            self._matrices.append((weights.reshape(m, n, m).sum(axis=2) / n)[:, part].astype(np.float32))

    def _summed(self, values: Array) -> Array:
        values = np.array(values, float, order="C")
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def __call__(self, image: Array) -> Array:
        return self._summed(_along_each_axis(self._matrices, np.moveaxis(image, -1, 0)))

    def transposed(self, values: Array) -> Array:
        """Of the sum of all ranks' values."""
        values = self._summed(values).reshape([len(matrix) for matrix in self._matrices]).astype(np.float32)
        return np.moveaxis(_along_each_axis([matrix.T for matrix in self._matrices], values), 0, -1)


class Basis:
    """Readings as sums of products of functions of the row and of the column, with coefficients (shots, i, j)."""

    def __init__(self, rows: Array, columns: Array) -> None:
        self._rows, self._columns = rows.astype(np.float32), columns.astype(np.float32)
        self.shape = rows.shape[1], columns.shape[1]

    def __call__(self, coefficients: Array) -> Array:
        return np.tensordot(np.tensordot(self._rows, coefficients.astype(np.float32), (1, 1)), self._columns, (2, 1))

    def transposed(self, readings: Array) -> Array:
        return np.tensordot(self._rows, np.tensordot(readings, self._columns, 1), (0, 0)).swapaxes(0, 1)


def _splines(pixels: int, count: int) -> tuple[Array, Array]:
    """Nodes, in pixels from the panel's centre, and the mean over each pixel of each node's cubic spline."""
    centres = np.arange(pixels) - (pixels - 1) / 2
    if pixels == 1:
        return centres, np.ones((1, 1))
    nodes = np.linspace(centres[0], centres[-1], min(count, 2 * pixels - 1))
    integral = CubicSpline(nodes, np.eye(len(nodes))).antiderivative()
    return nodes, integral(centres + 0.5) - integral(centres - 0.5)


def clearances(panel: Panel, domain: Domain) -> Array:
    """The distance from the prism to each shot's panel, or minus the depth to which the panel enters it."""
    offsets = lattice([np.linspace(-0.5, 0.5, PROBES) * (n - 1) for n in panel.counts]).reshape(-1, panel.dim - 1)
    found = []
    for centre, steps in zip(panel.centres, panel.steps, strict=True):
        beyond = abs(centre + offsets @ steps - domain.centre) - domain.sides / 2
        found.append((np.linalg.norm(beyond.clip(0), axis=1) + beyond.max(axis=1).clip(max=0)).min())
    return np.array(found)


def node_counts(panel: Panel, grid: Grid, step: float) -> Array:
    """Those along u[, v] that resolve the light from this grid.

    Over the gap to the panel, the `step` between two directions blurs the light further.
    """
    gap = max(clearances(panel, grid.domain).min(), 0)
    sides = panel.counts * np.linalg.norm(panel.steps, axis=2).max(axis=0)
    return np.clip(sides / (grid.spacing.max() + step * gap) + 2, 6, NODES * (4 if panel.dim == 2 else 1)).astype(int)


def panel_nodes(panel: Panel, grid: Grid, step: float) -> tuple[Array, Basis]:
    """The nodes (shots, nodes, dim) of the panel, and the splines through them."""
    counts = node_counts(panel, grid, step)
    (across, columns), (up, rows) = _splines(panel.columns, counts[0]), _splines(panel.rows, counts[-1])
    offsets = lattice([up, across]).reshape(-1, 2)[:, ::-1][:, : panel.dim - 1]
    return panel.centres[:, None] + offsets @ panel.steps, Basis(rows, columns)
