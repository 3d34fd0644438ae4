"""The bytes that the scattered light takes on a rank."""

import numpy as np

from ...experiment.geometry import Domain
from ...experiment.panel import Panel
from ...experiment.scattering import Scattering
from ...numerics.lanes import in_batches
from .readout import face_count
from .resolution import DERIVATIVE, PREDICTION, Resolution, lanes_for, resolve
from .sampling import node_counts

TILE, PATH, NODE, PIXEL = 12, 8, 48, 32
"""Bytes for a tile, for a beam's passage through a cell, for a node of the panel, and for a reading."""
CROWDED = 1.5
"""A node has up to so many tiles, on average, for each cell on three sides of the prism. Those near it have most."""
FIELDS = 3.5
"""A prediction holds so many fields of light, with what leaves the prism."""


def peak_bytes(scattering: Scattering, domain: Domain, panel: Panel, ranks: int) -> tuple[float, float]:
    """Those that two operators hold, as when a fit changes grids, and those that a prediction takes in passing."""
    fine, coarse = (resolve(efforts[domain.dim], scattering, domain) for efforts in (PREDICTION, DERIVATIVE))
    shots = -(-len(panel.vectors) // ranks)
    places = min(len(np.unique(panel.vectors[:, 1:], axis=0)), shots)
    lanes = [lanes_for(batch.stop - batch.start) for batch in in_batches(shots)]

    def field(at: Resolution) -> float:
        """For one lane."""
        return float(4 * np.prod(at.grid.cells) * 2 * at.moments ** (domain.dim - 1))

    def nodes(at: Resolution) -> float:
        return float(node_counts(panel, at.grid, np.pi / at.last_moments).prod())

    def tiles(at: Resolution) -> float:
        return TILE * CROWDED * nodes(at) * face_count(at.grid)

    paths = PATH * float(np.prod(coarse.grid.cells) * sum(coarse.grid.cells))
    each_shot = paths + NODE * (nodes(fine) + nodes(coarse)) + PIXEL * panel.rows * panel.columns
    held = 2 * field(coarse) * sum(lanes) + places * tiles(coarse) + shots * each_shot
    return 2 * held, FIELDS * field(fine) * lanes[0] + tiles(fine)
