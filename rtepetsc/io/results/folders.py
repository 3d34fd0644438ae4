"""The layout of an output folder, and the care that keeps earlier output whole. Serial."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError, require
from ..files import flush, sync
from . import EXPORTS, SERIES

SUMMARY, VTK, SCRIPT = "summary.json", "result.pvti", "paraview_scene.py"
IMAGE, CONVERGENCE, FRAME = "image.png", "convergence.png", "frame.png"
LOCK = ".lock"
CHECKPOINT, FINISHED_SERIES, UNFINISHED_SERIES = "checkpoint", "series", "series.partial"
PICTURES = (IMAGE, CONVERGENCE, FRAME, "view.png", "paraview.png")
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


def claim_for_result(folder: Path, overwrite: bool, exports: Iterable[str] = ()) -> None:
    check_writable(folder)
    taken = [name for name in (SUMMARY, VTK, *PICTURES, *map(EXPORTS.__getitem__, exports)) if (folder / name).exists()]
    taken += [f"{FINISHED_SERIES}/{name}.pvd" for name in SERIES if (folder / FINISHED_SERIES / f"{name}.pvd").exists()]
    require(overwrite or not taken, f"{folder} holds an earlier result ({', '.join(taken[:1])}); {ADVICE}")


def claim_for_solve(folder: Path, overwrite: bool, resume: bool, exports: Iterable[str] = ()) -> None:
    """Refuses what a solve would replace unasked. A result beside a checkpoint was given up by the earlier command."""
    check_writable(folder)
    checkpoint = folder / CHECKPOINT
    require(checkpoint.is_dir() or not checkpoint.exists(), f"{checkpoint} is a file, where a folder is needed")
    started = checkpoint.is_dir() and any(checkpoint.iterdir())
    if started and resume:
        return
    require(
        overwrite or not started, f"{folder} holds a checkpoint; go on with --resume, or start anew with --overwrite"
    )
    claim_for_result(folder, overwrite, exports)
    for name in (CHECKPOINT, UNFINISHED_SERIES):
        shutil.rmtree(folder / name, ignore_errors=True)


def finish_solve(folder: Path) -> None:
    """Once the result is saved, its series take the place of the earlier ones and the checkpoint goes."""
    new, kept = folder / UNFINISHED_SERIES, folder / FINISHED_SERIES
    for name in SERIES:
        if (kept / f"{name}.pvd").exists():
            (kept / f"{name}.pvd").unlink()
            shutil.rmtree(kept / name, ignore_errors=True)
        if (new / f"{name}.pvd").exists():
            shutil.rmtree(kept / name, ignore_errors=True)
            os.renames(new / name, kept / name)
            os.renames(new / f"{name}.pvd", kept / f"{name}.pvd")
            sync(kept)
    sync(folder)
    for name in (CHECKPOINT, UNFINISHED_SERIES):
        shutil.rmtree(folder / name, ignore_errors=True)


def piece_folders(folder: Path) -> dict[int, Path]:
    """Each save puts its pieces in a new folder, pieces-1, pieces-2 and so on."""
    return {int(match[1]): path for path in folder.iterdir() if (match := re.fullmatch(r"pieces-(\d+)", path.name))}


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A name to write to. The file takes the place of `path` only if the block succeeds."""
    draft = path.with_name(f".draft-{path.name}")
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
