"""The projector for parallel beams in 2-D, in which all cells cast the same shadow.

Along the light, each layer of cells is the last one shifted. So whole layers are added into a profile that has TILE
places to a cell, and a pixel takes the profile's sum under that shadow: a cell's width, smeared by the slant across a
layer and by the pixel's own width. Lengths are in cells.
"""

from itertools import product

import numpy as np

from ...distribution.slabs import Slabs, Window
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...numerics.compiled import kernel
from ...numerics.lanes import TILE, transpose
from ..operator import LinearOperator

PHASES = 8
"""A pixel's centre is placed to this part of one of the profile's places."""
f32 = np.float32


def _shadow(offsets: Array, slants: Array, widths: Array) -> Array:
    """The convolution of three boxes of unit area, of which the first is a cell wide."""
    slants, widths, total = abs(slants).clip(1e-4), abs(widths).clip(1e-4), 0.0
    for a, b, c in product((1, -1), repeat=3):
        total = total + a * b * c * (offsets + (a + b * slants + c * widths) / 2).clip(0) ** 2
    return np.asarray(total / (2 * slants * widths))


class Sheared(LinearOperator):
    """Each rank takes the whole image, and its own shots."""

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs) -> None:
        super().__init__(grid, slabs)
        self._whole, own = Window(self.cells, 0, self.cells.shape[0]), panel[slabs.box[1]]
        corner, shots = np.transpose(grid.domain.spans)[0], np.arange(len(own.vectors))
        rays, centres, steps = (own.vectors - np.outer([0, 1, 0], corner)).swapaxes(0, 1) / grid.spacing
        along = (abs(rays[:, 1]) >= abs(rays[:, 0])).astype(int)
        slants = rays[shots, 1 - along] / rays[shots, along]
        widths = steps[shots, 1 - along] - slants * steps[shots, along]
        middles = np.array(grid.cells)[along] // 2 + 0.5
        centres = centres[shots, 1 - along] + slants * (middles - centres[shots, along]) - 0.5

        reach = int(np.ceil(TILE * (2 + abs(widths).max(initial=0)) / 2)) + 1
        taps = -(-2 * reach // TILE) * TILE
        offsets = (np.arange(taps) - reach - (np.arange(PHASES)[:, None] + 0.5) / PHASES) / TILE
        shadows = _shadow(offsets, slants[:, None, None], widths[:, None, None])
        lengths = np.linalg.norm(rays * grid.spacing, axis=1) / abs(rays[shots, along])
        self._shadows = (-lengths[:, None, None] * shadows).astype(f32)
        self._margin = max(grid.cells) // 2 + 2 + taps // TILE
        firsts = TILE * (centres - widths * (panel.columns - 1) / 2 + self._margin) - reach
        self._shots = np.column_stack([along, TILE * slants, firsts, TILE * widths])

    def _traced(self, by_x1: Array, by_y: Array, sums: Array, back: bool) -> None:
        _through_layers((by_x1, by_y), self._shots, self._shadows, self._margin, sums[0], back)

    def tangent(self, change: Array) -> Array:
        image, sums = self._whole.fetch(change.astype(f32, copy=False)), np.zeros(self.slabs.local, f32)
        self._traced(np.ascontiguousarray(image.T), image, sums, False)
        return sums

    def adjoint(self, weights: Array) -> Array:
        by_x1, by_y = np.zeros(self.cells.shape[::-1], f32), np.zeros(self.cells.shape, f32)
        self._traced(by_x1, by_y, np.require(weights, f32, ["C", "W"]), True)
        return self._whole.add(by_y + by_x1.T)


@kernel
def _through_layers(images: tuple, shots: Array, shadows: Array, margin: int, sums: Array, back: bool) -> None:
    """`images` has the layers along each axis. A row of `shots` has that axis and, in places of the profile, the shift
    from layer to layer, the first pixel's first tap, and the step to the next pixel."""
    length, taps = (max(images[0].shape) + 2 * margin + TILE) // TILE * TILE, shadows.shape[2]
    by_phase, profile = np.empty((TILE, length), f32), np.empty(TILE * length, f32)
    for shot in range(len(shots)):
        image, (slant, first, step) = images[int(shots[shot, 0])], shots[shot, 1:]
        if back:
            profile[:] = 0
        else:
            by_phase[:] = 0
            _layers(image, slant, margin, by_phase, False)
            for cell in range(0, length, TILE):
                transpose(by_phase, cell, length, profile, cell * TILE, TILE)
        for column in range(sums.shape[1]):
            place = first + column * step
            if 0 <= place < len(profile) - taps:
                start, phase = divmod(np.uint64(place * PHASES + 1e-6), np.uint64(PHASES))
                value, total = sums[shot, column], f32(0)
                for tap in range(np.uint64(taps)):
                    if back:
                        profile[start + tap] += value * shadows[shot, phase, tap]
                    else:
                        total += profile[start + tap] * shadows[shot, phase, tap]
                if not back:
                    sums[shot, column] = total
        if back:
            for cell in range(0, length, TILE):
                transpose(profile, cell * TILE, TILE, by_phase, cell, length)
            _layers(image, slant, margin, by_phase, True)


@kernel
def _layers(image: Array, slant: float, margin: int, by_phase: Array, back: bool) -> None:
    """Adds each layer to the profile, at the place nearest to its shadow's, or with `back` the other way."""
    for layer in range(len(image)):
        start, phase = divmod(np.uint64(TILE * margin - slant * (layer - len(image) // 2) + 0.5001), np.uint64(TILE))
        for cell in range(np.uint64(image.shape[1])):
            if back:
                image[layer, cell] += by_phase[phase, start + cell]
            else:
                by_phase[phase, start + cell] += image[layer, cell]
