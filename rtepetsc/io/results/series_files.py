"""Which files of a series rtepetsc wrote, and moving or removing those. Serial.

A series is the collection NAME.pvd, and the folder NAME with an index and pieces for each frame.
"""

import os
import re
from pathlib import Path
from xml.etree import ElementTree as ET

from ...errors import require
from ..files import sync
from ..ownership import MARKER, clear_folder, is_plain_file, is_plain_folder, mark_files, marked_files, remove_files

_FRAME_FILE = re.compile(r"\d{4,}(\.pvti|-\d+\.vti)")


def frame_times(folder: Path, name: str) -> list[float]:
    """Returns the times of the frames in the collection, or none if it is missing or is not one of ours."""
    try:
        frames = list(ET.parse(folder / f"{name}.pvd").iter("DataSet"))
        times = [float(frame.attrib["timestep"]) for frame in frames]
    except (OSError, ET.ParseError, KeyError, ValueError):
        return []
    ours = [frame.attrib for frame in frames] == collection_entries(name, times)
    return times if ours else []


def collection_entries(name: str, times: list[float]) -> list[dict[str, str]]:
    """Returns the attributes of each frame's element in the collection."""
    return [{"timestep": repr(time), "file": f"{name}/{number:04}.pvti"} for number, time in enumerate(times)]


def piece_sources(index: Path) -> list[str]:
    """Returns the paths of the pieces that a .pvti file lists, or none if it cannot be read."""
    try:
        return [piece.get("Source", "") for piece in ET.parse(index).iter("Piece")]
    except (OSError, ET.ParseError):
        return []


def frame_files(folder: Path, name: str) -> set[str]:
    """Returns the names in the frames' folder that its marker lists, or that the collection leads to."""
    indexes = [f"{number:04}.pvti" for number in range(len(frame_times(folder, name)))]
    pieces = [source for index in indexes for source in piece_sources(folder / name / index)]
    return marked_files(folder / name) | set(filter(_FRAME_FILE.fullmatch, indexes + pieces))


def check_series_room(folder: Path, name: str) -> None:
    """Refuses to begin a series where it would replace a file that is not ours."""
    frames = folder / name
    for path in folder, frames:
        require(path.is_dir() or not os.path.lexists(path), f"{path} is a file, where a folder is needed")
    if frame_times(folder, name):
        return
    ours = marked_files(frames)
    alike = [path for path in sorted(frames.glob("*")) if _FRAME_FILE.fullmatch(path.name) and path.name not in ours]
    for path in folder / f"{name}.pvd", *alike:
        require(
            not os.path.lexists(path),
            f"{path} is not part of a series of rtepetsc, and the new one would replace it; "
            "move it, or choose another folder",
        )


def remove_series(folder: Path, name: str) -> None:
    """Removes our files of the series. Does nothing behind a symbolic link."""
    if not is_plain_folder(folder):
        return
    ours = bool(frame_times(folder, name))
    clear_folder(folder / name, frame_files(folder, name))
    if ours:
        remove_files(folder, [f"{name}.pvd"])


def move_series(source: Path, target: Path, name: str) -> None:
    """Moves our files of the series in place of the target's. If it is killed, a second call completes the move."""
    check_series_room(target, name)
    files = frame_files(source, name)
    (target / name).mkdir(parents=True, exist_ok=True)
    remove_files(target / name, [*(frame_files(target, name) - files), MARKER])
    mark_files(target / name, files)
    for file in files:
        if is_plain_file(source / name / file):
            (source / name / file).replace(target / name / file)
    sync(target / name)
    (source / f"{name}.pvd").replace(target / f"{name}.pvd")
    sync(target)
