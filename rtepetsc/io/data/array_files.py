"""Data as named arrays: .npz, MATLAB and HDF5. Sizes are checked before anything is loaded."""

import math
import zipfile
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...measurement.data import Data, check_size
from ..files import FORMAT_VERSION, check_version, parsed_as

_REQUIRED = ("points", "sources", "radiance")
_OPTIONAL = ("reference", "format_version")


def read_npz(path: Path) -> Data:
    with parsed_as("a NumPy .npz archive"), zipfile.ZipFile(path) as archive:

        def read(name: str) -> Any:
            with archive.open(name + ".npy") as member:
                form = np.lib.format
                old = form.read_magic(member) == (1, 0)
                shape, _, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(member)
                require(not dtype.hasobject, f"{name} holds pickled objects, which are never loaded; save numbers")
                require(dtype.kind in "fiu", f"{name} must hold real numbers, not {dtype}")
                check_size(name, math.prod(shape))
                member.seek(0)
                return form.read_array(member, allow_pickle=False)

        return _gathered([name.removesuffix(".npy") for name in archive.namelist()], read)


def read_mat(path: Path) -> Data:
    import h5py
    from scipy.io import loadmat, whosmat

    if h5py.is_hdf5(path):
        return read_hdf5(path)
    with parsed_as("a MATLAB file"):
        contents = {name: (shape, kind) for name, shape, kind in whosmat(path)}

        def read(name: str) -> Any:
            shape, kind = contents[name]
            _check_class(name, kind)
            check_size(name, math.prod(shape))
            return loadmat(path, variable_names=[name])[name]

        return _gathered(contents, read)


def read_hdf5(path: Path) -> Data:
    """Plain HDF5, or MATLAB v7.3, which stores the axes in reverse."""
    import h5py

    with path.open("rb") as stream, parsed_as("HDF5"), h5py.File(stream, "r") as file:
        stream.seek(0)
        matlab = stream.read(6) == b"MATLAB"

        def read(name: str) -> Any:
            if name not in file:
                return file.attrs[name]
            node = file[name]
            require(isinstance(node, h5py.Dataset), f"{name} must be an array, not a group or struct")
            _check_class(name, np.bytes_(node.attrs.get("MATLAB_class", "double")).decode())
            require(node.dtype.kind in "fiu", f"{name} must hold real numbers, not {node.dtype}")
            check_size(name, node.size)
            return node[()].T if matlab or "MATLAB_class" in node.attrs else node[()]

        return _gathered({*file, *({"format_version"} & set(file.attrs))}, read)


def write_npz(data: Data, path: Path) -> None:
    with path.open("wb") as stream:
        np.savez(stream, **_arrays(data))


def write_mat(data: Data, path: Path) -> None:
    from scipy.io import savemat

    with path.open("wb") as stream:
        savemat(stream, _arrays(data))


def write_hdf5(data: Data, path: Path) -> None:
    import h5py

    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.update(_arrays(data))


def _arrays(data: Data) -> dict[str, Any]:
    arrays = {name: values for name, values in vars(data).items() if values is not None}
    return {**arrays, "format_version": FORMAT_VERSION}


def _check_class(name: str, kind: str) -> None:
    numeric = kind in ("double", "single") or kind.startswith(("int", "uint"))
    require(numeric, f"{name} must be a full numeric array, not of MATLAB class {kind}")


def _gathered(stored: Iterable[str], read: Callable[[str], Any]) -> Data:
    """Data from the arrays with our names, in any letter case. Other arrays are left unread."""
    stored = sorted(stored)
    names = {name.lower(): name for name in stored}
    if "format_version" in names:
        version = np.asarray(read(names["format_version"]))
        check_version(version.item() if version.size == 1 else version.tolist())
    for key in (*_REQUIRED, "reference"):
        spellings = [name for name in stored if name.lower() == key]
        require(len(spellings) < 2, f"both {' and '.join(spellings)} are present; keep one")
        close = [] if spellings else get_close_matches(key, names.keys() - {*_REQUIRED, *_OPTIONAL}, 1, 0.85)
        if close:
            raise InputError(f"there is an array {names[close[0]]!r}; did you mean {key!r}?")
        found = ", ".join(stored[:12]) or "nothing"
        require(spellings or key in _OPTIONAL, f"there is no array {key!r} at the top level, which holds {found}")
    return Data(**{key: read(names[key]) for key in (*_REQUIRED, "reference") if key in names})
