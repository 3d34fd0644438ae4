"""Claiming an output folder before a command writes there, and tidying it after a solve. Serial."""

import os
from collections.abc import Iterable
from pathlib import Path

from ...errors import require
from ..checkpoint_files import discard_checkpoint, has_checkpoint
from ..files import sync
from ..ownership import is_plain_folder, remove_if_empty
from . import EXPORTS, SERIES
from .earlier import earlier_files
from .folders import (
    ADVICE,
    CHECKPOINT,
    CONVERGENCE,
    FINISHED_SERIES,
    FRAME,
    IMAGE,
    SCRIPT,
    SUMMARY,
    UNFINISHED_SERIES,
    VTK,
    check_writable,
)
from .series_files import check_series_room, frame_times, move_series, remove_series


def claim_for_result(folder: Path, overwrite: bool, exports: Iterable[str] = ()) -> None:
    """Refuses, without `overwrite`, a folder in which saving a result would replace or remove anything."""
    check_writable(folder)
    if overwrite:
        return
    ours = earlier_files(folder)
    ours += [f"{FINISHED_SERIES}/{name}.pvd" for name in SERIES if frame_times(folder / FINISHED_SERIES, name)]
    foreign = _foreign_files(folder, exports)
    found = [f"an earlier result ({ours[0]})"] if ours else []
    if foreign:
        found.append(f"{', '.join(foreign)}, which rtepetsc did not write")
    require(not found, f"{folder} holds {' and '.join(found)}; {ADVICE}")


def claim_for_solve(
    folder: Path, overwrite: bool, resume: bool, exports: Iterable[str] = (), series: Iterable[str] = ()
) -> None:
    """Refuses what a solve would replace unasked. A result beside a checkpoint was given up by the earlier command."""
    check_writable(folder)
    checkpoint = folder / CHECKPOINT
    require(checkpoint.is_dir() or not os.path.lexists(checkpoint), f"{checkpoint} is a file, where a folder is needed")
    started = has_checkpoint(checkpoint)
    for name in series:
        for home in folder / UNFINISHED_SERIES, folder / FINISHED_SERIES:
            check_series_room(home, name)
            for path in home, home / name:
                require(not path.is_symlink(), f"{path} is a symbolic link, where a series needs a folder")
    if started and resume:
        foreign = ", ".join(_foreign_files(folder, exports))
        require(
            overwrite or not foreign,
            f"{folder} holds {foreign}, which rtepetsc did not write; move it, or replace it with --overwrite",
        )
        return
    require(
        overwrite or not started, f"{folder} holds a checkpoint; go on with --resume, or start anew with --overwrite"
    )
    require(
        not (started and checkpoint.is_symlink()),
        f"{checkpoint} is a symbolic link to a checkpoint, and nothing is removed through a link; remove it yourself",
    )
    claim_for_result(folder, overwrite, exports)
    _discard_unfinished(folder)


def finish_solve(folder: Path) -> None:
    """Once the result is saved, its series take the place of the earlier ones and the checkpoint goes."""
    new = folder / UNFINISHED_SERIES
    kept = folder / FINISHED_SERIES
    for name in SERIES:
        if is_plain_folder(new) and is_plain_folder(new / name) and frame_times(new, name):
            move_series(new, kept, name)
        else:
            remove_series(kept, name)
    sync(folder)
    _discard_unfinished(folder)


def _discard_unfinished(folder: Path) -> None:
    discard_checkpoint(folder / CHECKPOINT)
    for name in SERIES:
        remove_series(folder / UNFINISHED_SERIES, name)
    remove_if_empty(folder / UNFINISHED_SERIES)


def _foreign_files(folder: Path, exports: Iterable[str]) -> list[str]:
    """Returns the names that a new result needs and that files of someone else's have."""
    needed = [SUMMARY, VTK, SCRIPT, IMAGE, CONVERGENCE, FRAME, *(EXPORTS[kind] for kind in exports)]
    ours = earlier_files(folder)
    return [name for name in needed if os.path.lexists(folder / name) and name not in ours]
