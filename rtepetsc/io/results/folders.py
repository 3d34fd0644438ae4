"""The layout of an output folder, and the care that keeps earlier output whole. Serial."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError, require
from ..files import flush, sync
from ..ownership import DRAFT

SUMMARY, VTK, SCRIPT = "summary.json", "result.pvti", "paraview_scene.py"
IMAGE, CONVERGENCE, FRAME = "image.png", "convergence.png", "frame.png"
LOCK = ".lock"
CHECKPOINT, FINISHED_SERIES, UNFINISHED_SERIES = "checkpoint", "series", "series.partial"
VIEW, PARAVIEW = "view.png", "paraview.png"
PICTURES = (IMAGE, CONVERGENCE, FRAME, VIEW, PARAVIEW)
SOFTWARE = "rtepetsc"
"""Our pictures carry this in their metadata, which tells them from a user's pictures of the same names."""
ADVICE = "choose another name, or replace it with --overwrite"


def check_writable(folder: Path) -> None:
    """Creates the folder, and writes a byte there."""
    try:
        require(folder.is_dir() or not folder.exists(), f"{folder} is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"0")
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from error


def claim_file(path: Path, overwrite: bool) -> None:
    check_writable(path.parent)
    require(not os.path.isdir(path), f"{path} is a folder, not a file")
    require(overwrite or not os.path.exists(path), f"{path} exists; {ADVICE}")


def piece_folders(folder: Path) -> dict[int, Path]:
    """Each save puts its pieces in a new folder, pieces-1, pieces-2 and so on."""
    return {int(match[1]): path for path in folder.iterdir() if (match := re.fullmatch(r"pieces-(\d+)", path.name))}


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A name to write to. The file takes the place of `path` only if the block succeeds."""
    draft = path.with_name(f"{DRAFT}{path.name}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
        sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with drafted(path) as draft:
        draft.write_text(text, encoding="utf-8")
