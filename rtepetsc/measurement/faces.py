"""The faces of the prism and their detectors: each side in turn, lower then upper, then the top, then the bottom."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ..experiment.geometry import Array, Domain
from ..experiment.shapes import Mask
from .interpolation import Lattice, Triangles
from .positions import Indices, levels

NEAR = 1.05
"""A point counts as measured up to so many spacings from a detector, along each axis: one, and rounding."""


def face_distances(domain: Domain, points: Array) -> Array:
    """The largest difference in any coordinate between each point and each face, with shape (points, faces)."""
    lower, upper = np.transpose(domain.spans)
    outside = np.maximum(lower - points, points - upper).max(axis=1)
    ends = [*np.ravel(domain.spans[:-1]), *domain.y[::-1]]
    return np.column_stack([np.maximum(abs(points[:, i // 2] - end), outside) for i, end in enumerate(ends)])


def nearest_faces(domain: Domain, faces: list["Face"], points: Array, tolerance: float) -> Indices:
    """The nearest face of each point or, on an edge, the face with the nearer detector."""
    distances, far = face_distances(domain, points)[:, :-1], 2 * domain.sides.max()
    candidates = distances <= distances.min(axis=1, keepdims=True) + tolerance
    cost = np.where(candidates, 0.0, np.inf)
    for index, face in enumerate(faces):
        rows = candidates[:, index] & (candidates.sum(axis=1) > 1)
        cost[rows, index] = face.gap(points[rows]) if len(face.own) >= domain.dim else far
    return cost.argmin(axis=1)


class Face:
    """The detectors on one face: `rows` are all of them, and `own` those that are on no other side or top."""

    def __init__(self, domain: Domain, index: int, points: Array, tolerance: float) -> None:
        on = face_distances(domain, points)[:, :-1] <= tolerance
        self.rows = np.flatnonzero(on[:, index])
        self._shared = on[self.rows].sum(axis=1) > 1
        self.own = self.rows[~self._shared]
        self._axes = np.delete(np.arange(domain.dim), index // 2)
        self._spans = np.array(domain.spans)[self._axes]
        self._places = points[np.ix_(self.rows, self._axes)]
        self._tolerance = tolerance

    def gap(self, points: Array) -> Array:
        """The distance, within the face, from each point to its nearest detector."""
        return self._tree.query(points[:, self._axes])[0]

    def serves(self, alive: Mask) -> bool:
        """Whether enough of its own detectors are alive to interpolate between."""
        return bool(alive[self.own].sum() > len(self._axes))

    def nearest(self, points: Array) -> tuple[Indices, Mask]:
        """The nearest detector to each point, and whether it is as near as detectors are to each other there."""
        distance, index = self._tree.query(points[:, self._axes])
        spacing = np.maximum(self._tree.query(self._places[index], [2])[0][:, 0], self._usual_spacing)
        return self.rows[index], distance <= NEAR * np.sqrt(len(self._axes)) * spacing

    @cached_property
    def _usual_spacing(self) -> float:
        sample, neighbour = self._places[:: 1 + len(self.rows) // 5000], min(2 * len(self._axes) + 1, len(self.rows))
        return float(np.median(self._tree.query(sample, [neighbour])[0]))

    def fit(self, values: Array) -> tuple[Array, Mask]:
        """The interpolant's coefficients, from all detectors' values, and which sources the face mostly misses."""
        rows, layout = self._layout
        there, coefficients = np.isfinite(values[rows]).sum(axis=0), np.full((layout.count, values.shape[1]), np.nan)
        if there.any():
            coefficients[:, there > 0] = layout.coefficients(values[rows][:, there > 0])
        return coefficients, there < len(rows) / 2

    def weights(self, points: Array) -> csr_array:
        """The matrix that takes those coefficients to the values at the points."""
        return self._layout[1].weights(np.clip(points[:, self._axes], *self._spans.T))

    def sheet(self, chosen: Mask) -> Indices:
        """The chosen detectors in rows, with -1 for a hole. Shadows move along the rows as the source moves."""
        rows = self.rows[chosen[self.rows]]
        places = self._places[chosen[self.rows]][:, :: -1 if self._axes[0] == 0 else 1]
        if not len(rows) or len(self._axes) == 1:
            return rows[np.argsort(places[:, 0])][None]
        line, place = (levels(x, self._tolerance)[1] for x in places.T)
        if (line.max() + 1) * (place.max() + 1) > 3 * len(rows):
            width = int(np.sqrt(len(rows))) + 1
            line = np.argsort(np.argsort(places[:, 0], kind="stable")) // width
            place = np.argsort(np.lexsort([places[:, 1], line])) % width
        result = np.full((line.max() + 1, place.max() + 1), -1)
        result[line, place] = rows
        return result

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._places)

    @cached_property
    def _layout(self) -> tuple[Indices, Lattice | Triangles]:
        """A lattice if the face's own detectors fill most of one. Detectors on edges join it where they fit."""
        fits, nodes = np.ones(len(self.rows), dtype=bool), 1
        for x, span in zip(self._places.T, self._spans, strict=True):
            _, index = levels(x, self._tolerance)
            lines = np.unique(index[~self._shared])
            fits &= np.isin(index, lines) | np.isin(x, span)
            nodes *= len(lines)
        if len(self.own) > 0.55 * nodes:
            return self.rows[fits], Lattice(self._places[fits], self._spans, self._tolerance)
        return self.rows, Triangles(self._places, self._spans)
