"""Cell fields as parallel VTK image data: a .vti piece from each rank, and a .pvti index.

VTK's axes are (x1, y, 0) or (x1, x2, y). Its cells are numbered with the first axis fastest.
"""

import errno
import os
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as ET

import numpy as np
from mpi4py import MPI
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkCommand
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLImageDataWriter

from ...errors import InputError, require
from ...experiment.geometry import Array, Box, Grid
from ...runtime.parallel import agreed, on_root
from ..files import flush
from ..ownership import mark_files
from .folders import write_text
from .series_files import check_series_room, collection_entries, frame_files, frame_times

Pieces = dict[str, list[int]]
"""The extent of each piece, by file name."""


def image_data(grid: Grid, box: Box, fields: dict[str, Array]) -> vtkImageData:
    image = vtkImageData()
    image.SetExtent(*_extent(box))
    image.SetOrigin(*_origin(grid))
    image.SetSpacing(*_spacing(grid))
    for name, values in fields.items():
        array = numpy_to_vtk(np.asarray(values, dtype=float).ravel(order="F"))
        array.SetName(name)
        image.GetCellData().AddArray(array)
    image.GetCellData().SetActiveScalars(_shown(list(fields)))
    return image


def piece_names(stem: str, box: Box, comm: MPI.Comm) -> list[str]:
    """Returns the names of the files that `write_pieces` would write. Collective."""
    has_cells = comm.allgather(all(part.stop > part.start for part in box))
    return [f"{stem}-{rank}.vti" for rank in range(comm.size) if has_cells[rank]]


def write_pieces(folder: Path, stem: str, grid: Grid, box: Box, fields: dict[str, Array], comm: MPI.Comm) -> Pieces:
    """Each rank that has cells writes them. Collective."""
    shape, mine = tuple(part.stop - part.start for part in box), {}
    with agreed(comm):
        if min(shape) > 0:
            for name, values in fields.items():
                require(values.shape == shape, f"the field {name!r} has shape {values.shape}, but its box has {shape}")
            path = folder / f"{stem}-{comm.rank}.vti"
            _write_image(path, grid, box, fields)
            mine[path.name] = _extent(box)
    return {name: extent for pieces in comm.allgather(mine) for name, extent in pieces.items()}


def index_text(grid: Grid, names: list[str], pieces: Pieces, prefix: str = "") -> str:
    """The .pvti file for pieces that lie at `prefix`, seen from it."""
    root = ET.Element("VTKFile", type="PImageData", version="0.1")
    frame: dict[str, list[Any]] = {
        "WholeExtent": _extent(grid.whole),
        "Origin": _origin(grid),
        "Spacing": _spacing(grid),
        "GhostLevel": [0],
    }
    image = ET.SubElement(root, "PImageData", {key: " ".join(map(str, value)) for key, value in frame.items()})
    arrays = ET.SubElement(image, "PCellData", Scalars=_shown(names))
    for name in names:
        ET.SubElement(arrays, "PDataArray", type="Float64", Name=name)
    for name, extent in pieces.items():
        ET.SubElement(image, "Piece", Extent=" ".join(map(str, extent)), Source=prefix + name)
    return _xml(root)


def read_box(index: Path, box: Box) -> dict[str, Array]:
    """The fields in a box, from the pieces that reach into it."""
    try:
        root = ET.parse(index).getroot()
    except (OSError, ET.ParseError) as error:
        raise InputError(f"{index} cannot be read ({error})") from error
    shape = [part.stop - part.start for part in box]
    fields = {array.attrib["Name"]: np.full(shape, np.nan) for array in root.iter("PDataArray")}
    for piece in root.iter("Piece"):
        lower, upper = np.array(piece.attrib["Extent"].split(), dtype=int).reshape(3, 2)[: len(box)].T
        corner = np.array([part.start for part in box])
        start, stop = np.maximum(lower, corner), np.minimum(upper, corner + shape)
        if (start < stop).all():
            source, target = (tuple(map(slice, start - origin, stop - origin)) for origin in (lower, corner))
            for name, values in _read_piece(index.parent / piece.attrib["Source"], list(fields), upper - lower).items():
                fields[name][target] = values[source]
    return fields


