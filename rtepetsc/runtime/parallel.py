"""Agreement between ranks: on errors, on who prints, and on who owns what."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from . import failure

T = TypeVar("T")
_logger = logging.getLogger("rtepetsc")
PATIENCE = 20.0
"""Seconds that a rank that has failed in `agreed` waits for the others, before it takes them to be waiting for it."""


def say(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Logs a line of progress from rank 0."""
    if comm.rank == 0:
        _logger.log(level, message)


@dataclass
class _Channel:
    """A duplicate of a communicator, on which no other message can be mistaken for an agreement."""

    comm: MPI.Comm
    blocks: int = 0


_CHANNEL = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def private(comm: MPI.Comm | None) -> MPI.Comm:
    """Our own duplicate of the caller's communicator, so that neither takes the other's messages. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return cast(MPI.Comm, comm.Get_attr(_PRIVATE))


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank the first InputError or OSError that any rank meets in the block.

    The block should not communicate, since a rank that fails leaves it early, and the others would wait for that rank.
    If they do, it ends the whole job with its message. So does a rank that comes here alone, to clean up after one.
    """
    if comm.size == 1:
        yield
        return
    if comm.Get_attr(_CHANNEL) is None:
        comm.Set_attr(_CHANNEL, _Channel(comm.Dup()))
    channel = cast(_Channel, comm.Get_attr(_CHANNEL))
    channel.blocks += 1
    unwinding, fault = _unwinding(), None
    place = 2 * channel.blocks + (unwinding is not None)
    try:
        yield
    except (InputError, OSError) as error:
        fault = error
    least = np.array([comm.size if fault is None else comm.rank, place, -place])
    request = channel.comm.Iallreduce(MPI.IN_PLACE, least, MPI.MIN)
    if (cause := unwinding or fault) and not (failure.within(PATIENCE, request.Test) and least[1] == -least[2]):
        failure.fail(MPI.COMM_WORLD, *failure.explain(cause), alone=True)  # the others are stuck, or in another block
    request.Wait()
    if (first := int(least[0])) < comm.size:
        shared = channel.comm.bcast(fault, first)
        raise fault if comm.rank == first and fault is not None else shared


def _unwinding() -> BaseException | None:
    """The exception that this package is cleaning up after, if any. Other ranks may not have met it."""
    error = sys.exception()
    handler = error.__traceback__.tb_frame.f_globals.get("__name__", "") if error and error.__traceback__ else ""
    return error if handler.startswith("rtepetsc.") else None


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Runs `work` on rank 0, and hands its value, InputError or OSError to every rank."""
    with agreed(comm):
        value = work() if comm.rank == 0 else None
    return comm.bcast(value)


def share(count: int, comm: MPI.Comm) -> slice:
    """This rank's part of range(count), which may be empty."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
