"""Direct light alone, on the pixels of a panel. Other models of pixels build on it."""

from dataclasses import replace

import numpy as np

from ..distribution.slabs import Slabs, field_box, image_slabs
from ..experiment.fields import cell_means
from ..experiment.geometry import Array, Grid
from ..experiment.panel import Panel
from ..measurement.lines import Line
from ..measurement.rays import Rays
from ..measurement.rebinning import bins
from ..runtime.parallel import agreed, say
from ..transport.direct.operator import peak_bytes, projector
from ..transport.operator import Operator
from ..views.model import Defaults, Model, Rig, Term
from ..views.scans import ScanView
from ..views.view import View

FLAT = Defaults(
    start_cells=32, merging=True, lateral_refinement=1, cuts=(1, 2, 2), widest={2: 160}, steps=80, tv_weight=1.0,
    by_signal=True, tails=3.0,
)  # fmt: skip
"""Pixels average over their width, so the errors along edges have lighter tails than a table's."""
SOLID = replace(FLAT, start_cells=12, widest={2: 64})
FINER = {2: 7, 3: 3}
"""By dimension, into how many parts a simulation cuts each cell along each axis."""
PARTS = 2
"""A simulated pixel sums the light of so many parts along each of its sides."""
RAY = 90
"""Bytes at the peak for one of the fit's rays."""


class DirectModel(Model):
    """The fit sees the pixels, binned to its cells. A subclass overrides `operator`."""

    fits_pixels = True

    @property
    def defaults(self) -> Defaults:
        return FLAT if self.case.domain.dim == 2 else SOLID

    def operator(self, grid: Grid, panel: Panel, slabs: Slabs, factor: float, simulating: bool) -> Operator:
        """For a panel, with mu_s times a factor."""
        return projector(grid, panel, slabs)

    def rays(self, view: ScanView, grid: Grid) -> tuple[Rays, Panel]:
        return view.binned(grid)

    def term(self, view: View, grid: Grid, factor: float) -> Term:
        assert isinstance(view, ScanView)
        rays, panel = self.rays(view, grid)
        return Term(rays, self.operator(grid, panel, rays.slabs, factor, simulating=False))

    def memory(self, rig: Rig, grid: Grid, ranks: int) -> tuple[Array | float, Array | float]:
        assert rig.panel
        panel = rig.panel.binned(*bins(rig.panel, grid))
        held, passing = peak_bytes(grid, panel, ranks)
        return held + RAY * float(np.prod(panel.shape)) / ranks, passing

    def simulate(self, panel: Panel, line: Line | None, slabs: Slabs) -> Array:
        case, comm, dim = self.case, slabs.comm, panel.dim
        grid = Grid(case.domain, tuple(FINER[dim] * n for n in case.cells))
        say(comm, f"simulate: {' x '.join(map(str, grid.cells))} cells")
        (across, layers, *rest), image = field_box(grid, comm), np.empty(image_slabs(grid, comm).local, np.float32)
        with agreed(comm):
            for index, layer in enumerate(range(layers.start, layers.stop)):
                box = across, slice(layer, layer + 1), *rest
                image[index] = cell_means(case.absorption or 0.0, grid, box, 1)[:, 0].T
        tall, scale = PARTS ** (dim - 2), np.array([1, 1, 1 / PARTS, 1 / PARTS])[: dim + 1, None]
        fine = replace(panel, vectors=panel.vectors * scale, rows=panel.rows * tall, columns=panel.columns * PARTS)
        parts = Slabs(fine.shape, comm, slabs.axis, slabs.bounds * tall)
        light = np.exp(self.operator(grid, fine, parts, 1.0, simulating=True).predict(image))
        rows, shots, columns = slabs.local
        return light.reshape(rows, tall, shots, columns, PARTS).mean(axis=4).mean(axis=1)
