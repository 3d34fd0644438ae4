"""Takes values from a table's detectors to any points of the top and sides, each source by itself."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..experiment.geometry import Array, Domain
from ..experiment.shapes import Mask
from .faces import Face, face_distances
from .positions import Indices


class Surface:
    """Each point is served by its nearest face alone, since the radiance has a kink along the edges."""

    def __init__(self, domain: Domain, points: Array, tolerance: float) -> None:
        self._domain, self._points, self._tolerance = domain, points, tolerance
        self.faces = [Face(domain, index, points, tolerance) for index in range(2 * domain.dim - 1)]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)

    def carry(self, values: Array, alive: Mask, points: Array) -> tuple[Array, Mask, Indices]:
        """The values (detectors x some sources, with NaN gaps) at the points, whether each counts as measured there,
        and the nearest detector to each point. A detector is `alive` if it has a value for any source at all.

        A value counts where the nearest detector of the point's face is within about a spacing, and has one. It is
        NaN where it does not and its source mostly misses that face: the other sources then tell it better. A face
        with no readings takes those of the nearest detector.
        """
        distance, nearest = self._tree.query(points)
        result = np.where(distance[:, None] <= self._tolerance, values[nearest], np.nan)
        owners, covered = self._owners(points), np.zeros(result.shape, dtype=bool)
        for index in np.unique(owners):
            face, rows = self.faces[index], np.flatnonzero(owners == index)
            gaps = rows[np.isnan(result[rows]).any(axis=1)]
            if not face.serves(alive):
                result[gaps] = np.where(np.isnan(result[gaps]), self._from_nearest(values, points[gaps]), result[gaps])
                continue
            detector, near = face.nearest(points[rows])
            covered[rows] = np.isfinite(values[detector]) & near[:, None]
            if len(gaps):
                found, sparse = face.interpolate(values, points[gaps])
                found[sparse & ~covered[gaps]] = np.nan
                result[gaps] = np.where(np.isnan(result[gaps]), found, result[gaps])
        return result, covered & np.isfinite(result), nearest

    def _from_nearest(self, values: Array, points: Array) -> Array:
        result, trees = np.full((len(points), values.shape[1]), np.nan), dict[bytes, Indices]()
        for source, live in enumerate(np.isfinite(values).T):
            if live.any() and len(points):
                if (key := live.tobytes()) not in trees:
                    trees[key] = np.flatnonzero(live)[KDTree(self._points[live]).query(points)[1]]
                result[:, source] = values[trees[key], source]
        return result

    def _owners(self, points: Array) -> Indices:
        """The nearest face of each point or, on an edge, the face with the nearer detector."""
        distances, far = face_distances(self._domain, points)[:, :-1], 2 * self._domain.sides.max()
        candidates = distances <= distances.min(axis=1, keepdims=True) + self._tolerance
        cost = np.where(candidates, 0.0, np.inf)
        for index, face in enumerate(self.faces):
            rows = candidates[:, index] & (candidates.sum(axis=1) > 1)
            cost[rows, index] = face.gap(points[rows]) if len(face.own) >= self._domain.dim else far
        return cost.argmin(axis=1)
