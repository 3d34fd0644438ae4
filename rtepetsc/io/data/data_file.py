"""Data files and folders: NumPy, MATLAB, HDF5, CSV and TIFF."""

import os
import shutil
from os import PathLike
from pathlib import Path

from ...errors import InputError, require
from ...measurement.data import Data
from ...measurement.scan import Scan
from ..files import about, flush, opened, sync
from . import NEWEST_VERSION, Contents, array_files, csv_file, tiff_files, tiff_names
from .matching import with_reference
from .scan_files import assembled
from .vectors_file import VECTORS

Name = str | PathLike[str]

_ARRAYS = {
    ".npz": (array_files.read_npz, array_files.write_npz),
    ".mat": (array_files.read_mat, array_files.write_mat),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), (array_files.read_hdf5, array_files.write_hdf5)),
}
_TEXTS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def load_data(
    path: Name, *, reference: Name | None = None, flat: Name | None = None, dark: Name | None = None
) -> Data | Scan:
    """Reads a boundary table, or opens a scan, whose frames stay in their files until they are sliced.

    `reference` names a second measurement, of the medium without absorber. For a scan, `flat` and `dark` name the
    counts with nothing in the beam and with the source off: a file, a folder of TIFFs, or a pattern such as "ff*.tif".
    """
    path, names = Path(path), {"reference": reference, "flat": flat, "dark": dark}
    others = {key: Path(name) for key, name in names.items() if name is not None}
    images = _is_tiff(path)
    named = {key: _tiffs(other) for key, other in others.items()} if images else {}
    found = tiff_files.read_tiffs(path, named) if images else _read(path)
    if not isinstance(found, Data):
        return assembled(path, found, {key: (other, _counts(other, key)) for key, other in others.items()}, images)
    require(others.keys() <= {"reference"}, f"{path} is a boundary table, and only a scan takes a flat or a dark")
    if reference is None:
        return found
    require(found.reference is None, f"{path} holds a reference already, so {reference} cannot be one too")
    empty = {} if _is_tiff(others["reference"]) else _read(others["reference"])
    if not isinstance(empty, Data):
        raise InputError(f"{path} is a boundary table, so its reference cannot be the scan {reference}")
    with about(reference):
        return with_reference(found, empty)


def save_data(data: Data | Scan, path: Name) -> None:
    """Writes the format that the suffix names or, for a scan and no suffix, a folder of TIFFs.

    The file or folder appears whole or not at all, and replaces any other.
    """
    path = Path(path)
    require(isinstance(data, Data | Scan), f"{path}: one Data or Scan goes into a file, not a {type(data).__name__}")
    check_target(path, scan=isinstance(data, Scan))
    draft, suffix = path.with_name(f".{path.name}.{os.getpid()}.part"), path.suffix.lower()
    try:
        try:
            if isinstance(data, Data) and suffix in _TEXTS:
                csv_file.write_csv(data, draft, _TEXTS[suffix])
            else:
                (_ARRAYS[suffix][1] if suffix else tiff_files.write_tiffs)(_contents(data), draft)
            _put_in_place(draft, path)
        finally:
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {os.strerror(error.errno) if error.errno else error}") from error


def check_target(path: Path, scan: bool) -> None:
    """Refuses a name whose format cannot hold the data, and a folder with more in it than a scan that we wrote."""
    suffix = path.suffix.lower()
    if not scan:
        known = [*_ARRAYS, *_TEXTS]
        return require(suffix in known, f"{path}: the name of a data file must end in one of {', '.join(known)}")
    require(
        suffix in _ARRAYS or (not suffix and path.name not in ("", "..")),
        f"{path}: the name of a scan must end in one of {', '.join(_ARRAYS)} or, for a folder of TIFFs, have no suffix",
    )
    if not suffix and path.exists():
        require(path.is_dir(), f"{path} is a file, not a folder")
        for inner in path.rglob("*"):
            top, *rest = inner.relative_to(path).parts
            ours = top in tiff_names.FOLDERS.values() and (
                not rest or (inner.stem.isdigit() and inner.suffix == ".tif")
            )
            require(ours or top == VECTORS, f"{path} cannot be replaced by a scan, since it holds {inner.name}")


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in tiff_names.SUFFIXES or (os.path.isdir(path) and path.suffix.lower() not in _ARRAYS)


def _read(path: Path) -> Data | Contents:
    suffix, known = path.suffix.lower(), ", ".join([*_ARRAYS, *_TEXTS, *tiff_names.SUFFIXES])
    require(suffix or os.path.exists(path), f"{path}: No such file or folder")
    require(suffix in _ARRAYS | _TEXTS, f"{path}: the name of a data file must end in one of {known}")
    with opened(path):
        if suffix in _TEXTS:
            return csv_file.read_csv(path)
        contents = _ARRAYS[suffix][0](path)
        return Data(**contents) if "radiance" in contents else contents


def _tiffs(path: Path) -> list[Path]:
    """The TIFF files that a name stands for: itself, those in a folder, or those that match a pattern."""
    if os.path.isdir(path):
        return tiff_names.listed(path)
    if os.path.exists(path) or not set("*?[") & set(path.name):
        return [path] if _is_tiff(path) else []
    files = tiff_names.listed(path.parent, path.name)
    require(files, f"{path}: no TIFF file matches this pattern")
    return files


def _counts(path: Path, key: str) -> Contents:
    """The contents of a file that is named as a flat, a dark or a reference. Its counts are its frames."""
    if key == "reference" and os.path.isdir(path):
        return tiff_files.read_tiffs(path, {})
    if files := _tiffs(path):
        return {"frames": tiff_files.tiff_stack(files)}
    require(not os.path.isdir(path), f"{path}: the folder has no TIFF files")
    if path.suffix.lower() == ".npy":
        with opened(path):
            return array_files.read_npy(path)
    found = _read(path)
    return {} if isinstance(found, Data) else found


def _contents(data: Data | Scan) -> Contents:
    contents = {name: values for name, values in vars(data).items() if values is not None and name != "repeats"}
    if isinstance(data, Data) and not data.turn:
        del contents["turn"]
        return contents | {"format_version": 1}
    return contents | {"format_version": NEWEST_VERSION}


def _put_in_place(draft: Path, path: Path) -> None:
    """A folder cannot be renamed over another, so that one steps aside until the new one stands."""
    for written in [*draft.rglob("*"), draft]:
        (sync if written.is_dir() else flush)(written)
    aside = path.with_name(f"{path.name}.earlier-{os.getpid()}")
    if draft.is_dir() and path.is_dir():
        path.rename(aside)
    draft.replace(path)
    sync(path.parent)
    shutil.rmtree(aside, ignore_errors=True)
