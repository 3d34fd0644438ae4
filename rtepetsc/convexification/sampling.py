"""The interpolation that takes an image on the object's grid to the sites of a view."""

from itertools import product

import numpy as np

from ..experiment.geometry import Array
from ..experiment.pose import Pose
from .layout import Layout
from .sites import Sites
from .terms import Entries

NEGLIGIBLE = 1e-9
"""A weight below this is the rounding error of a point that lies on a cell's centre."""


def site_means(sites: Sites, pose: Pose, cells: Layout) -> Entries:
    """For each site, the weights on the image's `cells` that give the mean of mu_a over the site's own cell.

    That cell is sampled once for each of the image's that it spans. So after a quarter turn in 2-D this only permutes.
    The image is linear between the centres of its cells, and zero outside the object.
    """
    grid = cells.fans[0].grid
    spacing, lower = grid.spacing, np.transpose(grid.domain.spans)[0]
    shifts = []
    for side in sites.across, sites.up:
        count = max(round(float(np.linalg.norm((side @ pose.axes / spacing)[[0, -1]]))), 1)
        shifts.append(((np.arange(count) + 0.5) / count - 0.5)[:, None] * side)
    samples = (shifts[0][:, None] + shifts[1]).reshape(-1, len(spacing))
    points = pose.to_object(sites.x[:, None] + samples)
    index: Array = ((points - lower) / spacing - 0.5).clip(0, np.subtract(grid.cells, 1))
    below, share = np.divmod(index, 1)
    inside = grid.domain.holds(points) / len(samples)
    columns, values = [], []
    for corner in product((0, 1), repeat=len(spacing)):
        column, *layer, row = np.moveaxis(below.astype(int) + corner, -1, 0)
        weights = inside * np.where(corner, share, 1 - share).prod(axis=-1)
        columns.append(np.where(weights > NEGLIGIBLE, cells.number(layer[0] if layer else 0 * row, row, column), -1))
        values.append(weights)
    return Entries(np.hstack(columns), np.hstack(values))