class Series:
    """Writes frames that ParaView plays as `folder`/`name`.pvd. Call it on every rank with each frame.

    A series that is there already goes on: a frame replaces those of the same and later times.
    """

    def __init__(self, folder: str | PathLike[str], name: str, *, comm: MPI.Comm | None = None) -> None:
        self.path, self.name = Path(folder, f"{name}.pvd"), name
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.times = on_root(self.comm, self._earlier_times)

    def __call__(self, time: float, grid: Grid, box: Box, fields: dict[str, Array]) -> None:
        self.times = [earlier for earlier in self.times if earlier < time] + [float(time)]
        frames, stem = self.path.parent / self.name, f"{len(self.times) - 1:04}"
        files = [f"{stem}.pvti", *piece_names(stem, box, self.comm)]
        on_root(self.comm, lambda: self._mark(files))
        pieces = write_pieces(frames, stem, grid, box, fields, self.comm)
        with agreed(self.comm):
            if self.comm.rank == 0:
                write_text(frames / f"{stem}.pvti", index_text(grid, list(fields), pieces))
                write_text(self.path, self._collection())

    def _earlier_times(self) -> list[float]:
        folder = self.path.parent
        check_series_room(folder, self.name)
        if (folder / self.name).is_dir():  # earlier releases wrote no marker, and their later frames may be dropped
            mark_files(folder / self.name, frame_files(folder, self.name))
        return frame_times(folder, self.name)

    def _mark(self, files: list[str]) -> None:
        frames = self.path.parent / self.name
        frames.mkdir(parents=True, exist_ok=True)
        mark_files(frames, files)

    def _collection(self) -> str:
        root = ET.Element("VTKFile", type="Collection", version="0.1")
        frames = ET.SubElement(root, "Collection")
        for entry in collection_entries(self.name, self.times):
            ET.SubElement(frames, "DataSet", entry)
        return _xml(root)


def _write_image(path: Path, grid: Grid, box: Box, fields: dict[str, Array]) -> None:
    """VTK makes the text and Python writes it, since only Python reports a failed write with its cause."""
    writer = vtkXMLImageDataWriter()
    escaped = {escape(name): values for name, values in fields.items()}  # the writer puts names into XML as they are
    writer.SetInputData(image_data(grid, box, escaped))
    writer.SetCompressorTypeToNone()
    writer.SetHeaderTypeToUInt64()
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise OSError(errno.EIO, f"VTK cannot encode {path.name}")
    path.write_text(writer.GetOutputString(), encoding="utf-8")
    flush(path)


def _read_piece(path: Path, names: list[str], shape: Any) -> dict[str, Array]:
    reader, faults = vtkXMLImageDataReader(), []
    require(path.is_file(), f"{path} is missing; a result must be copied with its whole folder")
    with path.open("rb") as file:  # VTK's reader takes a file that breaks off within the values for a whole one
        file.seek(max(path.stat().st_size - 32, 0))
        require(b"</VTKFile>" in file.read(), f"{path} is truncated")
    for source in (reader, reader.GetExecutive()):
        source.AddObserver(vtkCommand.ErrorEvent, lambda *_: faults.append(True))
    reader.SetFileName(os.fsencode(path))  # type: ignore[arg-type, unused-ignore]
    reader.Update()
    arrays = {name: reader.GetOutput().GetCellData().GetArray(name) for name in names}
    whole = all(array is not None and array.GetNumberOfValues() == np.prod(shape) for array in arrays.values())
    require(whole and not faults, f"{path} is damaged")
    return {name: vtk_to_numpy(array).reshape(shape, order="F") for name, array in arrays.items()}


def _shown(names: list[str]) -> str:
    return "mu_a" if "mu_a" in names else names[0]


def _extent(box: Box) -> list[int]:
    return [*(int(end) for part in box for end in (part.start, part.stop)), 0, 0][:6]


def _origin(grid: Grid) -> list[float]:
    return [*(float(lower) for lower, _ in grid.domain.spans), 0.0][:3]


def _spacing(grid: Grid) -> list[float]:
    return [*grid.spacing.tolist(), 1.0][:3]


def _xml(root: ET.Element) -> str:
    ET.indent(root)
    return '<?xml version="1.0"?>\n' + ET.tostring(root, encoding="unicode") + "\n"
