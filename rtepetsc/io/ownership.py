"""Removing only the files that rtepetsc can show it wrote. Serial.

A name is no proof, since a user may choose the same one. The proof is an index that lists the file, or a marker.
A marker is a hidden list of names in a folder. It is written before those files, so it also covers a killed write.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

MARKER = ".rtepetsc-files"
DRAFT = ".rtepetsc-draft-"
"""The prefix of a file's name while the file is being written."""


def is_plain_file(path: Path) -> bool:
    """Tells whether the path is a regular file, and not a symbolic link to one."""
    return os.path.isfile(path) and not os.path.islink(path)


def is_plain_folder(path: Path) -> bool:
    """Tells whether the path is a folder, and not a symbolic link to one."""
    return os.path.isdir(path) and not os.path.islink(path)


def marked_files(folder: Path) -> set[str]:
    """Returns the names in the folder's marker. A copy of the folder under another name is the user's, and has none."""
    if not (is_plain_folder(folder) and is_plain_file(folder / MARKER)):
        return set()
    try:
        lines = os.fsdecode((folder / MARKER).read_bytes()).split("\n")
    except OSError:
        return set()
    return set(lines[1:-1]) if lines[0] == _heading(folder) else set()  # an unfinished last line is left out


def mark_files(folder: Path, names: Iterable[str]) -> None:
    """Adds the names to the folder's marker."""
    known = marked_files(folder)
    lines = sorted(set(names) - known)
    if not lines:
        return
    if not known:
        lines.insert(0, _heading(folder))
    flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | (os.O_APPEND if known else os.O_TRUNC)
    with os.fdopen(os.open(folder / MARKER, flags, 0o666), "wb") as file:
        file.write(os.fsencode("".join(f"{line}\n" for line in lines)))


def remove_files(folder: Path, names: Iterable[str]) -> None:
    """Removes those of the names that are regular files directly in the folder, and their drafts."""
    if not is_plain_folder(folder):
        return
    for name in names:
        for path in folder / name, folder / f"{DRAFT}{name}":
            if "/" not in name and is_plain_file(path):
                with suppress(OSError):
                    path.unlink()


def clear_folder(folder: Path, names: Iterable[str] = ()) -> None:
    """Removes the named and the marked files, and then the folder if that leaves it empty.

    A folder with no such file is left alone, even an empty one.
    """
    ours = marked_files(folder) | set(names)
    if ours:
        remove_files(folder, [*ours, MARKER])
        remove_if_empty(folder)


def remove_if_empty(folder: Path) -> None:
    """Removes the folder unless it holds anything or is a symbolic link."""
    with suppress(OSError):
        folder.rmdir()


def _heading(folder: Path) -> str:
    return f"# rtepetsc wrote these files in {folder.name!a}, and may remove them"
