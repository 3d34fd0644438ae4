"""Readings that share a detector and a source are averaged."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..experiment.geometry import Array
from .positions import NEGLIGIBLE, Indices, aligned, clusters, place

UNLIKE = 0.5
"""Repeats that mostly lie further than this share from their mean, two of them a factor of 3 apart, are not repeats."""


class Repeats(NamedTuple):
    """How many readings were `averaged` into others, how many `share` a place, and how many of those lie `far` off."""

    averaged: int
    share: int
    far: int
    example: str


def averaged(points: Array, sources: Array, slots: Indices, values: Array) -> tuple[Array, Repeats]:
    """The table (points, sources) of values at its flat indices, with NaN where there is none."""
    live, size = ~np.isnan(values), len(points) * len(sources)
    slots, values = slots[live], values[live]
    counts = np.bincount(slots, minlength=size)
    table = np.where(counts > 0, np.bincount(slots, values, size) / counts.clip(1), np.nan)
    again = counts[slots] > 1
    slots, values, example = slots[again], values[again], ""
    far = abs(values - table[slots]) > UNLIKE * abs(table[slots])
    if far.any():
        row, column = divmod(slots[far][0], len(sources))
        listed = " and ".join(f"{value:g}" for value in values[slots == slots[far][0]][:2])
        example = f"{listed} for the detector at {place(points[row])} and the source at {sources[column]:g}"
    repeats = Repeats(int((counts - 1).clip(0).sum()), len(slots), int(far.sum()), example)
    return table.reshape(len(points), len(sources)), repeats


def alike(parts: Sequence[Repeats]) -> int:
    """The count of readings that were averaged into others, in all parts of a table. Refuses unlike ones."""
    if 2 * sum(part.far for part in parts) > sum(part.share for part in parts):
        raise InputError(
            "most repeats give different readings, by more than noise explains, such as "
            f"{next(part.example for part in parts if part.far)}; are two measurements in one table?"
        )
    return sum(part.averaged for part in parts)


class Merged:
    """The sorted, distinct `points` and `sources` of the `kept` rows of a table, whose detectors lie at those given.

    Positions are one if they lie within the tolerance, or differ only by slight noise in their log.
    """

    def __init__(self, points: Array, sources: Array, tolerance: float, kept: Indices | None = None) -> None:
        widest = NEGLIGIBLE * np.ptp(points, axis=0).max()
        self.points, self._rows = clusters(aligned(points, tolerance, widest), tolerance)
        places, self._columns = clusters(sources[:, None], tolerance, widest)
        self.sources, self._kept = places.ravel(), np.arange(len(points)) if kept is None else kept

    def read(self, table: Any, detectors: Indices) -> tuple[Array, Repeats]:
        """The readings at some of `points`, given in ascending order. It takes only their rows from the table."""
        wanted = np.isin(self._rows, detectors)
        slots = np.searchsorted(detectors, self._rows[wanted])[:, None] * len(self.sources) + self._columns
        return averaged(self.points[detectors], self.sources, slots.ravel(), table[self._kept[wanted]].ravel())
