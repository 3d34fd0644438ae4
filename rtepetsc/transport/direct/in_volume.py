"""The projector for any panel in 3-D. Each beam is traced by itself."""

import numpy as np

from ...distribution.scatter import Scatter
from ...distribution.slabs import Slabs
from ...experiment.geometry import Array, Grid, lattice
from ...experiment.panel import Panel
from ..operator import LinearOperator
from .tracing import PAD, RUN, beam_offsets, through_volume

f32 = np.float32


class InVolume(LinearOperator):
    """A rank fetches only the runs of RUN cells along x1 that its beams touch. A first trace finds those."""

    def __init__(self, grid: Grid, panel: Panel, slabs: Slabs) -> None:
        super().__init__(grid, slabs)
        order, (*others, across) = [1, 2, 0], self.cells.shape
        frames = panel.ends / grid.spacing
        first_pixel = np.array([0, slabs.part.start]) - (panel.counts - 1) / 2
        frames[:, :, 0] += first_pixel @ frames[:, :, 1:] - np.transpose(grid.domain.spans)[0] / grid.spacing
        beams = beam_offsets(panel, grid)
        offsets = np.vstack([lattice(beams).reshape(-1, 2), [1 / len(each) for each in beams]])
        self._rig = np.array(self.cells.shape), np.ascontiguousarray(frames[..., order]), grid.spacing[order], offsets

        runs = -(-across // RUN)
        self._overhang = [(0, 0), (0, 0), (0, runs * RUN - across)]
        touched = np.zeros((*np.add(others, 2 * PAD), runs + 2), f32)
        numbers = np.arange(touched.size, dtype=np.int32).reshape(touched.shape)
        through_volume(touched.reshape(-1, 1), numbers, *self._rig, np.ones(slabs.local, f32), True)
        inner = np.s_[PAD:-PAD, PAD:-PAD, 1:-1]
        wanted = np.flatnonzero(touched[inner])
        self._count, self._places = len(wanted), np.full_like(numbers, len(wanted))
        self._places[inner][touched[inner] > 0] = np.arange(len(wanted))
        self._scatter = Scatter(self.cells.bounds * others[1] * runs, wanted, slabs.comm)

    def tangent(self, change: Array) -> Array:
        runs = self._scatter.fetch(np.pad(change.astype(f32), self._overhang).reshape(-1, RUN))
        sums = np.zeros(self.slabs.local, f32)
        through_volume(np.pad(runs, [(0, 1), (0, 0)]), self._places, *self._rig, sums, False)
        return -sums

    def adjoint(self, weights: Array) -> Array:
        runs, (*others, across) = np.zeros((self._count + 1, RUN), f32), self.cells.local
        through_volume(runs, self._places, *self._rig, np.ascontiguousarray(-weights, f32), True)
        image = self._scatter.add(runs[:-1]).reshape(*others, across + self._overhang[2][1])
        return np.ascontiguousarray(image[..., :across])
