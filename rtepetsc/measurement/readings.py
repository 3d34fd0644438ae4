"""Data checked against a case, in the form that the solver uses. Plain arrays, with no MPI."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError, require
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain
from ..experiment.settings import Settings
from ..experiment.shapes import Mask
from .data import Data, Indices, place
from .faces import Face, face_distances
from .flaws import screen
from .interpolation import filled
from .noise_levels import gain_noise, white_noise
from .tables import Layout

SNAP = 1e-3
"""How far a detector may lie off its face, or a source past its line, relative to their size."""
SAME = 1e-6
"""Positions that differ by less than this, relative to the domain's size, are one position."""


class Readings:
    """ln u (P x S), less each shot's power, at the detectors `points` on the top and sides, for the sorted `sources`.

    NaN marks a reading that is missing or flawed, and a `starved` one is only an upper bound. `variance` (P x S) is
    that of ln u less ln of the reference. `white` is the typical noise of a reading, `gain` the size of the detectors'
    unknown offsets, and `power` that of the shots'. `recorded` holds the points, the sources, ln u and ln of the
    reference before any flaw was looked for. `report` counts and lists what was left out.
    """

    def __init__(self, case: Case, data: Data) -> None:
        self._domain = domain = case.domain
        self._tolerance = SAME * _size(domain)
        kept = _on_top_and_sides(domain, data)
        unique = kept.distinct(self._tolerance)
        usable = _usable("radiance", unique.radiance)
        self.recorded = _recorded(unique, usable.any(axis=1), usable.any(axis=0))
        _check_sources(self.recorded[1], case.sources.half_length)
        present = _part(unique, *((~np.isnan(unique.radiance)).any(axis=axis) for axis in (1, 0)))
        for name in ("radiance",) if present.reference is None else ("radiance", "reference"):
            _check_filled(name, getattr(present, name))
        self._faces = [Face(domain, index, present.points, self._tolerance) for index in range(2 * domain.dim - 1)]
        layout = Layout(present, self._faces)
        found = screen(layout.sheet(case))
        live = np.isfinite(layout.table(found.value))
        shots = live.any(axis=0)
        self._live, self.starved = live[:, shots], layout.table(found.starved)[:, shots]
        used = _part(present, np.ones(len(live), dtype=bool), shots)
        self.points, self.sources, self.power = used.points, used.sources, found.power.unknown
        radiance = np.where(self._live, np.where(self.starved, found.floor, used.radiance), np.nan)
        self.log_radiance = np.log(radiance) - found.power.offsets[shots]
        self.log_reference = None if used.reference is None else _logarithm(used.reference)
        self._weigh(case.solver, layout.table(found.variance)[:, shots], found.law is not None)
        self.report: dict[str, Any] = {
            "detectors": int(live.any(axis=1).sum()),
            "sources": len(self.sources),
            "dead_detectors": len(unique.points) - int(live.any(axis=1).sum()),
            "dead_sources": len(unique.sources) - len(self.sources),
            "missing_readings": int(np.isnan(used.radiance).sum()),
            "non_positive_readings": int((used.radiance[live.any(axis=1)] <= 0).sum()),
            "used_readings": int(live.sum()),
            "bottom_detectors": len(data.points) - len(kept.points),
            "repeated_detectors": len(kept.points) - len(unique.points),
            "repeated_readings": data.repeats + unique.repeats,
            "reference": self.log_reference is not None,
            "missing_reference_readings": 0 if self.log_reference is None else int(np.isnan(self.log_reference).sum()),
            "noise_law": None if found.law is None else asdict(found.law),
            "flaws": found.findings.listed(layout),
        }

    def _weigh(self, given: Settings, variance: Array, lawful: bool) -> None:
        w = self.log_radiance - (0.0 if self.log_reference is None else self.log_reference)
        self.white, self.gain = given.white_noise or 0.0, given.gain_noise or 0.0
        if given.white_noise is None:
            self.white = white_noise(self.sources, np.where(self.starved, np.nan, w))
        if given.gain_noise is None:
            self.gain = gain_noise(self._domain, self.points, self.interpolate(w, self.points), self.white)
        follows = self._live & (self.starved | (lawful and given.white_noise is None))
        self.variance = np.where(follows, variance, self.white**2)

    def interpolate(self, values: Array, points: Array) -> Array:
        """Takes values (P x S, with NaN gaps) from the detectors to points (Q x dim) on the top or sides.

        Each point is served by its nearest face alone, since the radiance has a kink along the edges. A face with no
        readings takes those of the nearest detector.
        """
        points = np.asarray(points, dtype=float)
        result = np.full((len(points), values.shape[1]), np.nan)
        distance, nearest = self._tree.query(points, distance_upper_bound=self._tolerance)
        hit = np.isfinite(distance)
        result[hit] = values[nearest[hit]]
        pending = np.flatnonzero(np.isnan(result).any(axis=1))
        owners = self._owners(points[pending])
        along = self.sources if values.shape[1] == len(self.sources) else np.arange(values.shape[1], dtype=float)
        for index in np.unique(owners):
            rows = pending[owners == index]
            if self._faces[index].serves(values):
                found = self._faces[index].interpolate(values, along, points[rows])
                result[rows] = np.where(np.isnan(result[rows]), found, result[rows])
        for source in np.flatnonzero(np.isnan(result).any(axis=0) & np.isfinite(values).any(axis=0)):
            live, gaps = np.isfinite(values[:, source]), np.isnan(result[:, source])
            result[gaps, source] = values[live, source][KDTree(self.points[live]).query(points[gaps])[1]]
        return filled(result, {1: along})

    def covered(self, points: Array) -> Mask:
        """(Q x S): whether a value that is interpolated to each point counts as measured.

        It does where the nearest detector of the point's face is within about a spacing, and its reading is live.
        """
        points = np.asarray(points, dtype=float)
        result, owners = np.zeros((len(points), len(self.sources)), dtype=bool), self._owners(points)
        for index in np.unique(owners):
            if self._faces[index].serves(self.log_radiance):
                nearest, near = self._faces[index].nearest(points[owners == index])
                result[owners == index] = self._live[nearest] & near[:, None]
        return result

    def gap(self, points: Array) -> Array:
        """The distance from each point to the nearest live detector."""
        return KDTree(self.points[self._live.any(axis=1)]).query(points)[0]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def _owners(self, points: Array) -> Indices:
        """The nearest face of each point or, on an edge, the face with the nearer detector."""
        distances = face_distances(self._domain, points)[:, :-1]
        candidates = distances <= distances.min(axis=1, keepdims=True) + self._tolerance
        cost = np.where(candidates, 0.0, np.inf)
        for index, face in enumerate(self._faces):
            rows = candidates[:, index] & (candidates.sum(axis=1) > 1)
            cost[rows, index] = face.gap(points[rows]) if len(face.own) >= self._domain.dim else 2 * _size(self._domain)
        return cost.argmin(axis=1)


