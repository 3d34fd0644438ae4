"""A field as a TIFF stack or a NIfTI volume, in single precision. Rank 0 writes it, a few layers at a time."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...experiment.geometry import Array, Grid
from ...runtime.parallel import on_root
from ..files import flush
from . import EXPORTS
from .spread import Spread

BLOCK = 1 << 21
"""The most cells that are gathered at a time, unless one layer has more."""
_TYPE = np.dtype("<f4")
_TIFF_LIMIT = 2**32 - 2**26
"""Bytes of pixels past which 32-bit offsets cannot list every page. ImageJ then goes by the first."""


def export(result: Spread, kind: str, folder: Path) -> None:
    """Writes the main field to its file in the folder. Collective.

    TIFF has upright pictures of the (x1, y) plane, stacked along x2, as a case file takes them. NIfTI has VTK's axes.
    """
    grid, path, name = result.grid, folder / EXPORTS[kind], result.main
    if kind == "nifti":
        start = on_root(result.comm, lambda: _begin_nifti(path, grid, name))
        _fill(result, path, start, np.transpose, axis=grid.domain.dim - 1)
    else:
        start = on_root(result.comm, lambda: _begin_tiff(path, grid))
        _fill(result, path, start, _upright, axis=1, downwards=grid.domain.dim == 2)
    on_root(result.comm, lambda: flush(path))


def _upright(cells: Array) -> Array:
    return np.moveaxis(cells[..., ::-1], 0, -1)


def _fill(
    result: Spread, path: Path, start: int, arranged: Callable[[Array], Array], axis: int, downwards: bool = False
) -> None:
    """Fills the file from `start` on, in runs of layers across the axis. None exceeds a rank's fair share."""
    cells, whole = result.grid.cells, result.grid.whole
    count, layer = cells[axis], math.prod(cells) // cells[axis]
    step = max(1, min(BLOCK // layer, count // result.comm.size))

    def write(values: Any, position: int) -> None:
        with path.open("r+b") as file:
            file.seek(start + position * layer * _TYPE.itemsize)
            file.write(arranged(values).astype(_TYPE).tobytes())

    for first in range(0, count, step):
        run = slice(first, min(first + step, count))
        values = result.gather(result.main, (*whole[:axis], run, *whole[axis + 1 :]), root=0)
        on_root(result.comm, partial(write, values, count - run.stop if downwards else first))


def _begin_tiff(path: Path, grid: Grid) -> int:
    """Writes all but the pixels, and returns where they start. ImageJ counts its origins in pixels."""
    import tifffile

    (nx, *pages, ny), (dx, *dz, dy) = grid.cells, grid.spacing.tolist()
    spans = grid.domain.spans
    metadata = {
        "axes": "ZYX"[-len(spans) :],
        "unit": "unit",
        "xorigin": -spans[0][0] / dx,
        "yorigin": spans[-1][1] / dy,
    }
    if pages:
        metadata |= {"spacing": dz[0], "zorigin": -grid.centres[1][0] / dz[0]}
    with warnings.catch_warnings(action="ignore"):
        offset, _ = tifffile.imwrite(  # type: ignore[misc]
            path,
            shape=(*pages, ny, nx),
            dtype=_TYPE,
            byteorder="<",
            imagej=True,
            truncate=math.prod(grid.cells) * _TYPE.itemsize > _TIFF_LIMIT,
            resolution=(1 / dx, 1 / dy),
            metadata=metadata,
            returnoffset=True,
        )
    return offset


def _begin_nifti(path: Path, grid: Grid, name: str) -> int:
    """Writes the header, whose affine takes a cell's indices to its centre, and returns where the values start."""
    import nibabel

    dim, affine, header = grid.domain.dim, np.eye(4), nibabel.Nifti1Header(endianness="<")
    affine[:dim, :dim], affine[:dim, 3] = np.diag(grid.spacing), [centres[0] for centres in grid.centres]
    header.set_data_dtype(_TYPE)
    header.set_data_shape((*grid.cells, 1)[:3])
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header["descrip"] = name.encode()
    with path.open("wb") as file:
        header.write_to(file)
    return header.get_data_offset()
