"""The projector for a panel whose rows each see one plane of a fan. One table of beams serves every plane."""

import numpy as np

from ...distribution.slabs import Slabs
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...experiment.pose import Pose
from ...numerics.lanes import aligned, packed
from ..operator import LinearOperator
from ..planes import Planes
from .tracing import PAD, beam_offsets, through_planes

CACHE = 300_000
"""The bytes of a tile of the image."""
ALIGNED = 0.03
"""Rays that stay within this part of a cell of a fan of planes are traced in those planes."""


def _seen(grid: Grid, panel: Panel, quarters: int) -> tuple[Grid, Array, Array]:
    """After the object is turned by quarters: the grid, the rays' origins, and the panel's centre and steps."""
    pose = Pose.turned(grid.domain, 90 * quarters)
    origins, ends = (
        np.concatenate([pose.to_rig(frame[:, :1]), frame[:, 1:] @ pose.axes.T], axis=1)
        for frame in (panel.origins, panel.vectors[:, 1:])
    )
    return Grid(pose.prism(grid.domain), grid.cells[:: -1 if quarters % 2 else 1]), origins, ends


def fan_quarters(grid: Grid, panel: Panel) -> int | None:
    """The quarter turns after which sources and rows run along x1, and only x1 changes from shot to shot, if any."""
    if panel.dim == 2:
        return 0
    for quarters in (0, 1) if panel.point_sources else ():
        seen, origins, ends = _seen(grid, panel, quarters)
        vectors = np.hstack([origins[:, :1], ends]) * np.append([1, 1], panel.counts / 2)[:, None] / seen.spacing
        strays = np.ptp(vectors[..., 1:], axis=0) / 2, vectors[:, 2, 1:], vectors[:, 3, ::2]
        facing = abs(vectors[:, 1, 2] - vectors[:, 0, 2]).min() > 1
        if facing and max(abs(part).max() for part in strays) < ALIGNED:
            return quarters
    return None


def row_sheets(grid: Grid, panel: Panel, quarters: int, rows: slice) -> tuple[Array, Array, Array]:
    """For some rows' planes: how far they rise in x2 on the way to the panel, and their centres and widths."""
    seen, origins, ends = _seen(grid, panel, quarters)
    source, (centre, *_, v) = origins[:, 0].mean(axis=0), ends.mean(axis=0)
    rise = (centre - source)[1] + (np.arange(panel.rows)[rows] - (panel.rows - 1) / 2) * v[1]
    reach, run = seen.centres[-1][:, None] - source[-1], centre[-1] - source[-1]
    if panel.dim == 2:
        rise, run = np.zeros(1), 1.0
    return rise, source[1] + rise * reach / run, np.hypot(reach * v[1], seen.spacing[-1] * rise) / abs(run)


class InPlanes(LinearOperator):
    """The object is turned by `quarters` to stand in the fan."""

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs, quarters: int) -> None:
        super().__init__(grid, slabs)
        (rows, shots, _), (seen, *frames) = slabs.box, _seen(grid, panel, quarters)
        rise, centres, widths = row_sheets(grid, panel, quarters, rows)
        self._planes = Planes(grid, self.cells, quarters, centres, widths, PAD)
        offsets = beam_offsets(panel, grid)[0]
        columns = (np.arange(panel.columns)[:, None] - (panel.columns - 1) / 2 + offsets)[..., None]
        (origin, shift), (centre, u) = (frame[shots, :2, None, None][..., [0, -1]].swapaxes(0, 1) for frame in frames)
        starts = origin + columns * shift
        rays = centre + columns * u - starts
        self._slant = -np.sqrt(1 + rise[:, None, None] ** 2 / (rays.mean(axis=2) ** 2).sum(axis=-1)).astype(np.float32)
        spacing, corner = seen.spacing[[0, -1]], np.array([seen.edges[0][0], seen.edges[-1][0]])
        beams = np.array(np.broadcast_arrays(starts - corner, rays, shift / len(offsets), u / len(offsets))) / spacing
        beams[0] += PAD
        size = np.array([seen.cells[0], seen.cells[-1]]) + 2 * PAD
        tiles = 1 + max((block.nbytes for block in self._planes.blocks), default=0) // CACHE
        self._table = _table(beams.reshape(4, -1, 2), spacing, size, len(offsets), tiles)

    def _traced(self, block: Array, sums: Array, back: bool) -> Array:
        if len(self._table[0]):
            through_planes(packed(block), *self._table, packed(sums), back)
        return sums

    def tangent(self, change: Array) -> Array:
        self._planes.load(change)
        _, shots, columns = self.slabs.local
        sums = (
            self._traced(block, aligned((shots * columns, block.shape[-1])), False) for block in self._planes.blocks
        )
        values = self._planes.by_plane(sums, self.slabs.local)
        values *= self._slant
        return values

    def adjoint(self, weights: Array) -> Array:
        for block, sums in zip(self._planes.blocks, self._planes.in_blocks(weights * self._slant), strict=True):
            block[...] = 0
            self._traced(block, sums, True)
        return self._planes.unload()


def _table(beams: Array, spacing: Array, size: Array, per_pixel: int, tiles: int) -> tuple[Array, Array]:
    """The paths and places for `through_planes`, given each beam's start, extent and widths at both ends, in cells.

    Beams are cut into pieces, in tiles of layers that stay in cache while all of them cross. Names that end in _m are
    components along the axis m on which a beam advances fastest, and the others across it.
    """
    index, strides = np.arange(beams.shape[1]), np.array([1, size[0]])
    m = (abs(beams[1, :, 1]) >= abs(beams[1, :, 0])).astype(int)
    (s, d, *widths), (s_m, d_m, *widths_m) = beams[:, index, 1 - m], beams[:, index, m]
    slope = d / d_m
    sides = s_m + np.array([PAD - 0.5 - s, size[1 - m] - PAD + 0.5 - s]) / np.where(abs(slope) > 1e-12, slope, 1e-12)
    start = np.max([sides.min(axis=0), s_m + d_m.clip(max=0)], axis=0).clip(PAD, size[m])
    stop = np.min([sides.max(axis=0), s_m + d_m.clip(0)], axis=0).clip(0, size[m] - PAD)
    first_width, last_width = widths - slope * widths_m
    spread = (last_width - first_width) / d_m
    length = np.linalg.norm(beams[1] * spacing, axis=1) / abs(d_m) / per_pixel
    paths, places = [], []
    for tile in range(tiles):
        low, high = (np.floor(end + 0.5).clip(*np.outer([tile, tile + 1], size[m]) // tiles) for end in (start, stop))
        far = low + 0.5 - s_m
        path = s + slope * far, slope, first_width + spread * far, spread, length
        place = index // per_pixel, low * strides[m], high - low, strides[m], strides[1 - m]
        paths.append(np.column_stack(path)[high > low].astype(np.float32))
        places.append(np.column_stack(place)[high > low].astype(np.int32))
    return np.concatenate(paths), np.concatenate(places)
