"""The geometry of some shots of a scan."""

from dataclasses import dataclass

import numpy as np

from .geometry import Array, Grid


@dataclass(frozen=True, eq=False)
class Panel:
    """`vectors` (shots, dim + 1, dim) holds each shot's source, the panel's centre, and the steps u[, v].

    Pixel [r, c] is centred at centre + (c - (columns - 1) / 2) u + (r - (rows - 1) / 2) v. In 2-D there is one row.
    """

    vectors: Array
    rows: int
    columns: int

    @property
    def dim(self) -> int:
        return self.vectors.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of its readings: (rows, shots, columns)."""
        return self.rows, len(self.vectors), self.columns

    @property
    def sources(self) -> Array:
        return self.vectors[:, 0]

    @property
    def centres(self) -> Array:
        return self.vectors[:, 1]

    @property
    def steps(self) -> Array:
        """(shots, dim - 1, dim): u[, v]."""
        return self.vectors[:, 2:]

    @property
    def counts(self) -> Array:
        """The pixels along u[, v]."""
        return np.array([self.columns, self.rows][: self.dim - 1])

    @property
    def normals(self) -> Array:
        """Unit normals of the panel that point away from the source."""
        normal = np.cross(*self.steps.swapaxes(0, 1)) if self.dim == 3 else self.steps[:, 0, ::-1] * [-1, 1]
        side = np.sign((normal * (self.centres - self.sources)).sum(axis=1, keepdims=True))
        return side * normal / np.linalg.norm(normal, axis=1, keepdims=True)

    def pixels(self, shot: int, rows: slice = slice(None)) -> Array:
        """The centres (rows, columns, dim) of a shot's pixels."""
        across = (np.arange(self.columns) - (self.columns - 1) / 2)[:, None] * self.steps[shot, 0]
        up = (np.arange(self.rows) - (self.rows - 1) / 2)[rows, None, None] * self.steps[shot, -1]
        return self.centres[shot] + across + up

    def shadow(self, shot: int, points: Array) -> Array:
        """The fractional (column[, row]) on which each point's shadow falls, or NaN if it casts none."""
        basis = np.vstack([self.steps[shot], self.centres[shot] - self.sources[shot]])
        parts = (points - self.sources[shot]) @ np.linalg.inv(basis)
        return parts[..., :-1] / np.where(parts[..., -1:] > 0, parts[..., -1:], np.nan) + (self.counts - 1) / 2

    def beam(self, grid: Grid) -> Array:
        """The width of a pixel's beam at the grid's centre, in cells, along a row[ and along a column]."""
        cells = np.linalg.norm(self.steps / grid.spacing, axis=2) / np.linalg.norm(self.steps, axis=2)
        return self.footprint(grid.domain.centre) * cells.max(axis=0)

    def footprint(self, point: Array) -> Array:
        """The typical width of a pixel's beam, along u[, v], where the beams pass a point."""
        depths = [((end - self.sources) * self.normals).sum(axis=1) for end in (point, self.centres)]
        return np.median(np.linalg.norm(self.steps, axis=2) * (depths[0] / depths[1])[:, None], axis=0)

    def binned(self, columns: int, rows: int) -> "Panel":
        """The panel whose pixels are blocks of these, from the first on. The last blocks may overhang."""
        sizes, vectors = np.array([columns, rows][: self.dim - 1]), self.vectors.copy()
        vectors[:, 1] += (-self.counts % sizes / 2) @ self.steps
        vectors[:, 2:] *= sizes[:, None]
        return Panel(vectors, -(-self.rows // rows), -(-self.columns // columns))

    def __getitem__(self, shots: slice | Array) -> "Panel":
        return Panel(self.vectors[shots], self.rows, self.columns)
