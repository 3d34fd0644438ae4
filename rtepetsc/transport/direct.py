"""Light that does not scatter: ln(I / I0) is minus the integral of the image along each pixel's beam."""

from collections.abc import Iterable

import numpy as np

from ..experiment.geometry import Array, Grid, lattice
from ..experiment.panel import Panel
from ..experiment.pose import Pose
from ..numerics.lanes import aligned
from ..numerics.slabs import Slabs, Window
from .model import image_slabs
from .planes import Planes
from .tracing import PAD, through_planes, through_volume

WIDEST = 1.1
"""A pixel whose beam is wider than so many cells is traced as several beams."""
CACHE = 300_000
"""The bytes of a tile of the image."""
ALIGNED = 0.03
"""Rays that stay within this part of a cell of a fan of planes are traced in those planes."""


class Direct:
    """A Model for any panel. Where each of its rows sees one plane, LANES rows are traced at a time."""

    direct_share = 1.0

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs) -> None:
        beams = np.ceil(panel.beam(grid) / WIDEST).astype(int).clip(1)
        quarters = 0 if panel.dim == 2 else next((k for k in (0, 1) if _is_fan(grid, panel, k)), None)
        self._tracer = (
            _Volume(grid, panel, slabs, beams) if quarters is None else _Fan(grid, panel, slabs, beams, quarters)
        )

    def tangent(self, change: Array) -> Array:
        return self._tracer.forward(change)

    def adjoint(self, weights: Array) -> Array:
        return self._tracer.back(weights)

    predict = linearise = tangent


def _offsets(count: int) -> Array:
    return (np.arange(count) + 0.5) / count - 0.5


def _seen(grid: Grid, panel: Panel, quarters: int) -> tuple[Grid, Array]:
    """The grid and the panel's vectors after the object is turned by quarters."""
    pose = Pose.turned(grid.domain, 90 * quarters)
    vectors = np.concatenate([pose.to_rig(panel.vectors[:, :2]), panel.steps @ pose.axes.T], axis=1)
    return Grid(pose.prism(grid.domain), grid.cells[:: -1 if quarters % 2 else 1]), vectors


def _is_fan(grid: Grid, panel: Panel, quarters: int) -> bool:
    """Whether sources and rows run along x1 and columns along x2, and only x1 changes from shot to shot."""
    grid, vectors = _seen(grid, panel, quarters)
    vectors = vectors * np.append([1, 1], panel.counts / 2)[:, None] / grid.spacing
    strays = np.ptp(vectors[..., 1:], axis=0) / 2, vectors[:, 2, 1:], vectors[:, 3, ::2]
    facing = abs(vectors[:, 1, 2] - vectors[:, 0, 2]).min() > 1
    return facing and max(abs(part).max() for part in strays) < ALIGNED


class _Fan:
    """One table of beams serves every plane."""

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs, beams: Array, quarters: int) -> None:
        seen, vectors = _seen(grid, panel, quarters)
        self.shape, (rows, shots, _) = slabs.local, slabs.box
        source, centre, *_, v = vectors.mean(axis=0)
        rise = (centre - source)[1] + (np.arange(panel.rows)[rows] - (panel.rows - 1) / 2) * v[1]
        reach, run = (seen.centres[-1][:, None] - source[-1]), centre[-1] - source[-1]
        if panel.dim == 2:
            rise, run = np.zeros(1), 1.0
        widths = np.hypot(reach * v[1], seen.spacing[-1] * rise) / abs(run)
        self.planes = Planes(grid, image_slabs(grid, slabs.comm), quarters, source[1] + rise * reach / run, widths, PAD)
        source, centre, u = vectors[shots, :3][..., [0, -1]].swapaxes(0, 1)[:, :, None, None]
        columns = np.arange(panel.columns)[:, None] - (panel.columns - 1) / 2 + _offsets(beams[0])
        rays = centre + columns[..., None] * u - source
        self.scale = -np.sqrt(1 + rise[:, None, None] ** 2 / (rays.mean(axis=2) ** 2).sum(axis=-1)).astype(np.float32)
        spacing, corner = seen.spacing[[0, -1]], np.array([seen.edges[0][0], seen.edges[-1][0]])
        parts = np.broadcast_arrays((source - corner) / spacing + PAD, rays / spacing, u / spacing / beams[0])
        source, rays, u = (part.reshape(-1, 2) for part in parts)
        size = np.array(self.planes.blocks.shape[2:0:-1])
        self.paths, self.places = _table(source, rays, u, spacing, size, beams[0], self.planes.blocks[:1].nbytes)

    def _trace(self, sums: Iterable[Array], back: bool) -> None:
        for block, part in zip(self.planes.blocks, sums, strict=True) if len(self.paths) else ():
            through_planes(block.reshape(-1, *block.shape[2:]), self.paths, self.places, part, back)

    def forward(self, image: Array) -> Array:
        self.planes.load(image)
        sums = aligned((len(self.planes.blocks), self.shape[1] * self.shape[2], *self.planes.blocks.shape[3:]))
        self._trace(sums, back=False)
        values = self.planes.by_plane(sums, self.shape)
        values *= self.scale
        return values

    def back(self, weights: Array) -> Array:
        self.planes.blocks[...] = 0
        self._trace(self.planes.in_blocks(weights * self.scale), back=True)
        return self.planes.unload()


