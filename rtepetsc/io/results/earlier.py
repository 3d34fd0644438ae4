"""Which files in an output folder belong to the result that rtepetsc saved there. Serial."""

import json
import re
from pathlib import Path
from typing import Any

from ..ownership import is_plain_file, is_plain_folder
from . import EXPORTS
from .folders import PARAVIEW, PICTURES, SCRIPT, SOFTWARE, SUMMARY, VIEW, VTK
from .series_files import piece_sources

_SCENE_SIZES = {VIEW: [(700, 700), (1400, 700)], PARAVIEW: [(800, 700), (1600, 700)]}
"""The sizes in pixels of the scenes of releases that did not sign their pictures."""


def earlier_files(folder: Path) -> list[str]:
    """Returns the names of the result's files that lie directly in the folder."""
    named = [SUMMARY, VTK, SCRIPT] if _summary(folder) else []
    return named + earlier_exports(folder) + earlier_pictures(folder)


def earlier_exports(folder: Path) -> list[str]:
    """Returns the exports that the summary lists. Another file of such a name is the user's."""
    listed = _summary(folder).get("exports") or ()
    return [name for name in EXPORTS.values() if name in listed]


def earlier_pictures(folder: Path) -> list[str]:
    """Returns the names of the pictures that rtepetsc drew, which name it in their metadata.

    Beside a result from before pictures were signed, they are known by the library that drew them, or by their size.
    """
    summary = _summary(folder)
    unsigned = bool(summary) and not summary.get("signed_pictures")
    return [name for name in PICTURES if is_plain_file(folder / name) and _is_our_picture(folder / name, unsigned)]


def earlier_pieces(folder: Path) -> dict[Path, set[str]]:
    """Returns the names of the pieces that the result's indexes list, and of their own index, by folder."""
    summary = _summary(folder)
    pieces: dict[Path, set[str]] = {}
    for index in {VTK, summary["vtk"]} if summary else ():
        for source in piece_sources(folder / index):
            path = Path(index).parent / source
            if re.fullmatch(r"pieces-\d+/piece-\d+\.vti", str(path)) and is_plain_folder(folder / path.parent):
                pieces.setdefault(folder / path.parent, {"pieces.pvti"}).add(path.name)
    return pieces


def _summary(folder: Path) -> dict[str, Any]:
    """Returns the folder's summary, which is empty unless it is that of a result."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        ours = {"format_version", "fields", "grid"} <= summary.keys() and isinstance(summary["vtk"], str)
    except (OSError, ValueError, KeyError, AttributeError, RecursionError):
        return {}
    return summary if ours else {}


def _is_our_picture(path: Path, unsigned: bool) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:
        return False
    if not head.startswith(b"\x89PNG"):
        return False
    if b"tEXtSoftware\0" + SOFTWARE.encode() in head:
        return True
    if not unsigned:
        return False
    if path.name in _SCENE_SIZES:
        size = int.from_bytes(head[16:20]), int.from_bytes(head[20:24])
        return size in _SCENE_SIZES[path.name]
    return b"tEXtSoftware\0Matplotlib" in head
