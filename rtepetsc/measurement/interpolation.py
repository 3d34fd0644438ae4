"""Interpolation on a face: `weights(points) @ coefficients(values)`, for values (detectors x sources) with NaN gaps."""

from math import prod

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.sparse import csr_array
from scipy.spatial import Delaunay, KDTree

from ..experiment.geometry import Array, lattice
from ..experiment.shapes import Mask
from .positions import Indices, levels

REACH = 0.2
"""Extrapolation goes this share of a face's width past the last detector, and is constant beyond."""


class Lattice:
    """Tensor splines through detectors on a grid, which may be uneven and have holes."""

    def __init__(self, places: Array, spans: Array, tolerance: float) -> None:
        self._axes, self._index = zip(*(levels(x, tolerance) for x in places.T), strict=True)
        self._lower, self._upper = (np.array([x[end] for x in self._axes]) for end in (0, -1))
        self._reach = np.minimum(REACH * np.ptp(spans, axis=1), (self._upper - self._lower) / 2)
        self._degrees, self.count = [_degree(x) for x in self._axes], prod(map(len, self._axes))
        self._knots = tuple(
            make_interp_spline(x, x, k).t if len(x) > 1 else x[0] + np.arange(2.0)
            for x, k in zip(self._axes, self._degrees, strict=True)
        )

    def coefficients(self, values: Array) -> Array:
        table = np.full((*map(len, self._axes), values.shape[1]), np.nan)
        table[self._index] = values
        for _ in self._axes:
            table = filled(table, dict(enumerate(self._axes)))
        for axis, (x, degree) in enumerate(zip(self._axes, self._degrees, strict=True)):
            table = np.moveaxis(make_interp_spline(x, table, degree, axis=axis, check_finite=False).c, 0, axis)
        return table.reshape(self.count, -1)

    def weights(self, at: Array) -> csr_array:
        """At a distance s past the last line e, the value is the parabola's 3 f(e) - 3 f(e - s) + f(e - 2s)."""
        edge = np.clip(at, self._lower, self._upper)
        step = np.clip(at - edge, -self._reach, self._reach)
        if not step.any():
            return self._splines(edge)
        return 3 * (self._splines(edge) - self._splines(edge - step)) + self._splines(edge - 2 * step)

    def _splines(self, at: Array) -> csr_array:
        at = np.ascontiguousarray(at)
        matrix = NdBSpline.design_matrix(at, self._knots, self._degrees) if len(at) else csr_array((0, 1))
        return csr_array((matrix.data, matrix.indices, matrix.indptr), (len(at), self.count))


def _degree(x: Array) -> int:
    """Cubic, unless the spacing is so ragged that a spline through noise would swing."""
    if len(x) < 3:
        return len(x) - 1
    steps = np.diff(x)
    jumps = np.maximum(steps[1:] / steps[:-1], steps[:-1] / steps[1:])
    return 1 if steps.min() < 0.1 * np.median(steps) or (jumps > 3.5).mean() > 0.1 else min(3, len(steps))


def filled(table: Array, axes: dict[int, Array]) -> Array:
    """The table with its gaps filled along the given axes, each weighted by how near its live entries are."""
    holes = np.nonzero(np.isnan(table))
    if not len(holes[0]):
        return table
    estimates, errors = np.stack([_along(table, holes, axis, x) for axis, x in axes.items()], axis=1)
    weights = errors**-2.0
    result = table.copy()
    with np.errstate(invalid="ignore"):
        result[holes] = (weights * estimates).sum(axis=0) / weights.sum(axis=0)
    return result


def _along(table: Array, holes: tuple[Indices, ...], axis: int, x: Array) -> Array:
    """For each hole, the polynomial's value through live entries of its line, and the size of its error term."""
    lines = np.moveaxis(table, axis, -1)
    line = np.ravel_multi_index(holes[:axis] + holes[axis + 1 :], lines.shape[:-1])
    lines = lines.reshape(-1, len(x))
    index, used = _stencil(~np.isnan(lines), line, holes[axis], x)
    offsets = (x[index] - x[holes[axis]]) / (np.ptp(x) or 1.0)
    terms = np.where(used, lines[line, index], 0.0)
    for j, offset in enumerate(offsets):
        others = used & used[j] & (offsets != offset)
        terms *= np.where(others, offset / np.where(others, offset - offsets, 1.0), 1.0)
    error = np.where(used, abs(offsets), 1.0).prod(axis=0)
    return np.stack([terms.sum(axis=0), np.where(used.any(axis=0), error, np.inf)])


def _stencil(live: Mask, line: Indices, here: Indices, x: Array) -> tuple[Indices, Mask]:
    """Three live entries on each side of each hole, and which to use: four around it, or three from one side.

    They lie about as far apart as the nearest is from the hole, so that noise grows by a bounded factor.
    """
    order, before = np.argsort(~live, kind="stable"), np.pad(np.cumsum(live, axis=1), ((0, 0), (1, 0)))
    below = np.array([[1], [0]])
    ranks = [before[line, here] - below]
    step = 0.75 * (x[order[line, ranks[0] % len(x)]] - x[here])
    for _ in range(2):
        ranks.append(before[line, np.searchsorted(x, x[order[line, ranks[-1] % len(x)]] + step)] - below)
    used = np.logical_and.accumulate([(rank >= 0) & (rank < before[line, -1]) for rank in ranks])
    used[2] &= ~used[1, ::-1]
    return order[line, np.concatenate(ranks) % len(x)], used.reshape(6, -1)


class Triangles:
    """Linear interpolation on triangles. Gaps, and a ring of points around the face, take values from plane fits."""

    def __init__(self, places: Array, spans: Array) -> None:
        count = int(np.sqrt(len(places))) + 2
        around = lattice([np.linspace(lo - 1e-3 * (hi - lo), hi + 1e-3 * (hi - lo), count) for lo, hi in spans])
        self._places = np.concatenate([places, around[0], around[-1], around[1:-1, 0], around[1:-1, -1]])
        self._triangles, self.count = Delaunay(self._places), len(self._places)

    def coefficients(self, values: Array) -> Array:
        table = np.pad(values, ((0, len(self._places) - len(values)), (0, 0)), constant_values=np.nan)
        patterns: dict[bytes, list[int]] = {}
        for column, gaps in enumerate(np.isnan(table).T):
            patterns.setdefault(gaps.tobytes(), []).append(column)
        for columns in patterns.values():
            gaps = np.isnan(table[:, columns[0]])
            known = table[np.ix_(~gaps, columns)]
            table[np.ix_(gaps, columns)] = _plane_fits(self._places[~gaps], known, self._places[gaps])
        return table

    def weights(self, at: Array) -> csr_array:
        triangle = self._triangles.find_simplex(at)
        transform = self._triangles.transform[triangle]
        two = np.einsum("pij,pj->pi", transform[:, :2], at - transform[:, 2])
        shares, corners = np.column_stack([two, 1 - two.sum(axis=1)]), self._triangles.simplices[triangle]
        return csr_array((shares.ravel(), corners.ravel(), 3 * np.arange(len(at) + 1)), (len(at), len(self._places)))


def _plane_fits(places: Array, values: Array, at: Array) -> Array:
    """At each point, the least-squares plane through the nearest detectors, level where they show no slope."""
    _, near = KDTree(places, balanced_tree=False).query(at, k=list(range(1, min(8, len(places)) + 1)))
    middle = places[near].mean(axis=1, keepdims=True)
    weights = 1 / near.shape[1] + (at[:, None] - middle) @ np.linalg.pinv(places[near] - middle, rcond=0.05)
    return (weights @ values[near])[:, 0]
