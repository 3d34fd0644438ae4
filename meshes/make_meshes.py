"""Writes the meshes of this folder: python meshes/make_meshes.py [FOLDER]. Coordinates are (x1, x2, y)."""

import sys
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np


def block(*axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a tensor grid, and the eight corners of each cell, indexed as [cell, i, j, k]."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(points.size // 3).reshape(points.shape[:-1])
    return points.reshape(-1, 3), np.lib.stride_tricks.sliding_window_view(numbers, (2, 2, 2)).reshape(-1, 2, 2, 2)


def ring(major: float = 24.0, minor: float = 9.0, around: int = 32, across: int = 12) -> meshio.Mesh:
    """A torus about the origin, in millimetres, tilted by 30 degrees about the x1 axis."""
    i, j = np.divmod(np.arange(around * across), across)
    phi, theta, tilt = 2 * np.pi * i / around, 2 * np.pi * j / across, np.radians(30)
    radius = major + minor * np.cos(theta)
    points = np.column_stack([radius * np.cos(phi), radius * np.sin(phi), minor * np.sin(theta)])
    points[:, 1:] = points[:, 1:] @ [[np.cos(tilt), np.sin(tilt)], [-np.sin(tilt), np.cos(tilt)]]
    quads = np.column_stack([(i + a) % around * across + (j + b) % across for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))])
    return meshio.Mesh(points, [("triangle", np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]]))])


def organ() -> meshio.Mesh:
    """An ellipsoid of tetrahedra, with the physical groups `shell` and, at half its size, `core`."""
    cube, corners = block(*[np.linspace(-1, 1, 9)] * 3)
    paths = [np.cumsum([[0, 0, 0], *np.eye(3, dtype=int)[list(order)]], axis=0) for order in permutations(range(3))]
    octants = cube[corners].mean(axis=(1, 2, 3))[:, None, :] < 0
    cell = np.arange(len(corners))[:, None]
    cells = np.concatenate([corners[cell, *np.moveaxis(path ^ octants, -1, 0)] for path in paths])
    level = abs(cube).max(axis=1, keepdims=True)
    ball = cube * level / np.maximum(np.linalg.norm(cube, axis=1, keepdims=True), 1e-12)
    points = ball * [0.3, 0.22, 0.25] + [0.04, 0.0, 1.5]
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    tags = np.where(level[cells, 0].max(axis=1) <= 0.5, 2, 1)
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    return meshio.Mesh(points, [("tetra", cells)], cell_data=data, field_data={"shell": [1, 3], "core": [2, 3]})


def layers() -> meshio.Mesh:
    """The default prism in hexahedra, as three wavy layers tagged 1, 2 and 3 from the bottom up."""
    across = np.linspace(-0.5, 0.5, 9)
    points, corners = block(across, across, np.array([1.0, 1.3, 1.75, 2.0]))
    x1, x2, y = points.T
    y += 0.05 * np.sin(2 * np.pi * x1) * np.cos(np.pi * x2) * ((y > 1) & (y < 2))
    cells = corners[:, [0, 1, 1, 0] * 2, [0, 0, 1, 1] * 2, [0] * 4 + [1] * 4]
    return meshio.Mesh(points, [("hexahedron", cells)], cell_data={"tag": [np.arange(len(cells)) % 3 + 1]})


def main(folder: Path) -> None:
    meshio.write(folder / "ring.stl", ring(), binary=True)
    meshio.write(folder / "organ.msh", organ(), file_format="gmsh22", binary=True)
    meshio.write(folder / "layers.vtu", layers(), binary=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
