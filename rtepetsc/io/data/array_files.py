"""Files of named arrays: .npz, MATLAB and HDF5. Sizes are checked before anything is loaded."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import require
from ...experiment.geometry import Array
from ...measurement.data import check_size
from ...measurement.scan import Stack
from ..files import parsed_as
from . import Contents
from .helsinki import HELSINKI, helsinki
from .matlab import check_class, is_v5, matlab_stack
from .named_arrays import check_numbers, check_stack, gathered
from .published import read_hdf5
from .stacks import blocks, from_bytes

MAX_MATLAB_BYTES = 2**31 - 1024
"""MATLAB reads no larger variable from a v5 file."""


def read_npy(path: Path) -> Contents:
    with parsed_as("a NumPy .npy file"), path.open("rb") as stream:
        frames = _npy_stack(path, "the array", stream, lambda: path.open("rb"), 0)
    check_stack("the array", frames.shape)
    return {"frames": frames}


def read_npz(path: Path) -> Contents:
    with parsed_as("a NumPy .npz archive"), zipfile.ZipFile(path) as archive:

        def stack(name: str) -> Stack:
            entry = archive.getinfo(name + ".npy")
            with archive.open(entry) as member:
                if entry.compress_type != zipfile.ZIP_STORED:
                    return _npy_stack(path, name, member, partial(_member, path, entry), 0)
                return _npy_stack(path, name, member, lambda: path.open("rb"), _member_start(path, entry))

        def whole(name: str) -> Array:
            check_size(name, math.prod(stack(name).shape))
            with archive.open(name + ".npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return gathered([name.removesuffix(".npy") for name in archive.namelist()], whole, stack)


def read_mat(path: Path) -> Contents:
    import h5py
    from scipy.io import loadmat, whosmat

    if h5py.is_hdf5(path):
        return read_hdf5(path)
    with parsed_as("a MATLAB file"):
        variables = {name: (shape, kind) for name, shape, kind in whosmat(path)}
        for name in HELSINKI:
            if name in variables:
                return helsinki(name, loadmat(path, variable_names=[name], simplify_cells=True)[name])

        def whole(name: str) -> Array:
            shape, kind = variables[name]
            check_class(name, kind)
            check_size(name, math.prod(shape))
            return loadmat(path, variable_names=[name])[name]

        def stack(name: str) -> Stack:
            check_class(name, variables[name][1])
            return matlab_stack(path, name) if is_v5(path) else whole(name)

        return gathered(list(variables), whole, stack)


def write_npz(contents: Contents, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in contents.items():
            with archive.open(name + ".npy", "w", force_zip64=True) as member:
                if np.isscalar(values):
                    np.lib.format.write_array(member, np.asarray(values))
                    continue
                header = {"descr": np.dtype(values.dtype).str, "fortran_order": False, "shape": tuple(values.shape)}
                np.lib.format.write_array_header_1_0(member, header)
                for _, block in blocks(values):
                    member.write(block.tobytes())


def write_mat(contents: Contents, path: Path) -> None:
    from scipy.io import savemat

    for name, values in contents.items():
        if not np.isscalar(values):
            check_matlab_size(name, math.prod(values.shape) * np.dtype(values.dtype).itemsize)
    with path.open("wb") as stream:
        savemat(stream, {name: values if np.isscalar(values) else values[:] for name, values in contents.items()})


def write_hdf5(contents: Contents, path: Path) -> None:
    import h5py

    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        for name, values in contents.items():
            if np.isscalar(values):
                file[name] = values
                continue
            stored = file.create_dataset(name, values.shape, values.dtype)
            for run, block in blocks(values):
                stored[run] = block


def check_matlab_size(name: str, size: int) -> None:
    require(size <= MAX_MATLAB_BYTES, f"{name} has {size / 1e9:.1f} GB, too much for a .mat file; use .h5 or .npz")


def _npy_stack(path: Path, name: str, head: IO[bytes], stream: Callable[[], IO[bytes]], start: int) -> Stack:
    """The array whose header `head` is about to give, and which begins at `start` in the stream."""
    form = np.lib.format
    old = form.read_magic(head) == (1, 0)
    shape, fortran, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(head)
    require(not dtype.hasobject, f"{name} holds pickled objects, which are never loaded; save numbers")
    check_numbers(name, dtype)
    if not shape:
        return np.frombuffer(head.read(dtype.itemsize), dtype).reshape(())
    return from_bytes(path, stream, start + head.tell(), shape, dtype, fortran)


def _member(path: Path, entry: zipfile.ZipInfo) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # the file stays open for as long as the member does
        return archive.open(entry)


def _member_start(path: Path, entry: zipfile.ZipInfo) -> int:
    """Where the bytes of an uncompressed member lie. `zipfile` would seek by reading all that comes before."""
    header = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field that follow it
    with path.open("rb") as file:
        file.seek(entry.header_offset)
        return entry.header_offset + header.size + sum(header.unpack(file.read(header.size)))
