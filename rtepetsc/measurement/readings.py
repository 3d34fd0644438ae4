"""Data checked against a case, in the form that the solver uses. Plain arrays, with no MPI."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError, require
from ..experiment.case import Case
from ..experiment.geometry import Array, Domain
from ..experiment.shapes import Mask
from .data import Data, Indices, place
from .faces import Face, face_distances
from .interpolation import filled
from .noise_levels import gain_noise, white_noise

SNAP = 1e-3
"""How far a detector may lie off its face, or a source past its line, relative to their size."""
SAME = 1e-6
"""Positions that differ by less than this, relative to the domain's size, are one position."""


class Readings:
    """ln u (P x S) at the live detectors `points` on the top and sides, for the sorted live `sources`.

    NaN marks a reading that is missing or not positive. `report` counts what was left out.
    """

    def __init__(self, case: Case, data: Data) -> None:
        self._domain = domain = case.domain
        self._tolerance = SAME * _size(domain)
        kept = _on_top_and_sides(domain, data)
        unique = kept.distinct(self._tolerance)
        usable = _usable("radiance", unique.radiance)
        rows, columns = usable.any(axis=1), usable.any(axis=0)
        live = np.ix_(rows, columns)
        self.points, self.sources = unique.points[rows], unique.sources[columns]
        _check_sources(self.sources, case.sources.half_length)
        self._faces = [Face(domain, index, self.points, self._tolerance) for index in range(2 * domain.dim - 1)]
        self.log_radiance = self._logarithm("radiance", unique.radiance[live])
        self.log_reference = None if unique.reference is None else self._logarithm("reference", unique.reference[live])
        self.recorded = self.points, self.sources, self.log_radiance, self.log_reference
        w, given = self.log_radiance - (0.0 if self.log_reference is None else self.log_reference), case.solver
        self.white = white_noise(self.sources, w) if given.white_noise is None else given.white_noise
        self.gain = gain_noise(domain, self.points, self.interpolate(w, self.points), self.white)
        self.gain = self.gain if given.gain_noise is None else given.gain_noise
        self.variance, self.starved, self.power = np.full(w.shape, self.white**2), np.zeros(w.shape, bool), 0.0
        self._live = np.isfinite(w)
        self.report: dict[str, Any] = {
            "detectors": len(self.points),
            "sources": len(self.sources),
            "dead_detectors": int((~rows).sum()),
            "dead_sources": int((~columns).sum()),
            "missing_readings": int(np.isnan(unique.radiance[live]).sum()),
            "non_positive_readings": int((unique.radiance[live] <= 0).sum()),
            "bottom_detectors": len(data.points) - len(kept.points),
            "repeated_detectors": len(kept.points) - len(unique.points),
            "reference": self.log_reference is not None,
            "missing_reference_readings": 0 if self.log_reference is None else int(np.isnan(self.log_reference).sum()),
            "flaws": [],
        }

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
        for rows in [np.flatnonzero(np.isnan(result).any(axis=1))] if np.isnan(result).any() else []:
            live = np.isfinite(values).any(axis=1)
            found = filled(values[live][KDTree(self.points[live]).query(points[rows])[1]], {1: along})
            result[rows] = np.where(np.isnan(result[rows]), found, result[rows])
        return result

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
        return self._tree.query(points)[0]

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

    def _logarithm(self, name: str, table: Array) -> Array:
        usable = _usable(name, table)
        require(
            usable.mean() >= 0.5,
            f"{name} is mostly missing: {usable.mean():.0%} of the {len(table)} x {table.shape[1]} readings are "
            "usable; every source needs readings at the same detectors",
        )
        return np.log(np.where(usable, table, np.nan))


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
