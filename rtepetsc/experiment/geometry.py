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
    """The prism -A < x1[, x2] < A, a < y < b, with A = half_width and (a, b) = y."""

    dim: int = 2
    half_width: float = 0.5
    y: tuple[float, float] = (1.0, 2.0)

    def __post_init__(self) -> None:
        require(self.dim in (2, 3), f"domain.dim must be 2 or 3, not {self.dim}")
        require(0 < self.half_width < np.inf, f"domain.half_width must be positive, not {self.half_width}")
        require(
            len(self.y) == 2 and 0 < self.y[0] < self.y[1] < np.inf,
            f"domain.y must be [a, b] with 0 < a < b (the sources lie at y = 0), not {list(self.y)}",
        )

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lower and upper end of each axis."""
        return [(-self.half_width, self.half_width)] * (self.dim - 1) + [self.y]

    @property
    def depth(self) -> float:
        return self.y[1] - self.y[0]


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
        return np.array([hi - lo for lo, hi in self.domain.spans]) / self.cells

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
