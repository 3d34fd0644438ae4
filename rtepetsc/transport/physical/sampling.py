"""Linear maps between images and the scattered light's coarse cells, and between frames and its few nodes."""

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

from ...distribution.slabs import field_box
from ...experiment.geometry import Array, Grid, lattice
from ...experiment.panel import Panel

NODES = 48
"""The most nodes along an axis of a panel in 3-D, and a quarter of the most in 2-D."""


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


def panel_nodes(panel: Panel, grid: Grid, step: float) -> tuple[Array, Basis]:
    """Points (shots, nodes, dim) of the panel that resolve the light from this grid, and the splines through them.

    Over the gap to the panel, the `step` between two directions blurs the light further.
    """
    domain, fine = grid.domain, np.linspace(-0.5, 0.5, 33)
    probes = panel.centres[:, None] + lattice([fine * n for n in panel.counts]).reshape(-1, panel.dim - 1) @ panel.steps
    gap = np.linalg.norm((abs(probes - domain.centre) - domain.sides / 2).clip(0), axis=-1).min()
    sides = panel.counts * np.linalg.norm(panel.steps, axis=2).max(axis=0)
    counts = np.clip(sides / (grid.spacing.max() + step * gap) + 2, 6, NODES * (4 if panel.dim == 2 else 1)).astype(int)
    (across, columns), (up, rows) = _splines(panel.columns, counts[0]), _splines(panel.rows, counts[-1])
    offsets = lattice([up, across]).reshape(-1, 2)[:, ::-1][:, : panel.dim - 1]
    return panel.centres[:, None] + offsets @ panel.steps, Basis(rows, columns)
