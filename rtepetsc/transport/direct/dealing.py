"""Which rows of a panel each rank traces."""

import numpy as np
from mpi4py import MPI

from ...distribution.slabs import Slabs, image_slabs
from ...experiment.geometry import Array, Grid
from ...experiment.panel import Panel
from ...measurement.counts import panel_slabs
from ...numerics.lanes import LANES, width_for
from .in_planes import fan_quarters, row_sheets

TRIES = 50


def fit_slabs(grid: Grid, panel: Panel, comm: MPI.Comm) -> Slabs:
    """Equal runs of rows, unless those leave lanes empty. Then busy ranks hand rows to others that have lanes free."""
    quarters = fan_quarters(grid, panel)
    if quarters is None or not 2 * comm.size <= panel.rows < LANES * comm.size:
        return panel_slabs(panel, comm)
    _, centres, widths = row_sheets(grid, panel, quarters, slice(None))
    ends = (centres + np.multiply.outer([-0.5, 0.5], widths) - grid.edges[1][0]) / grid.spacing[1]
    ends, owned = ends.clip(0, grid.cells[1]), image_slabs(grid, comm).bounds
    counts, tried = np.full(comm.size, panel.rows / comm.size), {}
    most = width_for(-(-panel.rows // comm.size))
    for _ in range(TRIES):
        bounds = np.rint(np.append(0, np.cumsum(counts))).astype(int)
        lines = _lines_received(ends, bounds, owned) + 1
        tried[tuple(bounds)] = lines.max()
        counts *= (lines.mean() / lines) ** 0.1
        for _ in range(10):
            counts = counts.clip(1, most) * panel.rows / counts.clip(1, most).sum()
    return Slabs(panel.shape, comm, bounds=comm.bcast(min(tried, key=tried.__getitem__)))


def _lines_received(ends: Array, bounds: Array, owned: Array) -> Array:
    """The lines of cells that each rank fetches or is handed back, given the ends (2, layers, rows) of the sheets."""
    outer = ends[..., np.array([bounds[:-1], bounds[1:] - 1]).clip(0, ends.shape[-1] - 1)]
    low, high = np.floor(outer.min(axis=(0, 2))).astype(int), np.ceil(outer.max(axis=(0, 2))).astype(int)
    local = (np.minimum(high, owned[1:]) - np.maximum(low, owned[:-1])).clip(0).sum(axis=0)
    starting, ending = (np.bincount(end.ravel(), minlength=owned[-1] + 1) for end in (low, high))
    touched_below = np.append(0, np.cumsum(np.cumsum(starting - ending)))
    return (high - low).sum(axis=0) + np.diff(touched_below[owned]) - 2 * local
