"""What readers and writers share: text in any common encoding, versions, errors that name the file, and syncing."""

import codecs
import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

from ..errors import InputError, require

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Puts the subject in front of any InputError from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


@contextmanager
def opened(path: Path, limit: float = float("inf")) -> Iterator[None]:
    """Checks that the file exists and has at most `limit` bytes, and names it in errors from the block."""
    with about(path):
        try:
            require(not path.is_dir(), "this is a folder, not a file")
            size = path.stat().st_size
            require(size, "the file is empty")
            require(size <= limit, f"the file has {size:,} bytes, past the limit of {limit:,}")
            yield
        except OSError as error:
            raise InputError(error.strerror or str(error)) from error


@contextmanager
def parsed_as(kind: str) -> Iterator[None]:
    """Reports whatever another library raises on a damaged file as an InputError."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"cannot be read as {kind}; it is truncated, damaged or of another type ({cause})") from error


def read_text(path: Path) -> str:
    """The text, with plain line ends and no Markdown fence. Bytes that are no Unicode are read as Windows-1252."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        require(encoding is None, f"this is not text, or is truncated {encoding} ({error.reason})")
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    require("\0" not in text, "this is not a text file")
    text = re.sub(r"\A\s*```\w*", "", text.lstrip("\ufeff")).rstrip("\x1a")
    text = text.rstrip().removesuffix("```") if text[-20:].rstrip().endswith("```") else text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_version(version: object, newest: int = 1) -> None:
    require(
        isinstance(version, int | float) and not isinstance(version, bool) and version >= 1 and version % 1 == 0,
        f"format_version must be a whole number from 1 up, not {version!r}",
    )
    require(
        version <= newest,  # type: ignore[operator]
        f"format_version = {version} is newer than this rtepetsc, which reads up to {newest}; upgrade it",
    )


@contextmanager
def unicode_name(path: Path) -> Iterator[Path]:
    """A name for pyvista, which takes only UTF-8 and resolves links. A path in another encoding gives a copy."""
    if not re.search("[\udc80-\udcff]", str(path.resolve())):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix.lower().startswith(".pv"):  # an index, whose pieces VTK opens by itself
            for other in path.absolute().parent.iterdir():
                Path(folder, other.name).symlink_to(other)
        yield shutil.copyfile(path, Path(folder, Path(folder).name + path.suffix))


def flush(path: Path) -> None:
    """Waits until the file is on the disk, which is when a network file system reports that it is full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def sync(folder: Path) -> None:
    """Waits until the folder's names are on the disk, where its file system can tell."""
    try:
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES):
            raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), names, n=1)
    return f"did you mean {names[close[0]]!r}?" if close else f"the choices are {', '.join(names.values()) or 'none'}"
