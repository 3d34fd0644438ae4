"""The bytes that the paper's operator takes on each rank."""

import numpy as np

from ...experiment.fan import Fan
from ...experiment.geometry import Array, Grid
from ...experiment.medium import Medium
from ...numerics.lanes import LANES, width_for
from ..metrics import RANK
from .block import FINE, ROUGH, light_cells
from .dealing import blocks, plane_bounds

COMPONENTS = 6
"""The usual number of components that the derivative keeps of a kernel. A prediction keeps twice as many."""
RAY, READ = 90, 200
"""Bytes for one of the fit's rays, and for one while the rays' table is made."""


def peak_bytes(
    medium: Medium, fan: Fan, grid: Grid, sources: int, detectors: int | None, ranks: int
) -> tuple[Array, Array]:
    """Those that are held, and those taken in passing, for the case's fan and the image's grid.

    The `detectors` are those on a plane's rim, by default its nodes.
    """
    dim, (nx, *_, ny), (a, b) = medium.domain.dim, grid.cells, medium.domain.y
    rows, own = ny * medium.sublayers(ny), sources / ranks if dim == 2 else sources
    detectors = detectors or fan.cells[0] + 2 * fan.cells[1]
    fine, rough = light_cells(medium, fan.cells[0], nx)
    widening, directions = b * np.log(b / a) / (b - a), len(medium.directions(ROUGH)[0])
    scattering, rays = rough * directions * widening, min(0.6 * detectors, 2 * nx * widening)
    coefficients = 4 * (3 * scattering + rough * (directions + COMPONENTS * (COMPONENTS + 1)))
    prediction = 4 * 4 * (2 * fine * 2 * COMPONENTS + 6 * nx + fine * len(medium.directions(FINE)[0]) * 10 / rows)
    readings, bounds = detectors * own, plane_bounds(fan, ranks)
    held, passing = np.zeros((2, ranks))
    for rank in range(ranks):
        heights = fan.rows[slice(*bounds[rank : rank + 2]) if dim == 3 else ...] / fan.cells[1]
        held[rank] = len(heights) * readings * (RAY + 4 * RANK[dim])
        for block in blocks(heights):
            planes, width, share, height = len(block), width_for(len(block)), block[0], block[0] * rows
            extra = min(2 * fan.cells[0], nx) * b / (a + share * (b - a)) - fan.cells[0] if block[-1] < 1 else 0
            gathering = own * (rays + extra)
            held[rank] += height * (24 * (scattering + gathering) + width * (coefficients + 8 * gathering))
            held[rank] += 4 * width * nx * ny
            sketch = nx * ny * (share * RANK[dim] * (4 * planes + 16) + 20 * (LANES if width == 1 else width))
            sketch += 4 * RANK[dim] * len(heights) * readings
            passing[rank] = max(passing[rank], sketch, height * width * prediction + READ * readings * planes)
    return held, passing
