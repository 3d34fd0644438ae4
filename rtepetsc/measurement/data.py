"""Boundary measurements."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require
from ..experiment.geometry import Array
from ..runtime.memory import room
from .positions import NEGLIGIBLE, Indices, aligned, clusters, levels

__all__ = ["Data", "Indices", "check_size", "counted", "levels", "place", "tabulated"]

BYTES_PER_READING = 48
"""Six arrays of the table's size exist while it is sorted. `estimate` tells what a whole job takes."""
UNLIKE = 0.5
"""Repeats that mostly lie further than this share from their mean, two of them a factor of 3 apart, are not repeats."""


@dataclass(frozen=True, eq=False)
class Data:
    """`radiance` (P x S) at `points` (P x dim) for `sources` (S). NaN marks a missing reading.

    `reference` (P x S), if given, is the same measurement of the medium without absorber. `turn` is the angle, in
    degrees from x1 towards y, by which the object was turned about the prism's centre. `repeats` counts the readings
    that were averaged into others.
    """

    points: Array
    sources: Array
    radiance: Array
    reference: Array | None = None
    turn: float = 0.0
    repeats: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        points, sources = _real("points", self.points), _real("sources", self.sources)
        require(
            points.ndim == 2 and points.shape[1] in (2, 3) and len(points),
            f"points needs a row x1[, x2], y for each detector, but has shape {points.shape}{_turned(points)}",
        )
        require(sources.size and sources.size in sources.shape, f"sources must be a vector, not shape {sources.shape}")
        for name, values in (("points", points), ("sources", sources.ravel())):
            require(np.isfinite(values).all(), f"{name} holds NaN or infinity; only readings may be missing")
            object.__setattr__(self, name, values)
        turn = _real("turn", self.turn)
        require(turn.size == 1 and np.isfinite(turn).all(), f"turn must be one number, in degrees, not {self.turn}")
        object.__setattr__(self, "turn", turn.item())
        object.__setattr__(self, "repeats", 0)
        check_size("radiance", len(points) * sources.size)
        for name in ("radiance",) if self.reference is None else ("radiance", "reference"):
            object.__setattr__(self, name, _table(name, getattr(self, name), (len(points), sources.size)))

    def distinct(self, tolerance: float) -> "Data":
        """The same readings with sorted sources and sorted detectors, each once. Repeats are averaged.

        Positions are one if they lie within the tolerance, or differ only by slight noise in their log.
        """
        widest = NEGLIGIBLE * np.ptp(self.points, axis=0).max()
        points, rows = clusters(aligned(self.points, tolerance, widest), tolerance)
        sources, columns = clusters(self.sources[:, None], tolerance, widest)
        slots = (rows[:, None] * len(sources) + columns).ravel()
        tables = [table.ravel() for table in (self.radiance, self.reference) if table is not None]
        merged = tabulated(points, sources.ravel(), slots, tables, self.turn)
        return counted(merged, self.repeats + merged.repeats)


def tabulated(points: Array, sources: Array, slots: Indices, readings: list[Array], turn: float) -> Data:
    """Data from the radiance[ and the reference] at flat indices of the table. Those that share one are averaged."""
    shape, tables = (len(points), len(sources)), []
    check_size(f"the table of {shape[0]:,} detectors x {shape[1]:,} sources", shape[0] * shape[1])
    for values in readings:
        live = ~np.isnan(values)
        counts, total = (np.bincount(slots[live], part, shape[0] * shape[1]) for part in (None, values[live]))
        tables.append(np.where(counts > 0, total / counts.clip(1), np.nan).reshape(shape))
        again = live & (counts[slots] > 1)
        _check_repeats(points, sources, slots[again], values[again], tables[-1].flat[slots[again]])
    data = Data(points, sources, tables[0], tables[1] if len(tables) > 1 else None, turn)
    return counted(data, int((~np.isnan(readings[0])).sum() - (~np.isnan(tables[0])).sum()))


def counted(data: Data, repeats: int) -> Data:
    """Sets the count of repeats of data that were just made, and returns them."""
    object.__setattr__(data, "repeats", repeats)
    return data


def check_size(name: str, count: int) -> None:
    """Refuses a table of so many entries if it cannot fit in memory."""
    needed, available = BYTES_PER_READING * count, room()
    require(
        needed <= available,
        f"{name} has {count:,} entries, which need about {needed / 1e9:,.1f} GB of memory; "
        f"there are {available / 1e9:,.1f} GB",
    )


def place(point: Array) -> str:
    """A point, as messages show it."""
    return "(" + ", ".join(f"{x:g}" for x in point) + ")"


def _real(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths") from error
    require(array.dtype.kind in "fiu", f"{name} must hold real numbers, not {array.dtype}")
    return np.ascontiguousarray(np.ma.filled(array.astype(float, copy=False), np.nan))


def _table(name: str, values: ArrayLike, shape: tuple[int, int]) -> Array:
    table = _real(name, values)
    hint = "; transpose it" if table.shape == shape[::-1] else ""
    require(table.shape == shape, f"{name} has shape {table.shape}, but points x sources is {shape}{hint}")
    require(not np.isinf(table).any(), f"{name} holds infinity; mark a missing or saturated reading with NaN")
    return table


def _turned(points: Array) -> str:
    return "; transpose it" if points.ndim == 2 and len(points) in (2, 3) else ""


def _check_repeats(points: Array, sources: Array, slots: Indices, values: Array, means: Array) -> None:
    far = abs(values - means) > UNLIKE * abs(means)
    if far.sum() > len(far) / 2:
        row, column = divmod(slots[far][0], len(sources))
        listed = " and ".join(f"{value:g}" for value in values[slots == slots[far][0]][:2])
        raise InputError(
            f"most repeats give different readings, by more than noise explains, such as {listed} for the detector at "
            f"{place(points[row])} and the source at {sources[column]:g}; are two measurements in one table?"
        )