def _table(
    source: Array, rays: Array, u: Array, spacing: Array, size: Array, beams: int, nbytes: int
) -> tuple[Array, Array]:
    """The paths and places for `through_planes`, given each beam's source, extent and width along (x1, y) in cells.

    Beams are cut into pieces, in tiles of layers that stay in cache while all of them cross.
    """
    index, strides = np.arange(len(rays)), np.array([1, size[0]])
    m = (abs(rays[:, 1]) >= abs(rays[:, 0])).astype(int)
    (s, s_m), (d, d_m), (w, w_m) = ((part[index, 1 - m], part[index, m]) for part in (source, rays, u))
    slope = d / d_m
    sides = s_m + np.array([PAD - 0.5 - s, size[1 - m] - PAD + 0.5 - s]) / np.where(abs(slope) > 1e-12, slope, 1e-12)
    start = np.max([sides.min(axis=0), s_m + d_m.clip(max=0)], axis=0).clip(PAD, size[m])
    stop = np.min([sides.max(axis=0), s_m + d_m.clip(0)], axis=0).clip(0, size[m] - PAD)
    spread, length = (w - slope * w_m) / d_m, np.linalg.norm(rays * spacing, axis=1) / abs(d_m) / beams
    paths, places, tiles = [], [], 1 + nbytes // CACHE
    for tile in range(tiles):
        low, high = (np.floor(end + 0.5).clip(*np.outer([tile, tile + 1], size[m]) // tiles) for end in (start, stop))
        far = low + 0.5 - s_m
        paths.append(np.column_stack([s + slope * far, slope, spread * far, spread, length])[high > low])
        places.append(
            np.column_stack([index // beams, low * strides[m], high - low, strides[m], strides[1 - m]])[high > low]
        )
    return np.concatenate(paths, dtype=np.float32), np.concatenate(places).astype(np.int32)


class _Volume:
    """Each beam is traced by itself, through the run of x2 that this rank's rows can see."""

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs, beams: Array) -> None:
        self.shape, order = slabs.local, [1, 2, 0]
        lower, (u, v) = np.transpose(grid.domain.spans)[0], panel.steps.swapaxes(0, 1)
        first = panel.centres - (panel.columns - 1) / 2 * u + (slabs.part.start - (panel.rows - 1) / 2) * v
        ends = lattice([np.array([-0.5, panel.columns - 0.5]), np.array([-0.5, self.shape[0] - 0.5])]).reshape(4, 2)
        rays = first[:, None] + ends @ panel.steps - panel.sources[:, None]
        depths = np.einsum("sa,sca->sc", panel.normals, grid.domain.corners - panel.sources[:, None])
        far = depths.clip(0)[:, :, None] / np.einsum("sa,sca->sc", panel.normals, rays)[:, None]
        x2 = (panel.sources[:, None, None, 1] + far.clip(max=1) * rays[:, None, :, 1] - lower[1]) / grid.spacing[1]
        self.window = Window(image_slabs(grid, slabs.comm), np.floor(x2.min()) - 1, np.ceil(x2.max()) + 1)
        vectors = np.stack([panel.sources - lower, first - lower, u, v], axis=1) / grid.spacing
        vectors[:, :2] += PAD - np.array([0, self.window.start, 0])
        offsets = np.vstack([lattice([_offsets(count) for count in beams]).reshape(-1, 2), 1 / beams])
        self.geometry = np.ascontiguousarray(vectors[..., order]), grid.spacing[order], offsets
        self.padded = np.add((self.window.stop - self.window.start, grid.cells[2], grid.cells[0]), 2 * PAD)

    def forward(self, image: Array) -> Array:
        sums = np.zeros(self.shape, dtype=np.float32)
        through_volume(np.pad(self.window.fetch(image).astype(np.float32), PAD), *self.geometry, sums, False)
        return -sums

    def back(self, weights: Array) -> Array:
        window = np.zeros(self.padded, dtype=np.float32)
        through_volume(window, *self.geometry, np.ascontiguousarray(-weights, dtype=np.float32), True)
        return self.window.add(window[PAD:-PAD, PAD:-PAD, PAD:-PAD])
