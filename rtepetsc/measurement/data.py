"""Boundary measurements."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, require
from ..experiment.geometry import Array

Indices = NDArray[np.intp]

MAX_READINGS = 50_000_000
"""The most readings, detectors times sources, in one data set. Every rank holds them all."""


@dataclass(frozen=True, eq=False)
class Data:
    """`radiance` (P x S) at `points` (P x dim) for `sources` (S). NaN marks a missing reading.

    `reference` (P x S), if given, is the same measurement of the medium without absorber. `turn` is the angle, in
    degrees from x1 towards y, by which the object was turned about the prism's centre.
    """

    points: Array
    sources: Array
    radiance: Array
    reference: Array | None = None
    turn: float = 0.0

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
        check_size("radiance", len(points) * sources.size)
        for name in ("radiance",) if self.reference is None else ("radiance", "reference"):
            object.__setattr__(self, name, _table(name, getattr(self, name), (len(points), sources.size)))

    def distinct(self, tolerance: float) -> "Data":
        """The same readings with sorted sources and sorted detectors, each once. Repeats must agree."""
        order = np.argsort(self.sources)
        sources = self.sources[order]
        for alpha in sources[1:][np.diff(sources) <= tolerance][:1]:
            raise InputError(f"the source at alpha = {alpha:g} is listed twice")
        keys = np.column_stack([levels(column, tolerance)[1] for column in self.points.T])
        rows = np.lexsort([*self.points.T[::-1], *keys.T[::-1]])
        starts = np.flatnonzero(np.append(True, np.diff(keys[rows], axis=0).any(axis=1)))
        points = self.points[rows[starts]]

        def merged(table: Array) -> Array:
            table = table[np.ix_(rows, order)]
            if len(starts) == len(rows):
                return table
            low, high = np.fmin.reduceat(table, starts), np.fmax.reduceat(table, starts)
            for point in points[(high - low > 1e-6 * abs(high)).any(axis=1)][:1]:
                raise InputError(f"the detector at {place(point)} is listed twice, with different readings")
            return high

        reference = None if self.reference is None else merged(self.reference)
        return Data(points, sources, merged(self.radiance), reference, self.turn)


def check_size(name: str, count: int) -> None:
    require(count <= MAX_READINGS, f"{name} has {count:,} entries, past the limit of {MAX_READINGS:,}")


def levels(values: Array, tolerance: float) -> tuple[Array, Indices]:
    """The distinct values, taking those within the tolerance as one, and each value's index among them."""
    unique, index = np.unique(values, return_inverse=True)
    first = np.diff(unique, prepend=-np.inf) > tolerance
    return unique[first], (np.cumsum(first) - 1)[index]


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
