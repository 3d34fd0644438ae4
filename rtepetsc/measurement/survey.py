"""A boundary table, checked against a case. Each rank looks through a share of it, and keeps only its geometry."""

import numpy as np
from mpi4py import MPI

from ..errors import InputError, require
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain
from ..experiment.shapes import Mask
from ..runtime.parallel import agreed, share
from .data import Data
from .faces import face_distances
from .fingerprint import Digest, digest
from .positions import Indices, place
from .repeats import Merged, alike

SNAP = 1e-3
"""How far a detector may lie off its face, or a source past its line, relative to their size."""
SAME = 1e-6
"""Positions that differ by less than this, relative to the domain's size, are one position."""


class Survey:
    """The distinct `points` on the top and sides, and the sorted `sources`, that have any reading. Collective.

    `digests` are of ln u and ln of the reference for the `lit` sources, and `counts` tell what was left out.
    """

    def __init__(self, case: Case, data: Data, comm: MPI.Comm) -> None:
        self.comm, self.tolerance = comm, SAME * float(case.domain.sides.max())
        self._tables = [table for table in (data.radiance, data.reference) if table is not None]
        with agreed(comm):
            points, kept = _on_top_and_sides(case.domain, data.points)
            self.merged = merged = Merged(points, data.sources, self.tolerance, kept)
            own = np.arange(len(merged.points))[share(len(merged.points), comm)]
            tables, repeats = zip(*(merged.read(table, own) for table in self._tables), strict=True)
        averaged = [alike(comm.allgather(each)) for each in repeats]
        self._require_positive("radiance", tables[0])
        rows, columns = self._any(tables[0] > 0)
        self.lit, logs = merged.sources[columns], [logarithm(table[rows][:, columns]) for table in tables]
        _check_sources(self.lit, case.sources.half_length)
        self.digests: dict[str, Digest | None] = {
            "data": digest(np.column_stack([merged.points[own[rows]], logs[0]]), comm),
            "reference": digest(logs[1], comm) if logs[1:] else None,
        }
        rows, self._columns = self._any(~np.isnan(tables[0]))
        self._rows = np.concatenate(comm.allgather(own[rows]))
        self.points, self.sources = merged.points[self._rows], merged.sources[self._columns]
        for name, table in zip(("radiance", "reference"), tables, strict=False):
            self._require_filled(name, table[rows][:, self._columns])
        self.counts = {
            "bottom_detectors": len(data.points) - len(kept),
            "repeated_detectors": len(kept) - len(merged.points),
            "repeated_readings": data.repeats + averaged[0],
        }

    def read(self, detectors: Indices) -> list[Array]:
        """The radiance[ and the reference] at some of `points`, given in ascending order."""
        with agreed(self.comm):
            return [self.merged.read(table, self._rows[detectors])[0][:, self._columns] for table in self._tables]

    def count(self, mask: Mask) -> int:
        return int(self.comm.allreduce(int(mask.sum())))

    def _any(self, mask: Mask) -> tuple[Mask, Mask]:
        """Which of this rank's rows, and which of all columns, are set anywhere."""
        return mask.any(axis=1), self.comm.allreduce(mask.sum(axis=0)) > 0

    def _require_positive(self, name: str, table: Array) -> int:
        """The count of readings that are there."""
        usable, present = self.count(table > 0), self.count(~np.isnan(table))
        require(present, f"{name} has no readings on the top and sides: all are missing")
        require(
            usable > present / 2,
            f"{name} is mostly zero or negative ({present - usable} of {present} readings); "
            "it must be the radiance itself, not its logarithm or a difference",
        )
        return present

    def _require_filled(self, name: str, table: Array) -> None:
        part = self._require_positive(name, table) / len(self.points) / len(self.sources)
        require(
            part >= 0.5,
            f"{name} is mostly missing: {part:.0%} of the {len(self.points)} x {len(self.sources)} readings are "
            "there; every source needs readings at the same detectors",
        )


def logarithm(table: Array) -> Array:
    return np.log(np.where(table > 0, table, np.nan))


def _on_top_and_sides(domain: Domain, points: Array) -> tuple[Array, Indices]:
    """The detectors that are not on the bottom face, each exactly on its face, and their numbers."""
    dim, size = points.shape[1], float(domain.sides.max())
    require(dim == domain.dim, f"the data are {dim}-D, but the case has domain.dim = {domain.dim}")
    distances = face_distances(domain, points)
    least = distances.min(axis=1, keepdims=True)
    lower, upper = np.transpose(domain.spans)
    if (off := least[:, 0] > SNAP * size).any():
        raise InputError(
            f"{off.sum()} of {len(off)} points are off the boundary, {place(points[least.argmax()])} by "
            f"{least.max():.3g}. The domain spans {place(lower)} to {place(upper)}, and the points "
            f"{place(points.min(axis=0))} to {place(points.max(axis=0))}; check units and column order"
        )
    # Noise in the positions shows in how far they lie off their faces. It must not decide between those of an edge.
    slack = max(SAME * size, min(3 * least.max(), SNAP * size))
    on = (distances <= least + slack)[:, :-1]
    points = np.clip(points, lower, upper)
    for index, end in enumerate([*np.ravel(domain.spans[:-1]), upper[-1]]):
        points[on[:, index], index // 2] = end
    kept = np.flatnonzero(on.any(axis=1))
    require(
        len(kept),
        "all points lie on the bottom face; only detectors on the top and sides see light that crossed the prism",
    )
    return points[kept], kept


def _check_sources(sources: Array, d: float) -> None:
    require(len(sources) >= 3, f"the data have {len(sources)} sources with readings, and at least 3 are needed")
    spans = f"the data's sources span [{sources[0]:g}, {sources[-1]:g}]"
    require(abs(sources).max() <= d * (1 + SNAP), f"{spans}, beyond the case's sources.half_length = {d:g}")
