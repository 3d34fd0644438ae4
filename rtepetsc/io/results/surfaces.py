"""The bodies' surfaces, which are the zeros of a result's level sets, as a mesh that meshio writes."""

import math
from pathlib import Path

import numpy as np

from ...experiment.geometry import Array, Grid
from ...runtime.parallel import on_root
from ..files import flush
from . import EXPORTS
from .exports import BLOCK
from .spread import Spread

Piece = tuple[Array, Array]
"""Points, counted in cells from the first cell's centre, and the points' numbers in each line or triangle."""


def level_sets(result: Spread) -> list[str]:
    """The fields, one for each material."""
    return [name for name in result.fields if name.startswith("level_set_")]


def write_surfaces(result: Spread, kinds: list[str], folder: Path) -> None:
    """Each material's surfaces are closed, by the prism's faces where need be, and face outwards. Collective."""
    meshes = [_surface(result, name) for name in level_sets(result)]
    on_root(result.comm, lambda: _write(meshes, result.grid, [folder / EXPORTS[kind] for kind in kinds]))


def _surface(result: Spread, name: str) -> list[Piece]:
    """On rank 0, which gathers a few layers at a time."""
    *across, count = result.grid.cells
    step, pieces = max(1, min(BLOCK // math.prod(across), count // result.comm.size)), []
    for first in range(0, count - 1, step):
        stop = min(first + step + 1, count)
        values = result.gather(name, (*result.grid.whole[:-1], slice(first, stop)), root=0)
        if values is not None:
            margins = [(1, 1)] * len(across) + [(int(first == 0), int(stop == count))]
            mirrored = -abs(np.pad(values, margins, mode="edge"))
            inner = tuple(slice(before, before + n) for (before, _), n in zip(margins, values.shape, strict=True))
            mirrored[inner] = values
            pieces.append(_zeros(mirrored, [*[-1] * len(across), first - margins[-1][0]]))
    return pieces


def _zeros(values: Array, origin: list[int]) -> Piece:
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkContourFilter

    image, contour, dim = vtkImageData(), vtkContourFilter(), values.ndim
    image.SetDimensions(*(*values.shape, 1)[:3])
    image.SetOrigin(*(*origin, 0)[:3])
    image.GetPointData().SetScalars(numpy_to_vtk(values.ravel(order="F"), deep=True))
    contour.SetInputData(image)
    contour.SetValue(0, 0.0)
    contour.Update()
    found = contour.GetOutput()
    if not found.GetNumberOfCells():
        return np.zeros((0, 3)), np.zeros((0, dim), int)
    cells = vtk_to_numpy((found.GetLines() if dim == 2 else found.GetPolys()).GetConnectivityArray())
    return vtk_to_numpy(found.GetPoints().GetData()).astype(float), cells.reshape(-1, dim).copy()


def _joined(pieces: list[Piece], merge: bool) -> Piece:
    """With `merge`, the points that neighbouring pieces share become one."""
    firsts = np.cumsum([0, *(len(points) for points, _ in pieces)])
    points = np.vstack([points for points, _ in pieces])
    cells = np.vstack([cells + first for (_, cells), first in zip(pieces, firsts, strict=False)])
    if not merge:
        return points, cells
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    cells = numbers.ravel()[cells]
    return points, cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]


def _write(meshes: list[list[Piece]], grid: Grid, paths: list[Path]) -> None:
    import meshio

    dim, surfaces = grid.domain.dim, [_joined(pieces, merge=True) for pieces in meshes]
    points, cells = _joined(surfaces, merge=False)
    points[:, :dim] = (points[:, :dim] + 0.5) * grid.spacing + np.transpose(grid.domain.spans)[0]
    materials = np.repeat(np.arange(1, len(surfaces) + 1), [len(cells) for _, cells in surfaces])
    mesh = meshio.Mesh(points, [("line" if dim == 2 else "triangle", cells)], cell_data={"material": [materials]})
    for path in paths:
        mesh.write(path, binary=True)
        flush(path)
