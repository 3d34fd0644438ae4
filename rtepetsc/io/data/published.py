"""Which layout an HDF5 file has: our named arrays, Data Exchange or NeXus."""

import os
from pathlib import Path

from ...errors import InputError, require
from ...measurement.scan import STACKS
from ..files import opened
from . import Contents
from .exchange import exchange_rig, is_exchange, read_exchange
from .hdf5_file import Hdf5File, hdf5_file
from .helsinki import HELSINKI, WAY_FORWARD
from .named_arrays import gathered, noted
from .nexus import chosen_entry, nexus_rig, read_nexus
from .recorded import RecordedRig

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
NEXUS_SUFFIXES = (".nx", ".nxs", ".nx5", ".nexus")


def split_entry(path: Path) -> tuple[Path, str | None]:
    """The file and the entry in a name such as scan.nx/entry0001. Any other name has no entry."""
    for file in path.parents:
        if file.suffix.lower() in (*HDF5_SUFFIXES, *NEXUS_SUFFIXES) and os.path.isfile(file):
            return file, path.relative_to(file).as_posix()
    return path, None


def read_hdf5(path: Path, entry: str | None = None) -> Contents:
    with hdf5_file(path) as file:
        if entry is not None or not _has_named_arrays(file):
            if entry is None and is_exchange(file):
                return read_exchange(file)
            entry, notes = chosen_entry(file, entry)
            if entry is not None:
                return noted(read_nexus(file, entry), *notes)
            for name in set(HELSINKI) & set(file.members("")):
                raise InputError(f"{name} is in a MATLAB v7.3 file, where it is not read; {WAY_FORWARD}")
        return _named_arrays(file)


def recorded_rig(path: Path) -> RecordedRig:
    """What a scan's file says of its rig, beyond vectors and angles. Most say nothing."""
    path, entry = split_entry(path)
    if path.suffix.lower() not in (*HDF5_SUFFIXES, *NEXUS_SUFFIXES) or not os.path.isfile(path):
        return RecordedRig()
    with opened(path), hdf5_file(path) as file:
        if entry is None and _has_named_arrays(file):
            return RecordedRig()
        if entry is None and is_exchange(file):
            return exchange_rig(file)
        entry, _ = chosen_entry(file, entry)
        return RecordedRig() if entry is None else nexus_rig(file, entry)


def counts_for(role: str, contents: Contents) -> Contents:
    """What a file gives when it is named as the flat, the dark or the reference: its frames.

    A flat or a dark of its own serves instead if it has no frames, or if they are an orbit's projections.
    """
    own = role != "reference" and role in contents and ("frames" not in contents or "angles" in contents)
    return {"frames": contents[role], "notes": (f"its {role}s are taken, and no other frames",)} if own else contents


def check_has_shots(contents: Contents) -> None:
    held = " and ".join(f"{role}s" for role in STACKS if role in contents) or "no usable frames"
    require(
        {"frames", "sinogram"} & contents.keys(),
        f"it holds {held}, but no projections; name it with --flat or --dark, and the projections with --data",
    )


def _has_named_arrays(file: Hdf5File) -> bool:
    names = set(file.members(""))
    exact = {"frames", "sinogram", "radiance"}
    return bool(exact & names or (exact & {name.lower() for name in names} and not is_exchange(file)))


def _named_arrays(file: Hdf5File) -> Contents:
    names = [*{*file.members(""), *({"format_version", "turn", "parallel"} & set(file.root.attrs))}]
    contents = gathered([name for name in names if not name.startswith("#")], file.whole, file.stack)
    if "radiance" in contents:
        return contents
    return noted(contents, *(flaw for name in names if name.lower() in STACKS for flaw in file.check_frames(name)))
