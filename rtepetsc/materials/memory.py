"""The memory of a search for shapes, beyond that of its operators."""

import numpy as np

from ..experiment.geometry import Grid
from .level_sets import sampled
from .settings import Search

SAMPLE, COEFFICIENT = 70, 1200
"""Bytes at the peak for a sample of each material, and for a spline with its row of the roughness."""
COPIES = 2.5
"""So many compressed Jacobians exist while one is made."""


def peak_bytes(search: Search, grid: Grid, views: int, ranks: int) -> float:
    """On each rank, for the search's finest grid."""
    case, spans = search.case, search.spans
    samples, splines = (np.prod(cells, dtype=float) for cells in (sampled(grid, spans).cells, np.add(spans.cells, 3)))
    dense = 4 * COPIES * views * search.rank(views) * np.prod(grid.cells, dtype=float) * search.factored
    halo = 0 if search.alone or ranks == 1 else 6 / (spans.cells[1] + 3)
    share = 1 if search.alone else 1 / ranks
    return float(dense + SAMPLE * case.materials * samples * share + COEFFICIENT * splines * (share + halo))
