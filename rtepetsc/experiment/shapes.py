"""Fields made of shapes and of arrays of cells. A shape is zero outside itself, and `Overlay` stacks shapes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import require
from .fields import Field, evaluate
from .geometry import Array, Domain

Mask = NDArray[np.bool_]
Point = tuple[float, ...]


class Shape(ABC):
    """A field that covers part of space."""

    @abstractmethod
    def paint(self, points: Array, under: Array | float) -> Array:
        """The shape's values where it covers the points, and `under` elsewhere."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corner of a box around the shape."""

    def __call__(self, points: Array) -> Array:
        return self.paint(np.asarray(points, dtype=float), 0.0)


@dataclass(frozen=True)
class Overlay:
    """Shapes painted in order on a background, so that a later one hides an earlier one."""

    shapes: Sequence[Shape] = ()
    background: float | Field = 0.0

    def __call__(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        values = np.array(evaluate(self.background, points))
        for shape in self.shapes:
            values = shape.paint(points, values)
        return values


@dataclass(frozen=True)
class Ball(Shape):
    """`value` where |x - centre| < radius: a disc in 2-D."""

    centre: Point
    radius: float
    value: float

    def __post_init__(self) -> None:
        require(0 < self.radius < np.inf, f"radius must be positive, not {self.radius}")
        check_coefficient("value", self.value)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.subtract(self.centre, self.radius), np.add(self.centre, self.radius)

    def paint(self, points: Array, under: Array | float) -> Array:
        return np.where(self._r2(points) < 1, self.value, under)

    def _r2(self, points: Array) -> Array:
        squares = [(x - c) ** 2 for x, c in zip(coordinates(points, len(self.centre)), self.centre, strict=True)]
        return sum(squares[1:], squares[0]) / self.radius**2


@dataclass(frozen=True)
class Bump(Ball):
    """value exp(-r^2 / (1 - r^2)) for r = |x - centre| / radius < 1. It blends smoothly into what is under it."""

    def paint(self, points: Array, under: Array | float) -> Array:
        r2 = np.asarray(self._r2(points))
        weight, inside = np.zeros(r2.shape), r2 < 1
        weight[inside] = np.exp(-r2[inside] / (1 - r2[inside]))
        return under + weight * (self.value - under)


@dataclass(frozen=True)
class Block(Shape):
    """`value` in the box between two corners."""

    lower: Point
    upper: Point
    value: float

    def __post_init__(self) -> None:
        require(
            len(self.lower) == len(self.upper) and np.less(self.lower, self.upper).all(),
            f"lower = {list(self.lower)} must lie below upper = {list(self.upper)} along each axis",
        )
        check_coefficient("value", self.value)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array(self.lower), np.array(self.upper)

    def paint(self, points: Array, under: Array | float) -> Array:
        return np.where(within(points, *self.bounds), self.value, under)


# Centre lines in the square [-1, 1]^2: polylines, and arcs (centre u, centre v, radius, start, sweep in degrees).
_PEN = 0.15
_LINES: dict[str, list[list[tuple[float, float]]]] = {
    "A": [[(-0.85, -0.85), (0, 0.85), (0.85, -0.85)], [(-0.55, -0.3), (0.55, -0.3)]],
    "Omega": [[(s * 0.85, -0.85), (s * 0.35, -0.85), (s * 0.35, -0.456)] for s in (-1, 1)],
    "SZ": [
        [(-0.25, 0.85), (-0.55, 0.85)],
        [(-0.775, 0.352), (-0.275, -0.352)],
        [(-0.5, -0.85), (-0.85, -0.85)],
        [(0.25, 0.85), (0.85, 0.85), (0.25, -0.85), (0.85, -0.85)],
    ],
}
_ARCS: dict[str, list[tuple[float, float, float, float, float]]] = {
    "A": [],
    "Omega": [(0, 0.15, 0.7, -60, 300)],
    "SZ": [(-0.55, 0.55, 0.3, 90, 131), (-0.5, -0.55, 0.3, -90, 131)],
}


@dataclass(frozen=True)
class Letter(Shape):
    """Upright letters in the (x1, y) plane that fill a square of side `size`, with strokes 0.15 `size` wide.

    In 3-D they extend over `thickness` along x2. A `centre` (x1, y) serves there too, with x2 = 0.
    """

    name: Literal["A", "Omega", "SZ"]
    value: float
    centre: Point = (0.0, 1.5)
    size: float = 0.6
    thickness: float = 0.3

    def __post_init__(self) -> None:
        require(self.name in _LINES, f"name must be one of {', '.join(_LINES)}, not {self.name!r}")
        require(len(self.centre) in (2, 3), f"centre must be x1[, x2], y, not {list(self.centre)}")
        require(self.size > 0 and self.thickness > 0, "size and thickness must be positive")
        check_coefficient("value", self.value)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self._box(len(self.centre))

    def paint(self, points: Array, under: Array | float) -> Array:
        inside = within(points, *self._box(points.shape[-1]))
        u, v = ((points[..., axis][inside] - self.centre[axis]) * (2 / self.size) for axis in (0, -1))
        strokes = [_on_line(u, v, *ends) for line in _LINES[self.name] for ends in pairwise(line)]
        inside[inside.copy()] = np.any(strokes + [_on_arc(u, v, *arc) for arc in _ARCS[self.name]], axis=0)
        return np.where(inside, self.value, under)

    def _box(self, dim: int) -> tuple[Array, Array]:
        axes = [0, 1, 2] if dim == 3 else [0, 2]
        centre = np.array(self.centre if len(self.centre) == 3 else (self.centre[0], 0, self.centre[1]))
        half = np.array([self.size, self.thickness, self.size]) / 2
        return (centre - half)[axes], (centre + half)[axes]


def _on_line(u: Array, v: Array, start: Point, end: Point) -> Mask:
    du, dv = end[0] - start[0], end[1] - start[1]
    u, v = u - start[0], v - start[1]
    t = np.clip((u * du + v * dv) / (du * du + dv * dv), 0, 1)
    return (u - t * du) ** 2 + (v - t * dv) ** 2 < _PEN**2


def _on_arc(u: Array, v: Array, u0: float, v0: float, radius: float, start: float, sweep: float) -> Mask:
    u, v = u - u0, v - v0
    r, middle = np.sqrt(u * u + v * v), np.radians(start + sweep / 2)
    return (abs(r - radius) < _PEN) & (u * np.cos(middle) + v * np.sin(middle) >= r * np.cos(np.radians(sweep / 2)))


class ArrayField:
    """Values of equal cells that span the domain, with axes x1[, x2], y. The array is not copied."""

    def __init__(self, values: ArrayLike, domain: Domain) -> None:
        self.values, self.domain = np.asarray(values), domain
        require(
            self.values.ndim == domain.dim and self.values.size,
            f"the array has shape {self.values.shape}, but dim = {domain.dim} needs {domain.dim} axes, x1[, x2], y",
        )
        check_coefficient("the array", self.values)

    def __call__(self, points: Array) -> Array:
        axes = zip(coordinates(np.asarray(points), self.domain.dim), self.domain.spans, self.values.shape, strict=True)
        return np.asarray(self.values[tuple(cell_index(x, *span, n) for x, span, n in axes)], dtype=float)


def cell_index(x: Array, lo: float, hi: float, count: int) -> NDArray[np.intp]:
    """The nearest of `count` equal cells between lo and hi."""
    return np.clip((x - lo) * (count / (hi - lo)), 0, count - 1).astype(np.intp)


def coordinates(points: Array, dim: int) -> list[Array]:
    require(points.shape[-1] == dim, f"a {dim}-D shape or array cannot be used in {points.shape[-1]}-D")
    return [points[..., axis] for axis in range(dim)]


def within(points: Array, lower: Array, upper: Array) -> Mask:
    inside = np.ones(points.shape[:-1], dtype=bool)
    for x, lo, hi in zip(coordinates(points, len(lower)), lower, upper, strict=True):
        inside &= (lo <= x) & (x <= hi)
    return inside


def check_coefficient(name: str, values: ArrayLike) -> None:
    """Refuses values that no medium can have."""
    array = np.asarray(values)
    require(array.dtype.kind in "fiub", f"{name} must hold real numbers, not {array.dtype}")
    low, high = array.min(), array.max()
    require(np.isfinite(low) and np.isfinite(high), f"{name} must be finite, but has NaN or infinity")
    require(low >= 0, f"{name} must be 0 or more, not {low:g}")
