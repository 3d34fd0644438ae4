"""Which files in a checkpoint's folder rtepetsc wrote, and their removal. Serial."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import require
from .ownership import clear_folder, is_plain_folder, remove_files, remove_if_empty

INDEX = "checkpoint.json"
_KEYS = {"format_version", "identity", "state", "files"}
_OPENING = b'{"format_version": 0, "identity": {'
"""Every index begins so, but for the number of its version."""


def has_checkpoint(folder: Path) -> bool:
    """Tells whether the folder has an index of ours, whole or truncated. Refuses any other file of that name."""
    path = folder / INDEX
    if not os.path.lexists(path):
        return False
    require(
        path.is_file() and _is_index(path.read_bytes()),
        f"{path} is not a checkpoint of rtepetsc, and a solve would replace it; move it, or choose another folder",
    )
    return True


def indexed_files(folder: Path) -> list[str]:
    """Returns the paths of the arrays that the index on the disk lists, relative to the folder."""
    try:
        files = json.loads((folder / INDEX).read_bytes())["files"]
        return [file for file in files if re.fullmatch(r"state-\w+/\d+\.npz", file)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def remove_states(folder: Path, listed: Iterable[str], kept: Iterable[str] = ()) -> None:
    """Removes the arrays that an index `listed` or a marker names, except in the subfolders of the files `kept`."""
    paths = [folder / file for file in listed]
    for state in set(folder.glob("state-*")) - {(folder / file).parent for file in kept}:
        clear_folder(state, [path.name for path in paths if path.parent == state])


def discard_checkpoint(folder: Path) -> None:
    """Removes the checkpoint, and then its folder if that is empty. Does nothing behind a symbolic link."""
    if not is_plain_folder(folder):
        return
    listed = indexed_files(folder) if has_checkpoint(folder) else []
    remove_files(folder, [INDEX])
    remove_states(folder, listed)
    remove_if_empty(folder)


def _is_index(text: bytes) -> bool:
    try:
        index = json.loads(text)
    except (ValueError, RecursionError):
        opening = re.sub(rb"\d+", b"0", text[:100], count=1)
        return _OPENING.startswith(opening[: len(_OPENING)])
    return isinstance(index, dict) and index.keys() >= _KEYS
