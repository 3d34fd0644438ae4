"""Light that does not scatter: ln(I / I0) is minus the integral of the image along each pixel's beam."""

from math import prod

import numpy as np

from ...distribution.slabs import Slabs
from ...experiment.geometry import Grid
from ...experiment.panel import Panel, Parallel
from ...numerics.lanes import LANES, width_for
from ..operator import Operator
from .in_planes import CACHE, InPlanes, fan_quarters
from .in_sheets import InSheets, sheet_bytes, upright_axis
from .in_volume import InVolume
from .rectified import Rectified, sheet_axis, upright_panel
from .sheared import Sheared
from .tracing import RUN, beam_offsets


def projector(grid: Grid, panel: Panel, slabs: Slabs) -> Operator:
    """For any panel. It is many times faster where some axis of the prism lies across the light of every shot."""
    if panel.dim == 2 and isinstance(panel, Parallel):
        return Sheared(grid, panel, slabs)
    if (quarters := fan_quarters(grid, panel)) is not None:
        return InPlanes(grid, panel, slabs, quarters)
    if (axis := upright_axis(grid, panel)) is not None:
        return InSheets(grid, panel, slabs, axis)
    if (axis := sheet_axis(grid, panel)) is not None:
        return Rectified(grid, panel, slabs, axis)
    return InVolume(grid, panel, slabs)


def peak_bytes(grid: Grid, panel: Panel, ranks: int) -> tuple[float, float]:
    """The bytes that a rank's projector holds, and those that it takes in passing."""
    if panel.dim == 2 and isinstance(panel, Parallel):
        return 0.0, 16.0 * prod(grid.cells)
    (rows, shots, columns), cells, layer = panel.shape, float(prod(grid.cells)), grid.cells[0] * grid.cells[-1]
    rise = (panel.pixels(0, np.array([0, -1]))[:, 0] - panel.sources[0])[:, 1]
    slant = abs(rise).max() / np.linalg.norm(panel.centres[0] - panel.sources[0]) * grid.domain.depth / grid.spacing[1]
    if fan_quarters(grid, panel) is None:
        upright, axis = upright_axis(grid, panel), sheet_axis(grid, panel)
        if upright is not None:
            return sheet_bytes(grid, panel, upright, ranks)
        if axis is not None:
            other = upright_panel(grid, panel, axis)[0]
            held, passing = sheet_bytes(grid, other, axis, ranks)
            return held, passing + 4 * prod(other.shape) / ranks
        return 4 * cells / RUN, 8 * cells / RUN + 12 * min(cells, cells / ranks + layer * (2 + slant / 2))
    planes, shots = (1, -(-shots // ranks)) if panel.dim == 2 else (-(-rows // ranks), shots)
    beams, lanes = (
        shots * columns * len(beam_offsets(panel, grid)[0]),
        planes // LANES * LANES + width_for(planes % LANES),
    )
    table = 40 * beams * (1 + 4 * layer * width_for(planes) // CACHE / 2)
    return 4 * layer * lanes + table, table + 300 * beams + 8 * layer * planes * (ranks > 1)
