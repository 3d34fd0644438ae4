"""An image on the Cartesian grid, seen on planes that fan out along x2, and back."""

import numpy as np

from ..experiment.geometry import Array, Grid
from ..numerics.lanes import LANES, aligned
from ..numerics.slabs import Slabs, Window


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
        cells = np.arange(self.window.start, self.window.stop)[:, None]
        overlap = np.minimum(ends[1][:, None], cells + 1) - np.maximum(ends[0][:, None], cells)
        shares = np.pad(overlap.clip(0) / (ends[1] - ends[0])[:, None], [(0, 0), (0, 0), (0, -self.count % LANES)])
        shares = shares.reshape(layers, len(cells), len(self.blocks), LANES).transpose(2, 0, 1, 3)
        reached = [np.flatnonzero(block.any(axis=(0, 2))) for block in shares]
        self._spans = [slice(used[0], used[-1] + 1) if len(used) else slice(0, 0) for used in reached]
        self._shares = [block[:, span].astype(np.float32, "C") for block, span in zip(shares, self._spans, strict=True)]

    def load(self, image: Array) -> None:
        """Sets `blocks` from each rank's slab of the image."""
        window = np.ascontiguousarray(np.rot90(self.window.fetch(image), -self.quarters, (-2, -1)), dtype=np.float32)
        self.blocks[...] = 0
        if self.flat:
            self._inner[0] = window
            return
        for block, span, shares in zip(self._inner, self._spans, self._shares, strict=True):
            np.matmul(window[span].transpose(1, 2, 0), shares, out=block)

    def unload(self) -> Array:
        """The transpose of `load`."""
        if self.flat:
            window = self._inner[0]
        else:
            window = np.zeros((self.window.stop - self.window.start, *self._inner.shape[1:3]), dtype=np.float32)
            for block, span, shares in zip(self._inner, self._spans, self._shares, strict=True):
                window[span] += np.matmul(shares, block.swapaxes(1, 2)).swapaxes(0, 1)
        return self.window.add(np.rot90(window, self.quarters, (-2, -1)))

    def in_lanes(self, values: Array) -> Array:
        """An array (planes, ...) as (blocks, the rest flattened[, LANES])."""
        values = values.reshape(self.count, int(np.prod(values.shape[1:])))
        if self.flat:
            return values.astype(np.float32)
        blocks = aligned((len(self.blocks), values.shape[1], LANES))
        for start, block in zip(range(0, self.count, LANES), blocks, strict=True):
            block[:, : self.count - start] = values[start : start + LANES].T
        return blocks

    def by_plane(self, blocks: Array, shape: tuple[int, ...]) -> Array:
        """The inverse of `in_lanes`."""
        if not self.flat:
            blocks = blocks.swapaxes(1, 2).reshape(len(blocks) * LANES, blocks.shape[1])[: self.count]
        return blocks.reshape(shape)
