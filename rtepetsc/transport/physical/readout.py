"""From the light that leaves the prism to the light on a panel.

A point of the panel receives int u(x, w) |w . normal| dw, where x is the point at which its ray leaves the prism. The
integral runs over tiles of the faces that it sees, and u is interpolated: linearly in x, and by cubics in the angles.
So the panel shows no trace of the discrete directions, and may touch the prism.
"""

from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from scipy.spatial import KDTree

from ...experiment.geometry import Array, Grid, midpoints
from ...numerics.compiled import compiled, inline
from .beams import in_space, padded
from .ordinates import Ordinates

TOUCH = 1e-4
"""A point within this part of a cell from a face lies on it, and is taken to be this far outside."""
STEP = 0.15
"""The widest tile, in radians. The midpoint rule then integrates a cosine to 0.2%."""


def _cuts(edges: Array, distance: float, step: float) -> tuple[Array, Array, Array]:
    """Cuts a face along one axis at the cells' edges, counted from the foot of a point, and at even steps of angle.

    Returns the cuts over the distance, the tangent of each tile's middle angle, and its middle in cells.
    """
    first, last = np.arctan(edges[[0, -1]] / distance) / step
    cuts = np.sort(np.append(edges / distance, np.tan(step * np.arange(np.floor(first) + 1, last))))
    middles = (midpoints(cuts) * distance - edges[0]) / (edges[1] - edges[0])
    return cuts, np.tan(midpoints(np.arctan(cuts))), (middles - 0.5).clip(0, len(edges) - 2)


@inline
def _cubic(nodes: Array, x: float, weights: Array) -> int:
    """Sets Lagrange's weights on four of these almost even nodes around x, and returns the first of them."""
    first = min(max(int((x - nodes[0]) / (nodes[-1] - nodes[0]) * (len(nodes) - 1)) - 1, 0), len(nodes) - 4)
    for i in range(4):
        above = below = 1.0
        for j in range(4):
            if j != i:
                above, below = above * (x - nodes[first + j]), below * (nodes[first + i] - nodes[first + j])
        weights[i] = above / below
    return first


@compiled()
def _add_tiles(
    row: Array,
    columns: Array,
    filled: int,
    weights: Array,
    polar: Array,
    azimuth: Array,
    p: Array,
    q: Array,
    strides: tuple[int, int],
    rings: Array,
    turns: Array,
    slots: Array,
) -> int:
    """Adds tiles at cells (p, q) of a face to a row, and lists the columns that they fill.

    `slots` has the column of each ring and turn in the face's first cell, and `strides` the steps to other cells.
    """
    around, up, tall = np.empty(4), np.ones(4), 4 if len(rings) > 1 else 1
    for i in range(len(p)):
        for j in range(len(q)):
            turn, ring = _cubic(turns, azimuth[i, j], around), 0
            if tall > 1:
                ring = _cubic(rings, polar[i, j], up)
            for near in range(4):
                a, b = int(p[i]) + near % 2, int(q[j]) + near // 2
                part = (1 - abs(p[i] - a)) * (1 - abs(q[j] - b))
                for r in range(tall if part > 1e-9 else 0):
                    for t in range(4):
                        column = slots[ring + r, turn + t] + a * strides[0] + b * strides[1]
                        if np.isnan(row[column]):
                            row[column], columns[filled], filled = 0, column, filled + 1
                        row[column] += weights[i, j] * part * up[r] * around[t]
    return filled


def face_count(grid: Grid) -> int:
    return sum(int(np.prod(grid.cells)) // n for n in grid.cells)


def _angles(rule: Ordinates) -> tuple[Array, Array, Array]:
    """The rule's polar angles and azimuths, continued past the poles and round the circle, and each pair's number."""
    rings, turns = rule.polar, (np.arange(-2, 2 * rule.moments + 2) + 0.5) * np.pi / rule.moments - np.pi
    if rule.dim == 3:
        rings = np.concatenate([-rings[1::-1], rings, 2 * np.pi - rings[:-3:-1]])
    sine, cosine = np.sin(rings)[:, None], np.cos(rings)[:, None]
    nodes = np.stack(np.broadcast_arrays(sine * np.cos(turns), sine * np.sin(turns), cosine), axis=-1)
    return rings, turns, KDTree(rule.everywhere.reshape(-1, 3)).query(nodes)[1]


@dataclass(frozen=True, eq=False)
class Readout:
    """A matrix in compressed `rows`: their starts, the columns and the entries."""

    rows: tuple[Array, Array, Array]


_in_use: WeakValueDictionary[tuple[Grid, int, bytes], Readout] = WeakValueDictionary()
"""A fit builds one model after another for the same panel, and they share its readout."""


def readout(grid: Grid, rule: Ordinates, points: Array, normal: Array) -> Readout:
    """The matrix from the light that leaves to that on these points of a plane."""
    key = grid, rule.moments, points.tobytes()
    return _in_use.get(key) or _in_use.setdefault(key, Readout(_rows(grid, rule, points, normal)))


def _rows(grid: Grid, rule: Ordinates, points: Array, normal: Array) -> tuple[Array, Array, Array]:
    (shape, corner, spacing), (rings, turns, numbers) = padded(grid), _angles(rule)
    n, faces, step, normal = len(rule.weights), face_count(grid), min(STEP, np.pi / rule.moments), in_space(normal)
    row = np.full(rule.octants * faces * n, np.nan, np.float32)
    listed, columns, entries = np.empty(len(row), np.int32), [], []
    for point in in_space(points) - corner:
        filled = 0
        for axis, b, c in [(0, 1, 2), (1, 0, 2), (2, 0, 1)][: rule.dim]:
            offset = point[axis] - shape[axis] * spacing[axis] / 2
            distance = abs(offset) - shape[axis] * spacing[axis] / 2
            if distance < -TOUCH * spacing[axis]:
                continue
            distance = max(distance, TOUCH * spacing[axis])
            x, x_rays, p = _cuts(np.arange(shape[b] + 1) * spacing[b] - point[b], distance, step)
            if rule.dim == 3:
                z, z_rays, q = _cuts(np.arange(shape[c] + 1) * spacing[c] - point[c], distance, step)
                sizes = np.diff(np.diff(np.arctan(x[:, None] * z / np.sqrt(1 + x[:, None] ** 2 + z**2)), axis=0))
            else:
                z_rays, q, sizes = np.zeros(1), np.zeros(1), np.diff(np.arctan(x))[:, None]
            rays = np.empty((3, *sizes.shape))
            rays[axis], rays[b], rays[c] = np.sign(offset), -x_rays[:, None], -z_rays
            rays /= np.sqrt((rays**2).sum(axis=0))
            tiles = (
                sizes * abs(np.einsum("a,aij", normal, rays)),
                np.arccos(rays[2]),
                np.arctan2(rays[1], rays[0]),
                p,
                q,
            )
            # Past the face's horizon nothing leaves, so the mirrored direction stands in.
            octants = numbers // n & ~(1 << axis) | int(offset < 0) << axis
            slots = (octants * faces + (shape.prod() // shape[:axis]).sum()) * n + numbers % n
            filled = _add_tiles(row, listed, filled, *tiles, (shape[c] * n, n), rings, turns, slots)
        columns.append(listed[:filled].copy())
        entries.append(row[columns[-1]])
        row[columns[-1]] = np.nan
    return np.cumsum([0, *map(len, columns)]), np.concatenate(columns), np.concatenate(entries)
