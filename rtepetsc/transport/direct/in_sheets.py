"""The projector for upright panels: their columns run along one axis of the prism, as on an orbit about that axis."""

import numpy as np

from ...distribution.scatter import Scatter
from ...distribution.slabs import Slabs
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...numerics.lanes import LANES, aligned, packed, width_for
from ..operator import LinearOperator
from .in_planes import ALIGNED
from .sheet_tracing import Room, through_sheets, to_block
from .tracing import PAD, beam_offsets

RISE = 0.6
"""The most cells by which a ray may rise along the axis in a stage. Its place is then off by a sixth of a cell, rms."""
ORDERS = {1: (0, 2, 1), 2: (0, 1, 2), 0: (2, 1, 0)}
"""For each axis z, the prism's axes as (a, b, z)."""
f32 = np.float32


def upright_axis(grid: Grid, panel: Panel) -> int | None:
    """The axis along which the panel's columns run in every shot, if there is one."""
    steps = np.vstack([panel.steps, panel.origins[:, 1:]])
    u, v = abs(steps).max(axis=0) / grid.spacing * panel.counts[:, None] / 2
    axis = int(v.argmax())
    return axis if max(u[axis], *np.delete(v, axis)) < ALIGNED else None


def _rigs(grid: Grid, panel: Panel, axis: int, rows: slice, split: int) -> Array:
    """Those of `through_sheets`, for these rows. The stages depend on the whole panel, and so not on the ranks."""
    order, corner = list(ORDERS[axis]), np.transpose(grid.domain.spans)[0]
    frames = panel.ends
    frames[:, :, 0] -= corner
    frames = frames[..., order]
    frames[:, :, 1, 2] = frames[:, :, 2, :2] = 0
    starts, ways, across = frames[:, 0, 0], frames[:, 1, 0] - frames[:, 0, 0], frames[:, 1, 1]
    normals = across[:, [1, 0, 2]] * [1, -1, 0]
    corners = (grid.domain.corners - corner)[:, order]
    parts = np.einsum("sca,sa->sc", corners - starts[:, None], normals) / (ways * normals).sum(axis=1, keepdims=True)
    first, last = parts.min(axis=1).clip(0, 1), parts.max(axis=1).clip(0, 1)

    frames /= grid.spacing[order]
    ends = np.array([[-0.5], [0.5]]) * panel.rows
    rises = (frames[:, 1, 0, 2] - frames[:, 0, 0, 2]) + ends * (frames[:, 1, 2, 2] - frames[:, 0, 2, 2])
    stages = np.ceil(abs(rises).max(axis=0) * (last - first) / RISE).clip(1)
    offsets = np.array([(1 / split - panel.columns) / 2, rows.start - (panel.rows - 1) / 2])
    frames[:, :, 0] += offsets @ frames[:, :, 1:] + [PAD, PAD, 0]
    frames[:, :, 1] /= split
    return np.concatenate([frames.reshape(-1, 6, 3), np.column_stack([first, last, stages])[:, None]], axis=1)


def _window(rigs: Array, rows: int, cells: int) -> range:
    """The cells along the axis that so many rows touch."""
    starts, ends = (rigs[:, end, 2] + np.array([[-0.5], [rows - 0.5]]) * rigs[:, end + 2, 2] for end in (0, 3))
    first, last, stages = rigs[:, 6].T
    heights = np.array([starts + part * (ends - starts) for part in (first, last)])
    margin = abs(ends - starts).max(axis=0) * (last - first) / stages / 2 - 1e-6
    low, high = np.clip([(heights - margin).min(), (heights + margin).max()], 0, cells)
    return range(int(low), int(np.ceil(high))) if rows else range(0)


def sheet_bytes(grid: Grid, panel: Panel, axis: int, ranks: int) -> tuple[float, float]:
    """What the rank with the widest window holds, and what it takes in passing. Five ranks stand for all."""
    rows, layer = -(-panel.rows // ranks), np.delete(grid.cells, axis).prod(dtype=float)
    firsts = np.linspace(0, panel.rows - rows, 5).astype(int)
    rigs = (_rigs(grid, panel, axis, slice(first, first + rows), 1) for first in firsts)
    cells = layer * max(len(_window(each, rows, grid.cells[axis])) for each in rigs)
    return 4 * (cells + LANES / 2 * layer), 8 * cells


class InSheets(LinearOperator):
    """A rank fetches the cells of a window along the `axis`, and traces its rows, or else any `rows` of the panel."""

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs, axis: int, rows: slice | None = None) -> None:
        super().__init__(grid, slabs)
        rows, order = rows or slabs.part, list(ORDERS[axis])
        self._axis, self._split = axis, len(beam_offsets(panel, grid)[0])
        self._shape = rows.stop - rows.start, *panel.shape[1:]
        rigs = _rigs(grid, panel, axis, rows, self._split)
        window = _window(rigs, self._shape[0], grid.cells[axis])
        rigs[:, [0, 3], 2] -= window.start

        (a, b, z), self._heights = np.array(grid.cells)[order], len(window)
        width = max(width_for(len(window)), 4)
        self._block = aligned((b + 2 * PAD, a + 2 * PAD, -(-len(window) // width) * width))
        self._lanes = packed(self._block.reshape(-1, width))
        room = Room.of(panel.columns * self._split, self._shape[0], self._block.shape[2], width)
        self._rig = np.array(self._block.shape)[[1, 0, 2]], rigs, grid.spacing[order], self._split, room

        # Ranks own runs of x2, and exchange lines along a.
        lines = np.arange(z * b).reshape(z, b)[window.start : window.stop]
        if axis != 1:
            lines = np.arange(z * b).reshape(b, z)[:, window.start : window.stop]
        self._strides = np.array([a, a * b] if axis == 1 else [a * len(window), a])
        self._scatter = Scatter(self.cells.bounds * (z * b // grid.cells[1]), lines.ravel(), slabs.comm)
        self._lines = lines.size, a

    def _arranged(self, image: Array) -> Array:
        """With a as its last axis. It is its own inverse."""
        return image.swapaxes(1, 2) if self._axis == 0 else image

    def tangent(self, change: Array) -> Array:
        lines = self._scatter.fetch(self._arranged(change).astype(f32, copy=False).reshape(-1, self._lines[1]))
        sums = (np.empty if self._heights else np.zeros)(self._shape, f32)
        if self._heights:
            self._block.fill(0)
            to_block(lines.reshape(-1), self._strides, self._heights, self._block, False)
            through_sheets(self._lanes, *self._rig, sums, False)
        return sums

    def adjoint(self, weights: Array) -> Array:
        lines = np.empty(self._lines, f32)
        if self._heights:
            self._block.fill(0)
            through_sheets(self._lanes, *self._rig, np.require(weights, f32, ["C", "W"]), True)
            to_block(lines.reshape(-1), self._strides, self._heights, self._block, True)
        layers, *others = self.cells.local
        image = self._scatter.add(lines).reshape(layers, *others[:: -1 if self._axis == 0 else 1])
        return np.ascontiguousarray(self._arranged(image))
