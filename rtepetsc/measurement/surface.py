"""Takes values from a table's detectors to any points of the top and sides, each source by itself."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..distribution.slabs import Recut, Slabs
from ..experiment.geometry import Array
from ..experiment.shapes import Mask
from .faces import Face
from .positions import Indices


class Surface:
    """Each point is served by its nearest face alone, since the radiance has a kink along the edges.

    `values` is this rank's slab of (detectors, sources), with NaN gaps. A face's interpolant is fitted once, each rank
    taking some sources. After that a rank fetches only the coefficients that its own points need. All is collective.
    """

    def __init__(self, points: Array, faces: list[Face], slabs: Slabs, values: Array) -> None:
        self._points, self._faces, self._slabs, self._values = points, faces, slabs, values
        self.alive = np.concatenate(slabs.comm.allgather(np.isfinite(values).any(axis=1)))
        self._fitted: dict[int, tuple[Slabs, Array, Mask]] = {}

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)

    def carry(self, points: Array, owners: Indices, tolerance: float) -> tuple[Array, Mask, Indices]:
        """The values at points on the faces `owners`, whether each counts as measured, and the nearest detectors.

        A value counts where the nearest detector of the point's face is within about a spacing, and has one. It is
        NaN where it does not and its source mostly misses that face: the other sources then tell it better. A face
        with no readings takes those of the nearest detector.
        """
        distance, nearest = self._tree.query(points)
        result = np.where(distance[:, None] <= tolerance, self._slabs.picked(self._values, nearest), np.nan)
        covered = np.zeros(result.shape, dtype=bool)
        for index, face in enumerate(self._faces):
            rows, serves = np.flatnonzero(owners == index), face.serves(self.alive)
            gaps = rows[np.isnan(result[rows]).any(axis=1)]
            if serves:
                detector, near = face.nearest(points[rows])
                covered[rows] = np.isfinite(self._slabs.picked(self._values, detector)) & near[:, None]
            if not self._slabs.comm.allreduce(len(gaps)):
                continue
            slabs, coefficients, sparse = self._fit(index if serves else -1)
            if serves:
                found = _applied(face.weights(points[gaps]), slabs, coefficients)
                found[sparse & ~covered[gaps]] = np.nan
            else:
                found = slabs.picked(coefficients, nearest[gaps])
            result[gaps] = np.where(np.isnan(result[gaps]), found, result[gaps])
        return result, covered & np.isfinite(result), nearest

    def _fit(self, face: int) -> tuple[Slabs, Array, Mask]:
        """A face's coefficients, and which sources mostly miss it. For -1, the values with every gap filled."""
        if face not in self._fitted:
            values, comm = Recut(self._slabs).by_shot(self._values), self._slabs.comm
            coefficients, sparse = self._filled(values) if face < 0 else self._faces[face].fit(values)
            slabs = Slabs((len(coefficients), self._slabs.shape[1]), comm)
            self._fitted[face] = slabs, Recut(slabs).by_row(coefficients), np.concatenate(comm.allgather(sparse))
        return self._fitted[face]

    def _filled(self, values: Array) -> tuple[Array, Mask]:
        for column in values.T:
            if (gaps := np.isnan(column)).any() and not gaps.all():
                column[gaps] = column[~gaps][KDTree(self._points[~gaps]).query(self._points[gaps])[1]]
        return values, np.zeros(values.shape[1], dtype=bool)


def _applied(weights: csr_array, slabs: Slabs, own: Array) -> Array:
    """The weights times an array that the ranks hold in slabs."""
    used, columns = np.unique(weights.indices, return_inverse=True)
    return csr_array((weights.data, columns, weights.indptr), (weights.shape[0], len(used))) @ slabs.picked(own, used)
