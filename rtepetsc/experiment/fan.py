"""The prism as a fan of planes x2 = t y through the line of sources.

No ray leaves its plane, and scattering couples only rays through one point, so each plane is a 2-D problem of
its own. In 2-D the fan is the single plane t = 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .fields import Field, evaluate, offsets
from .geometry import Array, Grid

Images = dict[int, Array]
"""A field on some planes of a fan: by the plane's number, its cell values (rows, cells across)."""


@dataclass(frozen=True)
class Fan:
    """Planes with slopes `tilts`, which share the grid's nodes in x1 and y. Plane p has `rows[p]` rows of cells."""

    grid: Grid
    tilts: Array
    rows: NDArray[np.int64]

    @classmethod
    def through(cls, grid: Grid) -> "Fan":
        """Planes that end on nodes of the grid: all of those on the top, and on the sides about a cell apart in x2."""
        ny = grid.cells[-1]
        if grid.domain.dim == 2:
            return cls(grid, np.zeros(1), np.array([ny]))
        _, x2, y = grid.edges
        slopes, steps = x2[-1] / y, grid.spacing[1] / y
        ends = [ny]
        while ends[-1] > 1:
            lower = np.arange(1, ends[-1])
            ends.append(lower[np.argmin(abs(slopes[lower] - slopes[ends[-1]] - steps[lower]))])
        sides = np.array(ends[1:])
        tilts = np.concatenate([-slopes[sides[::-1]], x2 / y[-1], slopes[sides]])
        return cls(grid, tilts, np.concatenate([sides[::-1], np.full(len(x2), ny), sides]))

    @property
    def widths(self) -> Array:
        """The range of t that each plane stands for."""
        return np.gradient(self.tilts) if len(self.tilts) > 1 else np.ones(1)

    @cached_property
    def volumes(self) -> Array:
        """The share of the prism that one cell of each plane stands for."""
        return self.widths / (self.widths @ self.rows * self.cells[0])

    def points(self, x1: Array | float, y: Array | float, tilt: Array | float) -> Array:
        """Cartesian coordinates, with the broadcast shape of the arguments and a last axis of dim."""
        x1, y, tilt = np.broadcast_arrays(x1, y, tilt)
        return np.stack([x1, y] if self.grid.domain.dim == 2 else [x1, tilt * y, y], axis=-1)

    def __getitem__(self, planes: slice) -> "Fan":
        return Fan(self.grid, self.tilts[planes], self.rows[planes])

    @property
    def cells(self) -> tuple[int, int]:
        """The cells of a full plane along x1 and y."""
        return self.grid.cells[0], self.grid.cells[-1]

    def refined(self, across: int, up: int) -> "Fan":
        """The same planes, with each cell cut into across x up parts."""
        return self.recut(self.cells[0] * across, up)

    def recut(self, nx: int, up: int) -> "Fan":
        """The same planes with nx cells across, and each row cut into `up` parts."""
        _, *between, ny = self.grid.cells
        return Fan(Grid(self.grid.domain, (nx, *between, ny * up)), self.tilts, self.rows * up)

    def cell_means(self, field: Field | float, samples: int = 2) -> Array:
        """The means of a field over the cells of the planes, with shape (rows, cells across, planes).

        Past the end of a short plane, the field is continued from the side of the prism.
        """
        x1, y = self.grid.centres[0][:, None], self.grid.centres[-1][: self.rows.max(), None, None]
        if not callable(field):
            return np.full((len(y), len(x1), len(self.tilts)), float(field))
        hx, *_, hy = self.grid.spacing
        lower, upper = np.transpose(self.grid.domain.spans)
        total = np.zeros((len(y), len(x1), len(self.tilts)))
        for dx, dy in offsets(samples, 2):
            total += evaluate(field, self.points(x1 + dx * hx, y + dy * hy, self.tilts).clip(lower, upper))
        return total / samples**2


class Slices(Fan):
    """The parallel planes x2 = constant of a 3-D Cartesian grid, in the guise of a fan. `tilts` holds their x2."""

    @classmethod
    def through(cls, grid: Grid) -> "Slices":
        return cls(grid, grid.edges[1], np.full(grid.cells[1] + 1, grid.cells[-1]))

    @classmethod
    def of_cells(cls, grid: Grid) -> Fan:
        """The planes through the centres of the layers of cells. In 2-D that is the one plane of any fan."""
        if grid.domain.dim == 2:
            return Fan.through(grid)
        return cls(grid, grid.centres[1], np.full(grid.cells[1], grid.cells[-1]))

    def points(self, x1: Array | float, y: Array | float, tilt: Array | float) -> Array:
        return np.stack(np.broadcast_arrays(x1, tilt, y), axis=-1)
