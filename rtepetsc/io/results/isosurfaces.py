"""The levels at which a 3-D scene draws each distinct body, chosen without gathering a large volume.

A body is a peak that rises well above the saddle that joins it to any higher peak. That rise is its prominence.
Noise is not prominent, and neither is a streak that trails from a brighter body.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypedDict

import numpy as np
from mpi4py import MPI

from ...experiment.geometry import Array, midpoints
from ...measurement.robust import spread
from ...runtime.parallel import on_root
from .spread import Spread

MOST_BLOCKS = 96
"""A grid with more cells along an axis is searched in the means of blocks of cells."""
MOST_SURFACES = 32
LEAST_OF_BRIGHTEST, LEAST_OF_OWN, LEAST_OF_NOISE = 0.08, 0.3, 5.0
"""A body's least prominence, relative to the height of the brightest body, to its own height, and to the noise."""
ALIKE = 0.85
"""A body whose level is this share of the brightest one's, or more, is drawn well enough by that one's isosurface."""
_THRESHOLDS = np.geomspace(0.5, 0.02, 20)
"""The shares of the brightest body's height at which saddles are sought."""
_NEIGHBOURS = np.ones((3, 3, 3), bool)


class Isosurface(TypedDict):
    """`extent` gives the first and last node along each axis of a box in which only the largest surface is drawn.

    With None, all surfaces at the level are drawn.
    """

    level: float
    extent: list[int] | None


class _Peak(NamedTuple):
    """Heights count from the background. At the height `apart` and above, the peak is joined to no higher one."""

    node: tuple[int, ...]
    height: float
    saddle: float
    apart: float


def isosurfaces(result: Spread, name: str) -> list[Isosurface]:
    """Returns the isosurface at half the height of the brightest body, then one for each fainter body. Collective."""
    cells = np.array(result.grid.cells)
    steps = -(-cells // MOST_BLOCKS)
    means = _block_means(result, name, steps)
    return on_root(result.comm, lambda: _choose_surfaces(_nodal_values(means), steps, cells))


def _block_means(result: Spread, name: str, steps: Array) -> Array:
    """Returns, on rank 0, the means over blocks of `steps` cells. Values that are not finite count as 0."""
    sums = np.nan_to_num(result.fields[name], posinf=0, neginf=0)
    counts = [np.bincount(np.arange(n) // step) for n, step in zip(result.grid.cells, steps, strict=True)]
    own = np.zeros([len(count) for count in counts])
    if sums.size:
        blocks = []
        for axis, (part, step) in enumerate(zip(result.box, steps, strict=True)):
            numbers, starts = np.unique(np.arange(part.start, part.stop) // step, return_index=True)
            sums = np.add.reduceat(sums, starts, axis)
            blocks.append(numbers)
        own[np.ix_(*blocks)] = sums
    total = np.zeros_like(own)
    result.comm.Reduce(own, total, MPI.SUM)
    return total / np.einsum("i,j,k->ijk", *counts)


def _nodal_values(cells: Array) -> Array:
    """Returns the mean of the cells around each node, which is the field that VTK contours."""
    values = np.pad(cells, 1, mode="edge")
    for axis in range(values.ndim):
        values = midpoints(values.swapaxes(0, axis)).swapaxes(0, axis)
    return values


def _choose_surfaces(nodal: Array, steps: Array, cells: Array) -> list[Isosurface]:
    from scipy import ndimage

    background = float(np.quantile(nodal, 0.1))
    heights = nodal - background
    top = float(heights.max())
    if top <= 0:  # a uniform field, perhaps with small cavities
        return [{"level": float(nodal.min() + nodal.max()) / 2, "extent": None}]
    surfaces: list[Isosurface] = [{"level": background + top / 2, "extent": None}]
    least = max(LEAST_OF_BRIGHTEST * top, LEAST_OF_NOISE * _noise(heights))
    for peak in _peaks(heights, least):
        prominence = peak.height - peak.saddle
        level = max(peak.height / 2, peak.saddle + prominence / 4, peak.apart)
        if level >= ALIKE * top / 2 or prominence < max(least, LEAST_OF_OWN * peak.height):
            continue
        labels, _ = ndimage.label(heights > level, _NEIGHBOURS)
        nodes = np.argwhere(labels == labels[peak.node])
        first = np.maximum((nodes.min(axis=0) - 1) * steps, 0)
        last = np.minimum((nodes.max(axis=0) + 1) * steps, cells)
        surfaces.append({"level": background + level, "extent": np.column_stack([first, last]).ravel().tolist()})
        if len(surfaces) == MOST_SURFACES:
            break
    return surfaces


def _noise(values: Array) -> float:
    """Estimates the noise's standard deviation from the median difference of nodes that share no cell."""
    along = [np.moveaxis(values, axis, 0) for axis in range(values.ndim)]
    differences = np.concatenate([(each[2:] - each[:-2]).ravel() for each in along])
    return spread(differences) / np.sqrt(2)


def _peaks(heights: Array, least: float) -> Iterator[_Peak]:
    """Yields, highest first, the peaks above `least` that some threshold parts from all higher ones."""
    from scipy import ndimage

    nodes = np.argwhere((heights >= least) & (heights == ndimage.maximum_filter(heights, 3)))
    nodes = nodes[np.argsort(-heights[tuple(nodes.T)], kind="stable")]
    thresholds = heights.max() * _THRESHOLDS
    lowest = np.full(len(nodes), -1)  # the number of the lowest threshold at which each is the top of its region
    for number, threshold in enumerate(thresholds):
        labels, _ = ndimage.label(heights > threshold, _NEIGHBOURS)
        regions, tops = np.unique(labels[tuple(nodes.T)], return_index=True)
        lowest[tops[regions > 0]] = number
    saddles = np.append(thresholds[1:], 0)
    for node, number in zip(nodes[lowest >= 0], lowest[lowest >= 0], strict=True):
        yield _Peak(tuple(node), float(heights[tuple(node)]), float(saddles[number]), float(thresholds[number]))
