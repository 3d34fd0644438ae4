"""A boundary table's reference, from a second table."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ...measurement.data import Data, Stored, counted
from ...measurement.positions import APART, Indices, place, spacing
from ...measurement.repeats import Merged, alike

NEAR, FAR = 1e-4, 5e-3
"""Positions match within the first share of the rig's extent or, where the spacing leaves no doubt, the second."""


def with_reference(data: Data, empty: Data) -> Data:
    """The data, with the radiance of `empty` at their detectors and sources, and NaN for the few that it lacks."""
    from scipy.spatial import KDTree

    require(empty.points.shape[1] == data.points.shape[1], "the reference and the data differ in dimension")
    require(
        empty.turn == 0 or (empty.turn - data.turn) % 360 == 0,
        f"the reference is at turn {empty.turn:g}, but the data are at {data.turn:g}",
    )
    size = np.ptp(data.points, axis=0).max()
    merged, indices = Merged(empty.points, empty.sources, 1e-6 * size), []
    for name, known, wanted in (
        ("detectors", merged.points, data.points),
        ("sources", merged.sources[:, None], data.sources[:, None]),
    ):
        reach = np.clip(spacing(known) / APART, NEAR * size, FAR * size)
        _, index = KDTree(known).query(wanted, distance_upper_bound=reach)
        absent = wanted[index == len(known)]
        if len(absent) > len(wanted) / 4:
            raise InputError(f"the reference lacks {len(absent)} of the data's {name}, such as {place(absent[0])}")
        indices.append(index)
    matched = _Matched(merged, empty.radiance, *indices)
    reference: Any = matched if isinstance(empty.radiance, Stored) else matched[np.arange(len(data.points))]
    return counted(replace(data, reference=reference), data.repeats)


class _Matched(Stored):
    """A table's readings at some of its distinct detectors and sources. An index past their end gives NaN."""

    def __init__(self, merged: Merged, table: Array, detectors: Indices, sources: Indices) -> None:
        self._merged, self._table, self._detectors, self._sources = merged, table, detectors, sources
        self.shape = len(detectors), len(sources)

    def __getitem__(self, rows: Indices) -> Array:
        wanted = np.setdiff1d(self._detectors[rows], [len(self._merged.points)])
        values, repeats = self._merged.read(self._table, wanted)
        alike([repeats])
        index = np.ix_(np.searchsorted(wanted, self._detectors[rows]), self._sources)
        return np.pad(values, (0, 1), constant_values=np.nan)[index]
