"""An image on the Cartesian grid, seen on planes that fan out along x2, and back."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..experiment.geometry import Array, Grid
from ..numerics.compiled import inline, kernel
from ..numerics.lanes import LANES, aligned, in_lanes
from ..numerics.slabs import Slabs, Window

f32 = np.float32


class Planes:
    """The image's means over sheets whose centres and thicknesses in x2, (layers, planes), depend on the layer alone.

    Layers are counted along the y axis of a rig to which the object is turned by so many `quarters`. Planes come in
    blocks (blocks, layers, cells across, LANES), with a margin of zeros round each. In 2-D there is one block, of one
    plane, with no axis of lanes. Every method is collective.
    """

    def __init__(self, grid: Grid, slabs: Slabs, quarters: int, centres: Array, widths: Array, margin: int = 0) -> None:
        self.flat, self.quarters, self.count = grid.domain.dim == 2, quarters, centres.shape[1]
        layers, across = (grid.cells[-1], grid.cells[0])[:: -1 if quarters % 2 else 1]
        lanes = () if self.flat else (LANES,)
        self.blocks = aligned((-(-self.count // LANES), layers + 2 * margin, across + 2 * margin, *lanes))
        self._inner = self.blocks[:, margin : margin + layers, margin : margin + across]
        if self.flat:
            self.window = Window(slabs, 0, slabs.shape[0])
            return
        ends = (centres + np.multiply.outer([-0.5, 0.5], widths) - grid.edges[1][0]) / grid.spacing[1]
        self.window = Window(slabs, np.floor(ends.min(initial=grid.cells[1])), np.ceil(ends.max(initial=0)))
        first = np.floor(ends[0])
        cells = first[..., None] + np.arange(int(np.ceil((ends[1] - first).max(initial=1))))
        overlap = np.minimum(ends[1][..., None], cells + 1) - np.maximum(ends[0][..., None], cells)
        overlap *= (overlap > 0) & (cells >= self.window.start) & (cells < self.window.stop)
        shares = np.ascontiguousarray(overlap / (ends[1] - ends[0])[..., None], dtype=f32)
        self._sheets = first.astype(np.int64) - self.window.start, shares

    def load(self, image: Array) -> None:
        """Sets `blocks` from each rank's slab of the image."""
        window = np.ascontiguousarray(np.rot90(self.window.fetch(image), -self.quarters, (-2, -1)), dtype=f32)
        self.blocks[...] = 0
        if self.flat:
            self._inner[0] = window
        else:
            _between(window, *self._sheets, self.blocks, False)

    def unload(self) -> Array:
        """The transpose of `load`."""
        if self.flat:
            window = self._inner[0]
        else:
            window = np.zeros((self.window.stop - self.window.start, *self._inner.shape[1:3]), dtype=f32)
            _between(window, *self._sheets, self.blocks, True)
        return self.window.add(np.rot90(window, self.quarters, (-2, -1)))

    def in_blocks(self, values: Array) -> Iterator[Array]:
        """An array (planes, ...) block by block, as (the rest flattened[, LANES])."""
        for start in range(0, self.count, LANES):
            part = values[start : start + LANES]
            yield part.astype(f32).ravel() if self.flat else in_lanes(part.reshape(len(part), -1))

    def by_plane(self, blocks: Iterable[Array], shape: tuple[int, ...]) -> Array:
        """The inverse of `in_blocks`."""
        values = np.empty((self.count, int(np.prod(shape[1:]))), dtype=f32)
        for start, block in zip(range(0, self.count, LANES), blocks, strict=True):
            values[start : start + LANES] = block if self.flat else block[:, : self.count - start].T
        return values.reshape(shape)


@kernel
def _between(window: Array, firsts: Array, shares: Array, blocks: Array, back: bool) -> None:
    """Sets the blocks from the window or, with `back`, adds to it. A sheet has `shares` of cells from its first on."""
    (_, layers, n), (_, planes, taps), flat = window.shape, shares.shape, blocks.reshape(-1)
    margin, line = (blocks.shape[1] - layers) // 2, np.empty(n, dtype=f32)
    for block in range(len(blocks)):
        for layer in range(layers):
            row = ((block * blocks.shape[1] + margin + layer) * blocks.shape[2] + margin) * LANES
            for plane in range(block * LANES, min((block + 1) * LANES, planes)):
                lane = flat[row + plane % LANES :]
                for i in range(n):
                    line[i] = lane[LANES * i] if back else f32(0)
                for tap in range(taps):
                    share, cell = shares[layer, plane, tap], firsts[layer, plane] + tap
                    if share and back:
                        _add(window[cell, layer], share, line)
                    elif share:
                        _add(line, share, window[cell, layer])
                for i in range(0 if back else n):
                    lane[LANES * i] = line[i]


@inline
def _add(target: Array, share: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += share * source[i]
