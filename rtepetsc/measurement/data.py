"""Boundary measurements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, require
from ..experiment.geometry import Array
from ..runtime.memory import room
from .positions import Indices
from .repeats import Merged, Repeats, alike, averaged

BYTES_PER_READING = 48
"""Six arrays of the table's size exist while it is sorted. `estimate` tells what a whole job takes."""


class Stored(ABC):
    """A table of a Data that is not in memory. The commands open 3-D tables so, and each rank reads its share."""

    shape: tuple[int, ...]

    @abstractmethod
    def __getitem__(self, rows: Indices) -> Array:
        """The rows with these numbers, which ascend."""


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
        check_size("radiance", len(points) * (1 if isinstance(self.radiance, Stored) else sources.size))
        for name in ("radiance",) if self.reference is None else ("radiance", "reference"):
            object.__setattr__(self, name, _table(name, getattr(self, name), (len(points), sources.size)))

    def distinct(self, tolerance: float) -> "Data":
        """The same readings with sorted sources and sorted detectors, each once. Repeats are averaged.

        Positions are one if they lie within the tolerance, or differ only by slight noise in their log.
        """
        merged, tables = Merged(self.points, self.sources, tolerance), (self.radiance, self.reference)
        parts = [merged.read(table, np.arange(len(merged.points))) for table in tables if table is not None]
        data = _of(merged.points, merged.sources, parts, self.turn)
        return counted(data, self.repeats + data.repeats)


def tabulated(points: Array, sources: Array, slots: Indices, readings: list[Array], turn: float) -> Data:
    """Data from the radiance[ and the reference] at flat indices of the table. Those that share one are averaged."""
    check_size(f"the table of {len(points):,} detectors x {len(sources):,} sources", len(points) * len(sources))
    return _of(points, sources, [averaged(points, sources, slots, values) for values in readings], turn)


def _of(points: Array, sources: Array, parts: list[tuple[Array, Repeats]], turn: float) -> Data:
    counts = [alike([repeats]) for _, repeats in parts]
    return counted(Data(points, sources, parts[0][0], parts[1][0] if parts[1:] else None, turn), counts[0])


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


def _real(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths") from error
    require(array.dtype.kind in "fiu", f"{name} must hold real numbers, not {array.dtype}")
    return np.ascontiguousarray(np.ma.filled(array.astype(float, copy=False), np.nan))


def _table(name: str, values: ArrayLike | Stored, shape: tuple[int, int]) -> Array | Stored:
    table = values if isinstance(values, Stored) else _real(name, values)
    hint = "; transpose it" if table.shape == shape[::-1] else ""
    require(table.shape == shape, f"{name} has shape {table.shape}, but points x sources is {shape}{hint}")
    return table if isinstance(table, Stored) else finite(name, table)


def finite(name: str, table: Array) -> Array:
    require(not np.isinf(table).any(), f"{name} holds infinity; mark a missing or saturated reading with NaN")
    return table


def _turned(points: Array) -> str:
    return "; transpose it" if points.ndim == 2 and len(points) in (2, 3) else ""
