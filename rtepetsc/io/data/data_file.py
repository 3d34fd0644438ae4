"""Data files and folders: NumPy, MATLAB, HDF5, CSV and TIFF."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np

from ...errors import InputError, require
from ...measurement.data import Data, check_size
from ...measurement.scan import Scan
from ..files import about, opened
from . import Contents, array_files, csv_file, published, tiff_files, tiff_names
from .made_flats import EDGES
from .matching import with_reference
from .patterns import as_images, is_pattern, joined_files, matches
from .scan_files import assembled
from .series import Series
from .stacks import LazyStack, StoredTable
from .targets import ARRAYS, TEXTS, write
from .tiff_files import Layouts
from .tiff_roles import subfolder_notes

Name = str | PathLike[str]
NPY = ".npy"


def load_data(
    path: Name, *, reference: Name | None = None, flat: Name | float | None = None, dark: Name | float | None = None
) -> Data | Scan:
    """Reads a boundary table, or opens a scan, whose frames stay in their files until they are sliced.

    `path` is a file, a folder of TIFFs, or a pattern such as "frames/*.tif". `reference` names a second measurement,
    of the medium without absorber. For a scan, `flat` and `dark` give the counts with nothing in the beam and with the
    source off: a file, a folder of TIFFs, a pattern, or one number, as flat=1 for frames that are normalised.
    flat="edges" takes each shot's flat from the air at both ends of its rows.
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


def _opened(path: Path, names: Mapping[str, Name | float | None], layouts: Layouts, lazily: bool) -> Data | Scan:
    given = {key: _companion(key, name) for key, name in names.items() if name is not None}
    others = {key: value for key, value in given.items() if isinstance(value, Path)}
    made = {key: value for key, value in given.items() if not isinstance(value, Path)}
    reference = others.get("reference")
    images = _is_tiff(path)
    if images:
        named = {key: _tiffs(others[key]) if key in others else [] for key in given}
        found: Data | Contents = tiff_files.read_tiffs(path, named, layouts)
    else:
        found = _read_matches(path, lazily) if is_pattern(path) else _read(path, lazily)
    if not isinstance(found, Data):
        with about(path):
            published.check_has_shots(found)
        extras = {key: (other, _counts(other, key, layouts)) for key, other in others.items()}
        return assembled(path, found, extras, made, images)
    require(given.keys() <= {"reference"}, f"{path} is a boundary table, and only a scan takes a flat or a dark")
    if reference is None:
        return found
    require(found.reference is None, f"{path} holds a reference already, so {reference} cannot be one too")
    empty = {} if _is_tiff(reference) else _read(reference, lazily)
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


def _companion(key: str, name: Name | float) -> Path | float | str:
    """The file that a name stands for or, for a flat or a dark where there is no such file, a number or EDGES."""
    if isinstance(name, str | PathLike):
        path = Path(name)
        if key == "reference" or os.path.lexists(path):
            return path
        if key == "flat" and str(name).lower() == EDGES:
            return EDGES
        try:
            name = float(os.fspath(name))
        except ValueError:
            return path
    kinds = "a file" if key == "reference" else "a file or one number"
    require(isinstance(name, Real) and key != "reference", f"the {key} must be {kinds}, not a {type(name).__name__}")
    require(abs(name) <= float(np.finfo(np.float32).max), f"the {key} must be finite, not {name}")
    require(key == "dark" or name > 0, f"the flat, the counts with nothing in the beam, must be positive, not {name}")
    return float(name)


def _is_tiff(path: Path) -> bool:
    if is_pattern(path):
        return any(tiff_names.is_tiff_name(file.name) for file in matches(path))
    return path.suffix.lower() in tiff_names.SUFFIXES or (os.path.isdir(path) and path.suffix.lower() not in ARRAYS)


def _read_matches(pattern: Path, lazily: bool = True) -> Data | Contents:
    """The one file that matches, or the frames of several, in the order of their names."""
    files = matches(pattern)
    if len(files) == 1:
        return _read(files[0], lazily)
    with about(pattern):
        series = Series(files)
        gap = series.gap([])
        require(gap is None or series.angles is not None, f"{gap}; put a frame of zeros in its place")
    stacks = []
    for file in series.files:
        found = _read(file)
        if isinstance(found, Data) or found.keys() - {"notes"} != {"frames"}:
            raise InputError(f"{pattern}: {file.name} holds more than frames; give each view a --data of its own")
        stacks.append(as_images(found["frames"]))
    frames = joined_files(series.files, stacks)
    notes = [f"frames: {series.files[0].name} to {series.files[-1].name} ({len(files)} files)", *filter(None, [gap])]
    if series.angles is None or len(frames) > len(files):
        return {"frames": frames, "notes": notes}
    return {"frames": frames, "angles": series.angles, "notes": [*notes, "angles: from the files' names"]}


def _read(path: Path, lazily: bool = True) -> Data | Contents:
    path, entry = published.split_entry(path)
    if entry or path.suffix.lower() in published.NEXUS_SUFFIXES:
        with opened(path):
            return published.read_hdf5(path, entry)
    suffix = path.suffix.lower()
    known = ", ".join([*ARRAYS, *published.NEXUS_SUFFIXES, *TEXTS, *tiff_names.SUFFIXES, NPY])
    require(suffix or os.path.exists(path), f"{path}: No such file or folder")
    require(suffix in (*ARRAYS, *TEXTS, NPY), f"{path}: the name of a data file must end in one of {known}")
    with opened(path):
        if suffix in TEXTS:
            return csv_file.read_csv(path)
        contents = array_files.read_npy(path) if suffix == NPY else ARRAYS[suffix][0](path)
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
    if is_pattern(path):
        return [file for file in matches(path) if tiff_names.is_tiff_name(file.name)]
    return [path] if _is_tiff(path) else []


def _counts(path: Path, key: str, layouts: Layouts) -> Contents:
    """The contents of a file that is named as a flat, a dark or a reference. Its counts are its frames."""
    if key == "reference" and os.path.isdir(path):
        return tiff_files.read_tiffs(path, {}, layouts)
    if files := _tiffs(path):
        frames = tiff_files.tiff_stack(files, layouts)
        return {"frames": frames, "notes": tiff_files.page_notes(files, layouts) + subfolder_notes(path)}
    require(not os.path.isdir(path), f"{path}: the folder has no TIFF files")
    found = _read_matches(path) if is_pattern(path) else _read(path)
    return {} if isinstance(found, Data) else published.counts_for(key, found)
