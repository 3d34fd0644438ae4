"""The rays from the real sources to the detectors on a rim, in one plane or a block of them."""

from collections.abc import Callable

import numpy as np

from ...experiment.fan import Fan
from ...experiment.geometry import Array
from ...numerics.lanes import aligned, packed, padded, width_for, zeros
from . import gathering
from .gathering import Bundles, Steps
from .rays import GRAZE
from .rim import Rim

EXACT = 2.0**-20
"""At this pitch, in cells, each reading has a ray of its own."""
TOGETHER = 3000
"""Sources march side by side until they have so many rays, which then stay in cache."""
DARKEST = 1e-20
"""The least radiance that is read, as a part of the inflow."""
f32 = np.float32


class Sightlines:
    """Rays meet the top a multiple of `pitch` cells from its end, and a detector between two reads both.

    Between two levels ln u is linear along the ray. The light that the rays gather is `spread` (sources, components)
    times components on so many `light_cells` across.
    """

    def __init__(self, fan: Fan, rim: Rim, sources: Array, pitch: float, spread: Array, light_cells: int) -> None:
        (n, ny), grid, self._width = fan.cells, fan.grid, width_for(len(fan.tilts))
        heights, rows = grid.edges[-1] / grid.domain.y[1], int(fan.rows.max())
        alphas = (sources[:, None] + grid.domain.half_widths[0]) / grid.spacing[0]
        detector, level, mask, spot_of = rim.spots(fan)
        x = rim.across[detector] * n
        lit = ~(((alphas < -GRAZE) & (x <= 0)) | ((alphas > n + GRAZE) & (x >= n))) & (level <= rows)
        tops = (alphas + (x - alphas) / np.interp(level, np.arange(ny + 1), heights)) / pitch
        indices, shares = _linear(np.rint(tops) if pitch == EXACT else tops)
        levels, weights = _linear(level)
        weights *= levels > 0
        self._shares, self._weights = shares[:, :, spot_of], (weights[:, None] * lit)[:, :, spot_of] * rim.exists(fan).T

        # A read is one of the two levels and one of the two rays, for a source and a spot.
        first, second, source, spot = np.nonzero(weights[:, None, None] * (shares * lit))
        order = np.lexsort([source, levels[first, spot]])
        first, second, source, spot = first[order], second[order], source[order], spot[order]
        row, index = levels[first, spot] - 1, indices[second, source, spot]
        reading = source * len(rim.up) + detector[spot]
        low, width = index.min(initial=0), index.max(initial=0) - index.min(initial=0) + 1
        keys, ray = np.unique(source * width + index - low, return_inverse=True)
        slopes = (keys % width + low) * pitch - alphas[keys // width, 0]
        slot = (first * len(shares) + second) * len(sources) * len(rim.up) + reading
        self._bundles = Bundles(
            alphas=alphas[:, 0].astype(f32),
            slopes=slopes.astype(f32),
            heights=heights.astype(f32),
            runs=_runs(row, source, ray, rows, len(sources)),
            reads=np.column_stack([ray, slot, reading, mask[spot]]).astype(np.int32),
            masks=self._flat(np.vstack([np.ones(len(fan.rows)), np.unique(fan.rows)[:, None] == fan.rows])),
            spread=np.ascontiguousarray(spread, dtype=f32),
            cells=n,
            light_cells=light_cells,
        )
        self._fan, self._steps = fan, self._room_for(0)
        self._shares, self._weights = self._shares.astype(f32), self._weights.astype(f32)

    def _flat(self, values: Array) -> Array:
        return packed(padded(values, self._width))

    def _room_for(self, count: int) -> Steps:
        return Steps(np.empty(4 * count, np.uint16), np.empty(4 * count, f32), zeros(2 * count, self._width))

    def read(self, a: Array, mu_s: Array, scattered: Array, linearise: bool = False) -> Array:
        """ln(u / u0), as (planes, sources, detectors). With `linearise`, `forward` then differentiates there.

        a and mu_s are (rows, cells, planes), and `scattered` is (rows, components, light cells, planes) for u0 = 1.
        """
        bundles, grid, width = self._bundles, self._fan.grid, self._width
        runs, shape = bundles.runs.copy(), (len(self._weights), *self._shares.shape[:-1])
        runs[:, 4] *= linearise
        if 4 * (count := int((runs[:, 3] + runs[:, 4]).max(initial=0))) > len(self._steps.cells):
            self._steps = self._room_for(count)
        rays, seen = aligned((len(bundles.slopes), 3, width)), aligned((*shape, 2, width))
        rays[...] = 1
        across = bundles.slopes[:, None] * (grid.spacing[0] / grid.domain.y[1])
        squares = (1 + across**2).astype(f32) + (self._fan.tilts**2).astype(f32)
        rays[:, 0, : a.shape[-1]] = f32(grid.spacing[-1]) * np.sqrt(squares)
        medium, light = tuple(map(self._flat, (a, mu_s, scattered))), aligned((bundles.light_cells, width))
        gathering.march(bundles._replace(runs=runs), self._steps, medium, *map(packed, (rays, seen, light)))
        u, through = np.moveaxis(seen[..., : a.shape[-1]], -2, 0)
        u = (u * self._shares).sum(axis=1).clip(DARKEST)
        if linearise:
            self._factors = self._flat((self._weights / u)[:, None] * self._shares * through)
        return (self._weights * np.log(u)).sum(axis=0).transpose(2, 0, 1)

    def _march(self, march: Callable[..., None], *changes: Array) -> None:
        bundles, width = self._bundles, changes[0].shape[-1]
        room = zeros(len(bundles.slopes), width), zeros(bundles.light_cells, width)
        march(bundles, self._steps, self._factors, tuple(map(packed, changes)), room)

    def forward(self, change: Array, scattered: Array) -> Array:
        """The change in the readings. The changes' lanes are the planes or, if there is only one, independent."""
        readings = aligned((self._shares.shape[1] * self._shares.shape[2], change.shape[-1]))
        self._march(gathering.forward, change, scattered, readings)
        return readings

    def backward(self, weights: Array) -> tuple[Array, Array]:
        """The transpose, with a row of cells for each of a full plane's."""
        bundles, width, rows = self._bundles, weights.shape[-1], self._fan.cells[1]
        change = aligned((rows, bundles.cells, width))
        scattered = aligned((rows, bundles.spread.shape[1], bundles.light_cells, width))
        self._march(gathering.backward, change, scattered, weights)
        return change, scattered


def _linear(places: Array) -> tuple[Array, Array]:
    """The whole numbers around each place and their weights, along a new first axis: just one if all are whole."""
    below = np.floor(places + 1e-6)
    share = np.where(places - below > 1e-6, places - below, 0)
    count = 1 + int(share.any())
    return np.stack([below, below + 1][:count]).astype(np.int64), np.stack([1 - share, share][:count])


def _runs(row: Array, source: Array, ray: Array, rows: int, sources: int) -> Array:
    """The runs of Bundles, for reads sorted by row and source. A run holds all rays that are read then or later."""
    starts, stops = np.full((rows, sources), ray.max(initial=0) + 1), np.zeros((rows, sources), dtype=np.int64)
    order = np.argsort(ray, kind="stable")
    stops[row[order], source[order]] = ray[order] + 1
    starts[row[order[::-1]], source[order[::-1]]] = ray[order[::-1]]
    starts, stops = np.minimum.accumulate(starts[::-1])[::-1], np.maximum.accumulate(stops[::-1])[::-1]
    reads = np.searchsorted(row * sources + source, np.arange(rows * sources + 1))
    counts, (row, source) = (stops - starts).clip(0).ravel(), np.indices((rows, sources)).reshape(2, -1)
    runs = np.column_stack([row, source, starts.ravel(), counts, counts, reads[:-1], reads[1:]])
    runs = runs[np.argsort(source // max(TOGETHER // counts.max(initial=1), 1), kind="stable")]
    runs[:, 4] = np.cumsum(runs[:, 3]) - runs[:, 3]
    return runs[runs[:, 3] > 0]
