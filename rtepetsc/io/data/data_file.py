"""Data files: NumPy, MATLAB, HDF5 and CSV."""

import os
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array
from ...measurement.data import Data, place
from ..files import about, opened
from . import array_files, csv_file

_FORMATS = {
    ".npz": (array_files.read_npz, array_files.write_npz),
    ".mat": (array_files.read_mat, array_files.write_mat),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), (array_files.read_hdf5, array_files.write_hdf5)),
    ".csv": (csv_file.read_csv, csv_file.write_csv),
    **dict.fromkeys((".tsv", ".txt"), (csv_file.read_csv, csv_file.write_tsv)),
}


def data_suffix(path: str | PathLike[str]) -> str:
    """The suffix of a data file, in lower case. Refuses one that names no known format."""
    suffix = Path(path).suffix.lower()
    require(suffix in _FORMATS, f"{path}: the name of a data file must end in one of {', '.join(_FORMATS)}")
    return suffix


def load_data(path: str | PathLike[str], *, reference: str | PathLike[str] | None = None) -> Data:
    """Reads a data file. `reference` names a second one, whose radiance is that of the medium without absorber."""
    read, _ = _FORMATS[data_suffix(path)]
    with opened(Path(path)):
        data = read(Path(path))
    if reference is None:
        return data
    require(data.reference is None, f"{path} holds a reference already, so {reference} cannot be one too")
    empty = load_data(reference)
    with about(reference):
        return replace(data, reference=_matched(empty, data))


def save_data(data: Data, path: str | PathLike[str]) -> None:
    """Writes the format that the suffix names. The file appears whole or not at all, and replaces any other."""
    _, write = _FORMATS[data_suffix(path)]
    path = Path(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        try:
            write(data, draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {os.strerror(error.errno) if error.errno else error}") from error


def _matched(empty: Data, data: Data) -> Array:
    """The radiance of `empty` at the detectors and sources of `data`, and NaN for the few that it lacks."""
    from scipy.spatial import KDTree

    require(empty.points.shape[1] == data.points.shape[1], "the reference and the data differ in dimension")
    size = np.ptp(data.points, axis=0).max()
    empty = empty.distinct(1e-6 * size)
    indices = []
    for name, known, wanted in (
        ("detectors", empty.points, data.points),
        ("sources", empty.sources[:, None], data.sources[:, None]),
    ):
        _, index = KDTree(known).query(wanted, distance_upper_bound=1e-4 * size)
        absent = wanted[index == len(known)]
        if len(absent) > len(wanted) / 4:
            raise InputError(f"the reference lacks {len(absent)} of the data's {name}, such as {place(absent[0])}")
        indices.append(index)
    return np.pad(empty.radiance, (0, 1), constant_values=np.nan)[np.ix_(*indices)]
