"""The prism and Cartesian grids on it. Axes are always x1[, x2], y."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import require

Array = NDArray[Any]
"""Of floats unless said otherwise. What NumPy's stubs infer of a dtype changes from one release to the next."""
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Domain:
    """The prism |x1| < A1[, |x2| < A2], a < y < b. `half_width` is one number for both, or (A1, A2)."""

    dim: int = 2
    half_width: float | tuple[float, ...] = 0.5
    y: tuple[float, float] = (1.0, 2.0)

    def __post_init__(self) -> None:
        require(self.dim in (2, 3), f"domain.dim must be 2 or 3, not {self.dim}")
        if np.ndim(self.half_width):
            object.__setattr__(self, "half_width", tuple(np.ravel(self.half_width).tolist()))
        require(
            np.size(self.half_width) in (1, self.dim - 1),
            f"domain.half_width must be a number or, in 3-D, one for each of x1 and x2, not {self.half_width}",
        )
        require(
            all(0 < half < np.inf for half in self.half_widths),
            f"domain.half_width must be positive, not {self.half_width}",
        )
        require(
            len(self.y) == 2 and -np.inf < self.y[0] < self.y[1] < np.inf,
            f"domain.y must be [a, b] with a < b, not {list(self.y)}",
        )

    @property
    def half_widths(self) -> list[float]:
        """A1[, A2]."""
        return np.broadcast_to(self.half_width, self.dim - 1).tolist()

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lower and upper end of each axis."""
        return [*((-half, half) for half in self.half_widths), self.y]

    @property
    def sides(self) -> Array:
        """The length along each axis."""
        return np.ptp(self.spans, axis=1)

    @property
    def centre(self) -> Array:
        return np.mean(self.spans, axis=1)

    @property
    def corners(self) -> Array:
        return lattice([np.array(span) for span in self.spans]).reshape(-1, self.dim)

    @property
    def depth(self) -> float:
        return self.y[1] - self.y[0]

    def holds(self, points: Array) -> Array:
        """Whether each point lies in the prism or, to rounding, on it."""
        return (abs(points - self.centre) <= self.sides * (0.5 + 1e-9)).all(axis=-1)


def lattice(axes: list[Array]) -> Array:
    """The points of a tensor grid, with shape (*lengths, dim)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def midpoints(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True)
class Grid:
    """A uniform Cartesian grid of cells that fills the domain."""

    domain: Domain
    cells: tuple[int, ...]

    @cached_property
    def edges(self) -> list[Array]:
        """Node coordinates along each axis."""
        return [np.linspace(lo, hi, n + 1) for (lo, hi), n in zip(self.domain.spans, self.cells, strict=True)]

    @cached_property
    def centres(self) -> list[Array]:
        return [midpoints(edges) for edges in self.edges]

    @property
    def spacing(self) -> Array:
        return self.domain.sides / self.cells

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.cells)

    def detectors(self) -> Array:
        """The nodes on the top and side faces, each once, with shape (P, dim)."""
        *across, y = self.edges
        faces = [lattice([*across, y[-1:]])]
        for axis, edges in enumerate(across):
            inner = [earlier[1:-1] for earlier in across[:axis]]
            faces.append(lattice([*inner, edges[[0, -1]], *across[axis + 1 :], y[:-1]]))
        return np.concatenate([face.reshape(-1, self.domain.dim) for face in faces])
