"""Coefficients as functions of position."""

from collections.abc import Callable
from itertools import product

import numpy as np

from .geometry import Array, Box, Grid, lattice

Field = Callable[[Array], Array]
"""Takes points of shape (..., dim) and returns values of shape (...)."""


def evaluate(field: Field | float, points: Array) -> Array:
    """The field, or the constant, at the points."""
    return np.broadcast_to(np.asarray(field(points) if callable(field) else field, dtype=float), points.shape[:-1])


def offsets(samples: int, dim: int) -> Array:
    """The centres of samples^dim equal parts of the unit cell about the origin."""
    return np.array(list(product((np.arange(samples) + 0.5) / samples - 0.5, repeat=dim)))


def cell_means(field: Field | float, grid: Grid, box: Box, samples: int = 4) -> Array:
    """Means over the cells in the box, so that a cell cut by an edge gets its partial volume."""
    if not callable(field):
        return np.full([part.stop - part.start for part in box], float(field))
    centres = lattice([axis[part] for axis, part in zip(grid.centres, box, strict=True)])
    shifts = offsets(samples, grid.domain.dim) * grid.spacing
    return sum((evaluate(field, centres + shift) for shift in shifts), np.zeros(centres.shape[:-1])) / len(shifts)
