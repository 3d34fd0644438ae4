"""The geometry of some shots of a scan."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, require
from .geometry import Array, Domain, Grid

FAR = 100.0
"""Parallel rays start so many times the prism's diagonal before the panel, so that a start tells their direction."""


@dataclass(frozen=True, eq=False)
class Panel:
    """`vectors` (shots, dim + 1, dim) holds each shot's source, the panel's centre, and the steps u[, v].

    Pixel [r, c] is centred at centre + (c - (columns - 1) / 2) u + (r - (rows - 1) / 2) v. In 2-D there is one row.
    Its ray comes from the source. A geometry whose rays start elsewhere overrides `origins`.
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
    def origins(self) -> Array:
        """(shots, dim, dim): where the ray to the panel's centre starts, and how that moves a column[ and a row] on."""
        return np.concatenate([self.vectors[:, :1], np.zeros_like(self.steps)], axis=1)

    @property
    def ends(self) -> Array:
        """(shots, 2, dim, dim): `origins`, and the same for where the rays end."""
        return np.stack([self.origins, self.vectors[:, 1:]], axis=1)

    @property
    def sources(self) -> Array:
        return self.origins[:, 0]

    @property
    def point_sources(self) -> bool:
        return not self.origins[:, 1:].any()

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

    def pixels(self, shot: int, rows: slice | Array = slice(None)) -> Array:
        """The centres (rows, columns, dim) of a shot's pixels, where their rays end."""
        return self._lattice(self.vectors[shot, 1:], rows)

    def starts(self, rows: slice | Array = slice(None)) -> Array:
        """(rows, shots, columns, dim), or a shape that broadcasts to it: where the rays start."""
        if self.point_sources:
            return self.sources[:, None]
        return np.stack([self._lattice(origin, rows) for origin in self.origins], axis=1)

    def _lattice(self, frame: Array, rows: slice | Array) -> Array:
        across = (np.arange(self.columns) - (self.columns - 1) / 2)[:, None] * frame[1]
        up = (np.arange(self.rows) - (self.rows - 1) / 2)[rows, None, None] * frame[-1]
        return frame[0] + across + up

    def shadow(self, shot: int, points: Array) -> Array:
        """The fractional (column[, row]) on which each point's shadow falls, or NaN if on none."""
        source, centre = self.vectors[shot, :2]
        parts = (points - source) @ np.linalg.inv(np.vstack([self.steps[shot], centre - source]))
        return parts[..., :-1] / np.where(parts[..., -1:] > 0, parts[..., -1:], np.nan) + (self.counts - 1) / 2

    def shadows(self, points: Array) -> Array:
        """Those of every shot, (shots, points, dim - 1)."""
        return np.array([self.shadow(shot, points) for shot in range(len(self.vectors))])

    def depths(self, points: Array) -> Array:
        """(shots, points): how far each point lies behind the panel's plane."""
        return np.einsum("sa,sca->sc", self.normals, points - self.centres[:, None])

    def directions(self, point: Array) -> Array:
        """(shots, dim): the unit vector along which each shot's light passes a point near the panel's central ray."""
        rays = (point if self.point_sources else self.centres) - self.sources
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def beam(self, grid: Grid) -> Array:
        """The width of a pixel's beam at the grid's centre, in cells, along a row[ and along a column]."""
        cells = np.linalg.norm(self.steps / grid.spacing, axis=2) / np.linalg.norm(self.steps, axis=2)
        return self.footprint(grid.domain.centre) * cells.max(axis=0)

    def footprint(self, point: Array) -> Array:
        """The typical width of a pixel's beam, along u[, v], where the beams pass a point."""
        depths = [((end - self.sources) * self.normals).sum(axis=1) for end in (point, self.centres)]
        along = (depths[0] / depths[1])[:, None, None]
        return np.median(np.linalg.norm(along * self.steps + (1 - along) * self.origins[:, 1:], axis=2), axis=0)

    def binned(self, columns: int, rows: int) -> "Panel":
        """The panel whose pixels are blocks of these, from the first on. The last blocks may overhang."""
        sizes, vectors = np.array([columns, rows][: self.dim - 1]), self.vectors.copy()
        vectors[:, 1] += (-self.counts % sizes / 2) @ self.steps
        vectors[:, 2:] *= sizes[:, None]
        return replace(self, vectors=vectors, rows=-(-self.rows // rows), columns=-(-self.columns // columns))

    def __getitem__(self, shots: slice | Array) -> "Panel":
        return replace(self, vectors=self.vectors[shots])

    def check(self, domain: Domain) -> None:
        """Refuses rays that do not start before the prism, cross it, and end behind it."""
        require(len(self.vectors) >= 3, f"the scan has {len(self.vectors)} shots, and at least 3 are needed")
        advice = f"The prism spans {domain.spans}; check the units and the order of the coordinates, x1[, x2], y"
        for shot in np.flatnonzero(domain.holds(self.sources))[:1]:
            raise InputError(f"the source of shot {shot}, at {self.sources[shot].tolist()}, is in the prism. {advice}")
        depths = self.depths(domain.corners)
        for shot in np.flatnonzero(depths.min(axis=1) >= 0)[:1]:
            raise InputError(f"the panel of shot {shot} stands between the source and the prism. {advice}")
        inner = domain.centre + (self.centres - domain.centre) * (1 + 1e-6)
        for shot in np.flatnonzero(domain.holds(inner))[:1]:
            raise InputError(f"the panel of shot {shot}, at {self.centres[shot].tolist()}, is in the prism. {advice}")
        if self.point_sources or isinstance(self, Parallel):
            shadows = self.shadows(domain.corners)
            missed = ((shadows < -0.5).all(axis=1) | (shadows > self.counts - 0.5).all(axis=1)).any(axis=1)
            missed |= np.isnan(shadows).all(axis=(1, 2))
            require(not missed.all(), f"the prism's shadow misses the panel in every shot. {advice}")


class Parallel(Panel):
    """In place of a source, each shot's first vector is the step from the start of every ray to its pixel."""

    @classmethod
    def along(cls, vectors: Array, rows: int, columns: int, domain: Domain) -> "Parallel":
        """From directions of any length. A panel that is not behind the prism is moved there, along the rays."""
        vectors, diagonal = np.array(vectors, dtype=float), float(np.linalg.norm(domain.sides))
        vectors[:, 0] /= np.linalg.norm(vectors[:, 0], axis=1, keepdims=True)
        given = cls(vectors, rows, columns)
        normals, depths = given.normals, given.depths(domain.corners).max(axis=1)
        vectors[:, 1] += (depths.clip(0) / (normals * vectors[:, 0]).sum(axis=1))[:, None] * vectors[:, 0]
        vectors[:, 0] *= FAR * diagonal + np.linalg.norm(vectors[:, 1] - domain.centre, axis=1).max()
        return cls(vectors, rows, columns)

    @property
    def origins(self) -> Array:
        return np.concatenate([self.vectors[:, 1:2] - self.vectors[:, :1], self.steps], axis=1)

    def shadow(self, shot: int, points: Array) -> Array:
        ray, centre = self.vectors[shot, :2]
        parts = (points - centre) @ np.linalg.inv(np.vstack([self.steps[shot], ray]))
        return parts[..., :-1] + (self.counts - 1) / 2
