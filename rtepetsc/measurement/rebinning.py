"""The rays of a panel, in larger pixels or along other lines."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from ..distribution.slabs import Slabs, Window
from ..experiment.geometry import Array, Grid
from ..experiment.panel import Panel
from .rays import Rays


def bins(panel: Panel, grid: Grid) -> tuple[int, int]:
    """How many columns and rows make a beam that is at most a cell wide."""
    counts = (1.05 / panel.beam(grid)).clip(1, (panel.counts // 8).clip(1))
    return int(counts[0]), int(counts[-1]) if panel.dim == 3 else 1


def binned(rays: Rays, columns: int, rows: int, slabs: Slabs) -> Rays:
    """Means over blocks of pixels, in these slabs. A block counts if most of it does. Collective."""
    if columns == rows == 1 and np.array_equal(slabs.bounds, rays.slabs.bounds):
        return rays
    own = rays.slabs.box[0]
    blocks = range(own.start // rows, -(-own.stop // rows))
    window = Window(slabs, blocks.start, blocks.stop) if slabs.axis == 0 else None
    overhang = [(own.start % rows, -own.stop % rows), (0, 0), (0, -rays.slabs.shape[2] % columns)]

    def sums(values: Array) -> Array:
        """Each rank sums its own pixels, so that only the blocks move."""
        values = np.pad(values.astype(np.float32), overhang)
        values = values.reshape(len(blocks), rows, *values.shape[1:]).sum(axis=1)
        values = np.sum([values[..., first::columns] for first in range(columns)], axis=0)
        return window.add(values) if window else values

    live = rays.weight > 0
    count = sums(live)
    share = (2 * count > columns * rows) / count.clip(1)
    variance = sums(np.divide(1, rays.weight, out=np.zeros_like(rays.weight), where=live)) * share**2
    return replace(
        rays,
        slabs=slabs,
        binned=(columns > 1, rows > 1),
        value=sums(rays.value) * share,
        weight=np.divide(1, variance, out=np.zeros_like(variance), where=share > 0),
        starved=None if rays.starved is None else sums(rays.starved & live) * share > 0.5,
        gain=rays.gain / np.sqrt(columns * rows),
        background=None if rays.background is None else sums(rays.background * live) * share,
        outside=None if rays.outside is None else sums(rays.outside * live) * share,
    )


def behind(rays: Rays, panel: Panel, points: Array) -> tuple[Array, Array]:
    """The value and weight (points, shots) of the ray from each source through each point. Collective."""
    shots = len(panel.sources)
    pixels = np.nan_to_num(panel.shadows(points), nan=-9.0)
    rows = pixels[..., 1] if panel.dim == 3 else np.zeros(pixels.shape[:2])
    ends = (0, shots) if panel.dim == 2 else (np.floor(rows.min(initial=panel.rows)), rows.max(initial=-2) + 2)
    window = Window(rays.slabs, *ends)
    tables = [window.fetch(part) for part in (rays.value, rays.weight, (rays.weight > 0).astype(np.float32))]
    found = np.zeros((3, len(points), shots))
    for shot in range(shots if tables[0].size else 0):
        at = rows[shot] - window.start, pixels[shot, :, 0]
        found[..., shot] = [map_coordinates(table[:, shot], at, order=1, mode="grid-constant") for table in tables]
    live = found[2] > 0.5
    return live * found[0] / found[2].clip(0.5), live * found[1]


def from_chord(values: Array, weights: Array, arc: Array, alpha: Array, points: Array) -> tuple[Array, Array]:
    """What sources at `alpha` on the x1 axis would show, from what those on an arc do at the same points, in 2-D.

    The line from alpha through a point meets the arc between two shots, and the medium is clear on the way.
    """
    rays = points[:, None] - arc
    crossings = np.maximum.accumulate(points[:, :1] - rays[..., 0] * points[:, 1:] / rays[..., 1], axis=1)
    found = np.zeros((3, len(points), len(alpha)))
    for point, crossing in enumerate(crossings):
        parts = values[point], weights[point], weights[point] > 0
        found[:, point] = [np.interp(alpha, crossing, part) for part in parts]
    live = found[2] > 0.5
    return live * found[0] / found[2].clip(0.5), live * found[1]
