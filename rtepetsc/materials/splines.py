"""Smooth functions on the prism, as cubic B-splines on equal spans. Lengths are in spans."""

from functools import reduce

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.interpolate import BSpline

from ..distribution.regridding import along_axes
from ..distribution.slabs import Slabs, Window
from ..experiment.geometry import Array, Grid

BENDING, TWISTING = 0.025, 0.2
"""The weights of the squared second and third derivatives. The third leaves strokes and arcs of even width cheap."""
REACH = 3
"""So many neighbours along an axis share in a coefficient's roughness."""


class Splines:
    """Coefficients have an image's axes, with three more entries along each than there are `spans`. All is collective.

    `roughness` is this rank's rows of R = BENDING L^2 + TWISTING L^3, for the five- or seven-point Laplacian -L.
    """

    def __init__(self, spans: Grid, comm: MPI.Comm) -> None:
        self.spans, self.comm = spans, comm
        self.slabs = slabs = Slabs(tuple((np.roll(spans.cells, -1) + 3).tolist()), comm)
        self._window = window = Window(slabs, slabs.part.start - REACH, slabs.part.stop + REACH)
        shape, layer = (window.stop - window.start, *slabs.shape[1:]), int(np.prod(slabs.shape[1:]))
        laplacian = reduce(sparse.kronsum, map(_laplacian, shape[::-1])).tocsr()
        rows = laplacian[layer * (slabs.part.start - window.start) : layer * (slabs.part.stop - window.start)]
        self.roughness = rows @ laplacian @ (BENDING * sparse.identity(laplacian.shape[0]) + TWISTING * laplacian)
        self.diagonal = self.roughness.diagonal(layer * (slabs.part.start - window.start)).reshape(slabs.local)

    def rough(self, coefficients: Array) -> Array:
        """R times the coefficients."""
        return (self.roughness @ self._window.fetch(coefficients).ravel()).reshape(self.slabs.local)

    def bases(self, grid: Grid) -> list[Array]:
        """Along each of an image's axes, the splines' values at the centres of the cells: (cells, splines)."""
        counts = zip(np.roll(grid.cells, -1), np.roll(self.spans.cells, -1), strict=True)
        places = (((np.arange(cells) + 0.5) * spans / cells, np.arange(-3.0, spans + 4)) for cells, spans in counts)
        return [BSpline.design_matrix(x, knots, 3).toarray().astype(np.float32) for x, knots in places]

    def averages(self, image: Array, grid: Grid) -> Array:
        """The image's mean under each spline. As coefficients, they give the image blurred over about a span."""
        weights = [basis.T for basis in self.bases(grid)]
        return along_axes([rows / rows.sum(axis=1, keepdims=True).clip(1e-30) for rows in weights], image, self.comm)


def _laplacian(count: int) -> sparse.csr_matrix:
    differences = sparse.csr_matrix(np.diff(np.eye(count), axis=0))
    return differences.T @ differences
