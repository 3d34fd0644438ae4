"""The faces of the prism and their detectors: each side in turn, lower then upper, then the top, then the bottom."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..experiment.geometry import Array, Domain
from ..experiment.shapes import Mask
from .interpolation import Lattice, Scatter
from .positions import Indices, levels

NEAR = 1.05
"""A point counts as measured up to so many spacings from a detector, along each axis: one, and rounding."""


def face_distances(domain: Domain, points: Array) -> Array:
    """The largest difference in any coordinate between each point and each face, with shape (points, faces)."""
    lower, upper = np.transpose(domain.spans)
    outside = np.maximum(lower - points, points - upper).max(axis=1)
    ends = [*np.ravel(domain.spans[:-1]), *domain.y[::-1]]
    return np.column_stack([np.maximum(abs(points[:, i // 2] - end), outside) for i, end in enumerate(ends)])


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
        apart = self._tree.query(self._places, min(2 * len(self._axes) + 1, len(self.rows)))[0][:, 1:]
        spacing = np.maximum(apart[:, 0], np.median(apart[:, -1]))
        return self.rows[index], distance <= NEAR * np.sqrt(len(self._axes)) * spacing[index]

    def interpolate(self, values: Array, points: Array) -> tuple[Array, Mask]:
        """Values at the points, from those of all detectors, and which sources the face mostly misses."""
        rows, layout = self._layout
        there, result = np.isfinite(values[rows]).sum(axis=0), np.full((len(points), values.shape[1]), np.nan)
        if there.any():
            result[:, there > 0] = layout(values[rows][:, there > 0], np.clip(points[:, self._axes], *self._spans.T))
        return result, there < len(rows) / 2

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
    def _layout(self) -> tuple[Indices, Lattice | Scatter]:
        """A lattice if the face's own detectors fill most of one. Detectors on edges join it where they fit."""
        fits, nodes = np.ones(len(self.rows), dtype=bool), 1
        for x, span in zip(self._places.T, self._spans, strict=True):
            _, index = levels(x, self._tolerance)
            lines = np.unique(index[~self._shared])
            fits &= np.isin(index, lines) | np.isin(x, span)
            nodes *= len(lines)
        if len(self.own) > 0.55 * nodes:
            return self.rows[fits], Lattice(self._places[fits], self._spans, self._tolerance)
        return self.rows, Scatter(self._places, self._spans)
