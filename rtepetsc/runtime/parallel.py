"""Agreement between ranks: on errors, on who prints, and on who owns what."""

import logging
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


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raises on every rank the first InputError or OSError that any rank meets in the block.

    The block should not communicate, since a rank that fails leaves it early, and the others would wait for that rank.
    If they do, it ends the whole job with its message.
    """
    if comm.size == 1:
        yield
        return
    if comm.Get_attr(_CHANNEL) is None:
        comm.Set_attr(_CHANNEL, _Channel(comm.Dup()))
    channel = cast(_Channel, comm.Get_attr(_CHANNEL))
    channel.blocks += 1
    block, fault = channel.blocks, None
    try:
        yield
    except (InputError, OSError) as error:
        fault = error
    least = np.array([comm.size if fault is None else comm.rank, block, -block])
    request = channel.comm.Iallreduce(MPI.IN_PLACE, least, MPI.MIN)
    if fault is not None and not failure.within(PATIENCE, request.Test):
        failure.fail(MPI.COMM_WORLD, *failure.explain(fault), alone=True)
    request.Wait()
    if (first := int(least[0])) == comm.size:
        return
    if least[1] != -least[2] and comm.rank == first:  # the others are at the end of a block within this one
        failure.fail(MPI.COMM_WORLD, *failure.explain(cast(Exception, fault)), alone=True)
    shared = channel.comm.bcast(fault, first)
    raise fault if comm.rank == first and fault is not None else shared


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Runs `work` on rank 0, and hands its value, InputError or OSError to every rank."""
    with agreed(comm):
        value = work() if comm.rank == 0 else None
    return comm.bcast(value)


def share(count: int, comm: MPI.Comm) -> slice:
    """This rank's part of range(count), which may be empty."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