def _part(data: Data, rows: Mask, columns: Mask) -> Data:
    if rows.all() and columns.all():
        return data
    reference = None if data.reference is None else data.reference[np.ix_(rows, columns)]
    return Data(data.points[rows], data.sources[columns], data.radiance[np.ix_(rows, columns)], reference)


def _recorded(data: Data, rows: Mask, columns: Mask) -> tuple[Array, Array, Array, Array | None]:
    data = _part(data, rows, columns)
    reference = None if data.reference is None else _logarithm(data.reference)
    return data.points, data.sources, _logarithm(data.radiance), reference


def _logarithm(table: Array) -> Array:
    return np.log(np.where(table > 0, table, np.nan))


def _check_filled(name: str, table: Array) -> None:
    _usable(name, table)
    require(
        (share := 1 - np.isnan(table).mean()) >= 0.5,
        f"{name} is mostly missing: {share:.0%} of the {len(table)} x {table.shape[1]} readings are "
        "there; every source needs readings at the same detectors",
    )


def _size(domain: Domain) -> float:
    return float(domain.sides.max())


def _usable(name: str, table: Array) -> Mask:
    usable, present = table > 0, (~np.isnan(table)).sum()
    require(present, f"{name} has no readings on the top and sides: all are missing")
    require(
        usable.sum() > present / 2,
        f"{name} is mostly zero or negative ({present - usable.sum()} of {present} readings); "
        "it must be the radiance itself, not its logarithm or a difference",
    )
    return usable


def _on_top_and_sides(domain: Domain, data: Data) -> Data:
    """The data without the bottom face, and with each detector exactly on its face."""
    dim, size = data.points.shape[1], _size(domain)
    require(dim == domain.dim, f"the data are {dim}-D, but the case has domain.dim = {domain.dim}")
    distances = face_distances(domain, data.points)
    least = distances.min(axis=1, keepdims=True)
    lower, upper = np.transpose(domain.spans)
    if (off := least[:, 0] > SNAP * size).any():
        raise InputError(
            f"{off.sum()} of {len(off)} points are off the boundary, {place(data.points[least.argmax()])} by "
            f"{least.max():.3g}. The domain spans {place(lower)} to {place(upper)}, and the points "
            f"{place(data.points.min(axis=0))} to {place(data.points.max(axis=0))}; check units and column order"
        )
    on = (distances <= least + SAME * size)[:, :-1]
    points = np.clip(data.points, lower, upper)
    for index, end in enumerate([*np.ravel(domain.spans[:-1]), upper[-1]]):
        points[on[:, index], index // 2] = end
    keep = on.any(axis=1)
    require(
        keep.any(),
        "all points lie on the bottom face; only detectors on the top and sides see light that crossed the prism",
    )
    reference = None if data.reference is None else data.reference[keep]
    return replace(data, points=points[keep], radiance=data.radiance[keep], reference=reference)


def _check_sources(sources: Array, d: float) -> None:
    require(len(sources) >= 3, f"the data have {len(sources)} sources with readings, and at least 3 are needed")
    spans = f"the data's sources span [{sources[0]:g}, {sources[-1]:g}]"
    require(abs(sources).max() <= d * (1 + SNAP), f"{spans}, beyond the case's sources.half_length = {d:g}")
