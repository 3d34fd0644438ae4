"""Closed surfaces and tagged meshes, reduced to the oriented facets across which the coefficient jumps."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import require
from ...experiment.geometry import Array
from ...experiment.shapes import Shape, check_coefficient
from ...measurement.positions import Indices
from ..files import suggestion
from .solid import Solid

if TYPE_CHECKING:
    from .field_files import FieldFile

_TAG_ARRAYS = ("gmsh:physical", "tag", "tags", "region", "material", "MaterialID", "CellEntityIds")


def mesh_shape(mesh: Any, source: "FieldFile", dim: int) -> Shape:
    """A meshio mesh. A flat one has coordinates (x1, y). Any other has (x1, x2, y), and in 2-D is cut at x2 = 0."""
    rank = max((block.dim for block in mesh.cells if len(block)), default=0)
    require(rank >= 2, "the file has no surface or volume cells; is it truncated?")
    blocks = [i for i, block in enumerate(mesh.cells) if block.dim == rank and len(block)]
    points, merged = np.unique(_placed(np.asarray(mesh.points, dtype=float), source, dim), axis=0, return_inverse=True)
    cells, parents = _simplices(mesh, blocks)
    cells = merged.ravel()[cells]
    if rank < points.shape[1]:
        source.only("a closed surface", "value", "scale", "shift")
        return _enclosed(points, cells, source.needed_value("the inside of the surface"), dim)
    values = _cell_values(mesh, blocks, source)[parents]
    cells, values = cells[~np.isnan(values)], values[~np.isnan(values)]
    signs = np.sign(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    facets, jumps = _boundary(cells, signs[:, None] * np.column_stack([np.ones_like(values), values]))
    require(len(facets), "the cells of the mesh have no volume")
    return Solid(points, facets, jumps, dim)


def _placed(points: Array, source: "FieldFile", dim: int) -> Array:
    require(np.isfinite(points).all(), "the mesh has coordinates that are NaN or infinite")
    if points.shape[1] == 2 or np.ptp(points[:, 2]) <= 1e-9 * np.ptp(points, axis=0).max():
        require(dim == 2, "the mesh is flat, but the case has dim = 3")
        return np.column_stack([source.moved(points[:, axis], axis) for axis in (0, 1)])
    x1, x2, y = points.T
    return np.column_stack([source.moved(x1, 0), source.moved(x2, 1) if dim == 3 else x2, source.moved(y, -1)])


def _simplices(mesh: Any, blocks: list[int]) -> tuple[Indices, Indices]:
    """The cells as triangles or tetrahedra, and the cell that each one came from."""
    kept = [mesh.cells[i] for i in blocks]
    valid = all(0 <= block.data.min() <= block.data.max() < len(mesh.points) for block in kept)
    require(valid, "cells refer to points that the file lacks")
    if all(block.type.startswith(("triangle", "tetra")) for block in kept):
        cells = np.concatenate([block.data[:, : block.dim + 1] for block in kept]).astype(np.intp)
        return cells, np.arange(len(cells))
    import pyvista

    grid = pyvista.from_meshio(type(mesh)(mesh.points, kept))
    grid.cell_data["parent"] = np.arange(grid.n_cells)
    split = grid.triangulate()
    return split.cell_connectivity.reshape(split.n_cells, -1), np.asarray(split.cell_data["parent"])


def _cell_values(mesh: Any, blocks: list[int], source: "FieldFile") -> Array:
    """One value for all cells, a value for each tag (NaN for the other tags), or an array's own values."""
    if source.value is not None:
        source.only("a mesh that is given one value", "value", "scale", "shift")
        return np.full(sum(len(mesh.cells[i]) for i in blocks), source.value)
    source.only("a mesh", "tags", "array", "scale", "shift")
    require(source.tags or source.array, "a mesh needs 'tags' (a value for each tag), 'value' or 'array'")
    names = [name for name, parts in mesh.cell_data.items() if parts[blocks[0]].size == len(mesh.cells[blocks[0]])]
    name = source.chosen(names, _TAG_ARRAYS)
    labels = np.concatenate([mesh.cell_data[name][i].ravel() for i in blocks])
    if not source.tags:
        check_coefficient(f"the array {name!r}", labels)
        return labels.astype(float)
    known = {f"{label:.15g}": label for label in np.unique(labels)[:1000]}
    if name == "gmsh:physical":
        rank = mesh.cells[blocks[0]].dim
        known |= {group: tag for group, (tag, dim) in mesh.field_data.items() if dim == rank and tag in labels}
    values = np.full(len(labels), np.nan)
    for tag, value in source.tags.items():
        require(tag in known, f"no cell has the tag {tag!r} in {name!r}; {suggestion(tag, known)}")
        values[labels == known[tag]] = value
    return values


def _enclosed(points: Array, triangles: Indices, value: float, dim: int) -> Shape:
    """The inside by winding number, which lets bodies overlap, or by parity if the normals are inconsistent."""
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    ones = np.ones((len(triangles), 1))
    edges, turns = _boundary(triangles, ones)
    loose = int((turns % 2).sum())
    require(len(triangles) and not loose, f"the surface is not closed: {loose} edges border a hole")
    return Solid(points, triangles, ones * [1.0, 0.0], dim, value=value, parity=len(edges) > 0)


def _boundary(cells: Indices, weights: Array) -> tuple[Indices, Array]:
    """The facets of oriented simplices with the sums of their signed weights, where these do not cancel."""
    corners = range(cells.shape[1])
    facets = np.concatenate([np.delete(cells, corner, axis=1) for corner in corners])
    swaps = sum(facets[:, i] > facets[:, j] for i, j in combinations(corners[:-1], 2))
    signs = 1 - 2 * ((swaps + np.repeat(corners, len(cells))) % 2)
    facets = np.sort(facets, axis=1)
    order = np.lexsort(facets.T)
    starts = np.flatnonzero(np.diff(facets[order], axis=0, prepend=-1).any(axis=1))
    sums = np.add.reduceat((signs[:, None] * np.tile(weights, (len(corners), 1)))[order], starts)
    return facets[order[starts]][sums.any(axis=1)], sums[sums.any(axis=1)]
