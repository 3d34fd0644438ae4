"""Data files and folders: NumPy, MATLAB, HDF5, CSV and TIFF."""

import math
import os
from os import PathLike
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...measurement.data import Data, check_size
from ...measurement.scan import Scan
from ..files import about, opened
from . import Contents, array_files, csv_file, published, tiff_files, tiff_names
from .matching import with_reference
from .scan_files import assembled
from .stacks import LazyStack, StoredTable
from .targets import ARRAYS, TEXTS, write
from .tiff_files import Layouts

Name = str | PathLike[str]


def load_data(
    path: Name, *, reference: Name | None = None, flat: Name | None = None, dark: Name | None = None
) -> Data | Scan:
    """Reads a boundary table, or opens a scan, whose frames stay in their files until they are sliced.

    `reference` names a second measurement, of the medium without absorber. For a scan, `flat` and `dark` name the
    counts with nothing in the beam and with the source off: a file, a folder of TIFFs, or a pattern such as "ff*.tif".
    """
    return _opened(Path(path), {"reference": reference, "flat": flat, "dark": dark}, {}, lazily=False)


def open_data(path: Path, layouts: Layouts | None = None, **companions: Name | None) -> Data | Scan:
    """As `load_data`, but the readings of a 3-D table stay in their files too, unless these are text."""
    return _opened(path, companions, {} if layouts is None else layouts, lazily=True)


def tiff_layouts(path: Path, **companions: Name | None) -> Layouts:
    """What `open_data` must learn from each TIFF file. One rank finds it out, so that the others open none in vain."""
    layouts: Layouts = {}
    if _is_tiff(path):
        _opened(path, companions, layouts, lazily=True)
    return layouts


def _opened(path: Path, names: dict[str, Name | None], layouts: Layouts, lazily: bool) -> Data | Scan:
    reference = names.get("reference")
    others = {key: Path(name) for key, name in names.items() if name is not None}
    images = _is_tiff(path)
    named = {key: _tiffs(other) for key, other in others.items()} if images else {}
    found = tiff_files.read_tiffs(path, named, layouts) if images else _read(path, lazily)
    if not isinstance(found, Data):
        with about(path):
            published.check_has_shots(found)
        extras = {key: (other, _counts(other, key, layouts)) for key, other in others.items()}
        return assembled(path, found, extras, images)
    require(others.keys() <= {"reference"}, f"{path} is a boundary table, and only a scan takes a flat or a dark")
    if reference is None:
        return found
    require(found.reference is None, f"{path} holds a reference already, so {reference} cannot be one too")
    empty = {} if _is_tiff(others["reference"]) else _read(others["reference"], lazily)
    if not isinstance(empty, Data):
        raise InputError(f"{path} is a boundary table, so its reference cannot be the scan {reference}")
    with about(reference):
        return with_reference(found, empty)


def save_data(data: Data | Scan, path: Name) -> None:
    """Writes the format that the suffix names or, for a scan and no suffix, a folder of TIFFs.

    The file or folder appears whole or not at all, and replaces any other.
    """
    require(isinstance(data, Data | Scan), f"{path}: one Data or Scan goes into a file, not a {type(data).__name__}")
    try:
        write(data, Path(path))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {os.strerror(error.errno) if error.errno else error}") from error


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in tiff_names.SUFFIXES or (os.path.isdir(path) and path.suffix.lower() not in ARRAYS)


def _read(path: Path, lazily: bool = True) -> Data | Contents:
    path, entry = published.split_entry(path)
    if entry or path.suffix.lower() in published.NEXUS_SUFFIXES:
        with opened(path):
            return published.read_hdf5(path, entry)
    suffix, known = path.suffix.lower(), ", ".join([*ARRAYS, *published.NEXUS_SUFFIXES, *TEXTS, *tiff_names.SUFFIXES])
    require(suffix or os.path.exists(path), f"{path}: No such file or folder")
    require(suffix in ARRAYS | TEXTS, f"{path}: the name of a data file must end in one of {known}")
    with opened(path):
        if suffix in TEXTS:
            return csv_file.read_csv(path)
        contents = ARRAYS[suffix][0](path)
    if "radiance" not in contents:
        return contents
    lazily &= np.shape(contents["points"])[1:] == (3,)
    for name in {"radiance", "reference"} & contents.keys():
        stack = contents[name]
        if lazily and isinstance(stack, LazyStack):
            contents[name] = StoredTable(path, name, stack)
        else:
            with about(path):
                check_size(name, math.prod(stack.shape))
            contents[name] = np.asarray(stack)
    with about(path):
        return Data(**contents)


def _tiffs(path: Path) -> list[Path]:
    """The TIFF files that a name stands for: itself, those in a folder, or those that match a pattern."""
    if os.path.isdir(path):
        return tiff_names.listed(path)
    if os.path.exists(path) or not set("*?[") & set(path.name):
        return [path] if _is_tiff(path) else []
    files = tiff_names.listed(path.parent, path.name)
    require(files, f"{path}: no TIFF file matches this pattern")
    return files


def _counts(path: Path, key: str, layouts: Layouts) -> Contents:
    """The contents of a file that is named as a flat, a dark or a reference. Its counts are its frames."""
    if key == "reference" and os.path.isdir(path):
        return tiff_files.read_tiffs(path, {}, layouts)
    if files := _tiffs(path):
        return {"frames": tiff_files.tiff_stack(files, layouts)}
    require(not os.path.isdir(path), f"{path}: the folder has no TIFF files")
    if path.suffix.lower() == ".npy":
        with opened(path):
            return array_files.read_npy(path)
    found = _read(path)
    return {} if isinstance(found, Data) else published.counts_for(key, found)
