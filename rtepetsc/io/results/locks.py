"""One job at a time for an output. The kernel holds the lock, so it ends with its process, however that ends."""

import fcntl
import logging
import os
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ...errors import InputError
from ...runtime.parallel import on_root, say
from ..ownership import is_plain_file
from .folders import LOCK, check_writable

_held: set[tuple[int, Path]] = set()
"""Each thread's locks. A job that holds a folder may go on to save in it."""


@contextmanager
def locked(path: Path, comm: MPI.Comm, folder: bool = True) -> Iterator[None]:
    """Rank 0 holds an output folder, or the name of a file, for the block. Collective on entry only."""
    lock = path / LOCK if folder else path.with_name(f".{path.name}{LOCK}")
    with ExitStack() as stack:
        if fault := on_root(comm, lambda: stack.enter_context(_taken(lock, path))):
            say(comm, f"warning: {path} cannot be locked ({fault}); let no other job write there", logging.WARNING)
        yield


@contextmanager
def _taken(lock: Path, subject: Path) -> Iterator[str | None]:
    """Yields why the file system gives no lock, if it gives none. A file of that name with other text is kept."""
    check_writable(lock.parent)
    key = threading.get_ident(), lock.resolve()
    if key in _held:
        yield None
        return
    handle, fault = _acquired(lock, subject)
    ours = is_plain_file(lock) and re.fullmatch(rb"(process \d+ on \S*)?", os.pread(handle, 300, 0))
    _held.add(key)
    try:
        if ours:
            with suppress(OSError):
                os.ftruncate(handle, 0)
                os.write(handle, f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield fault
    finally:
        _held.discard(key)
        if ours:
            with suppress(OSError):
                key[1].unlink()
        os.close(handle)


def _acquired(lock: Path, subject: Path) -> tuple[int, str | None]:
    while True:
        handle = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with os.fdopen(handle, errors="replace") as file:
                holder = file.read(200) or "just starting"
            raise InputError(f"{subject} is in use by another job ({holder}); wait, or choose another name") from None
        except OSError as error:
            return handle, error.strerror
        with suppress(FileNotFoundError):  # the last holder may have removed the file since we opened it
            if os.path.samestat(os.fstat(handle), lock.stat()):
                return handle, None
        os.close(handle)
