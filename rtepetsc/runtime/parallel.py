"""Agreement between ranks: on errors, on who prints, and on who owns what."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from ..errors import InputError

T = TypeVar("T")
_logger = logging.getLogger("rtepetsc")


def say(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Logs a line of progress from rank 0."""
    if comm.rank == 0:
        _logger.log(level, message)


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank the first InputError or OSError that any rank meets in the block.

    The block itself must not communicate, since a rank that fails leaves it early.
    """
    fault: Exception | None = None
    try:
        yield
    except (InputError, OSError) as error:
        fault = error
    for first in comm.allgather(fault):
        if first is not None:
            raise fault or first


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Runs `work` on rank 0, and hands its value, InputError or OSError to every rank."""
    with agreed(comm):
        value = work() if comm.rank == 0 else None
    return comm.bcast(value)


def share(count: int, comm: MPI.Comm) -> slice:
    """This rank's part of range(count), which may be empty."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
