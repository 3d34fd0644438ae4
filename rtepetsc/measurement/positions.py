"""Which logged positions are one and the same, when the log carries noise."""

import numpy as np
from numpy.typing import NDArray

from ..experiment.geometry import Array

Indices = NDArray[np.intp]

NEGLIGIBLE = 1e-3
"""A move by this share of the rig's extent does no harm. A detector is moved as far onto its face."""
APART = 5
"""Clusters are taken for noise only if they typically lie this many times their width apart."""
SYSTEMATIC = 0.75
"""Noise touches most positions, so merging leaves at most this share. A few close ones are close by design."""


def levels(values: Array, tolerance: float) -> tuple[Array, Indices]:
    """The distinct values, taking those within the tolerance as one, and each value's index among them."""
    unique, index = np.unique(values, return_inverse=True)
    first = np.diff(unique, prepend=-np.inf) > tolerance
    return unique[first], (np.cumsum(first) - 1)[index]


def clusters(places: Array, tolerance: float, widest: float = 0.0) -> tuple[Array, Indices]:
    """The distinct rows of `places`, sorted, and each row's index among them. Each is the median of its cluster.

    Rows within the tolerance are one. So are clusters up to `widest` across, if they look like noise in a log.
    """
    exact = _linked(places, tolerance)
    counts = np.bincount(exact)
    distinct = places[np.unique(exact, return_index=True)[1]]
    link = widest
    while link > max(tolerance, 1e-6 * widest):
        index = _linked(distinct, link)
        if index.max() + 1 == len(distinct):
            break
        if _is_noise(distinct, counts, index, widest):
            exact = index[exact]
            break
        link /= 2
    return _quantile(places, exact, 0.5), exact


def aligned(points: Array, tolerance: float, widest: float) -> Array:
    """The points, with those that share a coordinate but for noise given the very same one."""
    result = points.copy()
    for column in result.T:
        values, index = clusters(column[:, None], tolerance, widest)
        if len(values) <= SYSTEMATIC * len(np.unique(column)):
            column[:] = values[index, 0]
    return result


def spacing(places: Array) -> float:
    """The median distance from a place to the nearest other; inf for a single one."""
    from scipy.spatial import KDTree

    return float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))


def _is_noise(places: Array, counts: Array, index: Indices, widest: float) -> bool:
    """Whether the clusters are narrow, and either gather most places or only make up a place's usual count of rows."""
    lowest, highest = (_quantile(places, index, share) for share in (0, 1))
    width, merged = (highest - lowest).max(), np.bincount(index) > 1
    strays = np.bincount(index, counts)[merged].max() <= np.quantile(counts, SYSTEMATIC)
    systematic = len(lowest) <= SYSTEMATIC * len(places)
    return bool(width <= widest and (systematic or strays) and APART * width <= spacing(lowest))


def _linked(places: Array, link: float) -> Indices:
    """Numbers the rows in order, alike for those whose every coordinate is joined by steps of at most `link`."""
    index = np.zeros(len(places), dtype=np.intp)
    for column in places.T:
        values, key = levels(column, link)
        index = np.unique(index * len(values) + key, return_inverse=True)[1]
    return index


def _quantile(places: Array, index: Indices, share: float) -> Array:
    """Of each coordinate in each cluster, for a share of 0, 1/2 or 1."""
    counts = np.bincount(index)
    rank = np.cumsum(counts) - counts + share * (counts - 1)
    ordered = np.column_stack([column[np.lexsort([column, index])] for column in places.T])
    return (ordered[np.floor(rank).astype(int)] + ordered[np.ceil(rank).astype(int)]) / 2


def place(point: Array) -> str:
    """A point, as messages show it."""
    return "(" + ", ".join(f"{x:g}" for x in point) + ")"
