"""Writing data: which names can take them, and replacing a file or folder whole."""

import itertools
import math
import os
import re
import shutil
import tempfile
from pathlib import Path

from ...errors import require
from ...experiment.case import Case
from ...measurement.data import Data, check_size
from ...measurement.scan import Scan
from ..files import about, flush, sync
from ..ownership import DRAFT, is_plain_file, is_plain_folder, remove_files, remove_if_empty
from ..results.folders import ADVICE, SOFTWARE, claim_file
from . import Contents, array_files, csv_file, tiff_files, tiff_names, version_of
from .published import HDF5_SUFFIXES, read_hdf5
from .vectors_file import VECTORS

ARRAYS = {
    ".npz": (array_files.read_npz, array_files.write_npz),
    ".mat": (array_files.read_mat, array_files.write_mat),
    **dict.fromkeys(HDF5_SUFFIXES, (read_hdf5, array_files.write_hdf5)),
}
TEXTS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def simulated_names(case: Case, out: Path) -> list[Path]:
    """Where the case's data go: to `out` or, for several tables, to NAME-TURN. Refuses what could not be written."""
    instrument, turns = case.instrument, case.instrument.turns
    _check_name(out, scan=instrument.has_panel)
    if not instrument.has_panel:
        nx, *rest, ny = case.cells
        sides = [(nx, ny), *[(ny, nx)] * any(turn % 180 for turn in turns)]
        nodes = max(
            math.prod(n + 1 for n in (a, *rest, b)) - b * math.prod(n - 1 for n in (a, *rest)) for a, b in sides
        )
        check_size("the simulated radiance", nodes * case.sources.count * len(turns))
        size = 8 * nodes * case.sources.count
    else:
        size = 4 * math.prod(instrument.pixels or ()) * (instrument.shots or case.sources.count) * len(turns)
    if out.suffix.lower() == ".mat":
        with about(out):
            array_files.check_matlab_size("the array of readings", size)
    if instrument.has_panel or len(turns) == 1:
        return [out]
    paths = [out.with_stem(f"{out.stem}-{turn + 0:g}") for turn in turns]
    require(len(set(paths)) == len(paths), "instrument.turns holds an angle twice, and each names a file")
    return paths


def claim(path: Path, overwrite: bool) -> None:
    if path.suffix:
        claim_file(path, overwrite)
    else:
        require(overwrite or not path.exists() or not any(path.iterdir()), f"{path} exists; {ADVICE}")


def write(data: Data | Scan, path: Path) -> None:
    """Raises OSError if the disk refuses."""
    _check_name(path, scan=isinstance(data, Scan))
    path = Path(os.path.realpath(path)) if path.is_dir() and not path.suffix else path
    draft, suffix = path.with_name(f"{DRAFT}{os.getpid()}-{path.name}"), path.suffix.lower()
    try:
        if isinstance(data, Data) and suffix in TEXTS:
            csv_file.write_csv(data, draft, TEXTS[suffix])
        else:
            (ARRAYS[suffix][1] if suffix in ARRAYS else tiff_files.write_tiffs)(_contents(data), draft)
        _put_in_place(draft, path)
    finally:
        shutil.rmtree(draft) if is_plain_folder(draft) else draft.unlink(missing_ok=True)


def _check_name(path: Path, scan: bool) -> None:
    """Refuses a name whose format cannot hold the data, and a folder with more in it than a scan that we wrote."""
    suffix = path.suffix.lower()
    if not scan:
        known = [*ARRAYS, *TEXTS]
        return require(suffix in known, f"{path}: the name of a data file must end in one of {', '.join(known)}")
    require(
        suffix in ARRAYS or (not suffix and path.name not in ("", "..")),
        f"{path}: the name of a scan must end in one of {', '.join(ARRAYS)} or, for a folder of TIFFs, have no suffix",
    )
    if not suffix and path.exists():
        require(path.is_dir(), f"{path} is a file, not a folder")
        ours = _scan_files(path)
        for inner in sorted(path.rglob("*")):
            is_stack = inner.parent == path and inner.name in tiff_names.FOLDERS.values() and is_plain_folder(inner)
            require(
                is_stack or inner in ours,
                f"{path} cannot be replaced by a scan, since it holds {inner.relative_to(path)}, "
                "which rtepetsc did not write",
            )


def _scan_files(folder: Path) -> set[Path]:
    """Returns the files of a scan that we wrote in the folder.

    Our geometry files end with their format's version, and our images name rtepetsc as their software.
    Those of earlier releases name tifffile, which counts only beside such a geometry file.
    """
    tables = filter(is_plain_file, [folder / VECTORS, folder / tiff_names.FOLDERS["angles"]])
    files = {path for path in tables if re.search(rb"\n# format_version = \d+\n\Z", path.read_bytes())}
    signatures = [SOFTWARE.encode(), b"tifffile.py"] if files else [SOFTWARE.encode()]
    for stack in filter(is_plain_folder, (folder / name for name in tiff_names.FOLDERS.values())):
        for number in itertools.count():
            path = stack / f"{number:04}.tif"
            if not is_plain_file(path):
                break
            with path.open("rb") as file:
                head = file.read(512)
            if any(signature in head for signature in signatures):
                files.add(path)
    return files


def _contents(data: Data | Scan) -> Contents:
    contents = {name: values for name, values in vars(data).items() if values is not None}
    if isinstance(data, Scan):
        del contents["notes"], contents["parallel"]
        return contents | ({"parallel": 1} if data.parallel else {}) | {"format_version": version_of(data)}
    contents.pop("repeats", None)
    if not data.turn:
        del contents["turn"]
    return contents | {"format_version": 2 if data.turn else 1}


def _put_in_place(draft: Path, path: Path) -> None:
    """A folder cannot be renamed over another, so that one steps aside until the new one stands."""
    for written in [*draft.rglob("*"), draft]:
        (sync if written.is_dir() else flush)(written)
    if not (draft.is_dir() and path.is_dir()):
        draft.replace(path)
        sync(path.parent)
        return
    aside = Path(tempfile.mkdtemp(prefix=f"{path.name}.earlier-", dir=path.parent))
    path.replace(aside)
    draft.replace(path)
    sync(path.parent)
    files = _scan_files(aside)
    for stack in tiff_names.FOLDERS.values():
        remove_files(aside / stack, [file.name for file in files if file.parent == aside / stack])
        remove_if_empty(aside / stack)
    remove_files(aside, [file.name for file in files if file.parent == aside])
    remove_if_empty(aside)
