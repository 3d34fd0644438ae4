"""Coefficients given on a grid: NumPy arrays, images and VTK volumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import require
from ...experiment.geometry import Array, Domain, Grid, midpoints
from ...experiment.shapes import ArrayField, Shape, cell_index, check_coefficient, coordinates, within
from ..files import parsed_as

if TYPE_CHECKING:
    from .field_files import FieldFile


@dataclass(frozen=True)
class Filling(Shape):
    """An array that covers the whole domain."""

    field: ArrayField

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.transpose(self.field.domain.spans)
        return lower, upper

    def paint(self, points: Array, under: Array | float) -> Array:
        return self.field(points)


@dataclass(frozen=True, eq=False)
class Voxels(Shape):
    """Cells between `edges`. They hold the coefficient or, if `value` is given, the share of it in each cell."""

    cells: NDArray[Any]
    edges: list[Array]
    value: float | None = None

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array([edges[0] for edges in self.edges]), np.array([edges[-1] for edges in self.edges])

    def paint(self, points: Array, under: Array | float) -> Array:
        found = self.cells[tuple(map(_cell_of, coordinates(points, len(self.edges)), self.edges))].astype(float)
        values = found if self.value is None else under + found * (self.value - under)
        return np.where(within(points, *self.bounds), values, under)


def _cell_of(x: Array, edges: Array) -> NDArray[np.intp]:
    steps = np.diff(edges)
    if np.ptp(steps) <= 1e-9 * steps[0]:
        return cell_index(x, edges[0], edges[-1], len(steps))
    return np.searchsorted(edges[1:-1], x, side="right")


def read_npy(path: Path, domain: Domain) -> Shape:
    with parsed_as("a NumPy array of numbers"):
        values = np.lib.format.open_memmap(path, mode="r")
    return Filling(ArrayField(values, domain))


def read_image(path: Path, domain: Domain, value: float, invert: bool, thickness: float | None) -> Shape:
    """An upright picture of the (x1, y) plane. In 3-D its pages, one or more, are stacked along x2."""
    from PIL import Image, ImageOps, ImageSequence

    with parsed_as("an image"), Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP"]) as image:
        pages = [_shares(ImageOps.exif_transpose(page), invert) for page in ImageSequence.Iterator(image)]
        cells = np.stack([page[::-1].T for page in pages], axis=1)
    require(0 <= cells.min() <= cells.max() <= 1, "pixels must have 8 or 16 bits, or be reals from 0 to 1")
    if domain.dim == 2:
        require(len(pages) == 1 and thickness is None, "a stack of pages, or a thickness, needs dim = 3")
        cells = cells[:, 0]
    edges = Grid(domain, cells.shape).edges
    if thickness is not None:
        edges[1] = np.linspace(-thickness / 2, thickness / 2, len(pages) + 1)
    return Voxels(cells, edges, value)


def _shares(page: Any, invert: bool) -> NDArray[np.float32]:
    """Brightness, or darkness, times opacity."""
    if page.mode[0] in "IF":
        grey, opacity = np.asarray(page, dtype=np.float32) / np.float32(1 if page.mode == "F" else 65535), 1
    else:
        grey, opacity = np.moveaxis(np.asarray(page.convert("RGBA").convert("LA"), dtype=np.float32) / 255, -1, 0)
    return np.asarray((1 - grey if invert else grey) * opacity, dtype=np.float32)


def volume_shape(volume: Any, source: "FieldFile", dim: int) -> Shape:
    """A pyvista image or rectilinear grid. A value at a point fills a voxel centred on that point."""
    require(np.allclose(getattr(volume, "direction_matrix", np.eye(3)), np.eye(3)), "the volume must be axis-aligned")
    grid = volume.cast_to_rectilinear_grid() if hasattr(volume, "direction_matrix") else volume
    axes = [np.asarray(x, dtype=float) for x in (grid.x, grid.y, grid.z) if len(x) > 1]
    require(len(axes) == dim, f"the volume is {len(axes)}-D, but the case has dim = {dim}")
    require(all((np.diff(x) > 0).all() for x in axes), "the coordinates of the volume must increase")
    arrays = {name: values for data in (grid.point_data, grid.cell_data) for name, values in data.items()}
    name = source.chosen([name for name, values in arrays.items() if values.ndim == 1 and name != "vtkGhostType"], ())
    check_coefficient(f"the array {name!r}", arrays[name])
    if name not in grid.cell_data:
        axes = [midpoints(np.pad(x, 1, mode="reflect", reflect_type="odd")) for x in axes]
    cells = np.asarray(arrays[name]).reshape([len(x) - 1 for x in axes], order="F")
    return Voxels(cells, [source.moved(x, axis) for axis, x in enumerate(axes)])
