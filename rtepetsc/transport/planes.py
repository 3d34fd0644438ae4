"""An image on the Cartesian grid, seen on planes that fan out along x2, and back."""

from collections.abc import Iterable, Iterator
from math import prod

import numpy as np

from ..distribution.scatter import Scatter
from ..distribution.slabs import Slabs, Window
from ..experiment.geometry import Array, Grid
from ..numerics.compiled import kernel
from ..numerics.lanes import aligned, in_batches, width_for

f32 = np.float32


class Planes:
    """The image's means over sheets whose centres and thicknesses in x2, (layers, planes), depend on the layer alone.

    Layers are counted along the y axis of a rig to which the object is turned by so many `quarters`. The planes of
    each of the `batches` form one of the `blocks` (layers, cells across, lanes), with a margin of zeros round it.
    In 2-D there is one plane. In 3-D a rank fetches only the lines of cells that its sheets touch. All is collective.
    """

    def __init__(self, grid: Grid, slabs: Slabs, quarters: int, centres: Array, widths: Array, margin: int = 0) -> None:
        self._quarters, self._slabs, self.batches = quarters, slabs, in_batches(centres.shape[1])
        self._shape = layers, across = (grid.cells[-1], grid.cells[0])[:: -1 if quarters % 2 else 1]
        self._inner = slice(margin, margin + layers), slice(margin, margin + across), 0
        lanes = [width_for(batch.stop - batch.start) for batch in self.batches]
        self.blocks = [aligned((layers + 2 * margin, across + 2 * margin, width)) for width in lanes]
        self._whole = Window(slabs, 0, slabs.shape[0]) if grid.domain.dim == 2 else None
        if self._whole:
            return
        cells, self._shares = sheets(grid, centres, widths)
        lines = cells * layers + np.arange(layers)[:, None]
        first, stop = slabs.part.start * layers, slabs.part.stop * layers
        own = (lines >= first) & (lines < stop)
        self._ghosts = np.unique(lines[(self._shares > 0) & ~own])
        self._lines = np.where(own, lines - first, stop - first + np.searchsorted(self._ghosts, lines))
        self._scatter = Scatter(slabs.bounds * layers, self._ghosts, slabs.comm)

    def _turned(self, image: Array, sense: int) -> Array:
        return np.require(np.rot90(image, sense * self._quarters, (-2, -1)), f32, ["C", "W"])

    def load(self, image: Array) -> None:
        """Sets `blocks` from each rank's slab of the image."""
        if self._whole:
            self.blocks[0][...] = 0
            self.blocks[0][self._inner] = self._turned(self._whole.fetch(image), -1)
            return
        own = self._turned(image, -1).reshape(-1, self._shape[1])
        ghosts = self._scatter.fetch(own)
        for batch, block in zip(self.batches, self.blocks, strict=True):
            block[...] = 0
            _between(own, ghosts, self._lines[batch], self._shares[batch], block, False)

    def unload(self) -> Array:
        """The transpose of `load`."""
        if self._whole:
            return self._whole.add(self._turned(self.blocks[0][self._inner], 1))
        layers, across = self._shape
        own, ghosts = (np.zeros((count, across), f32) for count in (self._slabs.local[0] * layers, len(self._ghosts)))
        for batch, block in zip(self.batches, self.blocks, strict=True):
            _between(own, ghosts, self._lines[batch], self._shares[batch], block, True)
        return self._turned(self._scatter.add(ghosts, own).reshape(-1, layers, across), 1)

    def in_blocks(self, values: Array) -> Iterator[Array]:
        """An array (planes, ...) block by block, as (the rest flattened, lanes)."""
        values = np.require(values, f32, ["C", "W"]).reshape(len(values), prod(values.shape[1:]))
        for batch, block in zip(self.batches, self.blocks, strict=True):
            lanes = aligned((values.shape[1], block.shape[-1]))
            _transpose(values[batch], lanes, False)
            yield lanes

    def by_plane(self, blocks: Iterable[Array], shape: tuple[int, ...]) -> Array:
        """The inverse of `in_blocks`."""
        values = np.empty((shape[0], prod(shape[1:])), dtype=f32)
        for batch, lanes in zip(self.batches, blocks, strict=True):
            _transpose(values[batch], lanes, True)
        return values.reshape(shape)


def sheets(grid: Grid, centres: Array, widths: Array) -> tuple[Array, Array]:
    """The cells along x2 that each sheet may overlap in each layer, and their shares in it: (planes, layers, taps)."""
    low, high = ((centres.T + half * widths.T - grid.edges[1][0])[..., None] / grid.spacing[1] for half in (-0.5, 0.5))
    taps = int(np.ceil((high - np.floor(low)).max(initial=1)))
    cells = np.floor(low).astype(np.int64, order="C") + np.arange(taps)
    overlap = np.minimum(high, cells + 1) - np.maximum(low, cells)
    overlap *= (overlap > 0) & (cells >= 0) & (cells < grid.cells[1])
    return cells, np.ascontiguousarray(overlap / (high - low), dtype=f32)


@kernel
def _between(own: Array, ghosts: Array, lines: Array, shares: Array, block: Array, back: bool) -> None:
    """Sets a block from lines of cells or, with `back`, adds to those. The ghosts' numbers follow the own lines'."""
    (planes, layers, taps), across = shares.shape, own.shape[1]
    margin, sheet = (len(block) - layers) // 2, np.empty((planes, across), dtype=f32)
    for layer in range(layers):
        row = block[margin + layer, margin : margin + across]
        if back:
            _transpose(sheet, row, True)
        else:
            sheet[:] = 0
        for plane, tap in np.ndindex(planes, taps):
            share, number = shares[plane, layer, tap], lines[plane, layer, tap]
            if share:
                line = own[number] if number < len(own) else ghosts[number - len(own)]
                for i in range(across):
                    if back:
                        line[i] += share * sheet[plane, i]
                    else:
                        sheet[plane, i] += share * line[i]
        if not back:
            _transpose(sheet, row, False)


@kernel
def _transpose(rows: Array, lanes: Array, back: bool) -> None:
    """Copies each row into its lane or, with `back`, out of it."""
    for i in range(len(lanes)):
        for row in range(len(rows)):
            if back:
                rows[row, i] = lanes[i, row]
            else:
                lanes[i, row] = rows[row, i]
