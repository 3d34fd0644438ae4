"""A user's mesh, to carry the fields of a result. Serial."""

import errno
import io
from contextlib import redirect_stderr, redirect_stdout
from html import escape
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import pyvista as pv
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from ...errors import InputError, require
from ...experiment.geometry import Array
from ..files import opened, parsed_as, unicode_name
from .folders import claim_file, drafted

_READ_BY_VTK = (".vtk", ".vtu", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".pvti")


def read_mesh(path: Path) -> pv.UnstructuredGrid:
    with opened(path), parsed_as("a mesh"), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            mesh = _read_by_vtk(path) if path.suffix.lower() in _READ_BY_VTK else pv.from_meshio(meshio.read(path))
        except SystemExit as error:  # meshio's way to refuse a file
            raise InputError("cannot be read as a mesh; it is truncated, damaged or of another type") from error
        require(mesh.n_points, "the mesh has no points; is it truncated?")
        return mesh.cast_to_unstructured_grid()


def nodes(mesh: pv.UnstructuredGrid, dim: int) -> Array:
    """The nodes as x1[, x2], y. For a 2-D result, a flat mesh has axes (x1, y), and any other (x1, x2, y)."""
    points = np.asarray(mesh.points, dtype=float)
    flat = np.ptp(points[:, 2]) <= 1e-9 * np.ptp(points, axis=0).max()
    return points if dim == 3 else points[:, [0, 1 if flat else 2]]


def claim_mesh(path: Path, overwrite: bool) -> None:
    require(path.suffix in (".vtu", ".vtk"), f"{path}: the name of the sampled mesh must end in .vtu or .vtk")
    claim_file(path, overwrite)


def write_mesh(mesh: pv.UnstructuredGrid, fields: dict[str, Array], path: Path) -> None:
    for name, values in fields.items():
        mesh.point_data[name] = values
    mesh.set_active_scalars("mu_a" if "mu_a" in fields else None, preference="point")
    with drafted(path) as draft:
        draft.write_bytes(_encoded(mesh, legacy=path.suffix == ".vtk"))


def _read_by_vtk(path: Path) -> Any:
    with unicode_name(path) as alias:
        return pv.read(alias)


def _encoded(mesh: pv.UnstructuredGrid, legacy: bool) -> bytes:
    """VTK makes the bytes and Python writes them, since only Python reports a failed write with its cause."""
    writer: Any = vtkUnstructuredGridWriter() if legacy else vtkXMLUnstructuredGridWriter()
    if legacy:
        writer.SetFileTypeToBinary()
    else:
        writer.SetDataModeToBinary()
        _escape_names(mesh)
    writer.SetInputData(mesh)
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise OSError(errno.EIO, "VTK cannot encode the mesh")
    content = writer.GetOutputStdString() if legacy else writer.GetOutputString()
    return content.encode() if isinstance(content, str) else content


def _escape_names(mesh: pv.UnstructuredGrid) -> None:
    """The writer puts the names of arrays and of their components into XML as they are."""

    def text(name: str | bytes) -> str:
        return escape(name.decode("latin-1") if isinstance(name, bytes) else name)

    for arrays in mesh.GetPointData(), mesh.GetCellData(), mesh.GetFieldData():
        for array in map(arrays.GetAbstractArray, range(arrays.GetNumberOfArrays())):
            if array.GetName():
                array.SetName(text(array.GetName()))
            for component in range(array.GetNumberOfComponents()):
                if name := array.GetComponentName(component):
                    array.SetComponentName(component, text(name))
